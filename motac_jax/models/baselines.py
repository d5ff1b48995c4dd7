"""The plain forecasts that any model has to beat."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from scipy import special

from motac_jax.data.calendar import KNOWN_EFFECTS
from motac_jax.data.counts import Counts, seen_in, steps_seen
from motac_jax.models.common import check_counts_given, check_same_cells, not_fitted
from motac_jax.models.forecaster import Follower
from motac_jax.models.paths import WithPaths, from_errors
from motac_jax.probability.forecast import Forecast
from motac_jax.probability.shrinkage import calendar_effects, gamma_prior
from motac_jax.support.choices import whole_number
from motac_jax.support.errors import InputError


@dataclass(frozen=True, eq=False, kw_only=True)
class CellMean(WithPaths):
    """The historical average: Poisson counts at each cell's mean rate, shrunk towards the whole.

    A cell's rate is `(shape + events) / (shape / mean + steps)`, where `shape` and `mean` are
    those of the gamma prior that best explains the training totals. No rate is zero.

    Attributes:
        rates: Events per step, `(cells,)`. This and the other fields are set by `fit`.
        prior_shape: The shape of the gamma prior; the larger, the more alike the cells.
        prior_mean: The mean of the gamma prior, in events per step.
        log_likelihood: The complete log-likelihood of the training window.
    """

    rates: np.ndarray | None = field(default=None, repr=False)
    prior_shape: float | None = None
    prior_mean: float | None = None
    log_likelihood: float | None = None

    def fit(self, past: Counts) -> "CellMean":
        """Return a copy fitted to the observed steps of `past`."""
        check_counts_given("cell-mean", past)
        factor = np.ones(past.n_steps)
        return replace(_shrunk_rates(past, factor), n_paths=self.n_paths, **_shocks(past, factor))

    def forecast(self, past: Counts, horizon: int, *, key: jax.Array | None = None) -> Forecast:
        """The same Poisson distribution for the next `horizon` steps; with a key, paths too."""
        if self.rates is None:
            raise not_fitted("this baseline")
        check_same_cells("this baseline", past, len(self.rates))
        mean = np.outer(self.rates, np.ones(whole_number("horizon", horizon)))
        return self.with_paths(Forecast.from_mean(mean), key)

    def follow(self, past: Counts, steps: int) -> Follower:
        """The forecast of each of the next `steps`, as their counts come in."""
        forecast = self.forecast(past, 1)
        while True:
            yield forecast

    def describe(self) -> dict[str, Any]:
        """The fit in plain values."""
        parameters = {"prior_shape": self.prior_shape, "prior_mean": self.prior_mean}
        return {"converged": True, "log_likelihood": self.log_likelihood, "parameters": parameters}


@dataclass(frozen=True, eq=False, kw_only=True)
class SeasonalMean(WithPaths):
    """The historical average times a calendar factor that all cells share: `rate[j] · exp(x[t]·γ)`.

    With no calendar terms it is the same as `CellMean`.

    Attributes:
        calendar: Terms of `TimeAxis.calendar`. `None` takes those that suit the steps.
        terms: The terms in use. This and the fields below are set by `fit`.
        effects: γ, by covariate name.
        level: The rates at a calendar factor of 1.
        converged: Whether the search for γ reached its optimum.
    """

    calendar: tuple[str, ...] | None = None
    terms: tuple[str, ...] = ()
    effects: dict[str, float] = field(default_factory=dict)
    level: CellMean = field(default_factory=CellMean)
    converged: bool = True

    def __post_init__(self) -> None:
        if self.calendar is not None:
            terms = (self.calendar,) if isinstance(self.calendar, str) else tuple(self.calendar)
            object.__setattr__(self, "calendar", terms)

    def fit(self, past: Counts) -> "SeasonalMean":
        """Return a copy fitted to the observed steps of `past`."""
        fitted = self.fit_rates(past)
        factor = calendar_factor(fitted, past, np.arange(past.n_steps))
        return replace(fitted, **_shocks(past, factor))

    def fit_rates(self, past: Counts) -> "SeasonalMean":
        """`fit` without the shocks, for where only its means are wanted."""
        check_counts_given("seasonal-mean", past)
        terms = self.calendar
        if terms is None:
            terms = past.axis.default_calendar if past.axis else ()
        names, x = _covariates(past, terms, np.arange(past.n_steps))
        observed = _observed(past)
        gamma = np.array([KNOWN_EFFECTS.get(name, 0.0) for name in names])
        free = np.array([name not in KNOWN_EFFECTS for name in names], bool)
        gamma[free], converged = calendar_effects(
            x[observed][:, free], area_totals(past)[observed], x[observed] @ gamma
        )
        return replace(
            self,
            terms=terms,
            effects=dict(zip(names, gamma.tolist(), strict=True)),
            level=_shrunk_rates(past, np.exp(x @ gamma)),
            converged=converged,
        )

    def forecast(self, past: Counts, horizon: int, *, key: jax.Array | None = None) -> Forecast:
        """Poisson counts for the `horizon` steps after `past`, each with its calendar factor."""
        level = np.asarray(self.level.forecast(past, horizon).mean)
        steps = past.n_steps + np.arange(horizon)
        return self.with_paths(Forecast.from_mean(level * calendar_factor(self, past, steps)), key)

    def follow(self, past: Counts, steps: int) -> Follower:
        """The forecast of each of the next `steps`, as their counts come in."""
        level = np.asarray(self.level.forecast(past, 1).mean)
        for factor in calendar_factor(self, past, past.n_steps + np.arange(steps)):
            yield Forecast.from_mean(level * factor)

    def describe(self) -> dict[str, Any]:
        """The fit in plain values."""
        level = self.level.describe()
        return level | {
            "converged": self.converged,
            "parameters": level["parameters"] | self.effects,
            "calendar": list(self.terms),
        }


@dataclass(frozen=True)
class Persistence:
    """Every step to come repeats the last observed one. A point forecast: it has no log score."""

    def fit(self, past: Counts) -> "Persistence":
        """There is nothing to learn."""
        return self

    def forecast(self, past: Counts, horizon: int, *, key: jax.Array | None = None) -> Forecast:
        """Each cell's last observed count, `horizon` times."""
        check_counts_given("persistence", past)
        _observed(past)
        seen = seen_in(past)
        latest = past.n_steps - 1 - seen[:, ::-1].argmax(1)
        last = past.values[np.arange(past.n_cells), latest] * seen.any(1)
        return Forecast(mean=np.outer(last, np.ones(whole_number("horizon", horizon))))

    def describe(self) -> dict[str, Any]:
        """The fit in plain values."""
        return {"converged": True, "log_likelihood": None, "parameters": {}}


