"""The one interface that every model meets."""

from collections.abc import Generator, Mapping
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np

from motac_jax.data.counts import Counts
from motac_jax.probability.forecast import Forecast


@runtime_checkable
class Forecaster(Protocol):
    """Anything with these two methods can be backtested. Neither is ever shown the future.

    A forecaster that compiles may also have `reserve(steps)`, returning a copy that makes room
    for windows of up to `steps` steps. A backtest calls it once so that refits do not recompile.

    For counts with types, a backtest fits a copy to each type alone. One that has
    `takes_types = True` is given them together, and gives each one's forecast in `Forecast.types`.

    A model file keeps the history's single events only for one that has `needs_events = True`.
    """

    def fit(self, past: Counts) -> "Forecaster":
        """Return a fitted copy. A forecaster that is already fitted may start from its values."""
        ...

    def forecast(self, past: Counts, horizon: int, *, key: jax.Array) -> Forecast:
        """Forecast the `horizon` steps after `past`, which may run on beyond the fitted window."""
        ...


def converged_of(forecaster: Forecaster) -> bool:
    """False if a fitted forecaster says that its fit stopped short."""
    # A description may be costly, with standard errors say, so an attribute is asked first.
    converged = getattr(forecaster, "converged", None)
    if converged is None:
        converged = description_of(forecaster).get("converged")
    return converged is None or bool(converged)


def needs_events(forecaster: Forecaster) -> bool:
    """Whether a fitted forecaster reads the times or magnitudes of single events."""
    return bool(getattr(forecaster, "needs_events", False))


def description_of(forecaster: Forecaster) -> dict[str, Any]:
    """What a fitted forecaster says of itself, if anything. It may be costly."""
    return forecaster.describe() if hasattr(forecaster, "describe") else {}


def outline_of(forecaster: Forecaster) -> dict[str, Any]:
    """As much of its description as a verdict needs, from `outline()` if it has that shortcut."""
    return forecaster.outline() if hasattr(forecaster, "outline") else description_of(forecaster)


class Step(NamedTuple):
    """One step's counts, `(cells,)`, where they were `seen`, which is somewhere at least."""

    values: np.ndarray
    seen: np.ndarray
    types: Mapping[str, np.ndarray]

    def of_type(self, name: str) -> "Step":
        """The step's counts of one type."""
        return Step(self.types[name], self.seen, {})


Follower = Generator[Forecast, Step, None]
"""Yields the forecast of one step, and only then is sent that step."""


def follower_of(forecaster: Any, past: Counts, steps: int) -> Follower | None:
    """A generator of the next `steps` one-step forecasts, if the class defines `follow`.

    That spares reading the history anew for each. An inherited `follow` does not count, since a
    subclass may forecast otherwise.
    """
    return forecaster.follow(past, steps) if "follow" in vars(type(forecaster)) else None
