"""The Hawkes model behind the common forecaster interface."""

import functools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import jax
import numpy as np

from motac_jax.data.counts import Counts, as_counts
from motac_jax.data.population import as_exposure
from motac_jax.hawkes.cross import others_of
from motac_jax.hawkes.drift.terms import Drift
from motac_jax.hawkes.forecast.following import OneStepForecasts
from motac_jax.hawkes.forecast.horizon import sampled
from motac_jax.hawkes.model import RoadHawkes, checked, recording_counts, start_of
from motac_jax.hawkes.momentum.correction import Momentum
from motac_jax.hawkes.multitype import MultitypeHawkes, each_type, models_of, together, with_types
from motac_jax.hawkes.parts.baseline import Baseline, with_term
from motac_jax.hawkes.parts.families import Family, Poisson, is_poisson
from motac_jax.hawkes.parts.recording import Recording, recording_of
from motac_jax.hawkes.recorded import Recorded
from motac_jax.hawkes.stability import refuse_runaway
from motac_jax.hawkes.subset import model_on_cells
from motac_jax.inference.drift.profile import concerns_mu
from motac_jax.inference.fitting import fit_counts
from motac_jax.inference.momentum.learning import Learnt, learn
from motac_jax.inference.options import Options
from motac_jax.inference.results.multitype import MultitypeResult, fit_types, records_of
from motac_jax.inference.results.record import FitRecord
from motac_jax.inference.results.result import FitResult, record_of, result_of
from motac_jax.models.common import check_counts_given
from motac_jax.models.defaults import Scatter, annual_pattern
from motac_jax.models.description import description, outline
from motac_jax.models.forecaster import Follower
from motac_jax.models.plain import HELD, plain, too_little
from motac_jax.probability.forecast import Forecast
from motac_jax.probability.shocks import Shocks
from motac_jax.substrate.substrate import follows_roads
from motac_jax.support.arrays import in_float64, to_host, with_fields
from motac_jax.support.choices import whole_number
from motac_jax.support.errors import InputError, TooLargeError

AUTOMATIC = ("family", "annual", "momentum")

_BOUND_TO_A_SESSION = ("devices", "optimizer")

_LARGEST_MISS = 0.1
"""The share by which a negative binomial fit may miss the training total. It discounts the largest
counts, so its means fall short if they follow another law than the small ones. Poisson's do not."""

