"""The best weights for the terms of a drifting background, by Newton's method."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve

from motac_jax.hawkes.drift.maps import scales
from motac_jax.hawkes.drift.terms import term_table
from motac_jax.inference.profile.cells import SETTLED
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.drift.rates import WeightedTerms
from motac_jax.likelihood.scoring import Scoring
from motac_jax.support.arrays import Array
from motac_jax.support.products import sum_over_columns, take

_FOLLOWS_THE_AREA = (("unexcited", "area", 16), ("unexcited", "area", 64))
_MOST_STEPS = 100
_SETTLED_IF_EXACT = 1e-6  # nats; standard errors are differences of gradients, and need as much
# After a step that gains fewer nats per event, rates move about 0.3% and the Hessian is reused.
_KEEPS_THE_CURVATURE = 1e-5
_LEAST_KEPT = 0.02  # one step leaves at least this share of each weight


class WeightPrior(NamedTuple):
    """The prior of the weights, of which the last is the one that multiplies the excitation.

    Attributes:
        sizes: Each term's rate at a weight of 1 on a level record, over that level.
        stiffness: How firmly `sizes · weights` is held to 1, from below and from above.
    """

    sizes: Array
    stiffness: Array

    @property
    def credit(self) -> np.ndarray:
        """A gamma prior credits each term with so many events, which keeps every weight above 0.

        Following the area's level costs almost nothing where it never moves. Those terms are
        favoured, so that a model fitted to a steady record still picks up a new level.
        """
        terms = term_table(len(self.sizes) - 1).terms
        return np.array([*(1.0 if term in _FOLLOWS_THE_AREA else 0.05 for term in terms), 1.0])

    def __call__(self, weights: Array) -> jax.Array:
        """Minus the log prior, up to a constant."""
        excess, stiffness = self.imbalance(weights)
        return weights.sum() - self.credit @ jnp.log(weights) + stiffness * excess**2 / 2

    def imbalance(self, weights: Array) -> tuple[jax.Array, jax.Array]:
        """`sizes · weights - 1`, and the stiffness on that side of 0."""
        excess = self.sizes @ weights - 1
        return excess, jnp.where(excess > 0, self.stiffness[1], self.stiffness[0])


class _Newton(NamedTuple):
    """The log posterior at some weights, the step to take, and the gain that it promises."""

    weights: Array
    value: Array
    curvature: Array
    step: Array
    gain: Array


def best_weights(
    weighted: WeightedTerms,
    weights: Array,
    prior: WeightPrior,
    fits_alpha_factor: Array,
    scoring: Scoring,
    fitted: Array,
    mesh: DeviceMesh,
) -> tuple[jax.Array, jax.Array]:
    """The weights that maximise the posterior of the `fitted` steps, and the last step's gain.

    The last weight multiplies the excitation. It is 1, and moves only if `fits_alpha_factor` is 1.
    The curvature is taken at the events alone: exactly for Poisson counts, and for other families
    as an estimate that is close wherever it matters.
    """
    table, wanted = term_table(len(weights) - 1), take(fitted, weighted.events.row)
    y = weighted.events.value * wanted[None]
    scale = weighted.scaling_at_events(scales)
    events = y, weighted.at_events, scale, weighted.events.column
    moves = jnp.where(np.arange(len(weights)) < len(table.terms), 1.0, fits_alpha_factor)
    map_of = np.array([*table.map_of, table.n_maps + 1], np.int32)
    flat = jnp.zeros((len(weights),) * 2, weights.dtype)
    negligible = _KEEPS_THE_CURVATURE * mesh.total((y > 0).sum())

    def event_sums(weights: jax.Array, anew: Array, some: tuple[Any, ...]) -> tuple[jax.Array, ...]:
        y, maps, scale, column = some
        x = jnp.concatenate([maps.known, maps.unexcited[None], maps.excitation[None]])[map_of]
        scale = jnp.concatenate([scale[table.scale_of], jnp.ones_like(scale[:1])])
        x = (x * scale).reshape(len(weights), -1)
        y, there = y.ravel(), scoring.at_columns(column.ravel())
        logs, slope, bend = there.event_terms(y, jnp.where(y > 0, weights @ x, 1))
        curvature = lax.cond(anew, lambda: x * bend[None] @ x.T, lambda: flat)
        return logs.sum(), x @ slope, curvature

    def nothing(weights: jax.Array) -> jax.Array:
        return weighted.of_zeros(weights, scoring, fitted)[0]

    def newton(weights: jax.Array, last: _Newton) -> _Newton:
        anew = ~(last.gain < negligible)
        value, score = jax.value_and_grad(nothing)(weights)
        sums = partial(event_sums, weights, anew)
        logs, slope, curvature = sum_over_columns(sums, events, y[0] > 0)
        value, score, curvature = mesh.total((value + logs, score + slope, curvature))
        curvature = jnp.where(anew, curvature * jnp.outer(moves, moves), last.curvature)
        step, gain = _best_step(weights, prior, moves, score * moves, curvature)
        return _Newton(weights, value - prior(weights), curvature, step, gain)

    def advance(state: tuple[_Newton, Array, Array]) -> tuple[Any, ...]:
        last, length, done = state
        found = newton(last.weights + length * last.step, last)
        better = (done == 0) | (found.value >= last.value - 1e-13 * jnp.abs(last.value))
        chosen = jax.tree.map(partial(jnp.where, better), (found, 1.0), (last, length / 4))
        return *chosen, done + 1

    def going(state: tuple[_Newton, Array, Array]) -> jax.Array:
        return (state[0].gain > enough) & (state[2] < _MOST_STEPS)

    # The last step is too small to need checking. With the exact curvature it leaves its square.
    enough = _SETTLED_IF_EXACT if scoring.is_curvature_exact else SETTLED
    infinite = jnp.array(jnp.inf, weights.dtype)
    start = _Newton(weights, -infinite, flat, jnp.zeros_like(weights), infinite)
    end, *_ = lax.while_loop(going, advance, (start, jnp.ones_like(infinite), 0))
    return jnp.where(end.gain <= enough, end.weights + end.step, end.weights), end.gain


def _best_step(
    weights: Array, prior: WeightPrior, moves: Array, score: Array, curvature: Array
) -> tuple[jax.Array, jax.Array]:
    """The step that maximises `score · step - step · curvature · step / 2 - prior(weights + step)`.

    The method is primal-dual interior points. Most weights end near 0, where the prior is far from
    quadratic. Following it here costs little, and spares most of the passes over the events.

    Returns:
        The step, and its gain to first order. A weight of 1 with no score and no `moves` stays.
    """
    credit, sizes = prior.credit, prior.sizes * moves

    def slope_at(step: jax.Array) -> jax.Array:
        excess, stiffness = prior.imbalance(weights + step)
        return score - curvature @ step + credit / (weights + step) - 1 - stiffness * excess * sizes

    def within(x: jax.Array, change: jax.Array) -> jax.Array:
        return change / jnp.maximum(1, (-change / x).max() / (1 - _LEAST_KEPT))

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        step, pull, _, done = state
        now, slope = weights + step, slope_at(step)
        bend = curvature + np.eye(len(now)) * (pull / now)[None]
        bend += prior.imbalance(now)[1] * jnp.outer(sizes, sizes)
        # Terms can be all but equal, and with vast counts rounding would leave this indefinite.
        bend *= 1 + 1e-13 * np.eye(len(now))
        move = cho_solve((lax.linalg.cholesky(bend, symmetrize_input=False), True), slope)
        pull += within(pull, (credit - pull * move) / now - pull)
        return step + within(now, move), pull, slope @ move, done + 1

    def going(state: tuple[Any, ...]) -> jax.Array:
        return (state[2] > SETTLED**2) & (state[3] < _MOST_STEPS)

    start = jnp.zeros_like(weights), credit / weights, jnp.array(jnp.inf, weights.dtype), 0
    step = lax.while_loop(going, advance, start)[0]
    return step, slope_at(start[0]) @ step
