"""One forecaster in a backtest: calling it, checking its answers, and noting its troubles."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from motac_jax.data.counts import Counts
from motac_jax.evaluation.origins import Origin
from motac_jax.models.forecaster import (
    Follower,
    Forecaster,
    converged_of,
    description_of,
    follower_of,
    outline_of,
)
from motac_jax.probability.distributions import NegativeBinomialCounts
from motac_jax.probability.forecast import Forecast, distribution_in
from motac_jax.support.arrays import to_host, with_fields
from motac_jax.support.errors import (
    ConvergenceWarning,
    ExplosiveError,
    InputError,
    MotacError,
    UnsupportedError,
)


@dataclass
class Candidate:
    """A named forecaster and what has happened to it so far.

    Attributes:
        name: Its name in the tables.
        model: The latest fitted copy, from which the next fit starts.
        is_fitted: Whether the fit of the current fold succeeded.
        refusal: Why some or all forecasts are missing, if any are.
        warned: The folds in which each warning arose, by message.
        unconverged: The folds whose fit stopped short.
        of_type: The type of event whose fit `describe` reports; `None` for all of them.
    """

    name: str
    model: Forecaster
    is_fitted: bool = False
    refusal: str | None = None
    warned: dict[str, set[int]] = field(default_factory=dict)
    unconverged: set[int] = field(default_factory=set)
    of_type: str | None = None
    _one_step_only: bool = False
    _follower: Follower | None = None

    def __post_init__(self) -> None:
        if isinstance(self.model, type):
            raise InputError(f"{self.name} is a class; pass an instance, {self.model.__name__}()")
        if not isinstance(self.model, Forecaster):
            raise InputError(
                f"{self.name} is a {type(self.model).__name__}, not a forecaster; it needs the "
                "methods fit(past) and forecast(past, horizon, *, key)"
            )

    def reserve(self, to_fit: int, to_forecast_from: int) -> None:
        """Tell a forecaster that compiles the most steps it will fit, and forecast from."""
        if hasattr(self.model, "reserve"):
            choose = getattr(self.model, "steps_to_reserve", max)
            self._keep(self.model.reserve(choose(to_fit, to_forecast_from)), "reserve")

    def fit(self, past: Counts, fold: int) -> None:
        """Refit, starting from the last fit."""
        self.is_fitted = False
        with self._listening(fold):
            self._keep(self.model.fit(past), "fit")
            self.is_fitted = True
        if self.is_fitted and fold not in self.unconverged and not converged_of(self.model):
            self.unconverged.add(fold)
            self.warned.setdefault("the fit did not converge", set()).add(fold)

    def forecast(self, origin: Origin, horizon: int, fold: int) -> Forecast | None:
        """A checked forecast: of `horizon` steps, of one if that is all it can do, or none."""
        if not self.is_fitted:
            return None
        steps = 1 if self._one_step_only else horizon
        with self._listening(fold):
            if horizon == 1 and (forecast := self._followed(origin)) is not None:
                return forecast
            try:
                forecast = self.model.forecast(origin.past, steps, key=origin.key)
            except UnsupportedError as error:
                if steps == 1:
                    raise
                self.refusal, self._one_step_only, steps = str(error), True, 1
                forecast = self.model.forecast(origin.past, steps, key=origin.key)
            return _with_types(forecast, origin.past, steps)
        return None

    def _followed(self, origin: Origin) -> Forecast | None:
        """The next step's forecast, from a model that can follow the counts step by step."""
        follower, self._follower = self._follower, None  # after an error, it begins again
        if follower:
            forecast = follower.send(origin.last_step)
        elif follower := follower_of(self.model, origin.past, origin.run_length):
            forecast = next(follower)
        else:
            return None
        self._follower = follower if origin.run_length > 1 else None
        return forecast

    def describe(self, *, briefly: bool = False) -> dict[str, Any]:
        """What the fitted forecaster says of itself, if anything; `briefly`, for a verdict."""
        whole = (outline_of if briefly else description_of)(self.model) if self.is_fitted else {}
        return whole if self.of_type is None else whole.get("types", {}).get(self.of_type, whole)

    def _keep(self, model: Any, method: str) -> None:
        if not isinstance(model, Forecaster):
            raise InputError(
                f"{method}() must return a forecaster, not {type(model).__name__}; "
                "end it by returning the new copy"
            )
        self.model = model

    @contextmanager
    def _listening(self, fold: int) -> Iterator[None]:
        """Record warnings and refusals, and put the model's name on any other error."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("always", RuntimeWarning)
            try:
                yield
            except (UnsupportedError, ExplosiveError) as error:
                self.refusal = str(error)
            except MotacError as error:
                raise type(error)(f"{self.name}: {error}") from error
            except Exception as error:
                error.add_note(f"raised by the forecaster {self.name!r} in fold {fold}")
                raise
        for warning in caught:
            self.warned.setdefault(str(warning.message), set()).add(fold)
            if issubclass(warning.category, ConvergenceWarning):
                self.unconverged.add(fold)


def _with_types(forecast: Any, past: Counts, steps: int) -> Forecast:
    total = _checked(forecast, (past.n_cells, steps))
    if not past.types:
        return total
    if lacking := [name for name in past.types if name not in forecast.types]:
        raise InputError(f"the forecast has no type {lacking[0]!r}; give each in Forecast.types")
    types = {name: _checked(forecast.types[name], total.shape) for name in past.types}
    return with_fields(total, types=types)


def _checked(forecast: Any, shape: tuple[int, int]) -> Forecast:
    """The forecast in NumPy arrays, or an error naming its fault."""
    if not isinstance(forecast, Forecast):
        raise InputError(
            f"forecast() must return a Forecast, not {type(forecast).__name__}; "
            "wrap expected counts as Forecast.from_mean(mean)"
        )
    forecast = to_host(forecast)
    if forecast.mean is None and (forecast.chance is None or forecast.rates is not None):
        raise InputError("a Forecast needs a mean, or else only a chance; use Forecast.from_mean")
    arrays: dict[str, Any] = {}
    for name, largest in (("mean", np.inf), ("chance", 1), ("rates", np.inf)):
        if (given := getattr(forecast, name)) is None:
            continue
        values = arrays[name] = np.asarray(given)
        wanted = (len(np.atleast_1d(values)) or 1, *shape) if name == "rates" else shape
        if values.shape != wanted:
            axes = "(paths, cells, horizon)" if name == "rates" else "(cells, horizon)"
            raise InputError(
                f"the forecast's {name} has shape {values.shape}, not {axes} = {wanted}"
            )
        for extreme in (values.min(), values.max()):
            if not (np.isfinite(extreme) and 0 <= extreme <= largest):
                rule = "between 0 and 1" if name == "chance" else "finite and not negative"
                raise InputError(f"the forecast's {name} must be {rule}, but holds {extreme}")
    if isinstance(distribution := distribution_in(forecast), NegativeBinomialCounts):
        kappa = arrays["dispersion"] = np.asarray(distribution.kappa)
        own = kappa.shape[kappa.ndim == 3 and len(kappa) == len(arrays.get("rates", ())) :]
        fits = kappa.ndim == 0 or own in {(1,), (1, 1), (shape[0], 1), (1, shape[1]), shape}
        if not fits or not np.all(np.isfinite(kappa) & (kappa > 0)):
            raise InputError(
                "the forecast's dispersion must be finite and positive, as one number, "
                f"(cells, 1) or (cells, horizon); it has shape {kappa.shape}, minimum {kappa.min()}"
            )
    return Forecast(**arrays, family=forecast.family)