def calendar_factor(seasonal: SeasonalMean, past: Counts, steps: np.ndarray) -> np.ndarray:
    """`exp(x·γ)` at these steps, counted from the first of `past`."""
    names, x = _covariates(past, seasonal.terms, steps)
    if set(names) != set(seasonal.effects):
        raise InputError("these counts have another step than those fitted; bin them alike")
    return np.exp(x @ [seasonal.effects[name] for name in names])


def area_totals(past: Counts) -> np.ndarray:
    """Each step's events in all cells, scaled up by the usual share of those not observed."""
    if len(seen := seen_in(past)) == 1:
        return past.values.sum(0)
    rates = past.values.sum(1, where=seen) / np.maximum(seen.sum(1), 1)
    share = rates @ seen / (rates.sum() or 1)
    return past.values.sum(0, where=seen) / np.where(share > 0, share, 1)


def _observed(past: Counts) -> np.ndarray:
    steps = np.flatnonzero(steps_seen(past))
    if not len(steps):
        raise InputError(
            f"none of the {past.n_steps:,} past steps was wholly observed; give a longer history"
        )
    return steps


def _covariates(
    past: Counts, terms: tuple[str, ...], steps: np.ndarray
) -> tuple[list[str], np.ndarray]:
    """The names of the calendar covariates and their values, `(steps, covariates)`."""
    if not terms:
        return [], np.zeros((len(steps), 0))
    if past.axis is None:
        raise InputError(
            f"the {terms[0]} pattern needs dates and these counts have none; "
            "use bin_events, or give Counts an axis="
        )
    columns = past.axis.calendar(terms, steps)
    return list(columns), np.column_stack(list(columns.values()))


def _shocks(past: Counts, factor: np.ndarray) -> dict[str, Any]:
    """From the errors that the average so far would have made, after the first third."""
    seen = steps_seen(past)
    totals, exposure = area_totals(past) * seen, factor * seen
    events, before = (np.cumsum(x, dtype=float) - x for x in (totals, exposure))
    late = seen & (np.cumsum(seen) > 1 + seen.sum() // 3)
    return from_errors(totals, late * factor * (events + 0.5) / np.where(late, before, 1), factor)


def _shrunk_rates(past: Counts, factor: np.ndarray) -> CellMean:
    """Posterior mean rates when step `t` has exposure `factor[t]`."""
    steps = _observed(past)
    y, seen, factor = past.values.take(steps, axis=1), seen_in(past)[:, steps], factor[steps]
    y = y if len(seen) == 1 else y * seen
    totals, exposure = y.sum(1, dtype=np.float64), seen @ factor
    exposure = np.maximum(exposure, 1e-9)
    shape, mean = gamma_prior(totals, exposure)
    rates = (shape + totals) / (shape / mean + exposure)
    log_likelihood = (
        totals @ np.log(rates)
        + y.sum(0) @ np.log(factor)
        - (rates * exposure).sum()
        - special.gammaln(y[y > 1] + 1.0).sum()
    )
    return CellMean(
        rates=rates, prior_shape=shape, prior_mean=mean, log_likelihood=float(log_likelihood)
    )
