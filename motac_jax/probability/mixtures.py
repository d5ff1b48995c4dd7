"""Equal mixtures of Poisson or NB2 distributions, in NumPy.

Throughout, `y` is `(n,)`, `rates` is `(paths, n)`, and `kappa` is `(1 or paths, n)`.
"""

import numpy as np
from scipy import special

from motac_jax.probability.distributions import log_zero, logpmf

_RECURRENCE_UP_TO = 16


def log_prob(y: np.ndarray, rates: np.ndarray, kappa: np.ndarray | None) -> np.ndarray:
    """`log P(count = y)`."""
    log_p = logpmf(y, rates, kappa)
    return log_p[0] if len(rates) == 1 else special.logsumexp(log_p, axis=0) - np.log(len(rates))


def cdf(y: np.ndarray, rates: np.ndarray, kappa: np.ndarray | None) -> np.ndarray:
    """`P(count ≤ y)`."""
    above = np.floor(np.maximum(y, 0)) + 1.0
    if kappa is None:
        each = special.gammaincc(above, rates)
    else:
        each = 1 - special.betainc(above, kappa, rates / (kappa + rates))
    return np.where(y < 0, 0, each.mean(0))


def quantiles(levels: np.ndarray, rates: np.ndarray, kappa: np.ndarray | None) -> np.ndarray:
    """Walk up the small counts by recurrence, which settles most cells, then bisect the rest."""
    found = np.zeros((len(levels), rates.shape[1]), dtype=np.int64)
    left = np.arange(rates.shape[1])
    mass = np.exp(log_zero(rates, kappa))
    total = np.zeros(len(left))
    for count in range(_RECURRENCE_UP_TO):
        total = total + mass.mean(0)
        found[:, left] += total < levels[:, None]
        keep = total < levels.max()
        left, total, mass, rates = left[keep], total[keep], mass[:, keep], rates[:, keep]
        if not len(left):
            return found
        mass = mass * rates / (count + 1)
        if kappa is not None:
            kappa = kappa[:, keep]
            mass *= (kappa + count) / (kappa + rates)
    for row, level in enumerate(levels):
        low = np.full(len(left), -1)
        high = np.ceil(rates.max(0) / (1 - level)).astype(np.int64)  # by Markov's inequality
        while np.any(high - low > 1):
            middle = (low + high) // 2
            reached = cdf(middle, rates, kappa) >= level
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        found[row, left] = high
    return found
