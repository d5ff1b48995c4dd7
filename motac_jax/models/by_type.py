"""A forecaster of one type of event, put to work on several."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax

from motac_jax.data.counts import Counts
from motac_jax.data.each_type import about_type, by_type
from motac_jax.models.forecaster import (
    Follower,
    Forecaster,
    converged_of,
    description_of,
    follower_of,
    needs_events,
)
from motac_jax.models.paths import WithPaths
from motac_jax.probability.forecast import Forecast, total_of
from motac_jax.probability.shock_fit import correlated
from motac_jax.support.arrays import with_fields


@dataclass(frozen=True, eq=False)
class ByType:
    """A copy of a forecaster for each type, which sees that type alone.

    Attributes:
        template: What each copy starts from.
        fitted: The copies by type.
    """

    template: Any
    fitted: dict[str, Any] = field(default_factory=dict)

    takes_types: ClassVar[bool] = True

    @property
    def converged(self) -> bool:
        """Whether no copy's fit stopped short."""
        return all(map(converged_of, self.fitted.values()))

    @property
    def needs_events(self) -> bool:
        """Whether any copy reads single events."""
        return any(map(needs_events, self.fitted.values()))

    def reserve(self, steps: int) -> "ByType":
        """A copy whose fits compile once for windows of up to `steps` steps, if they compile."""
        return ByType(self.template.reserve(steps)) if hasattr(self.template, "reserve") else self

    def fit(self, past: Counts) -> "ByType":
        """Return a copy fitted to each type of `past`."""
        fitted = {}
        for name, own in past.types.items():
            with about_type(name):
                fitted[name] = self.fitted.get(name, self.template).fit(own)
        return ByType(self.template, _with_common_shocks(fitted))

    def forecast(self, past: Counts, horizon: int, *, key: jax.Array) -> Forecast:
        """The forecast of the total, with each type's in `types`."""
        pairs = zip(self.fitted.items(), by_type(list(self.fitted), past), strict=True)
        return total_of(
            {
                name: model.with_paths(model.forecast(own, horizon, key=None), key, m)
                if isinstance(model, WithPaths)
                else model.forecast(own, horizon, key=jax.random.fold_in(key, m))
                for m, ((name, model), own) in enumerate(pairs)
            }
        )

    def follow(self, past: Counts, steps: int) -> Follower | None:
        """The total's forecast for each of the next `steps`, if every copy can follow them."""
        pairs = zip(self.fitted.items(), by_type(list(self.fitted), past), strict=True)
        each: dict[str, Any] = {
            name: follower_of(model, own, steps) for (name, model), own in pairs
        }

        def together() -> Follower:
            step = yield total_of({name: next(own) for name, own in each.items()})
            while True:
                step = yield total_of({n: own.send(step.of_type(n)) for n, own in each.items()})

        return together() if all(each.values()) else None

    def describe(self) -> dict[str, Any]:
        """Each copy's description under "types", beside what holds for all of them."""
        types = {name: description_of(model) for name, model in self.fitted.items()}
        parts = [own.get("log_likelihood") for own in types.values()]
        calendar = [term for own in types.values() for term in own.get("calendar") or ()]
        return {
            "converged": self.converged,
            "log_likelihood": None if None in parts else sum(parts),  # type: ignore[arg-type]
            "parameters": {},
            "calendar": list(dict.fromkeys(calendar)),
            "types": types,
        }


def _with_common_shocks(fitted: dict[str, Any]) -> dict[str, Any]:
    """The copies, with the correlation between their shocks if they are baselines."""
    every = list(fitted.values())
    if not all(isinstance(own, WithPaths) and own.totals is not None for own in every):
        return fitted
    shocks = correlated([own.shocks for own in every], [own.totals for own in every])
    return {
        k: with_fields(x, shocks=own) for (k, x), own in zip(fitted.items(), shocks, strict=True)
    }


def with_n_paths(forecaster: Any, n_paths: int) -> Any:
    """A fitted forecaster that samples so many paths, if it samples any."""
    if isinstance(forecaster, ByType):
        fitted = {name: with_n_paths(own, n_paths) for name, own in forecaster.fitted.items()}
        return ByType(forecaster.template, fitted)
    samples = hasattr(forecaster, "n_paths")
    return with_fields(forecaster, n_paths=n_paths) if samples else forecaster


def suited_to(counts: Counts, forecaster: Forecaster) -> Forecaster:
    """`forecaster`, or one for each type if the counts have types that it does not take."""
    is_suited = not counts.types or getattr(forecaster, "takes_types", False)
    return forecaster if is_suited else ByType(forecaster)
