"""Equal mixtures of one distribution at several rates, in NumPy."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from motac_jax.probability.distributions import Distribution

_WINDOW = 16  # counts


@dataclass(frozen=True, eq=False)
class Mixtures:
    """`n` counts, each from a mixture over paths. Its methods take and give `(n,)`.

    Attributes:
        rates: `(paths, n)`.
        distribution: That of a count on one path. A parameter that varies is `(1 or paths, n)`.
    """

    rates: np.ndarray
    distribution: Distribution

    def only(self, which: Any) -> "Mixtures":
        """The counts that a mask or a list of indices picks."""
        return Mixtures(self.rates[:, which], self.distribution.rearranged(lambda x: x[:, which]))

    @functools.cached_property
    def zeros(self) -> np.ndarray:
        """Each path's `P(count = 0)`, `(paths, n)`."""
        return np.exp(self.distribution.log_zero(self.rates))

    @property
    def p_any(self) -> np.ndarray:
        """`P(count ≥ 1)`."""
        return -np.expm1(self.distribution.log_zero(self.rates)).mean(0)

    @property
    def variance(self) -> np.ndarray:
        """The variance between the paths, plus that within them."""
        between = self.distribution.mean(self.rates).var(0)
        return between + self.distribution.variance(self.rates).mean(0)

    def log_prob(self, y: np.ndarray) -> np.ndarray:
        """`log P(count = y)`."""
        log_p, n_paths = self.distribution.log_prob(y.astype(float), self.rates), len(self.rates)
        return log_p[0] if n_paths == 1 else special.logsumexp(log_p, axis=0) - np.log(n_paths)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        """`P(count ≤ y)`."""
        each = self.distribution.cdf(np.floor(np.maximum(y, 0)), self.rates)
        return np.where(y < 0, 0, each.mean(0))

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """`(levels, n)`. A walk up the small counts settles most, and a search the rest."""
        n = self.rates.shape[1]
        found, left, total = np.zeros((len(levels), n), np.int64), np.arange(n), np.zeros(n)
        rest, mass = self, self.zeros
        for count in np.arange(_WINDOW)[:, None]:
            total = total + mass.mean(0)
            found[:, left] += total < levels[:, None]
            keep = total < levels.max()
            left, total, rest = left[keep], total[keep], rest.only(keep)
            if not len(left):
                return found
            [mass] = rest.distribution.masses_after(count, mass[:, keep], rest.rates)
        found[:, left] = _searched(rest, levels)
        return found


def _searched(mixtures: Mixtures, levels: np.ndarray) -> np.ndarray:
    """Quantiles by Newton's method, with bisection where that leaves their bounds or stalls.

    A distribution function costs as much as dozens of steps of the recurrence. So each is
    carried over a window of counts, which mostly holds the quantile and points to the next.
    """
    order = np.argsort(levels)
    levels, (_, n) = levels[order], mixtures.rates.shape
    largest_mean = mixtures.distribution.mean(mixtures.rates).max(0)
    high = np.ceil(largest_mean / (1 - levels[:, None])).astype(np.int64)  # Markov's inequality
    low, (origin, slope, misses) = np.full_like(high, -1), np.zeros((3, n))
    while len(left := np.flatnonzero((unsettled := high - low > 1).any(0))):
        at = unsettled.argmax(0)[left], left
        bounds = np.log(np.array([low[at], high[at]]) + 2)
        guess = origin[left] + slope[left] * special.ndtri(levels[at[0]])
        trusted = (bounds[0] < guess) & (guess < bounds[1]) & (misses[left] % 4 < 3)
        middle = np.exp(np.where(trusted, guess, bounds.mean(0))).astype(np.int64) - 2
        first = np.maximum(np.minimum(middle - _WINDOW // 2, high[at] - _WINDOW), low[at] + 1)
        cdfs = _window(mixtures.only(left), first)
        below = (cdfs < levels[:, None, None]).sum(1)
        low[:, left] = np.maximum(low[:, left], np.where(below > 0, first + below - 1, -1))
        reached = np.where(below < _WINDOW, first + below, high[:, left])
        high[:, left] = np.minimum(high[:, left], reached)
        misses[left] = (misses[left] + 1) * (high[at] - low[at] > 1)
        with np.errstate(all="ignore"):  # the log of a count is nearly normal
            x, z = np.log([first + 2, first + _WINDOW + 1]), special.ndtri(cdfs[[0, -1]])
            rise = (x[1] - x[0]) / (z[1] - z[0])
            origin[left], slope[left] = np.nan_to_num([x[0] - rise * z[0], rise], True, 0, 0, 0)
    return high[np.argsort(order)]


def _window(mixtures: Mixtures, first: np.ndarray) -> np.ndarray:
    """`P(count ≤ k)` for `_WINDOW` counts k from `first` on, `(window, n)`."""
    counts = 1.0 * first + np.arange(_WINDOW - 1)[:, None]
    mass = np.exp(mixtures.distribution.log_prob(counts[0], mixtures.rates))
    masses = mixtures.distribution.masses_after(counts, mass, mixtures.rates).mean(1)
    return np.cumsum(np.vstack([mixtures.cdf(first), masses]), axis=0)
