"""A model's history, summed up for the forecasts that follow it, and for a fit's summary."""

import functools
from collections.abc import Generator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from motac_jax.hawkes.backgrounds import Neighbourhoods
from motac_jax.hawkes.cross import alpha_of, common, drift_of, exciting
from motac_jax.hawkes.drift.sums import PastFactor, excitation_gain, felt_share
from motac_jax.hawkes.drift.terms import Drift, Tracker, columns, term_table, unexcited
from motac_jax.hawkes.model import RoadHawkes, intensity_of, process_over
from motac_jax.hawkes.origin import Origin
from motac_jax.hawkes.parts.baseline import Design, dated, design_of, past_tables
from motac_jax.hawkes.parts.lags import FixedLags
from motac_jax.hawkes.process import Past
from motac_jax.hawkes.recorded import Recorded, missing
from motac_jax.hawkes.stability import host_matrix
from motac_jax.support.arrays import (
    Array,
    as_float,
    is_traced,
    is_tracing,
    namespace,
    to_host,
    with_fields,
)
from motac_jax.support.errors import InputError

Means = Generator[np.ndarray, tuple[np.ndarray, np.ndarray | None], None]
"""Yields a step's λ, and is then sent its counts and those of any other types."""

_WORTH_SKIPPING = 2**18  # entries of a matrix; with fewer, choosing columns takes longer


def past_of(model: RoadHawkes, y: Recorded, coming: Design, horizon: int) -> Past:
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
    g = model.lags.weights if is_tracing() else np.asarray(model.lags)
    effects, g = _on_host_unless_traced(baseline.coefficients, g)
    design = design_of(baseline, offset, offset + steps, _tables_over(model, y, 0, steps))
    by_step = design.by_step().factor(effects, steps), coming.by_step().factor(effects, horizon)
    gain = excitation_gain(namespace(by_step).hstack(by_step)[0], g)
    recorded, factor = design.recorded(y.running), design.factor(effects, steps)
    felt = felt_share(gain[:steps] * recorded, g)
    origin = Origin.after(drift, y, recorded, factor, felt, alpha)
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


class _Learnt(NamedTuple):
    """What a drifting background has learnt: the state of `Learning`, and the factor's past."""

    tracker: Tracker
    surplus: np.ndarray
    factor: PastFactor

    def terms(self, drift: Drift, factor: np.ndarray, phase: int) -> np.ndarray:
        """`(terms, cells)` at this factor and phase."""
        own = unexcited(drift, self.surplus, self.factor.sums[-1], factor)
        return columns(*self.tracker.terms(drift, phase), self.factor.gains(factor), own)


class _BySource:
    """A SciPy matrix that skips the cells with no event."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix

    @functools.cached_property
    def _columns(self) -> Any:
        return self._matrix.tocsc()

    def __matmul__(self, counts: np.ndarray) -> np.ndarray:
        is_small = counts.ndim > 1 or self._matrix.nnz < _WORTH_SKIPPING
        if is_small or 4 * len(some := np.flatnonzero(counts)) > len(counts):
            return self._matrix @ counts
        return self._columns[:, some] @ counts[some]


class Outlook:
    """A model's rates after a history, in NumPy and SciPy, so that nothing is compiled."""

    def __init__(self, model: RoadHawkes) -> None:
        self._model, self._drift = model, to_host(drift_of(model))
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
            self._drift, lambda own: _BySource(host_matrix(own, cells)), np.ones(cells.n_cells)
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
        if 0 in steps:
            tables = _tables_over(self._model, y, 0, y.n_steps)
            filled = y.filled(np.asarray(intensity_of(self._model, y, tables)))
        elif len(steps):
            first, stop = int(steps[0]), int(steps[-1]) + 1
            tables = _tables_over(self._model, y, first, stop)
            means = self.means(filled.until(first), stop - first, tables)
            sent: Any = None
            for step in range(first, stop):
                values[:, step] += missing(values[:, step], y.gaps[:, step], means.send(sent))
                sent = values[:, step], None if y.others is None else y.others[..., step]
        self._last = y, filled
        return filled

    def _learnt(self, origin: Origin) -> _Learnt:
        tracker = origin.tracker(self._around)
        surplus = tracker.long_run.local[0, 0] - self._excitation @ origin.lagged
        return _Learnt(tracker, surplus, origin.factor)

    def means(self, y: Recorded, steps: int, future: Mapping[str, Any] | None = None) -> Means:
        """λ in each of the `steps` steps after `y`. JAX is needed for the first alone."""
        model, drift = self._weighed, self._drift
        process, coming = process_over(model, y.axis, y.n_steps, y.n_steps + steps, future)
        past = past_of(model, self.without_gaps(y), coming, steps)
        factors = coming.factor(to_host(process.coefficients), steps)
        alpha, g, recent = np.asarray(alpha_of(model)), np.asarray(model.lags), past.counts.T.copy()
        learnt = None if past.origin is None else self._learnt(past.origin)
        for t, is_recorded in enumerate(coming.recorded(np.ones(steps, bool))):
            factor, excitation = factors[:, t], self._excitation @ (np.roll(g[::-1], t) @ recent)
            if drift is None or learnt is None or past.gain is None:
                counts, others = yield np.asarray(model.mu) * factor + excitation
            else:
                phase, excitation = (y.n_steps + t) % drift.period, past.gain[t] * excitation
                background = drift.weights @ learnt.terms(drift, factor, phase)
                counts, others = yield background + excitation
                if is_recorded:
                    learnt = _Learnt(
                        learnt.tracker.after(self._around(counts), counts.sum(), 1, phase, others),
                        learnt.surplus + counts - excitation,
                        learnt.factor.after(factor),
                    )
            recent[t % len(g)] = exciting(alpha, counts, others)  # in place of the oldest

    def standing(self, y: Recorded) -> tuple[np.ndarray, float]:
        """With drift: the long-run background μ, and the background now over that, in total."""
        origin, drift = past_of(self._model, y, Design({}, np.ones((1, 1))), 1).origin, self._drift
        assert origin is not None
        assert drift is not None
        usual = origin.factor.sums[-1] / np.maximum(origin.factor.steps[-1], 1)
        learnt, weights = self._learnt(origin), drift.weights
        terms = np.mean([learnt.terms(drift, usual, phase) for phase in range(drift.period)], 0)
        now, at_rest = weights @ terms, weights @ terms[term_table(len(weights)).at_rest]
        return at_rest / np.where(usual > 0, usual, 1), float(now.sum() / (at_rest.sum() or 1))


def _continues(y: Recorded, earlier: Recorded) -> bool:
    """Whether `earlier` is the beginning of `y`."""
    if y.axis != earlier.axis or y.n_steps < earlier.n_steps:
        return False
    start = y.until(earlier.n_steps)
    return all(map(np.array_equal, jax.tree.leaves(start), jax.tree.leaves(earlier)))
