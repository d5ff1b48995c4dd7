"""Equal mixtures of one distribution at several rates, in NumPy."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from motac_jax.probability.distributions import Distribution

_RECURRENCE_UP_TO = 16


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
        """`(levels, n)`. A walk up the small counts settles most, and bisection the rest."""
        n = self.rates.shape[1]
        found, left, total = np.zeros((len(levels), n), np.int64), np.arange(n), np.zeros(n)
        rest, mass = self, self.zeros
        for count in np.arange(_RECURRENCE_UP_TO)[:, None]:
            total = total + mass.mean(0)
            found[:, left] += total < levels[:, None]
            keep = total < levels.max()
            left, total, rest = left[keep], total[keep], rest.only(keep)
            if not len(left):
                return found
            [mass] = rest.distribution.masses_after(count, mass[:, keep], rest.rates)
        largest_mean = rest.distribution.mean(rest.rates).max(0)
        for row, level in enumerate(levels):
            low = np.full(len(left), -1)
            high = np.ceil(largest_mean / (1 - level)).astype(np.int64)  # by Markov's inequality
            while np.any(high - low > 1):
                middle = (low + high) // 2
                reached = rest.cdf(middle) >= level
                low, high = np.where(reached, low, middle), np.where(reached, middle, high)
            found[row, left] = high
        return found