_NOT_OVERDISPERSED = "Poisson counts were chosen, as they are not much overdispersed."
_NO_ROOM = "The counts are overdispersed, but only a Poisson fit had room in memory."
_OVERDISPERSED = "The negative binomial was chosen, as the counts are overdispersed."
_POISSON_MEANS = (
    "Its own fit missed their total by {:.0%}, so only the dispersion is from that fit. The rest "
    "is from a Poisson fit, whose intervals are too narrow."
)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class HawkesForecaster:
    """A `RoadHawkes` and the way to fit it, ready for `backtest`.

    Args:
        model: The model to fit. By default: an exponential kernel, geometric lags, the calendar
            terms that suit the step, any `population` of the counts as the exposure, and what
            `auto` chooses. For counts with types, each type starts from it, and the fitted model is
            a `MultitypeHawkes`.
        n_paths: How many paths a forecast samples.
        drift: Whether the background follows changing levels; see `Drift`. An option that is
            about a fitted μ turns it off, and the findings say so: `mu_ridge`, `mu_laplacian`,
            `shrink_mu=False`, or holding "mu".
        shocks: Whether to look for shocks that all places share; see `Shocks`.
        auto: What each fit chooses from its counts: "family", for the negative binomial if they
            are overdispersed; "annual", for that term if they show it; and "momentum", to try a
            `Momentum` on counts that are not Poisson. By default all, when there is drift and no
            `model`, and otherwise none. A `model`'s own momentum is always trained.
        detection_probability: As for `fit`.
        false_positive_rate: As for `fit`.
        **options: Keywords of `fit`. Here `shrink_mu` is on unless it is turned off.

    Attributes:
        result: The last fit. A forecaster that was loaded from a file has none.
    """

    model: Any
    n_paths: int
    drift: bool
    shocks: bool
    auto: tuple[str, ...]
    options: dict[str, Any]
    recording: Recording | None
    _description: dict[str, Any] | None = field(metadata={"saved_as": "description"})
    _session_options: dict[str, Any] = field(default_factory=dict)
    _room: int = 0
    result: Any = None

    takes_types: ClassVar[bool] = True

    def __init__(
        self,
        model: RoadHawkes | MultitypeHawkes | None = None,
        *,
        n_paths: int = 200,
        drift: bool = True,
        shocks: bool = True,
        auto: Collection[str] | None = None,
        detection_probability: Any = None,
        false_positive_rate: Any = None,
        **options: Any,
    ) -> None:
        options = {"shrink_mu": True} | options
        drifts = drift and not _instead_of_drift(Options.of(options))
        if auto is None:
            auto = AUTOMATIC if drifts and model is None else ()
        auto = (auto,) if isinstance(auto, str) else tuple(auto)
        if unknown := set(auto) - set(AUTOMATIC):
            raise InputError(f"auto takes any of {', '.join(AUTOMATIC)}, not {min(unknown)!r}")
        session = {name: options.pop(name) for name in _BOUND_TO_A_SESSION if name in options}
        model = None if model is None else each_type(model, checked)
        vars(self).update(model=model, n_paths=whole_number("n_paths", n_paths), drift=bool(drift))
        vars(self).update(shocks=bool(shocks), auto=auto, options=options, _session_options=session)
        vars(self).update(recording=recording_of(detection_probability, false_positive_rate))
        vars(self).update(_description=None, _room=0, result=None)

    def __repr__(self) -> str:
        return f"HawkesForecaster({self.result or self.options!r})"

    @property
    def converged(self) -> bool | None:
        """Whether the last fit converged; `None` before one."""
        return self.result.converged if self.result else (self._description or {}).get("converged")

    @property
    def given_recording(self) -> Recording | None:
        """The rates of missed events and false records that its forecasts allow for, if any."""
        return self.recording if self.model is None else models_of(self.model)[0].recording

    def reserve(self, steps: int) -> "HawkesForecaster":
        """A copy whose fits compile once for all windows of up to `steps` steps."""
        return with_fields(self, _room=max(steps, self._room))

    def steps_to_reserve(self, to_fit: int, to_forecast_from: int) -> int:
        """The steps to compile for in a backtest: the longest fit, as forecasts pad their own."""
        return to_fit

    def on_straight_lines(self, counts: Counts) -> "HawkesForecaster | None":
        """The same forecaster with straight lines in place of roads; `None` if there is none."""
        model = self._model_for(counts)
        if not follows_roads(model.substrate):
            return None
        try:
            lines = model.substrate.straight_line()
            model = each_type(model, lambda own: checked(with_fields(own, substrate=lines)))
        except InputError:  # a kernel that was saved as a table may not cover the new times
            return None
        return with_fields(self, model=model, result=None, _description=None)

    def on_cells(self, cells: np.ndarray) -> "HawkesForecaster":
        """The same forecaster for these cells of its model's grid."""
        model = self.model and each_type(self.model, lambda own: model_on_cells(own, cells))
        own = jax.tree.map(lambda table: table[cells] if len(table) > 1 else table, self.recording)
        return with_fields(self, model=model, recording=own, result=None, _description=None)

    def fit(self, past: Counts) -> "HawkesForecaster":
        """Return a copy fitted to `past`. A refit starts from the last fit."""
        model, warm = self._model_for(past), self.result if self.converged else None
        if isinstance(model, RoadHawkes) and (types := getattr(past, "types", None)):
            model, warm = MultitypeHawkes(dict.fromkeys(types, model)), None
        result: FitResult | MultitypeResult
        if isinstance(model, MultitypeHawkes):
            result = fit_types(model, past, self._fit, recording=self.recording, warm=warm)
        else:
            past = as_counts(past, model.substrate)
            model = recording_counts(model, self.recording, past)
            result = result_of(self._fit(model, past, warm and record_of(warm)))
        return with_fields(self, model=result.model, result=result, _description=None)

    def _fit(self, model: RoadHawkes, past: Counts, warm: FitRecord | None) -> FitRecord:
        options, notes = Options(**self.options, **self._session_options), []
        instead = _instead_of_drift(options)
        if self.drift and instead:
            notes.append(f"Drift is off, as {instead} needs a fitted μ for each cell.")
        drift = (model.drift or _level_drift(model)) if self.drift and not instead else None
        model = with_fields(model, drift=drift, shocks=Shocks() if self.shocks else None)
        cautions = too_little(past) if drift is not None and not options.fixed else ()
        if cautions:
            model, options, warm = plain(model, past), replace(options, fixed=HELD), None
        if "annual" in self.auto:
            wanted, reason = annual_pattern(past)
            model = with_fields(model, baseline=with_term(model.baseline, "annual", wanted))
            notes += [reason] * bool(reason)

        fit = functools.partial(
            fit_counts, counts=past, options=options, warm=warm, room=self._room
        )
        if "family" in self.auto and options.path != "basis":
            record, reason = _in_best_family(fit, model, past)
            notes.append(reason)
        else:
            record = fit(model)
        momentum = model.momentum
        if momentum is None and "momentum" in self.auto and not is_poisson(record.model.family):
            momentum = Momentum().on(model.substrate)
        if momentum is not None:
            unused = Learnt(momentum.restarted())
            learnt = unused if cautions else learn(momentum, record.model, record.data)
            record = record.with_momentum(learnt)
        return replace(record, notes=tuple(notes), cautions=cautions)

    def _model_for(self, counts: Counts) -> RoadHawkes | MultitypeHawkes:
        if self.model is not None:
            return self.model
        check_counts_given("hawkes", counts)
        calendar = counts.axis.default_calendar if counts.axis else ()
        baseline = Baseline(calendar=calendar, exposure=as_exposure(counts.population))
        return RoadHawkes(counts.substrate, baseline=baseline)

    @in_float64
    def forecast(
        self,
        past: Counts,
        horizon: int,
        *,
        key: jax.Array,
        future: Mapping[str, Any] | None = None,
        of: str = "recorded",
    ) -> Forecast:
        """The distribution of the next `horizon` steps, with sampled paths.

        `future` gives the coming values of covariates by name, where the model's own end too soon.
        `of` is "recorded" or "true", which differ if a `detection_probability` or a
        `false_positive_rate` was given.
        """
        types = _types(self, past)
        each = sampled(self.model, types, horizon, key, self.n_paths, future, of)
        return to_host(together(self.model, each))

    def follow(self, past: Counts, steps: int, future: Mapping[str, Any] | None = None) -> Follower:
        """The forecast of each of the next `steps`, with no paths, as their counts come in."""
        with jax.enable_x64(True):
            models = [OneStepForecasts(model, y, steps, future) for model, y in _types(self, past)]
        names = getattr(self.model, "types", ())
        while True:
            each = [in_float64(model.forecast)() for model in models]
            refuse_runaway(self.model, np.array([forecast.mean for forecast in each]))
            step = yield together(self.model, each)
            records = [step.types[name] for name in names] or [step.values]
            read = [model.read(y, step.seen) for model, y in zip(models, records, strict=True)]
            for m, model in enumerate(models):
                in_float64(model.add)(others_of(read, m))

    def outline(self) -> dict[str, Any]:
        """What a backtest's verdict needs of `describe`, with no wait for standard errors."""
        return self.describe() if self.result is None else outline(self.result)

    def describe(self) -> dict[str, Any]:
        """The last fit in plain values, with `None` for a standard error that does not exist."""
        if self.result is not None:
            return description(self.result)
        return self._description or {"converged": None, "log_likelihood": None, "parameters": {}}


