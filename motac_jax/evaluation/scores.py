"""Scores of a forecast against the counts that followed. For all of them, lower is better.

Each takes counts `y` of the forecast's shape, `(cells, horizon)`, and scores them one by one.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import special

from motac_jax.data.counts import check_counts
from motac_jax.evaluation import arithmetic
from motac_jax.probability.forecast import Forecast
from motac_jax.support.errors import InputError

MEAN_FLOOR = 1e-9


def log_score(forecast: Forecast, y: Any) -> np.ndarray:
    """`-log P(count = y)` in nats, `log y!` included."""
    return -forecast.log_prob(outcomes(forecast, y))


def brier_score(forecast: Forecast, y: Any) -> np.ndarray:
    """`(P(count ≥ 1) - [y ≥ 1])²`."""
    return (forecast.p_any - (outcomes(forecast, y) > 0)) ** 2


def poisson_deviance(mean: Any, y: Any) -> np.ndarray:
    """`2 (y log(y / mean) - y + mean)`, with the means floored at 1e-9. MPD is its average."""
    mean = np.maximum(np.asarray(mean, dtype=np.float64), MEAN_FLOOR)
    return 2 * special.kl_div(np.asarray(y, dtype=np.float64), mean)


def crps(forecast: Forecast, y: Any, *, threshold: Any = 0) -> np.ndarray:
    """The discrete continuous ranked probability score, `Σ_{k ≥ threshold} (F(k) - [y ≤ k])²`.

    With a threshold it is the threshold-weighted CRPS, a proper score for the counts above it.
    The sum is term by term; only a distribution that reaches beyond about a thousand is
    interpolated, to within 0.01%.

    Returns:
        Scores in counts, of shape `threshold.shape + (cells, horizon)`.
    """
    thresholds = np.ravel(threshold)
    if thresholds.dtype.kind not in "iu" or thresholds.min() < 0:
        raise InputError(f"a threshold is a whole count of at least 0, not {threshold!r}")
    score = partial(arithmetic.crps, thresholds=thresholds)
    found = arithmetic.evaluate(score, forecast, outcomes(forecast, y))
    return found.reshape(np.shape(threshold) + forecast.shape)


def cdf_jump(forecast: Forecast, y: Any) -> tuple[np.ndarray, np.ndarray]:
    """`P(count < y)` and `P(count ≤ y)`, between which lies the PIT of `y`."""
    below, upto, *_ = arithmetic.evaluate(arithmetic.probabilities, forecast, outcomes(forecast, y))
    return below, upto


def interval_coverage(
    forecast: Forecast, y: Any, *, level: float = 0.9, adjusted: bool = False
) -> np.ndarray:
    """1 where `y` lies in the central interval, ends included, and 0 elsewhere.

    Counts are discrete, so a right forecast covers more than `level`. With `adjusted`, a count at
    an end is covered only in part, and a right forecast averages exactly `level`.
    """
    return covered(*cdf_jump(forecast, y), check_share("level", level))[adjusted]


def covered(below: np.ndarray, upto: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Plain and adjusted coverage from the two sides of `cdf_jump`."""
    low, high = (1 - level) / 2, (1 + level) / 2
    plain = ((upto >= low) & (below < high)).astype(np.float64)
    inside = np.clip(upto, low, high) - np.clip(below, low, high)
    return plain, np.divide(inside, upto - below, out=plain.copy(), where=upto > below)


def outcomes(forecast: Forecast, y: Any) -> np.ndarray:
    """`y` as checked counts of the forecast's shape."""
    if np.shape(y) != forecast.shape:
        raise InputError(
            f"the counts have shape {np.shape(y)} but the forecast has {forecast.shape}; "
            "pass the (cells, horizon) counts that it forecast"
        )
    return check_counts(y, forecast.shape[0]).astype(np.int64)


def check_share(name: str, value: float) -> float:
    """Refuse an option that is not strictly between 0 and 1."""
    if not isinstance(value, float | np.floating) or not 0 < value < 1:
        raise InputError(f"{name} lies strictly between 0 and 1, not {value!r}; 5% is 0.05")
    return float(value)
