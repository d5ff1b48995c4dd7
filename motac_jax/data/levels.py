"""The level of a series of counts before each step, from a local trend on the log scale.

This is a dynamic Poisson model: the log of the rate is a level with a damped slope, plus noise that
passes. Each count updates it through the conjugate gamma distribution.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy import special

_DAMPING = 0.9
_SPREADS = (0.0, 0.05, 0.1, 0.2, 0.4), (0.005, 0.02, 0.05, 0.1, 0.2, 0.4), (0.0, 0.01, 0.04, 0.1)
_MOST_TRIED = 30  # series, the busiest, on which the spreads are chosen
_MOST_VARIANCE = 4.0
_UNJUDGED = 3  # first steps


def levels(y: np.ndarray, exposure: np.ndarray, doubt: np.ndarray) -> np.ndarray:
    """`(2, series, steps)`: the gamma shape and rate of each rate, given the steps before it.

    The spreads of the noise, the level and the slope are those that best predict the counts.

    Args:
        y: `(series, steps)` counts.
        exposure: Of that shape: a count's mean is its rate times this.
        doubt: Of that shape: the variance of the log of the exposure.
    """
    grid = np.array(list(product(*_SPREADS))).T[..., None] ** 2
    busiest = np.argsort(-y.sum(1))[:_MOST_TRIED]
    trial = y[busiest], exposure[busiest], doubt[busiest]
    score = np.zeros(grid.shape[1])
    for step, (mean, variance) in enumerate(_filtered(*trial, grid)):
        z, x, extra = (each[:, step] for each in trial)
        shape, rate = _gamma(mean, variance + extra)
        log_p = special.gammaln(shape + z) - special.gammaln(shape) + shape * np.log(rate)
        score += (log_p - (shape + z) * np.log(rate + x)).sum(1) * (step >= _UNJUDGED)
    best = grid[:, score.argmax() if score.any() else -1]
    return np.stack([_gamma(*each) for each in _filtered(y, exposure, doubt, best)], -1)


def _gamma(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shape and rate of the gamma distribution whose log has about these moments."""
    return 1 / variance + 0.5, np.exp(-mean) / variance


def _filtered(
    y: np.ndarray, exposure: np.ndarray, doubt: np.ndarray, variances: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The mean and variance of the log of each step's rate, before its count is seen."""
    noise, of_level, of_slope = variances
    start = slice(max(y.shape[1] // 8, 1))
    level = np.log((y[:, start].sum(1) + 0.5) / exposure[:, start].sum(1).clip(1e-2)) + 0 * noise
    slope, cross = np.zeros((2, *level.shape))
    var, slope_var = 1 + cross, of_slope / (1 - _DAMPING**2) + cross
    for z, x, extra in zip(y.T, exposure.T, doubt.T, strict=True):
        yield level, var + noise
        total = var + noise + extra
        shape, rate = _gamma(level, total)
        surprise = (np.log((shape + z - 0.5) / (rate + x)) - level) / total
        learnt = (total - 1 / (shape + z - 0.5)) / total**2
        level, slope = level + var * surprise, slope + cross * surprise
        slope_var = slope_var - cross**2 * learnt
        var, cross = var - var**2 * learnt, cross - var * cross * learnt
        level, slope = (level + slope).clip(-30, 30), _DAMPING * slope
        var = var + 2 * cross + slope_var + of_level
        cross, slope_var = _DAMPING * (cross + slope_var), _DAMPING**2 * slope_var + of_slope
        bounded = np.minimum(_MOST_VARIANCE / var, 1)
        var, cross = var * bounded, cross * np.sqrt(bounded)
