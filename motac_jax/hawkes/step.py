"""The model's definition: one step, and the scan over time that runs it.

    λ[j,t] = background[j,t] + gain[t] · α · Σ_k W[j,k] · h[k,t],    h[k,t] = Σ_l g[l] · y[k,t-l]

The intensity, simulations, forecasts and backtests all run `scan`. They differ only in where a
step's counts come from: the record, the model's own mean, or a draw.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from motac_jax.hawkes.background import Background, History, StepInputs
from motac_jax.hawkes.cross import common, exciting, others_of
from motac_jax.hawkes.drift.sums import lag_weight_ahead
from motac_jax.hawkes.parts.baseline import Factors
from motac_jax.hawkes.parts.lags import history
from motac_jax.hawkes.recorded import Recorded, boosted, unrecorded
from motac_jax.probability.distributions import Distribution
from motac_jax.probability.shocks import Shocks
from motac_jax.support.arrays import Array, as_float, compiled


class Dynamics(eqx.Module):
    """One type's parameters, in the form that a step uses.

    Attributes:
        background: The rate that is not excitation.
        mu: The long-run background, `(cells,)`, in events per step.
        alpha: α: one number, or among other types a vector with its own first.
        matrix: `W[j, k]`, receivers by sources.
        g: The lag weights, lag 1 first.
        distribution: That of a count given its rate.
        shocks: Those that all cells share, if any. They act only where counts are drawn.
    """

    background: Background
    mu: Array
    alpha: Array
    matrix: Any
    g: Array
    distribution: Distribution
    shocks: Shocks | None


class State(NamedTuple):
    """All that later rates need of the steps so far.

    Attributes:
        recent: The last steps' counts, `(cells, at most lags)`; among types, their sum weighted by
            α.
        shared: The part of `exposure · exp(x·γ)` that all cells share, in the same steps.
        background: The background's own state; `None` without drift.
    """

    recent: Array
    shared: Array
    background: Any


class Stretch(NamedTuple):
    """One type's inputs to a scan: parameters, first state, factors and any `known` counts."""

    dynamics: Dynamics
    state: State
    factors: Factors
    known: Recorded | None = None


Unknown = Callable[[int, jax.Array, StepInputs, jax.Array], tuple[jax.Array, Any]]
"""`(type, step, inputs, λ) -> (events, output)`: the events to add to the step's known counts, such
as a draw or the mean, and anything that the scan should stack over the steps."""


def scan(
    types: Sequence[Stretch], unknown: Unknown | None = None, paths: tuple[int, ...] = ()
) -> list[tuple[jax.Array, Any, Any]]:
    """Run the types together through their steps, on an axis of `paths` if one is given.

    Returns:
        For each type: λ as `(steps, cells, *paths)`, the stacked outputs of `unknown`, and the
        last state of its background.
    """
    steps, n_cells = len(types[0].factors.shared), len(types[0].dynamics.mu)
    column = (n_cells,) + (1,) * len(paths)

    # Without the checkpoint, a gradient would keep an array of edges by steps.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(carry: tuple[Any, Any], inputs: tuple[jax.Array, Any]) -> tuple[Any, Any]:
        (rings, states), (t, given) = map(list, carry), inputs
        outputs, new = [], []
        for m, (own, *_) in enumerate(types):
            now, strength, h = given[m]
            h = h.reshape(column) + (0 if unknown is None else _lagged(rings[m], own.g, t))
            excitation = strength * (own.matrix @ h)
            background = own.background.rate(states[m], now)
            rate = excitation + (background.reshape(column) if background.ndim == 1 else background)
            more, wanted = (0, None) if unknown is None else unknown(m, t, now, rate)
            counts = as_float(more if now.counts is None else now.counts + more)
            if now.boost is not None:
                counts = boosted(counts, now.boost, own.distribution.mean(rate))
            states[m] = own.background.after(states[m], now, counts, excitation)
            outputs.append((rate, wanted))
            new.append(as_float(more))
        for m, (own, *_) in enumerate(() if unknown is None else types):
            parents = exciting(own.alpha, new[m], others_of(new, m))
            rings[m] = rings[m].at[t % len(rings[m])].set(parents)
        return (rings, states), outputs

    def ring(own: Dynamics) -> jax.Array | None:
        size = min(len(own.g), max(steps - 1, 1))
        return None if unknown is None else jnp.zeros((size, n_cells, *paths))

    start = [ring(own.dynamics) for own in types], [own.state.background for own in types]
    (_, states), outputs = lax.scan(step, start, (jnp.arange(steps), list(map(_given, types))))
    return [(*output, state) for output, state in zip(outputs, states, strict=True)]


def _given(stretch: Stretch) -> tuple[StepInputs, jax.Array, jax.Array]:
    """By step: its inputs, `gain · α`, and the part of `h` that comes from known counts.

    That part is the same on every path, so the scan carries only the events that it adds itself.
    """
    (own, state, factors, known), steps = stretch, len(stretch.factors.shared)
    n_recent = state.recent.shape[1]
    lags = np.arange(min(steps, len(own.g)))[:, None] + np.arange(n_recent)[None, ::-1]
    weights = own.g.at[lags].get(mode="fill", fill_value=0)
    h = jnp.matmul(weights, state.recent.T, precision="highest")
    h, now = jnp.pad(h, ((0, steps - len(h)), (0, 0))), StepInputs(factors.whole, factors.recorded)
    if known is not None:
        h += history(exciting(own.alpha, known.values, known.others), own.g).T
        now = StepInputs(
            *now[:2], known.values, known.missed, known.others, known.false, known.boost
        )
    gain = own.background.gain(state.shared, factors, own.g)
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), now), common(own.alpha) * gain, h


def _lagged(ring: jax.Array, g: jax.Array, t: jax.Array) -> jax.Array:
    """`Σ_l g[l] · x[t - l]`, where row `s % len(ring)` holds `x[s]`."""
    weights = g[(t - 1 - jnp.arange(len(ring))) % len(ring)]
    return jnp.tensordot(weights, ring, 1, precision="highest")


@compiled
def follow(own: Dynamics, state: State, factors: Factors, y: Recorded) -> tuple[jax.Array, State]:
    """λ for recorded counts that come after `state`, `(cells, steps)`, and the state after them.

    Where the record is imperfect, the history takes the events that are expected to have happened.
    """

    def expected(
        _: int, __: jax.Array, now: StepInputs, rate: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        more = unrecorded(now.counts, now.missed, now.false, own.distribution.mean(rate))
        return more, more

    stretch = Stretch(own, state, factors, y)
    [(rates, more, background_state)] = scan([stretch], None if y.missed is None else expected)
    counts = exciting(own.alpha, y.values if more is None else y.values + more.T, y.others)
    recent, shared = jnp.hstack([state.recent, counts]), jnp.r_[state.shared, factors.shared]
    return rates.T, State(recent[:, -len(own.g) :], shared[-len(own.g) :], background_state)


def after_history(own: Dynamics, past: History) -> State:
    """The state after a history with no gaps, in one batched pass with no scan."""
    counts, shared = exciting(own.alpha, past.counts, past.others), past.factors.shared
    ahead = lag_weight_ahead(own.background.gain(jnp.zeros(0), past.factors, own.g), own.g)
    excited = common(own.alpha) * (own.matrix @ (counts * ahead[None]).sum(1))
    last = slice(-len(own.g), None)
    return State(
        as_float(counts[:, last]), shared[last], own.background.after_history(past, excited)
    )
