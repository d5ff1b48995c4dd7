"""A model's history, summed up for the forecasts that follow it, and for a fit's summary."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from motac_jax.data.counts import Counts
from motac_jax.hawkes.averages import excitation_gain
from motac_jax.hawkes.backgrounds import Neighbourhoods
from motac_jax.hawkes.baseline import Design, dated, past_design
from motac_jax.hawkes.drift import AT_REST, columns, unexcited
from motac_jax.hawkes.kernels import Kernel, weigh
from motac_jax.hawkes.model import RoadHawkes, observed_in, values_of
from motac_jax.hawkes.origin import Origin
from motac_jax.hawkes.process import Past
from motac_jax.support.arrays import is_traced, namespace, to_host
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


def standing(model: RoadHawkes, counts: Counts) -> tuple[np.ndarray, float]:
    """After `counts`: the long-run background μ, and the background now over that, in total."""
    drift, origin = model.drift, past_of(model, counts, Design({}, np.ones((1, 1))), 1).origin
    assert drift is not None
    assert origin is not None

    def matrix(kernel: Kernel) -> Any:
        times = model.substrate.travel_times()
        times.data = np.asarray(weigh(kernel, times.data))
        return times

    tracker = origin.tracker(Neighbourhoods(drift, matrix, np.ones(counts.n_cells)))
    surplus = tracker.long_run.local[0, 0] - model.alpha * (matrix(model.kernel) @ origin.lagged)
    exposure = origin.factor.sums[-1]
    usual = exposure / np.maximum(origin.factor.steps[-1], 1)
    own = np.multiply(*unexcited(drift, surplus, exposure, usual))
    by_phase = (tracker.terms(drift, phase) for phase in range(drift.period))
    terms = np.mean([columns(*each, origin.factor.gains(usual), own) for each in by_phase], axis=0)
    now, at_rest = drift.weights @ terms, drift.weights @ terms[AT_REST]
    return at_rest / np.where(usual > 0, usual, 1), float(now.sum() / (at_rest.sum() or 1))
