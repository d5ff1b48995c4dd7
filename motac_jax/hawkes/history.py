"""A model's history, summed up for the forecasts that follow it, and for a fit's summary."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from motac_jax.hawkes.averages import excitation_gain, felt_share, weighted_sums
from motac_jax.hawkes.backgrounds import Neighbourhoods
from motac_jax.hawkes.baseline import Design, dated, design_of, past_tables
from motac_jax.hawkes.cross import alpha_of, common, drift_of, exciting
from motac_jax.hawkes.drift import columns, term_table, unexcited
from motac_jax.hawkes.lags import FixedLags
from motac_jax.hawkes.model import RoadHawkes, intensity_of, process_over
from motac_jax.hawkes.origin import Origin
from motac_jax.hawkes.process import Past
from motac_jax.hawkes.recorded import Recorded, missing
from motac_jax.hawkes.running import RunningMatrix, RunningSums, Summing
from motac_jax.hawkes.stability import host_matrix
from motac_jax.support.arrays import Array, as_float, is_traced, namespace, to_host, with_fields
from motac_jax.support.errors import InputError

_FEW_GAPS = 16  # steps, up to which forecasting each is quicker than compiling the scan


def past_of(
    model: RoadHawkes, y: Recorded, coming: Design, horizon: int, summing: Summing = weighted_sums
) -> Past:
    """What a forecast after `y` needs of it. Its shapes do not depend on the length of `y`."""
    y, n_lags = without_gaps(model, y), len(model.lags)
    alpha, drift = _on_host_unless_traced(alpha_of(model), drift_of(model))
    steps, recent = y.n_steps, jax.tree.map(lambda x: x[..., -n_lags:], (y.values, y.others))
    recent = exciting(alpha, *recent)
    padding = ((0, 0), (n_lags - recent.shape[1], 0))
    counts = namespace(recent).pad(recent.astype(float), padding)
    if drift is None:
        return Past(counts)
    if not steps:
        raise InputError("a model with drift forecasts from history, and there is none; pass some")
    baseline, offset = dated(model.baseline, y.axis)
    effects, g = _on_host_unless_traced(baseline.coefficients, model.lags.weights)
    design = design_of(baseline, offset, offset + steps, _tables_over(model, y, 0, steps))
    by_step = design.by_step().factor(effects, steps), coming.by_step().factor(effects, horizon)
    gain = excitation_gain(namespace(by_step).hstack(by_step)[0], g)
    recorded, factor = design.recorded(y.running), design.factor(effects, steps)
    felt = felt_share(gain[:steps] * recorded, g)
    origin = Origin.after(drift, y, recorded, factor, felt, alpha, summing)
    return Past(counts, origin, gain[steps:])


def _on_host_unless_traced(*parts: Any) -> Any:
    return parts if is_traced(parts) else to_host(parts)


def _tables_over(model: RoadHawkes, y: Recorded, start: int, stop: int) -> dict[str, Array]:
    baseline, offset = dated(model.baseline, y.axis)
    return past_tables(baseline, offset + start, offset + stop)


def without_gaps(model: RoadHawkes, y: Recorded) -> Recorded:
    """`y` with the model's expected counts in its gaps."""
    if y.gaps is None:
        return y
    if is_traced(model, y, as_float(0) + 0):
        return y.filled(intensity_of(model, y, _tables_over(model, y, 0, y.n_steps)))
    return Outlook(model).without_gaps(y)


