"""The arithmetic behind the scores, on flat runs of `n` counts `y` and their mixtures.

Most counts are zero, so P(0) is computed once and special functions are kept for the rest.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from motac_jax.probability.forecast import Forecast, runs
from motac_jax.probability.mixtures import Mixtures

_NEGLIGIBLE_TAIL = 1e-10
_WALK_UP_TO = 1024
_BLOCK = 2**13
_LEAST_MASS = 1e-300  # below this digits are lost, and a recurrence from 0 stays at 0


def evaluate(
    function: Callable[[np.ndarray, Mixtures], np.ndarray], forecast: Forecast, y: np.ndarray
) -> np.ndarray:
    """Apply `function`, which gives `(k, n)`, run by run; `(k, *y.shape)`."""
    flat = y.ravel()
    parts = [function(flat[at], mixtures) for at, mixtures in runs(forecast)]
    return np.concatenate(parts, axis=1).reshape(-1, *y.shape)


def probabilities(y: np.ndarray, mixtures: Mixtures) -> np.ndarray:
    """`P(count < y)`, `P(count ≤ y)`, `-log P(count = y)` and `P(count ≥ 1)`, as `(4, n)`."""
    none = mixtures.zeros.mean(0)
    below, log_p = np.zeros(len(y)), np.log(np.maximum(none, _LEAST_MASS))
    if (hard := (y > 0) | (none < _LEAST_MASS)).any():
        part = mixtures.only(hard)
        below[hard], log_p[hard] = part.cdf(y[hard] - 1), part.log_prob(y[hard])
    return np.array([below, np.minimum(below + np.exp(log_p), 1), -log_p, 1 - none])


def crps(y: np.ndarray, mixtures: Mixtures, thresholds: Any) -> np.ndarray:
    """`Σ_{k ≥ threshold} (F(k) - [y ≤ k])²`, as `(thresholds, n)`."""
    thresholds, narrow = np.ravel(thresholds), mixtures.zeros.min(0) > _LEAST_MASS
    scores, unfinished = _walk(y, mixtures, narrow, thresholds)
    for i in (*np.flatnonzero(~narrow), *unfinished):
        scores[:, i] = _interpolate(y[i], mixtures.only([i]), thresholds)
    return scores


def _walk(
    y: np.ndarray, mixtures: Mixtures, going: np.ndarray, thresholds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sum upwards by the recurrence of the probabilities, dropping cells whose tail is spent."""
    scores = np.zeros((len(thresholds), len(y)))
    left, cdf, mass, first = np.arange(len(y)), np.zeros(len(y)), mixtures.zeros, 0
    while first < _WALK_UP_TO and going.any():
        if not going.all():
            left, cdf, mass = left[going], cdf[going], mass.compress(going, -1)
            mixtures = mixtures.only(going)
        at = slice(None) if len(left) == len(y) else left
        # With few cells left, many counts at a time save trips through this loop.
        k = first + np.arange(np.clip(_BLOCK // mass.size, 1, 2 * first + 8))[:, None]
        masses = mixtures.distribution.masses_after(k[:, 0], mass, mixtures.rates)
        cdfs = (cdf + mass.mean(0))[None]
        if len(k) > 1:
            cdfs = np.r_[cdfs, cdfs + np.cumsum(masses[:-1].mean(1), axis=0)]
        first, cdf, mass, counts = first + len(k), cdfs[-1], masses[-1], y[at]
        gaps = (cdfs - (counts <= k)) ** 2
        going = np.where(counts < first, gaps[-1], 1 - cdf) > _NEGLIGIBLE_TAIL
        for row, threshold in zip(scores, thresholds, strict=True):
            # Where the tail is spent, F is 1 and each count still short of y adds 1.
            rest = np.maximum(counts - max(first, threshold), 0)
            row[at] += gaps[max(threshold - k[0, 0], 0) :].sum(0) + rest * ~going
    return scores, left[going]


def _interpolate(y: int, mixture: Mixtures, thresholds: np.ndarray) -> np.ndarray:
    """Sum a wide distribution's terms as if they were linear between closely spaced counts."""
    low, high = mixture.quantiles(np.array([1e-9, 1 - 1e-6])).ravel()
    low = max(low - 1, 0)
    body = np.r_[np.linspace(low, high, 1024), np.geomspace(low + 1, high + 1, 1024)]
    knots = np.unique(np.r_[0, body, high + 2, max(y - 1, 0), y, thresholds].astype(np.int64))
    cdf = np.where(knots > high + 1, 1, mixture.cdf(knots))
    terms, widths = (cdf - (y <= knots)) ** 2, np.diff(knots)
    pieces = widths * terms[:-1] + np.diff(terms) * (widths - 1) / 2
    return (knots[:-1] >= thresholds[:, None]) @ pieces