def _types(fitted: HawkesForecaster, past: Counts) -> list[tuple[RoadHawkes, Recorded]]:
    if fitted.model is None:
        raise InputError("this forecaster is not fitted yet; use the copy that fit(past) returns")
    return with_types(fitted.model, past)


def _level_drift(model: RoadHawkes) -> Drift:
    """One that does not start from the model's μ, which may have been fitted to later counts."""
    return with_fields(Drift().on(model.substrate), start=start_of(model, 1.0))


def _instead_of_drift(options: Options) -> str | None:
    return concerns_mu(options) or (None if options.shrink_mu else "turning shrink_mu off")


def _in_best_family(
    fit: Callable[[RoadHawkes], FitRecord], model: RoadHawkes, past: Counts
) -> tuple[FitRecord, str]:
    """The fit with the family that the counts call for, and the reason."""

    def in_family(family: Family) -> FitRecord:
        return fit(with_fields(model, family=family))

    scatter = Scatter.of(past)
    if isinstance(family := scatter.best_family(), Poisson):
        return in_family(family), _NOT_OVERDISPERSED
    try:
        found = in_family(family if isinstance(model.family, Poisson) else model.family)
    except TooLargeError:
        return in_family(Poisson()), _NO_ROOM
    if not scatter.matters(found.model.family):
        return in_family(Poisson()), _NOT_OVERDISPERSED
    miss = (sum(found.expected.values()) + found.data.n_false) / found.data.n_events - 1
    if abs(miss) <= _LARGEST_MISS:
        return found, _OVERDISPERSED
    reason = f"{_OVERDISPERSED} {_POISSON_MEANS.format(abs(miss))}"
    return in_family(Poisson()).with_family(found.model.family), reason


def forecaster_of(result: FitResult | MultitypeResult) -> HawkesForecaster:
    """The forecaster whose `fit` would have given `result`."""
    records = records_of(result)
    options, drift = vars(records[0].options), any(own.model.drift for own in records)
    options = options | {"shrink_mu": drift or options["shrink_mu"]}
    options["shocks"] = any(own.model.shocks for own in records)
    return with_fields(HawkesForecaster(result.model, drift=drift, **options), result=result)


def detached(forecaster: HawkesForecaster, model: RoadHawkes | MultitypeHawkes) -> HawkesForecaster:
    """The forecaster as it is saved: with `model`, and a description in place of its last fit."""
    return with_fields(forecaster, model=model, result=None, _description=forecaster.describe())
