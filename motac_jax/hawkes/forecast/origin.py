"""The origin of a forecast: the state that a history leaves a model in."""

from typing import Any

import jax
import numpy as np

from motac_jax.hawkes.background import History
from motac_jax.hawkes.drift.maps import columns
from motac_jax.hawkes.drift.terms import without_levels
from motac_jax.hawkes.layout import Neighbours, Tiles, tiles_of
from motac_jax.hawkes.model import RoadHawkes, factors_of, has_state, layout_of, process_of
from motac_jax.hawkes.parts.baseline import Factors, dated, past_tables
from motac_jax.hawkes.recorded import Recorded
from motac_jax.hawkes.step import Dynamics, State, follow
from motac_jax.support.arrays import Array, is_traced, is_tracing, namespace, to_host, with_fields
from motac_jax.support.errors import InputError
from motac_jax.support.padding import next_power

_SCANNED_AT_ONCE = 32  # steps
_LEAST_HISTORY = 512


def state_after(
    model: RoadHawkes, y: Recorded, layout: Neighbours | Tiles
) -> tuple[Dynamics, State]:
    """The model's dynamics on `layout`, and its state after the counts `y`.

    Up to the first gap the state is found in one batched pass. From there on the scan runs, and
    fills each gap with its expected count. Both take padded lengths, so a history that grows seldom
    compiles anew.
    """
    if model.drift is not None and not y.n_steps:
        raise InputError("a model with drift forecasts from history, and there is none; pass some")
    # A traced program has one length anyway, and would hold a copy of the scan for each block.
    block, first = max(y.n_steps, 1) if is_tracing(model, y) else _SCANNED_AT_ONCE, y.n_steps
    if y.gaps is not None:
        first = 0 if is_traced(y.gaps) else int(y.gaps.any(0).argmax())
    starts = range(y.n_steps - block, first - block, -block)[::-1]
    stop = min(starts, default=y.n_steps)
    dynamics, state = process_of(model).after(layout, _history(model, y, stop))
    if starts:
        rest = _factors(model, y, stop, y.n_steps), _window(y.undated, stop, y.n_steps)
        for start in starts:
            state = follow(
                dynamics, state, *_window(rest, start - stop, start - stop + block)
            ).state
    return dynamics, state


def long_run_background(model: RoadHawkes, y: Recorded) -> tuple[np.ndarray, float]:
    """With drift: each cell's long-run μ after `y`, and the total background over its long run."""
    dynamics, state = state_after(model, y, layout_of(model, tiles_of))
    background: Any = dynamics.background
    drift, prior, background_state = to_host((background.drift, background.prior, state.background))
    background = with_fields(background, drift=drift, prior=prior)
    usual = background_state.factor.sums[-1] / np.maximum(background_state.factor.steps[-1], 1)
    by_phase = [
        columns(*background.terms(background_state._replace(phase=p), usual))
        for p in range(drift.period)
    ]
    terms, weights = np.mean(by_phase, 0), drift.weights
    now, at_rest = weights @ terms, without_levels(weights) @ terms
    return at_rest / np.where(usual > 0, usual, 1), float(now.sum() / (at_rest.sum() or 1))


def remembered_steps(model: RoadHawkes, steps: int) -> int:
    """The padded length in which the model reads a history of so many steps."""
    n_lags = len(model.lags)
    return next_power(max(steps, n_lags, _LEAST_HISTORY)) if has_state(model) else n_lags


def _history(model: RoadHawkes, y: Recorded, stop: int) -> History:
    """As much as the model remembers of the steps before `stop`."""
    length = remembered_steps(model, stop)
    if not has_state(model):
        factors = Factors(np.ones((1, length)), *np.ones((2, length)))  # unused
    else:
        factors = _factors(model, y, stop - length, stop)
    counts, others = _window((y.values, y.others), stop - length, stop)
    return History(counts, others, factors)


def _factors(model: RoadHawkes, y: Recorded, start: int, stop: int) -> Factors:
    """`exposure · exp(x·γ)` in steps `[start, stop)`. An unknown covariate takes its mean."""
    (baseline, offset), first, last = dated(model.baseline, y.axis), max(start, 0), max(stop, 0)
    tables = past_tables(baseline, offset + first, offset + last)
    factors = factors_of(model, y.axis, first, y.running[first:last], tables)
    return _window(factors, last - first - (stop - start), last - first)


def _window(arrays: Any, start: int, stop: int) -> Any:
    """Steps `[start, stop)` of each. Before step 0 it is zero: the record had not begun."""

    def cut(x: Array) -> Array:
        x = x[..., max(start, 0) : max(stop, 0)]
        return namespace(x).pad(x, [(0, 0)] * (x.ndim - 1) + [(stop - start - x.shape[-1], 0)])

    return jax.tree.map(cut, arrays)