class Outlook:
    """A model's terms just after a history, in NumPy and SciPy.

    The kernels are weighed once and the sums of the history are kept up, so asking after every
    step of a backtest costs little and compiles nothing.
    """

    def __init__(self, model: RoadHawkes) -> None:
        self._model, self._drift, self._sums = model, to_host(drift_of(model)), RunningSums()
        self._last: tuple[Recorded, Recorded] | None = None

    @functools.cached_property
    def _weighed(self) -> RoadHawkes:
        return with_fields(self._model, lags=FixedLags(np.asarray(self._model.lags)))

    @functools.cached_property
    def _excitation(self) -> Any:
        model = self._model
        return float(common(alpha_of(model))) * host_matrix(model.kernel, model.substrate)

    @functools.cached_property
    def _around(self) -> Neighbourhoods:
        assert self._drift is not None
        cells = self._model.substrate
        return Neighbourhoods(
            self._drift, lambda own: RunningMatrix(host_matrix(own, cells)), np.ones(cells.n_cells)
        )

    def without_gaps(self, y: Recorded) -> Recorded:
        """`y` with expected counts in its gaps. What was filled in last time is not done again."""
        if y.gaps is None:
            return y
        values, done = y.values.astype(float), 0
        if self._last is not None and _continues(y, self._last[0]):
            done = self._last[0].n_steps
            values[:, :done] = self._last[1].values
        steps = done + np.flatnonzero(y.gaps[:, done:].any(0))
        filled = with_fields(y, values=values, gaps=None)
        if len(steps) > _FEW_GAPS or 0 in steps:
            tables = _tables_over(self._model, y, 0, y.n_steps)
            filled = y.filled(np.asarray(intensity_of(self._model, y, tables)))
        else:
            for step in steps.tolist():
                tables = _tables_over(self._model, y, step, step + 1)
                rates = self.next_mean(filled.until(step), tables)[:, 0]
                values[:, step] += missing(values[:, step], y.gaps[:, step], rates)
        self._last = y, filled
        return filled

    def _terms(self, origin: Origin | None, factor: Array, phases: Iterable[int]) -> np.ndarray:
        """`(terms, cells)` at this factor, averaged over phases."""
        assert origin is not None
        assert self._drift is not None
        drift, tracker = self._drift, origin.tracker(self._around)
        surplus = tracker.long_run.local[0, 0] - self._excitation @ origin.lagged
        own = unexcited(drift, surplus, origin.factor.sums[-1], factor)
        gains = origin.factor.gains(factor)
        return np.mean([columns(*tracker.terms(drift, p), gains, own) for p in phases], 0)

    def next_mean(self, y: Recorded, future: Mapping[str, Any] | None) -> np.ndarray:
        """`forecast_mean` of one step."""
        model = self._weighed
        process, coming = process_over(model, y.axis, y.n_steps, y.n_steps + 1, future)
        past = past_of(model, self.without_gaps(y), coming, 1, self._sums)
        factor = coming.factor(to_host(process.coefficients), 1)[:, 0]
        excitation = self._excitation @ (past.counts[:, ::-1] @ np.asarray(model.lags))
        if self._drift is None or past.origin is None or past.gain is None:
            return (np.asarray(model.mu) * factor + excitation)[:, None]
        background = self._drift.weights @ self._terms(past.origin, factor, [past.origin.phase])
        return (background + past.gain[0] * excitation)[:, None]

    def standing(self, y: Recorded) -> tuple[np.ndarray, float]:
        """With drift: the long-run background μ, and the background now over that, in total."""
        origin = past_of(self._model, y, Design({}, np.ones((1, 1))), 1).origin
        assert origin is not None
        assert self._drift is not None
        usual = origin.factor.sums[-1] / np.maximum(origin.factor.steps[-1], 1)
        terms = self._terms(origin, usual, range(self._drift.period))
        weights = self._drift.weights
        now, at_rest = weights @ terms, weights @ terms[term_table(len(weights)).at_rest]
        return at_rest / np.where(usual > 0, usual, 1), float(now.sum() / (at_rest.sum() or 1))


def _continues(y: Recorded, earlier: Recorded) -> bool:
    """Whether `earlier` is the beginning of `y`."""
    if y.axis != earlier.axis or y.n_steps < earlier.n_steps:
        return False
    start = y.until(earlier.n_steps)
    return all(map(np.array_equal, jax.tree.leaves(start), jax.tree.leaves(earlier)))
