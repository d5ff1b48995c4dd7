"""The arithmetic behind the scores, on flat runs of mixtures over paths.

Throughout, `y` is `(n,)`, `rates` and `zero`, each path's P(0), are `(paths, n)`, and `kappa` is
`(1 or paths, n)`. Most counts are zero, so P(0) is computed once and special functions are kept
for the rest.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from motac_jax.probability import mixtures
from motac_jax.probability.distributions import log_zero
from motac_jax.probability.forecast import Forecast, runs

_NEGLIGIBLE_TAIL = 1e-10
_WALK_UP_TO = 1024
_BLOCK = 2**13
_LEAST_MASS = 1e-300  # below this digits are lost, and a recurrence from 0 stays at 0


def evaluate(function: Callable[..., np.ndarray], forecast: Forecast, y: np.ndarray) -> np.ndarray:
    """Apply `function(y, rates, kappa, zero)`, giving `(k, n)`, run by run; `(k, *y.shape)`."""
    flat = y.ravel()
    parts = [
        function(flat[at], rates, kappa, np.exp(log_zero(rates, kappa)))
        for at, rates, kappa in runs(forecast)
    ]
    return np.concatenate(parts, axis=1).reshape(-1, *y.shape)


def probabilities(
    y: np.ndarray, rates: np.ndarray, kappa: np.ndarray | None, zero: np.ndarray
) -> np.ndarray:
    """`P(count < y)`, `P(count ≤ y)`, `-log P(count = y)` and `P(count ≥ 1)`, as `(4, n)`."""
    none = zero.mean(0)
    below, log_p = np.zeros(len(y)), np.log(np.maximum(none, _LEAST_MASS))
    if (hard := (y > 0) | (none < _LEAST_MASS)).any():
        part = rates[:, hard], None if kappa is None else kappa[:, hard]
        below[hard] = mixtures.cdf(y[hard] - 1, *part)
        log_p[hard] = mixtures.log_prob(y[hard].astype(np.float64), *part)
    return np.array([below, np.minimum(below + np.exp(log_p), 1), -log_p, 1 - none])


def crps(
    y: np.ndarray, rates: np.ndarray, kappa: np.ndarray | None, zero: np.ndarray, thresholds: Any
) -> np.ndarray:
    """`Σ_{k ≥ threshold} (F(k) - [y ≤ k])²`, as `(thresholds, n)`."""
    thresholds, narrow = np.ravel(thresholds), zero.min(0) > _LEAST_MASS
    scores, unfinished = _walk(y, rates, kappa, zero, narrow, thresholds)
    for i in (*np.flatnonzero(~narrow), *unfinished):
        scores[:, i] = _interpolate(
            y[i], rates[:, i], None if kappa is None else kappa[:, i], thresholds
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
    first = 0
    while first < _WALK_UP_TO and going.any():
        if not going.all():
            left, cdf, mass, ratio = (x.compress(going, -1) for x in (left, cdf, mass, ratio))
        at = slice(None) if len(left) == len(y) else left
        # With few cells left, many counts at a time save trips through this loop.
        k = first + np.arange(np.clip(_BLOCK // mass.size, 1, 2 * first + 8))[:, None]
        rise = 1 if kappa is None else 1 + k[:, None] / kappa[:, left]
        masses = ratio * (rise / (k[:, None] + 1))
        masses[0] *= mass
        cdfs = (cdf + mass.mean(0))[None]
        if len(k) > 1:
            np.cumprod(masses, axis=0, out=masses)
            cdfs = np.r_[cdfs, cdfs + np.cumsum(masses[:-1].mean(1), axis=0)]
        first, cdf, mass, counts = first + len(k), cdfs[-1], masses[-1], y[at]
        gaps = (cdfs - (counts <= k)) ** 2
        going = np.where(counts < first, gaps[-1], 1 - cdf) > _NEGLIGIBLE_TAIL
        for row, threshold in zip(scores, thresholds, strict=True):
            # Where the tail is spent, F is 1 and each count still short of y adds 1.
            rest = np.maximum(counts - max(first, threshold), 0)
            row[at] += gaps[max(threshold - k[0, 0], 0) :].sum(0) + rest * ~going
    return scores, left[going]


def _interpolate(
    y: int, rates: np.ndarray, kappa: np.ndarray | None, thresholds: np.ndarray
) -> np.ndarray:
    """Sum a wide distribution's terms as if they were linear between closely spaced counts."""
    rates, kappas = rates[:, None], None if kappa is None else kappa[:, None]
    low, high = mixtures.quantiles(np.array([1e-9, 1 - 1e-6]), rates, kappas).ravel()
    low = max(low - 1, 0)
    body = np.r_[np.linspace(low, high, 1024), np.geomspace(low + 1, high + 1, 1024)]
    knots = np.unique(np.r_[0, body, high + 2, max(y - 1, 0), y, thresholds].astype(np.int64))
    cdf = np.where(knots > high + 1, 1, mixtures.cdf(knots, rates, kappas))
    terms, widths = (cdf - (y <= knots)) ** 2, np.diff(knots)
    pieces = widths * terms[:-1] + np.diff(terms) * (widths - 1) / 2
    return (knots[:-1] >= thresholds[:, None]) @ pieces
