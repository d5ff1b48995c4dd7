"""The drifting background, step by step: as it learns from a history, and as it is forecast."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.hawkes.background import Background, History, StepInputs
from motac_jax.hawkes.drift.gains import pooled_gains
from motac_jax.hawkes.drift.maps import (
    Tracker,
    combined,
    imagined_steps,
    over_cells,
    recent_after,
    unexcited,
)
from motac_jax.hawkes.drift.prior import Neighbourhoods, Prior
from motac_jax.hawkes.drift.sums import (
    MEMORIES,
    WINDOWS,
    PastFactor,
    Sums,
    discounts,
    excitation_gain,
    weights_at_end,
)
from motac_jax.hawkes.drift.terms import Drift, term_table, without_levels
from motac_jax.hawkes.layout import Neighbours, Tiles
from motac_jax.hawkes.matrices import matrix_on
from motac_jax.hawkes.parts.baseline import Factors
from motac_jax.support.arrays import Array, as_float, recast, with_fields
from motac_jax.support.products import sums_of_rows

_AGES = 1e6  # steps of imagined history, beside which the prior is nothing


def neighbourhoods_on(layout: Neighbours | Tiles, kernels: Any, n_cells: int) -> Neighbourhoods:
    """Those of the near and the wide kernel, as matrices on these travel times."""
    return Neighbourhoods([matrix_on(layout, each, n_cells) for each in kernels], jnp.ones(n_cells))


class DriftState(NamedTuple):
    """All that a drifting background has learnt. Its size does not grow with the history.

    Attributes:
        tracker: The discounted and the long-run sums of the counts.
        surplus: `(cells,)`: past events less past excitation, for the `unexcited` map.
        exposure: The sum of `exposure · exp(x·γ)` over the same steps, `(1 or cells,)`.
        factor: Its discounted sums in every window, for the calendar gains.
        phase: The next step's place in the cycle of `Drift.period` steps.
    """

    tracker: Tracker
    surplus: Array
    exposure: Array
    factor: PastFactor
    phase: Array


class Drifting(Background):
    """A background whose maps and levels both follow the counts.

    Attributes:
        drift: Its weights and its cycle.
        prior: What it starts from.
        around: The neighbourhoods that it averages over.
        factor_varies: Whether a covariate or the exposure differs by both cell and step.
    """

    drift: Drift
    prior: Prior
    around: Neighbourhoods
    factor_varies: bool = eqx.field(static=True)

    def terms(self, state: DriftState, factor: Array) -> tuple[Any, ...]:
        """The next step's maps, levels, gains and unexcited map, as `columns` takes them."""
        own = unexcited(self.prior, state.surplus, state.exposure, factor)
        maps, levels = state.tracker.terms(self.prior, self.drift.local_cycle, state.phase)
        if not self.factor_varies:
            return maps, levels, state.factor.gains(factor), own
        given = state.factor, factor, maps[0], self.around.averages, over_cells
        gains, corrections = pooled_gains(
            self.prior, *given, term_table(len(self.drift.weights)).n_others
        )
        return list(jnp.stack(maps) * corrections), levels, gains, own

    def rate(self, state: DriftState, now: StepInputs) -> jax.Array:
        return combined(self.drift.weights, *self.terms(state, now.factor))

    def after(
        self, state: DriftState, now: StepInputs, counts: Array, excitation: Array
    ) -> DriftState:
        recorded, local = now.recorded, self.around(counts)
        return DriftState(
            state.tracker.after(local, counts.sum(), recorded, state.phase, now.others),
            state.surplus + recorded * (counts - excitation),
            state.exposure + recorded * now.factor,
            state.factor.after(now.factor, recorded),
            (state.phase + 1) % self.drift.period,
        )

    def gain(self, earlier: jax.Array, factors: Factors, g: jax.Array) -> jax.Array:
        gain = excitation_gain(jnp.r_[earlier, factors.shared], g)
        return gain[len(earlier) :] * factors.recorded

    def initial_state(self, history: History) -> DriftState:
        others = None if history.others is None else jnp.zeros(history.others.shape[:2])
        return self._first_state(len(history.factors.whole), others)

    def _first_state(self, n_factors: int, others: Array | None) -> DriftState:
        steps = jnp.pad(imagined_steps(), (0, self.drift.period))
        own = jnp.outer(steps, self.prior.rate * self.prior.start[0])
        past = jnp.zeros((len(WINDOWS), n_factors))
        return self._state(own, steps, others, 0, PastFactor(past, past))

    def after_history(self, history: History, excited: Array) -> DriftState:
        period, (factor, _, recorded) = self.drift.period, history.factors
        left, by_window = jnp.split(weights_at_end(recorded), [1], 1)
        at_phase = np.arange(len(recorded))[None] % period == np.arange(period)[:, None]
        weights = jnp.vstack([by_window, at_phase * recorded[None]])
        imagined = jnp.pad(imagined_steps() * left[:, 0], (0, period))
        first = jnp.outer(imagined, self.prior.rate * self.prior.start[0])
        own, steps = first + sums_of_rows(weights, history.counts), imagined + weights.sum(1)
        others = None if history.others is None else (history.others * recorded[None, None]).sum(2)
        past = PastFactor(*(sums_of_rows(by_window, x) for x in (factor, factor > 0)))
        return self._state(own, steps, others, excited, past, len(recorded) % period)

    def for_forecast(self, state: DriftState, paths: tuple[int, ...]) -> tuple[Background, Any]:
        def for_each_path(x: jax.Array) -> jax.Array:
            return jnp.broadcast_to(x.reshape(x.shape + (1,) * len(paths)), x.shape + paths)

        levels = _Levels(
            jax.tree.map(for_each_path, state.tracker.recent), state.factor, state.phase
        )
        return HeldMaps(self, state, jnp.ones_like(state.surplus)), levels

    def for_simulation(
        self, mu: Array, usual: StepInputs, excitation: Array
    ) -> tuple[Background, Any]:
        """Every level starts at 1, and the background is scaled to equal μ times the factor."""
        period, factor = self.drift.period, usual.factor[None]
        by_window = as_float(np.r_[1 / (1 - discounts(MEMORIES)), _AGES])[:, None]
        steps = jnp.r_[by_window[:, 0], np.full(period, _AGES / period)]
        past = PastFactor(by_window * factor, by_window * (factor > 0))
        others = None if usual.others is None else _AGES * usual.others
        state = self._state(
            steps[:, None] * as_float(usual.counts)[None], steps, others, _AGES * excitation, past
        )
        (held, levels), unscaled = self.for_forecast(state, ()), self.rate(state, usual)
        scale = mu * usual.factor / jnp.where(unscaled > 0, unscaled, 1)
        return with_fields(held, scale=scale), levels

    def from_prior(self, mu: Array, usual: StepInputs) -> tuple[Background, Any]:
        """Other types' maps are left out."""
        weights = self.drift.weights[term_table(len(self.drift.weights)).is_own]
        drift = with_fields(self.drift, weights=weights)
        prior = self.prior._replace(rate=as_float(usual.counts).mean())
        held = recast(HeldTotal, self, drift=drift, prior=prior, mu=mu)
        return held, held._first_state(len(usual.factor), None)  # noqa: SLF001

    def _state(
        self,
        own: Array,
        steps: Array,
        others: Any,
        excited: Array,
        past: PastFactor,
        phase: int = 0,
    ) -> DriftState:
        tracker, surplus = Tracker.of(own, steps, self.around, others), own[len(MEMORIES)] - excited
        return DriftState(tracker, surplus, past.sums[-1], past, jnp.array(phase, jnp.int32))


