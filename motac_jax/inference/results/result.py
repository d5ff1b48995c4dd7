"""What a fit returns."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from motac_jax.hawkes.model import RoadHawkes
from motac_jax.hawkes.parts.kernels import host_weights
from motac_jax.hawkes.reach import reach_of
from motac_jax.inference.profile.background import DriftSummary
from motac_jax.inference.results import findings, naming, summary
from motac_jax.inference.results.effect import Effect, effect_of
from motac_jax.inference.results.record import FitRecord
from motac_jax.inference.results.uncertainty import Estimate, interval
from motac_jax.support.arrays import in_float64
from motac_jax.support.printing import printable

Curve = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """A fitted model and what is known about it. Printing it gives a summary.

    It is a plain value that can be pickled and copied. Standard errors are computed when first
    asked for.

    Attributes:
        model: The fitted model, with parameters on their natural scale.
        log_likelihood: Of the exact model: complete, and without penalties.
        converged: Whether the exact model's gradient is near zero.
        iterations: How many times L-BFGS-B evaluated the objective.
        path: "basis", "sparse" or "tiles": how the likelihood was computed during the search.
        branching_bound: Below 1, the model is certainly stable.
    """

    model: RoadHawkes
    log_likelihood: float
    converged: bool
    iterations: int
    path: str
    branching_bound: float
    _record: FitRecord = field(kw_only=True)

    @property
    def n_parameters(self) -> int:
        """How many numbers were fitted, each μ counted in full even when it is shrunk."""
        return self._record.n_parameters

    @property
    def aic(self) -> float:
        """Akaike's criterion, `2 · n_parameters - 2 · log_likelihood`; lower is better."""
        return self._record.aic

    @property
    def spectral_radius(self) -> float:
        """The model is stable exactly when this is below 1."""
        return self._record.spectral_radius

    @property
    def parameters(self) -> dict[str, float]:
        """The shared scalar parameters by name; for κ per cell, their geometric mean."""
        return naming.scalar_values(self.model)

    @property
    def estimates(self) -> dict[str, Estimate]:
        """`parameters` with standard errors and 95% intervals."""
        return self._record.estimates

    @property
    def standard_errors(self) -> dict[str, float]:
        """The standard error of each of `parameters`."""
        return {name: estimate.se for name, estimate in self.estimates.items()}

    @property
    def mu_standard_errors(self) -> np.ndarray:
        """The standard error of each cell's μ. NaN if it is at 0, held, or replaced by drift."""
        return self._record.mu_standard_errors

    @property
    def shares(self) -> dict[str, float]:
        """The shares of expected events due to "background", "own_cell" and "neighbours"."""
        return self._record.shares

    @property
    def drift(self) -> DriftSummary | None:
        """With drift: its `share` of the rate, and the `level` now against the long run."""
        return self._record.background.drift

    @functools.cached_property
    @in_float64
    def findings(self) -> tuple[str, ...]:
        """What the fit found, in plain sentences."""
        return tuple(map(printable, findings.describe(self._record)))

    def kernel_curve(self) -> Curve:
        """Travel times up to the longest, and W with its 95% band: `(d, w, low, high)`."""
        seconds = np.linspace(0, reach_of(self.model.substrate).far, 121)
        return seconds, *self._band(lambda model: host_weights(model.kernel, seconds))

    def lag_curve(self) -> Curve:
        """The lags, and g with its 95% band: `(lag, g, low, high)`."""
        return np.arange(1, len(self.model.lags) + 1), *self._band(lambda model: model.lags)

    def what_if(
        self,
        horizon: int,
        *,
        travel_times: Any = None,
        alpha: Any = None,
        background: Any = None,
        future: Mapping[str, Any] | None = None,
    ) -> Effect:
        """What a change would do to the expected events of the next `horizon` steps.

        The changes are those of `RoadHawkes.what_if`, and `future` is as for a forecast.
        """
        changes = {"travel_times": travel_times, "alpha": alpha, "background": background}
        return effect_of(self._record, horizon, future, **changes)

    def summary(self) -> str:
        """The estimates and findings as text."""
        return printable(summary.as_text(summary.section_of(self._record, self.findings)))

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in self.parameters.items())
        state = f"log_likelihood={self.log_likelihood:.2f}, converged={self.converged}"
        return printable(f"FitResult({values}, {state})")

    def _repr_html_(self) -> str:
        return summary.as_html(summary.section_of(self._record, self.findings))

    @in_float64
    def _band(self, read: Callable[[RoadHawkes], Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        curvature, models = self._record.uncertainty
        values = [np.asarray(read(model)) for model in models]
        return values[0], *interval(values[0], curvature.standard_error(values), positive=True)


def result_of(record: FitRecord) -> FitResult:
    """The `FitResult` that presents a record to the user."""
    searched = int(record.solution.evaluations), record.plan.name
    found = record.model, record.log_likelihood, record.converged
    return FitResult(*found, *searched, record.branching_bound, _record=record)


def record_of(result: FitResult) -> FitRecord:
    """The record behind a result, which is not public."""
    return result._record  # noqa: SLF001
