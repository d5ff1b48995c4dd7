"""Sums of independent NB2 counts, as Poisson counts at a sum of two gamma rates."""

from dataclasses import dataclass

import numpy as np
from scipy import special

_LEAST_SCALE = 1e-12
_DEVIATIONS, _SCALES = 8, 20  # beyond which a tail is too light to move a quantile
_VALUES_AT_ONCE, _MOST_VALUES = 2**22, 2**27


@dataclass(frozen=True, eq=False)
class NegbinSums:
    """`n` sums, each an equal mixture over paths.

    Attributes:
        means: Of the two gammas, `(2, paths, n)`.
        scales: Of the same, the larger last.
    """

    means: np.ndarray
    scales: np.ndarray

    @classmethod
    def matching(cls, moments: np.ndarray) -> "NegbinSums":
        """From each sum's `Σ λ sᵏ` for k from 0 to 3, `(4, paths, n)`, where s = λ / κ.

        An NB2 count is Poisson at a gamma rate of mean λ and scale s, and the cumulant k + 1 of a
        sum of those rates is k! Σ λ sᵏ. So two-point Gaussian quadrature over the scales, weighted
        by λ, matches four cumulants, and one wild count keeps a gamma to itself.
        """
        first, second, third = moments[1:] / np.maximum(moments[0], 1e-300)
        # Equal scales leave only rounding in the variance and the third central moment.
        variance = np.maximum(second - first**2, (1e-4 * first + _LEAST_SCALE) ** 2)
        lean = (third - 3 * first * second + 2 * first**3) / variance
        gap, side = np.sqrt(lean**2 + 4 * variance), np.array([-1, 1])[:, None, None]
        scales = (first + (lean + side * gap) / 2).clip(_LEAST_SCALE)
        return cls(moments[0] * (1 - side * lean / gap) / 2, scales)

    def rates(self, rng: np.random.Generator, path: np.ndarray) -> np.ndarray:
        """A draw of each sum's Poisson rate on each of the paths `path`, `(len(path), n)`."""
        return rng.gamma((self.means / self.scales)[:, path], self.scales[:, path]).sum(0)

    def quantiles(self, levels: np.ndarray) -> np.ndarray | None:
        """`(levels, n)`, from the probability of each count; `None` if those are too many."""
        mean, n_paths = self.means.sum(0), self.means.shape[1]
        reach = _DEVIATIONS * np.sqrt((self.means * (1 + self.scales)).sum(0))
        low = np.floor((mean - reach).min(0).clip(0))
        high = (mean + reach + _SCALES * (1 + self.scales[1])).max(0)
        sizes = 2 ** np.ceil(np.log2(high - low))
        if not (n_paths * sizes.max() <= _VALUES_AT_ONCE and n_paths * sizes.sum() <= _MOST_VALUES):
            return None
        found = np.empty((len(levels), len(low)), np.int64)
        for size in np.unique(sizes).astype(int):
            alike = np.flatnonzero(sizes == size)
            for at in np.array_split(alike, -(-len(alike) * n_paths * size // _VALUES_AT_ONCE)):
                cdf = self._masses(at, low[at], size).cumsum(1)
                found[:, at] = low[at] + (cdf < levels[:, None, None]).sum(2)
        return found

    def _masses(self, at: np.ndarray, low: np.ndarray, size: int) -> np.ndarray:
        """`P(low + k)` for k below `size`, by a Fourier transform of `Π (1 + s(1 - z))^(-λ/s)`."""
        angle = -2j * np.pi * np.fft.rfftfreq(size)
        means, scales = self.means[:, :, at, None], self.scales[:, :, at, None]
        logs = -(means / scales * special.log1p(-scales * np.expm1(angle))).sum(0)
        return np.fft.irfft(np.exp(logs - low[:, None] * angle).mean(0), size)
