"""The model's definition: one step, and the scan over time that runs it.

    λ[j,t] = background[j,t] + gain[t] · α · Σ_k W[j,k] · h[k,t],    h[k,t] = Σ_l g[l] · y[k,t-l]

Any momentum then multiplies λ. The intensity, simulations, forecasts and backtests all run
`scan`. They differ only in where a step's counts come from: the record, the model's own mean, or
a draw.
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
from motac_jax.hawkes.momentum.correction import Momentum
from motac_jax.hawkes.momentum.trend import Trend
from motac_jax.hawkes.parts.baseline import Factors
from motac_jax.hawkes.parts.lags import history
from motac_jax.hawkes.recorded import Recorded, boosted, unrecorded
from motac_jax.hawkes.what_if import Changed, unchanged
from motac_jax.probability.distributions import Distribution
from motac_jax.probability.shocks import Shocks
from motac_jax.support.arrays import Array, as_float, compiled
from motac_jax.support.products import dot, sums_of_rows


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
        momentum: The learned factor on λ, if any.
        near: With momentum, the matrix that sums over its neighbourhoods.
        changed: For a what-if, the world whose rates the scan gives. The rest is then the
            unchanged one, which drift and momentum follow.
    """

    background: Background
    mu: Array
    alpha: Array
    matrix: Any
    g: Array
    distribution: Distribution
    shocks: Shocks | None
    momentum: Momentum | None
    near: Any
    changed: Changed | None = None


class State(NamedTuple):
    """All that later rates need of the steps so far.

    Attributes:
        recent: The last steps' counts, `(cells, at most lags)`; among types, their sum weighted by
            α.
        shared: The part of `exposure · exp(x·γ)` that all cells share, in the same steps.
        background: The background's own state; `None` without drift.
        trend: What momentum reads; `None` without it.
    """

    recent: Array
    shared: Array
    background: Any
    trend: Trend | None = None


class Stretch(NamedTuple):
    """One type's inputs to a scan: parameters, first state, factors and any `known` counts."""

    dynamics: Dynamics
    state: State
    factors: Factors
    known: Recorded | None = None


Unknown = Callable[[int, jax.Array, StepInputs, jax.Array], tuple[jax.Array, Any]]
"""`(type, step, inputs, λ) -> (events, output)`: the events to add to the step's known counts, such
as a draw or the mean, and anything that the scan should stack over the steps."""


class Scanned(NamedTuple):
    """What a scan gives for one type.

    Attributes:
        rates: λ, `(steps, cells, *paths)`.
        outputs: Those of `unknown`, stacked.
        features: What any momentum read, `(steps, cells, *paths, features)`.
        background: The last state of the background.
        trend: The last trend.
    """

    rates: jax.Array
    outputs: Any
    features: Any
    background: Any
    trend: Trend | None


def scan(
    types: Sequence[Stretch], unknown: Unknown | None = None, paths: tuple[int, ...] = ()
) -> list[Scanned]:
    """Run the types together through their steps, on an axis of `paths` if one is given."""
    steps, n_cells = len(types[0].factors.shared), len(types[0].dynamics.mu)
    column = (n_cells,) + (1,) * len(paths)

    def excitation_in(world: Any, ring: Any, g: Array, t: jax.Array, given: Any) -> jax.Array:
        _, gain, h = given
        h = h.reshape(column) + (0 if ring is None else _lagged(ring, g, t))
        return common(world.alpha) * gain * (world.matrix @ h)

    # Without the checkpoint, a gradient would keep an array of edges by steps.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(carry: tuple[Any, ...], inputs: tuple[jax.Array, Any]) -> tuple[Any, Any]:
        (rings, states, trends), (t, given) = map(list, carry), inputs
        outputs, new = [], []
        for m, (own, *_) in enumerate(types):
            now, features, factor = given[m][0], None, as_float(1)
            excitation = excitation_in(own, rings[m][0], own.g, t, given[m])
            background = own.background.rate(states[m], now)
            background = background.reshape(column) if background.ndim == 1 else background
            if own.momentum is not None:
                features = trends[m].features(now, background + excitation, own.near)
                factor = own.momentum.factor(features, trends[m].freshness)
            rate = usual = factor * (background + excitation)
            if own.changed is not None:
                instead = excitation_in(own.changed, rings[m][1], own.g, t, given[m])
                rate = factor * (own.changed.background.reshape(column) * background + instead)
            more, wanted = (0, None) if unknown is None else unknown(m, t, now, rate)
            more = as_float(more)
            new.append([more if own.changed is None else unchanged(more, rate, usual), more])
            counts = new[m][0] if now.counts is None else now.counts + new[m][0]
            if now.boost is not None:
                counts = boosted(counts, now.boost, own.distribution.mean(rate))
            states[m] = own.background.after(states[m], now, counts, excitation)
            if own.momentum is not None:
                trends[m] = trends[m].after(now, counts, own.near)
            outputs.append((rate, wanted, features))
        for m, (own, *_) in enumerate(() if unknown is None else types):
            by_world = zip(_worlds(own), rings[m], zip(*new, strict=True), strict=False)
            rings[m] = [
                ring.at[t % len(ring)].set(exciting(world.alpha, added[m], others_of(added, m)))
                for world, ring, added in by_world
            ]
        return (rings, states, trends), outputs

    def ring(own: Dynamics) -> list[jax.Array | None]:
        shape = min(len(own.g), max(steps - 1, 1)), n_cells, *paths
        return [None if unknown is None else jnp.zeros(shape) for _ in _worlds(own)]

    rings, states = [ring(own.dynamics) for own in types], [own.state for own in types]
    start = rings, [own.background for own in states], [own.trend for own in states]
    (_, *last), outputs = lax.scan(step, start, (jnp.arange(steps), list(map(_given, types))))
    return [Scanned(*output, *own) for output, *own in zip(outputs, *last, strict=True)]


