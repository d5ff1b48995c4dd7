"""One forecaster in a backtest: calling it, checking its answers, and noting its troubles."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from motac_jax.data.counts import Counts
from motac_jax.evaluation.known_cells import KnownCells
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
    DataWarning,
    ExplosiveError,
    InputError,
    MotacError,
    UnsupportedError,
)

T = TypeVar("T")

_ON_WHOLE_GRID = (
    "it works only on the whole grid, so it was given the cells that had no event before the test "
    "period too, as empty; they were not scored"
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
        known: The cells that it is tested on, if those are not all that it was made for.
    """

    name: str
    model: Forecaster
    is_fitted: bool = False
    refusal: str | None = None
    warned: dict[str, set[int]] = field(default_factory=dict)
    unconverged: set[int] = field(default_factory=set)
    of_type: str | None = None
    known: KnownCells | None = None
    _given: Any = None
    _train: Counts | None = None
    _whole_grid: KnownCells | None = None
    _has_forecast: bool = False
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
        """Tell a forecaster its cells, and the most steps that it will fit and forecast from."""
        if hasattr(self.model, "reserve"):
            choose = getattr(self.model, "steps_to_reserve", max)
            self._keep(self.model.reserve(choose(to_fit, to_forecast_from)), "reserve")
        self._given = self.model
        self._either_grid(self._cut_down, 0)

    def _cut_down(self) -> None:
        if self.known and not self._whole_grid and hasattr(self.model, "on_cells"):
            self._keep(self.model.on_cells(self.known.cells), "on_cells")

    def fit(self, past: Counts, fold: int) -> None:
        """Refit, starting from the last fit."""
        self._train = past if self.known else None
        self._either_grid(lambda: self._fit(past, fold), fold)

    def _fit(self, past: Counts, fold: int) -> None:
        self.is_fitted = False
        with self._listening(fold):
            self._keep(self.model.fit(self._shown(past)), "fit")
            self.is_fitted = True
        if self.is_fitted and fold not in self.unconverged and not converged_of(self.model):
            self.unconverged.add(fold)
            self.warned.setdefault("the fit did not converge", set()).add(fold)

    def forecast(
        self, origin: Origin, horizon: int, fold: int, *, for_sums: bool
    ) -> tuple[Forecast | None, Forecast | None]:
        """A checked forecast of `horizon` steps, of one if that is all it can do, or none.

        With `for_sums` there is also one to take sums of. That is the same, unless the first came
        from following the counts, and so has no samples to say how the cells vary together.
        """

        def both() -> tuple[Forecast | None, Forecast | None]:
            followed = asked = None
            if self.is_fitted:
                with self._listening(fold):
                    if horizon == 1 and not self._whole_grid:
                        followed = self._followed(origin)
                    if followed is None or (for_sums and followed.rates is not None):
                        asked = self._asked(origin, horizon)
            return followed or asked, asked if for_sums else None

        found = self._either_grid(both, fold)
        self._has_forecast |= found[0] is not None
        return found

    def _asked(self, origin: Origin, horizon: int) -> Forecast:
        steps, past = 1 if self._one_step_only else horizon, self._shown(origin.past)
        try:
            forecast = self.model.forecast(past, steps, key=origin.key)
        except UnsupportedError as error:
            if steps == 1:
                raise
            self.refusal, self._one_step_only, steps = str(error), True, 1
            forecast = self.model.forecast(past, steps, key=origin.key)
        forecast = _with_types(forecast, past, steps)
        return self._whole_grid.forecast(forecast) if self._whole_grid else forecast

    def _shown(self, past: Counts) -> Counts:
        return self._whole_grid.on_whole_grid(past) if self._whole_grid else past

    def _either_grid(self, action: Callable[[], T], fold: int) -> T:
        """`action()`; if that fails on the known cells before any forecast, again on all cells.

        A forecaster may hold arrays with a row for each cell, and only trying it can tell.
        """
        try:
            return action()
        except Exception:
            if not self.known or self._whole_grid or self._has_forecast:
                raise
        had_fit, self._follower = self.is_fitted, None
        self.model, self._whole_grid, self.unconverged = self._given, self.known, set()
        self.warned = {_ON_WHOLE_GRID: {fold}}
        if had_fit and self._train:
            self._fit(self._train, fold)
        return action()

    def for_all_cells(self, start: int, stop: int) -> Forecaster | None:
        """The last fit, to steps `[start, stop)`; made anew if it was to the known cells alone."""
        if not self.is_fitted:
            return None
        if not self.known or self._whole_grid:
            return self.model
        again = Candidate(self.name, self._given)
        again.fit(self.known.whole.window(start, stop), 0)
        return again.model if again.is_fitted else None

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
    total = checked_forecast(forecast, (past.n_cells, steps))
    if not past.types:
        return total
    if lacking := [name for name in past.types if name not in forecast.types]:
        raise InputError(f"the forecast has no type {lacking[0]!r}; give each in Forecast.types")
    types = {name: checked_forecast(forecast.types[name], total.shape) for name in past.types}
    return with_fields(total, types=types)


def checked_forecast(forecast: Any, shape: tuple[int, int]) -> Forecast:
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
    return Forecast(**arrays, samples=_samples(forecast, shape), family=forecast.family)


def _samples(forecast: Forecast, shape: tuple[int, int]) -> np.ndarray | None:
    """The sampled counts, if they can be summed. No other score needs them."""
    if forecast.samples is None:
        return None
    samples = np.asarray(forecast.samples)
    if samples.shape[1:] == shape and samples.size and 0 <= samples.min() <= samples.max() < np.inf:
        return samples
    warnings.warn(
        f"the forecast's samples must be counts of shape (paths, {shape[0]}, {shape[1]}); they "
        "are not, so its sums were scored as those of independent counts",
        DataWarning,
        stacklevel=1,
    )
    return None
