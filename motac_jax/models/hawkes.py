"""The Hawkes model behind the common forecaster interface."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from motac_jax.data.counts import Counts, as_counts
from motac_jax.hawkes.baseline import Baseline
from motac_jax.hawkes.families import dispersion_column
from motac_jax.hawkes.forecasting import forecast_mean, forecast_probabilistic_horizon
from motac_jax.hawkes.model import RoadHawkes
from motac_jax.inference.fitting import fit_counts
from motac_jax.inference.options import Options
from motac_jax.inference.result import FitResult, record_of
from motac_jax.probability.forecast import Forecast
from motac_jax.support.arrays import in_float64, to_host, whole_number, with_fields
from motac_jax.support.errors import InputError

_BOUND_TO_A_SESSION = ("devices", "optimizer")


@dataclass(frozen=True, eq=False, init=False, repr=False)
class HawkesForecaster:
    """A `RoadHawkes` and the way to fit it, ready for `backtest`.

    Args:
        model: The model to fit. By default: an exponential kernel, geometric lags, Poisson
            counts, and the calendar terms that suit the step.
        n_paths: How many paths a forecast of more than one step samples.
        **options: Keywords of `fit`. Here `shrink_mu` is on unless it is turned off.

    Attributes:
        result: The last fit. A forecaster that was loaded from a file has none.
    """

    model: RoadHawkes | None
    n_paths: int
    options: dict[str, Any]
    _description: dict[str, Any] | None = field(metadata={"saved_as": "description"})
    _session_options: dict[str, Any] = field(default_factory=dict)
    _room: int = 0
    result: FitResult | None = None

    def __init__(
        self, model: RoadHawkes | None = None, *, n_paths: int = 200, **options: Any
    ) -> None:
        options = {"shrink_mu": True} | options
        Options.of(options)
        session = {name: options.pop(name) for name in _BOUND_TO_A_SESSION if name in options}
        values = {"model": model, "n_paths": whole_number("n_paths", n_paths), "options": options}
        values |= {"_description": None, "_session_options": session, "_room": 0, "result": None}
        vars(self).update(values)

    def __repr__(self) -> str:
        return f"HawkesForecaster({self.result or self.options!r})"

    @property
    def converged(self) -> bool | None:
        """Whether the last fit converged; `None` before one."""
        return self.result.converged if self.result else (self._description or {}).get("converged")

    def reserve(self, steps: int) -> "HawkesForecaster":
        """A copy whose fits compile once for all windows of up to `steps` steps."""
        return with_fields(self, _room=max(steps, self._room))

    def fit(self, past: Counts) -> "HawkesForecaster":
        """Return a copy fitted to `past`. A refit starts from the last fit."""
        model = self.model
        if model is None:
            calendar = past.axis.default_calendar if past.axis else ()
            model = RoadHawkes(past.substrate, baseline=Baseline(calendar=calendar))
        options = Options(**self.options, **self._session_options)
        past = as_counts(past, model.substrate)
        warm = self.result if self.converged else None
        result = fit_counts(model, past, options, warm=warm, room=self._room)
        return with_fields(self, model=result.model, result=result, _description=None)

    @in_float64
    def forecast(
        self, past: Counts, horizon: int, *, key: jax.Array, future: Mapping[str, Any] | None = None
    ) -> Forecast:
        """As `forecast_probabilistic_horizon`; one step needs no sampling."""
        if self.model is None:
            raise InputError(
                "this forecaster is not fitted yet; use the copy that fit(past) returns"
            )
        if horizon == 1:
            mean = np.asarray(forecast_mean(self.model, past, 1, future=future))
            return Forecast.from_mean(mean, dispersion_column(self.model.family))
        options: dict[str, Any] = {"key": key, "n_paths": self.n_paths, "future": future}
        return to_host(forecast_probabilistic_horizon(self.model, past, horizon, **options))

    def describe(self) -> dict[str, Any]:
        """The last fit in plain values, with `None` for a standard error that does not exist."""
        if (result := self.result) is None:
            return self._description or {
                "converged": None,
                "log_likelihood": None,
                "parameters": {},
            }
        errors = result.standard_errors
        return {
            "converged": result.converged,
            "log_likelihood": result.log_likelihood,
            "aic": result.aic,
            "parameters": result.parameters,
            "standard_errors": {
                name: se if np.isfinite(se) else None for name, se in errors.items()
            },
            "branching_bound": result.branching_bound,
            "spectral_radius": result.spectral_radius,
            "shares": result.shares,
            "path": result.path,
            "findings": list(result.findings),
        }


def forecaster_of(result: FitResult) -> HawkesForecaster:
    """The forecaster whose `fit` would have given `result`."""
    forecaster = HawkesForecaster(result.model, **vars(record_of(result).options))
    return with_fields(forecaster, result=result)


def detached(forecaster: HawkesForecaster, model: RoadHawkes) -> HawkesForecaster:
    """The forecaster as it is saved: with `model`, and a description in place of its last fit."""
    return with_fields(forecaster, model=model, result=None, _description=forecaster.describe())
