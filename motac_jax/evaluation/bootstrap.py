"""Intervals for averages over time, where one step resembles the next."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from motac_jax.support.choices import whole_number

_RESAMPLES = 2000
_LEAST_BLOCKS = 4


@dataclass(frozen=True)
class Interval:
    """A value and its 95% interval. Whatever is unknown is NaN."""

    value: float
    low: float = np.nan
    high: float = np.nan


def block_bootstrap(
    numerator: Any, denominator: Any, *, block_steps: int, seed: Any = 0
) -> Interval:
    """`Σ numerator / Σ denominator` over two time series, with a circular block bootstrap.

    The percentile interval is widened as Student's t widens a normal one, since it is too narrow
    when there are few blocks. With fewer than four there is no interval.
    """
    series = np.array([numerator, denominator], dtype=np.float64)
    n, block = series.shape[1], whole_number("block_steps", block_steps)
    with np.errstate(invalid="ignore"):  # infinite scores of both signs sum to NaN
        value = float(series[0].sum() / (series[1].sum() or np.nan))
    blocks = round(n / block)
    if not np.isfinite(value) or n < _LEAST_BLOCKS * block:
        return Interval(value)
    running = np.cumsum(np.c_[np.zeros(2), series, series[:, : block - 1]], axis=1)
    sums = running[:, block:] - running[:, :-block]
    starts = np.random.default_rng(seed).integers(n, size=(_RESAMPLES, blocks))
    top, bottom = sums[0][starts].sum(1), sums[1][starts].sum(1)
    ends = np.quantile(top[bottom > 0] / bottom[bottom > 0], [0.025, 0.975])
    widen = special.stdtrit(blocks - 1, 0.975) / special.ndtri(0.975) / np.sqrt(1 - 1 / blocks)
    return Interval(value, *(value + widen * (ends - value)).tolist())
