"""Poisson and negative binomial regression on the features of EarthquakeNet."""

import bisect
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.data.counts import Counts
from motac_jax.models import common
from motac_jax.models.earthquakes.features import (
    FEATURE_NAMES,
    FeatureScaling,
    check_options,
    training_panel,
)
from motac_jax.models.newton import LinearFit, Rows
from motac_jax.probability.distributions import NegativeBinomialCounts, with_dispersion
from motac_jax.probability.forecast import Forecast
from motac_jax.probability.formulas import negbin_logpmf, poisson_logpmf
from motac_jax.support.arrays import Array

OVERDISPERSION_GRID = np.logspace(-3, 2, 60)
"""The values of 1/κ among which the profile likelihood chooses."""

_LEAST_MEAN = 1e-9


@dataclass(frozen=True, eq=False, kw_only=True)
class GLMForecaster:
    """`log mean = intercept + z · coefficients`, on z-scores of the seismic features.

    There is no term for the cell. The log link turns an aftershock sequence unlike any in
    training into an absurd rate, so a forecast mean is kept between 1e-9 and `largest_count`.

    Attributes:
        family: "negbin" (`nb-glm`) or "poisson" (`poisson-glm`).
        features: "enhanced" for all seven, or "baseline" for the three of the last step.
        scaling: The features' training means and spreads, once fitted.
        coefficients: The intercept, then one per feature.
        dispersion: κ, where 1/κ is the best of 60 log-spaced values from 0.001 to 100.
        largest_count: The largest count in training.
        log_likelihood: Of the observed steps after the first 12.
        converged: Whether Newton's method reached the optimum.
    """

    family: str = "negbin"
    features: str = "enhanced"
    scaling: FeatureScaling | None = field(default=None, repr=False)
    coefficients: np.ndarray | None = None
    dispersion: float | None = None
    largest_count: int = 1
    log_likelihood: float | None = None
    converged: bool = False

    def __post_init__(self) -> None:
        check_options(self.family, self.features)

    @property
    def needs_events(self) -> bool:
        """Whether the features are from the magnitudes of single events."""
        return self.scaling is not None and self.scaling.typical_magnitude is not None

    def fit(self, past: Counts) -> "GLMForecaster":
        """Return a copy fitted by maximum likelihood."""
        x, y, scaling = training_panel(self._name, past, self.features)
        rows = Rows(x, y)
        fit = rows.minimize(_poisson_loss, np.r_[np.log(y.mean()), np.zeros(x.shape[1])], 0.0)
        if self.family == "poisson":
            dispersion, log_likelihood = None, rows.total(_poisson_logpmf, fit.coefficients, 0.0)
        else:
            log_likelihood, dispersion, fit = _profile(rows, fit.coefficients)
        if not fit.converged:
            common.warn_unconverged(self._name, "give more history, or try features='baseline'")
        return replace(
            self,
            scaling=scaling,
            coefficients=fit.coefficients,
            dispersion=dispersion,
            largest_count=int(y.max()),
            log_likelihood=log_likelihood,
            converged=fit.converged,
        )

    def forecast(self, past: Counts, horizon: int = 1, *, key: jax.Array | None = None) -> Forecast:
        """The distribution of each cell's count in the step after `past`."""
        scaling, coefficients = self._fitted()
        common.check_counts_given(self._name, past)
        common.check_one_step(self._name, horizon, "it does not forecast its own features")
        log_mean = coefficients[0] + scaling.next_step(past) @ coefficients[1:]
        mean = np.exp(np.clip(log_mean, np.log(_LEAST_MEAN), np.log(self.largest_count)))
        return Forecast.from_mean(mean[:, None], self.dispersion)

    def describe(self) -> dict[str, Any]:
        """The fit as plain values. Coefficients are per standard deviation of their feature."""
        scaling, coefficients = self._fitted()
        parameters = dict(zip(("intercept", *FEATURE_NAMES), coefficients.tolist(), strict=False))
        findings = scaling.findings
        if isinstance(counts := with_dispersion(self.dispersion), NegativeBinomialCounts):
            parameters["dispersion"] = counts.kappa
            if np.isclose(1 / counts.kappa, OVERDISPERSION_GRID[0]):
                findings.append("The counts vary no more than Poisson counts; poisson-glm will do.")
            if np.isclose(1 / counts.kappa, OVERDISPERSION_GRID[-1]):
                findings.append("The dispersion is at its lower limit; the counts may vary more.")
        return {
            "converged": self.converged,
            "log_likelihood": self.log_likelihood,
            "parameters": parameters,
            "findings": findings,
        }

    @property
    def _name(self) -> str:
        return "nb-glm" if self.family == "negbin" else "poisson-glm"

    def _fitted(self) -> tuple[FeatureScaling, np.ndarray]:
        if self.scaling is None or self.coefficients is None:
            raise common.not_fitted(self._name)
        return self.scaling, self.coefficients


def _profile(rows: Rows, start: np.ndarray) -> tuple[float, float, LinearFit]:
    """The likelihood, κ and fit at the peak of the grid, found by bisection on the slope."""
    tried: dict[int, tuple[float, float, LinearFit]] = {}

    def fit_at(index: int) -> tuple[float, float, LinearFit]:
        if index not in tried:
            nearest = min(tried, key=lambda other: abs(other - index), default=None)
            near = start if nearest is None else tried[nearest][2].coefficients
            kappa = float(1 / OVERDISPERSION_GRID[index])
            fit = rows.minimize(_negbin_loss, near, kappa)
            tried[index] = rows.total(_negbin_logpmf, fit.coefficients, kappa), kappa, fit
        return tried[index]

    below_last = range(len(OVERDISPERSION_GRID) - 1)
    return fit_at(bisect.bisect(below_last, False, key=lambda i: fit_at(i)[0] >= fit_at(i + 1)[0]))


# The losses leave out the gamma functions, which cost most and do not involve the coefficients.
def _poisson_loss(log_mean: Array, y: Array, _: Array) -> Array:
    return jnp.exp(log_mean) - y * log_mean


def _negbin_loss(log_mean: Array, y: Array, kappa: Array) -> Array:
    return (y + kappa) * jax.nn.softplus(log_mean - jnp.log(kappa)) - y * log_mean


def _poisson_logpmf(log_mean: Array, y: Array, _: Array) -> Array:
    return poisson_logpmf(y, jnp.exp(log_mean))


def _negbin_logpmf(log_mean: Array, y: Array, kappa: Array) -> Array:
    return negbin_logpmf(y, jnp.exp(log_mean), kappa)