class HeldTotal(Drifting):
    """A drifting background that learns its maps, while its long-run total stays that of μ.

    Fed its own counts with nothing to hold it, the total would grow or fade without bound.
    """

    mu: Array

    def rate(self, state: DriftState, now: StepInputs) -> jax.Array:
        terms, weights = self.terms(state, now.factor), self.drift.weights
        at_rest = combined(without_levels(weights), *terms).sum()
        scale = (self.mu * now.factor).sum() / jnp.where(at_rest > 0, at_rest, 1)
        return scale * combined(weights, *terms)


class _Levels(NamedTuple):
    """What moves within a forecast. Only the `recent` sums differ by path, on their last axis."""

    recent: Sums
    factor: PastFactor
    phase: Array


class HeldMaps(Background):
    """A drifting background within a forecast: its levels follow the counts, and its maps stay.

    That keeps the rate linear in the counts, and so the mean exact.

    Attributes:
        drifting: The background that read the history.
        origin: Its state at the end of the history.
        scale: `(cells,)`: multiplies each cell's rate. It is 1 except in a simulation.
    """

    drifting: Drifting
    origin: DriftState
    scale: Array

    def rate(self, state: _Levels, now: StepInputs) -> jax.Array:
        def on_one_path(recent: Sums) -> jax.Array:
            tracker = self.origin.tracker._replace(recent=recent)
            moved = self.origin._replace(tracker=tracker, factor=state.factor, phase=state.phase)
            return self.scale * self.drifting.rate(moved, now)

        return _by_path(on_one_path, state)(state.recent)

    def after(self, state: _Levels, now: StepInputs, counts: Array, excitation: Array) -> _Levels:
        local, phase = self.drifting.around(counts), (state.phase + 1) % self.drifting.drift.period
        recent = _by_path(recent_after, state)(state.recent, local, counts.sum(0))
        return _Levels(recent, state.factor.after(now.factor, 1.0), phase)

    def gain(self, earlier: jax.Array, factors: Factors, g: jax.Array) -> jax.Array:
        return self.drifting.gain(earlier, factors, g)


def _by_path(function: Callable[..., Any], state: _Levels) -> Callable[..., Any]:
    return function if state.recent.area.ndim == 1 else jax.vmap(function, -1, -1)
