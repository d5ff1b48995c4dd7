"""Checks of what a forecast gets wrong: its spread, its tails and its map."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from scipy import sparse, special

from motac_jax.evaluation.scores import MEAN_FLOOR, cdf_jump, check_share, outcomes
from motac_jax.probability.forecast import Forecast
from motac_jax.support.choices import whole_number
from motac_jax.support.errors import InputError

PIT_BINS = 10

_DISPERSION_RANGE = (1e-4, 1e6)
_BATCH = 2**20  # values held at once as float64


@dataclass(frozen=True)
class MoranTest:
    """Moran's I, its z-score among permutations, and the one-sided p-value for clustering."""

    statistic: float
    z_score: float
    p_value: float


@dataclass(frozen=True)
class LikelihoodRatioTest:
    """A test of Poisson against negative binomial counts.

    Attributes:
        statistic: Twice the gain in log-likelihood.
        log10_p_value: The p-value's logarithm, accurate however small the p-value is.
        dispersion: The best κ, if the test searched for it and found it finite.
    """

    statistic: float
    log10_p_value: float
    dispersion: float | None = None

    @property
    def p_value(self) -> float:
        """The p-value, or 1e-300 if it is smaller still."""
        return 10 ** max(self.log10_p_value, -300)


def randomized_pit(forecast: Forecast, y: Any, *, seed: Any = 0) -> np.ndarray:
    """A uniform draw between `P(count < y)` and `P(count ≤ y)`, `(cells, horizon)`.

    If the forecast is right, these are uniform on (0, 1). `seed` seeds NumPy's generator.
    """
    return np.random.default_rng(seed).uniform(*cdf_jump(forecast, y))


def pit_histogram(pit: Any) -> np.ndarray:
    """How many PIT values fall in each tenth of the unit interval."""
    bins = np.minimum(np.ravel(pit) * PIT_BINS, PIT_BINS - 1).astype(np.intp)
    return np.bincount(bins, minlength=PIT_BINS)


def pit_l1(histogram: np.ndarray) -> float:
    """The mean distance of a histogram's shares from uniform."""
    return float(np.abs(histogram / histogram.sum() - 1 / len(histogram)).mean())


def pearson_residuals(forecast: Forecast, y: Any) -> np.ndarray:
    """`(y - mean) / sqrt(variance)` under the forecast's own distribution, `(cells, horizon)`."""
    spread = np.sqrt(np.maximum(forecast.variance, MEAN_FLOOR))
    return (outcomes(forecast, y) - np.asarray(forecast.mean, dtype=np.float64)) / spread


def quantile_alerts(forecast: Forecast, y: Any, *, level: float = 0.95) -> np.ndarray:
    """Where `y` exceeds `forecast.quantile(level)`: at most `1 - level` of the time by chance."""
    return cdf_jump(forecast, y)[0] >= check_share("level", level)


def morans_i(values: Any, adjacency: Any, *, permutations: int = 999, seed: Any = 0) -> MoranTest:
    """Test whether neighbouring cells have like values.

    `I = (n / ΣW) · z'Wz / z'z`, where `z` is the centred values and `W` the adjacency with each
    row scaled to sum to 1. With no neighbours or no variation, all three results are NaN.

    Args:
        values: `(cells,)`, or `(cells, steps)` to be averaged over time, such as Pearson residuals.
        adjacency: `(cells, cells)`; `substrate.adjacency(corners=True)` gives queen weights.
        permutations: The number of shuffles of the cells behind the p-value.
        seed: Seeds NumPy's generator.
    """
    permutations = whole_number("permutations", permutations)
    z = np.asarray(values, dtype=np.float64)
    z = z.mean(1) if z.ndim == 2 else z
    weights = sparse.csr_array(adjacency, dtype=np.float64)
    if weights.shape != z.shape * 2 or not np.isfinite(z).all():
        raise InputError(
            f"Moran's I needs one finite value for each of the {weights.shape[0]:,} cells, "
            f"but the values have shape {np.shape(values)}"
        )
    degree = weights.sum(1)
    if not degree.any() or not np.ptp(z):
        return MoranTest(np.nan, np.nan, np.nan)
    z = z - z.mean()
    scale = len(z) / (np.count_nonzero(degree) * (z @ z))
    weights = sparse.diags_array(scale / np.where(degree > 0, degree, 1)) @ weights
    statistic = z @ (weights @ z)
    rng = np.random.default_rng(seed)
    null = np.array([p @ (weights @ p) for p in (rng.permutation(z) for _ in range(permutations))])
    as_high = np.count_nonzero(null >= statistic - 1e-12)
    z_score = (statistic - null.mean()) / null.std() if null.std() > 1e-12 else np.nan
    return MoranTest(float(statistic), float(z_score), float((1 + as_high) / (1 + permutations)))


def likelihood_ratio_test(
    poisson_log_likelihood: float, negbin_log_likelihood: float
) -> LikelihoodRatioTest:
    """Test a Poisson fit against the negative binomial fit of the same model and counts.

    Poisson lies on the boundary, 1/κ = 0, so under it the statistic is 0 half of the time and
    χ²(1) otherwise (Self and Liang, 1987). A statistic of 0 has a p-value of 1.
    """
    gain = float(negbin_log_likelihood) - float(poisson_log_likelihood)
    if not np.isfinite(gain):
        raise InputError(
            f"log-likelihoods must be finite, not {poisson_log_likelihood} and "
            f"{negbin_log_likelihood}; check that both fits converged"
        )
    if gain <= 0:
        return LikelihoodRatioTest(0.0, 0.0)
    return LikelihoodRatioTest(2 * gain, float(special.log_ndtr(-np.sqrt(2 * gain)) / np.log(10)))


def overdispersion_test(mean: Any, y: Any) -> LikelihoodRatioTest:
    """The likelihood-ratio test for counts around given means, with only κ fitted."""
    if np.shape(mean) != np.shape(y):
        raise InputError(f"means of shape {np.shape(mean)} do not match counts of {np.shape(y)}")
    mean, y = np.ravel(mean), np.ravel(y)
    counts, rates = y[y > 0].astype(np.float64), mean[y > 0].astype(np.float64)
    total, log_gamma = mean.sum(dtype=np.float64), special.gammaln(counts).sum()

    def loss(log_kappa: float) -> float:
        """The Poisson log-likelihood less the negative binomial one."""
        kappa = np.exp(log_kappa)
        batches = (mean[i : i + _BATCH].astype(np.float64) for i in range(0, len(mean), _BATCH))
        zeros = kappa * sum(np.log1p(batch / kappa).sum() for batch in batches)
        events = np.sum(special.betaln(counts, kappa) + counts * np.log(kappa + rates))
        return zeros - total + events - log_gamma

    bounds = np.log(_DISPERSION_RANGE)
    best = scipy.optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-4})
    test = likelihood_ratio_test(best.fun, 0.0)
    dispersion = float(np.exp(best.x)) if test.statistic else None
    return LikelihoodRatioTest(test.statistic, test.log10_p_value, dispersion)
