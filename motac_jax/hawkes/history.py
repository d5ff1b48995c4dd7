"""A model's history, summed up for the forecasts that follow it, and for a fit's summary."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from motac_jax.data.counts import Counts
from motac_jax.hawkes.averages import excitation_gain
from motac_jax.hawkes.backgrounds import Neighbourhoods
from motac_jax.hawkes.baseline import Design, dated, past_design
from motac_jax.hawkes.drift import AT_REST, columns, unexcited
from motac_jax.hawkes.kernels import Kernel, weigh
from motac_jax.hawkes.model import RoadHawkes, observed_in, process_over, values_of
from motac_jax.hawkes.origin import Origin
from motac_jax.hawkes.process import Past
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import Array, is_traced, namespace, to_host
from motac_jax.support.errors import InputError


def past_of(model: RoadHawkes, y: Any, coming: Design, horizon: int) -> Past:
    """What a forecast after `y` needs of it. Its shapes do not depend on the length of `y`."""
    values, n_lags = values_of(model, y), len(model.lags)
    steps, recent = values.shape[1], values[:, -n_lags:]
    padding = ((0, 0), (n_lags - recent.shape[1], 0))
    counts = jnp.pad(recent, padding) if is_traced(y) else np.pad(recent.astype(np.int32), padding)
    if model.drift is None:
        return Past(counts)
    if not steps:
        raise InputError("a model with drift forecasts from history, and there is none; pass some")
    baseline, offset = dated(model.baseline, y.axis if isinstance(y, Counts) else None)
    parts = model.drift, baseline.coefficients, model.lags.weights
    drift, effects, g = parts if is_traced(parts) else to_host(parts)
    design = past_design(baseline, offset, offset + steps)
    by_step = design.by_step().factor(effects, steps), coming.by_step().factor(effects, horizon)
    gain = excitation_gain(namespace(by_step).hstack(by_step)[0], g)
    recorded = observed_in(y, values)
    if not is_traced(design):
        recorded = design.recorded(recorded)
    origin = Origin.after(drift, values, recorded, design.factor(effects, steps), gain[:steps], g)
    return Past(counts, origin, gain[steps:])


def host_matrix(kernel: Kernel, substrate: Substrate) -> Any:
    """`W[j, k]` as a SciPy matrix."""
    times = substrate.travel_times()
    times.data = np.asarray(weigh(kernel, times.data))
    return times


class Outlook:
    """A drifting model's terms just after a history, in NumPy and SciPy.

    The kernels are weighed once, so asking after every step of a backtest costs little and
    compiles nothing.
    """

    def __init__(self, model: RoadHawkes) -> None:
        assert model.drift is not None
        matrix = functools.partial(host_matrix, substrate=model.substrate)
        self._model, self._drift = model, to_host(model.drift)
        self._excitation = float(model.alpha) * matrix(model.kernel)
        self._around = Neighbourhoods(self._drift, matrix, np.ones(model.substrate.n_cells))

    def _terms(self, origin: Origin | None, factor: Array, phases: Iterable[int]) -> np.ndarray:
        """`(terms, cells)` at this factor, averaged over phases."""
        assert origin is not None
        drift, trackers = self._drift, [origin.of_phase(p).tracker(self._around) for p in phases]
        surplus = trackers[0].long_run.local[0, 0] - self._excitation @ origin.lagged
        own = np.multiply(*unexcited(drift, surplus, origin.factor.sums[-1], factor))
        gains = origin.factor.gains(factor)
        return np.mean([columns(*each.terms(drift, 0), gains, own) for each in trackers], 0)

    def next_mean(self, counts: Counts, future: Mapping[str, Any] | None) -> np.ndarray:
        """`forecast_mean` of one step."""
        model, steps = self._model, values_of(self._model, counts).shape[1]
        process, coming = process_over(model, counts, steps, steps + 1, future)
        past = past_of(model, counts, coming, 1)
        assert past.origin is not None
        assert past.gain is not None
        factor = coming.factor(to_host(process.coefficients), 1)[:, 0]
        background = self._drift.weights @ self._terms(past.origin, factor, [past.origin.phase])
        h = past.counts[:, ::-1] @ np.asarray(model.lags)
        return (background + past.gain[0] * (self._excitation @ h))[:, None]

    def standing(self, counts: Counts) -> tuple[np.ndarray, float]:
        """The long-run background μ, and the background now over that, in total."""
        origin = past_of(self._model, counts, Design({}, np.ones((1, 1))), 1).origin
        assert origin is not None
        usual = origin.factor.sums[-1] / np.maximum(origin.factor.steps[-1], 1)
        terms = self._terms(origin, usual, range(self._drift.period))
        now, at_rest = self._drift.weights @ terms, self._drift.weights @ terms[AT_REST]
        return at_rest / np.where(usual > 0, usual, 1), float(now.sum() / (at_rest.sum() or 1))
