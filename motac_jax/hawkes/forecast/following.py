"""Forecasts of one step ahead, made again and again as each step's counts come in."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from motac_jax.hawkes.forecast.horizon import as_recorded
from motac_jax.hawkes.forecast.origin import state_after
from motac_jax.hawkes.layout import tiles_of
from motac_jax.hawkes.model import RoadHawkes, factors_of, layout_of
from motac_jax.hawkes.parts.families import distribution_of
from motac_jax.hawkes.parts.recording import Recording
from motac_jax.hawkes.recorded import Recorded, mean_rate
from motac_jax.hawkes.step import State, follow
from motac_jax.probability.forecast import Forecast, forecast_of
from motac_jax.probability.shocks import marginal
from motac_jax.support.arrays import to_host


class OneStepForecasts:
    """One type's model and its state, which is updated as each step's counts come in.

    Args:
        model: The model, checked.
        y: The history.
        steps: How many steps will be forecast.
        future: The covariates of those steps by name, where the model's own end too soon.
    """

    def __init__(
        self, model: RoadHawkes, y: Recorded, steps: int, future: Mapping[str, Any] | None = None
    ) -> None:
        self._factors = factors_of(model, y.axis, y.n_steps, np.ones(steps, bool), future)
        self._dynamics, self._state = state_after(model, y, layout_of(model, tiles_of))
        self._distribution, self._done = (
            to_host(marginal(model.shocks, distribution_of(model.family, 2), 1)),
            0,
        )
        self._n_cells, self._n_others = len(y.values), 0 if y.others is None else len(y.others)
        self._recording = model.recording and model.recording.over(
            y.axis, y.n_steps, y.n_steps + steps
        )
        self._events, self._steps = (each.sum(1, keepdims=True) for each in y.net())

    def forecast(self) -> Forecast:
        """The distribution of each of the next step's records, with no paths."""
        nothing = np.zeros((1 + self._n_others, self._n_cells, 1))
        rate = np.asarray(self._scanned(nothing[0], nothing[1:] if self._n_others else None)[0])
        self._mean = self._distribution.mean(rate)
        found = forecast_of(self._distribution, self._mean, rate[None])
        return as_recorded(found, *self._rates()) if self._recording else found

    def read(self, counts: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The history that the step just forecast leaves: for this type, and as others see it."""
        seen = seen[:, None]
        step = Recorded(counts[:, None] * seen, seen, 1.0 - seen, np.ones(1, bool), None)
        step = step.under(Recording(*self._rates()) if self._recording else None)
        events, steps = step.net()
        self._events, self._steps = self._events + events, self._steps + steps
        rates = self._mean, mean_rate(self._events, self._steps)
        return step.filled(rates[0]).values, step.filled(rates[1]).values

    def add(self, counts: np.ndarray, others: np.ndarray | None) -> None:
        """Go on by one step that had these counts, and the other types', as `read` gives them."""
        self._state, self._done = self._scanned(counts, others)[1], self._done + 1

    def _rates(self) -> list[np.ndarray]:
        return [table[:, self._done, None] for table in self._recording or ()]

    def _scanned(self, counts: np.ndarray, others: np.ndarray | None) -> tuple[jax.Array, State]:
        step = Recorded(counts, np.ones((1, 1), bool), None, np.ones(1, bool), None, others)
        factors = jax.tree.map(lambda x: x[..., self._done, None], self._factors)
        return follow(self._dynamics, self._state, factors, step)