def _worlds(own: Dynamics) -> list[Any]:
    return [own] if own.changed is None else [own, own.changed]


def _given(stretch: Stretch) -> tuple[StepInputs, jax.Array, jax.Array]:
    """By step: its inputs, the gain, and the part of `h` that comes from known counts.

    That part is the same on every path, so the scan carries only the events that it adds itself.
    """
    (own, state, factors, known), steps = stretch, len(stretch.factors.shared)
    n_recent = state.recent.shape[1]
    lags = np.arange(min(steps, len(own.g)))[:, None] + np.arange(n_recent)[None, ::-1]
    weights = own.g.at[lags].get(mode="fill", fill_value=0)
    h = dot(weights, state.recent.T)
    h, now = jnp.pad(h, ((0, steps - len(h)), (0, 0))), StepInputs(factors.whole, factors.recorded)
    if known is not None:
        h += history(exciting(own.alpha, known.values, known.others), own.g).T
        now = StepInputs(
            *now[:2], known.values, known.missed, known.others, known.false, known.boost
        )
    gain = own.background.gain(state.shared, factors, own.g)
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), now), gain, h


def _lagged(ring: jax.Array, g: jax.Array, t: jax.Array) -> jax.Array:
    """`Σ_l g[l] · x[t - l]`, where row `s % len(ring)` holds `x[s]`."""
    weights = g[(t - 1 - jnp.arange(len(ring))) % len(ring)]
    return jnp.tensordot(weights, ring, 1, precision="highest")


class Followed(NamedTuple):
    """λ as `(cells, steps)`, the state after those steps, and `Scanned.features`."""

    rates: jax.Array
    state: State
    features: Any


@compiled
def follow(own: Dynamics, state: State, factors: Factors, y: Recorded) -> Followed:
    """Run through recorded counts that come after `state`.

    Where the record is imperfect, the history takes the events that are expected to have happened.
    """

    def expected(
        _: int, __: jax.Array, now: StepInputs, rate: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        more = unrecorded(now.counts, now.missed, now.false, own.distribution.mean(rate))
        return more, more

    stretch = Stretch(own, state, factors, y)
    [(rates, more, features, *learnt)] = scan([stretch], None if y.missed is None else expected)
    counts = exciting(own.alpha, y.values if more is None else y.values + more.T, y.others)
    recent, shared = jnp.hstack([state.recent, counts]), jnp.r_[state.shared, factors.shared]
    last = State(recent[:, -len(own.g) :], shared[-len(own.g) :], *learnt)
    return Followed(rates.T, last, features)


def after_history(own: Dynamics, past: History) -> State:
    """The state after a history with no gaps, in one batched pass with no scan."""
    counts, shared = exciting(own.alpha, past.counts, past.others), past.factors.shared
    ahead = lag_weight_ahead(own.background.gain(jnp.zeros(0), past.factors, own.g), own.g)
    excited = common(own.alpha) * (own.matrix @ sums_of_rows(ahead[None], counts)[0])
    last, background = slice(-len(own.g), None), own.background.after_history(past, excited)
    trend = None if own.momentum is None else Trend.after_history(past, own.near)
    return State(as_float(counts[:, last]), shared[last], background, trend)


def before_history(own: Dynamics, past: History) -> State:
    """The state before the first step of a history."""
    trend = None if own.momentum is None else Trend.before(past)
    return State(
        jnp.zeros((len(own.mu), 0)), jnp.zeros(0), own.background.initial_state(past), trend
    )
