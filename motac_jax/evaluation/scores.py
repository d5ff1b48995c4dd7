"""Scores of a forecast against the counts that followed. For all of them, lower is better.

Each takes counts `y` of the forecast's shape, `(cells, horizon)`, and scores them one by one.
"""

from typing import Any

import numpy as np
from scipy import special

from motac_jax.data.counts import check_counts
from motac_jax.errors import InputError
from motac_jax.forecast import Forecast, _log_zero

MEAN_FLOOR = 1e-9

_NEGLIGIBLE_TAIL = 1e-10
_WALK_UP_TO = 1024
_LEAST_LOG_MASS = -700.0  # exp underflows not far below, and a recurrence from 0 stays at 0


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
    flat = outcomes(forecast, y).ravel()
    thresholds = np.ravel(threshold)
    if thresholds.dtype.kind not in "iu" or thresholds.min() < 0:
        raise InputError(f"a threshold is a whole count of at least 0, not {threshold!r}")
    parts = [_crps(flat[at], rates, kappa, thresholds) for at, rates, kappa in forecast._chunks()]
    return np.concatenate(parts, axis=1).reshape(np.shape(threshold) + forecast.shape)


def cdf_jump(forecast: Forecast, y: Any) -> tuple[np.ndarray, np.ndarray]:
    """`P(count < y)` and `P(count ≤ y)`, between which lies the PIT of `y`."""
    y = outcomes(forecast, y)
    below, upto = np.zeros(y.shape), 1 - forecast.p_any.astype(np.float64)
    # Most counts are zero, and those need no special function.
    some = y > 0
    if some.any() or forecast.rates is None:
        part, counts = select(forecast, some), y[some][:, None]
        below[some] = part.cdf(counts - 1)[:, 0]
        upto[some] = np.minimum(below[some] + np.exp(part.log_prob(counts)[:, 0]), 1)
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


def select(forecast: Forecast, where: np.ndarray) -> Forecast:
    """The distributions at a `(cells, horizon)` mask, as a forecast of one column."""

    def pick(values: Any) -> np.ndarray | None:
        if values is None:
            return None
        full = np.broadcast_to(values, np.shape(values)[:-2] + where.shape)
        return full[..., where][..., None]

    return Forecast(
        mean=pick(forecast.mean),
        rates=pick(forecast.rates),
        dispersion=pick(forecast.dispersion),
        chance=pick(forecast.chance),
    )


def _crps(
    y: np.ndarray, rates: np.ndarray, kappa: np.ndarray | None, thresholds: np.ndarray
) -> np.ndarray:
    log_mass = _log_zero(rates, kappa)
    narrow = log_mass.min(0) > _LEAST_LOG_MASS
    scores, unfinished = _walk(y, rates, kappa, np.exp(log_mass), narrow, thresholds)
    for i in (*np.flatnonzero(~narrow), *unfinished):
        scores[:, i] = _interpolate(
            y[i], rates[:, i], None if kappa is None else kappa[i], thresholds
        )
    return scores


def _walk(
    y: np.ndarray,
    rates: np.ndarray,
    kappa: np.ndarray | None,
    mass: np.ndarray,
    going: np.ndarray,
    thresholds: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Sum upwards by the recurrence of the probabilities, dropping cells whose tail is spent."""
    scores = np.zeros((len(thresholds), len(y)))
    left, cdf = np.arange(len(y)), np.zeros(len(y))
    # P(k + 1) = P(k) · ratio · (1 + k / κ) / (k + 1)
    ratio = rates if kappa is None else rates * kappa / (kappa + rates)
    for k in range(_WALK_UP_TO):
        if not going.all():
            left, cdf, mass, ratio = left[going], cdf[going], mass[:, going], ratio[:, going]
        if not len(left):
            break
        cdf += mass.mean(0)
        passed = y[left] <= k
        gap = (cdf - passed) ** 2
        going = np.where(passed, gap, 1 - cdf) > _NEGLIGIBLE_TAIL
        for row, threshold in zip(scores, thresholds, strict=True):
            # Where the tail is spent, F is 1 and each count still short of y adds 1.
            rest = np.maximum(y[left] - max(k + 1, threshold), 0)
            row[left] += gap * (k >= threshold) + rest * ~going
        mass *= ratio
        mass *= (1 if kappa is None else 1 + k / kappa[left]) / (k + 1)
    return scores, left[going] if len(left) else left


def _interpolate(
    y: int, rates: np.ndarray, kappa: float | None, thresholds: np.ndarray
) -> np.ndarray:
    """Sum a wide distribution's terms as if they were linear between closely spaced counts."""

    def copies(n: int) -> Forecast:
        spread = np.broadcast_to(rates[:, None, None], (len(rates), n, 1))
        return Forecast(mean=np.full((n, 1), rates.mean()), rates=spread, dispersion=kappa)

    low, high = copies(1).quantile([1e-9, 1 - 1e-6]).ravel()
    low = max(low - 1, 0)
    body = np.r_[np.linspace(low, high, 1024), np.geomspace(low + 1, high + 1, 1024)]
    knots = np.unique(np.r_[0, body, high + 2, max(y - 1, 0), y, thresholds].astype(np.int64))
    cdf = np.where(knots > high + 1, 1, copies(len(knots)).cdf(knots[:, None])[:, 0])
    terms, widths = (cdf - (y <= knots)) ** 2, np.diff(knots)
    pieces = widths * terms[:-1] + np.diff(terms) * (widths - 1) / 2
    return (knots[:-1] >= thresholds[:, None]) @ pieces
