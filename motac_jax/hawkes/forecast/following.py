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
from motac_jax.hawkes.recorded import Recorded, mean_rate
from motac_jax.hawkes.step import Followed, follow
from motac_jax.probability.forecast import Forecast, forecast_of
from motac_jax.probability.shocks import marginal
from motac_jax.support.arrays import to_host, with_fields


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
        self._model, self._axis, self._start = model, y.axis, y.n_steps
        self._events, self._steps = (each.sum(1, keepdims=True) for each in y.net())

    def forecast(self) -> Forecast:
        """The distribution of each of the next step's records, with no paths."""
        nothing = np.zeros((1 + self._n_others, self._n_cells, 1))
        step = self._step(nothing[0], np.ones((1, 1), bool))
        rate = np.asarray(self._scanned(step, nothing[1:] if self._n_others else None).rates)
        found = forecast_of(self._distribution, self._distribution.mean(rate), rate[None])
        if (recording := self._model.recording) is None:
            return found
        at = self._start + self._done
        return as_recorded(found, *recording.over(self._axis, at, at + 1))

    def read(self, records: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """Take the next step's records, and give its counts as other types see them."""
        self._read = self._step(records[:, None], seen[:, None])
        events, steps = self._read.net()
        self._events, self._steps = self._events + events, self._steps + steps
        return self._read.filled(mean_rate(self._events, self._steps)).values

    def add(self, others: np.ndarray | None) -> None:
        """Go on by the step that was `read`, given the other types' counts."""
        self._state, self._done = self._scanned(self._read, others).state, self._done + 1

    def _step(self, records: np.ndarray, seen: np.ndarray) -> Recorded:
        """In one form for every step, so that one compiled program serves them all."""
        seen, model = np.broadcast_to(seen, records.shape), self._model
        step = Recorded(1.0 * records * seen, seen, 1.0 - seen, np.ones(1, bool), self._axis)
        at = self._start + self._done
        return step.under(model.recording, drifts=model.drift is not None, start=at).undated

    def _scanned(self, step: Recorded, others: np.ndarray | None) -> Followed:
        factors = jax.tree.map(lambda x: x[..., self._done, None], self._factors)
        return follow(self._dynamics, self._state, factors, with_fields(step, others=others))
