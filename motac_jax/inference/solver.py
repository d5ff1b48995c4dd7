"""L-BFGS-B from jaxopt, driven in one loop that stays on the device.

jaxopt proposes each step and keeps the curvature history. Accepting a step is done here, because
its own line search can leave the bounds and compiles the objective several times over.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from motac_jax.support.arrays import Array

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained")
    from jaxopt import LBFGSB
    from jaxopt._src.lbfgsb import LbfgsbState

_HISTORY = 16
_LONGEST_MOVE = 1.5
_SHORTEST_STEP = 1e-7


class Memory(NamedTuple):
    """The curvature that a search has learnt. It spares a search on similar data most steps."""

    s_history: Array
    y_history: Array
    theta: Array
    num_updates: Array

    @classmethod
    def blank(cls, size: int) -> "Memory":
        """Knowing nothing of `size` coordinates."""
        empty = np.zeros((_HISTORY, size))
        return cls(empty, empty, np.ones(()), np.zeros((), np.int32))


class Solution(NamedTuple):
    """Where a minimisation ended. `error` is the largest entry of the projected gradient."""

    x: Array
    value: Array
    gradient: Array
    error: Array
    evaluations: Array
    memory: Memory
    aux: Any


def projected(gradient: Array, x: Array, lower: Array, upper: Array) -> Array:
    """The gradient less the parts that push against a bound. Works in NumPy and in JAX."""
    return gradient * ~(((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0)))


def minimize(
    fun: Callable[..., Any],
    x0: Array,
    lower: Array,
    upper: Array,
    *,
    tol: Array,
    max_iterations: Array,
    scale: Array = 1.0,
    noise: Array = 1e-13,
    memory: Memory | None = None,
    aux: Any = None,
) -> Solution:
    """Minimise over a box. It can be traced, so it works under `jit` and `vmap`.

    Args:
        fun: `fun(x) -> value`, or with `aux`, `fun(x, aux) -> (value, aux)`.
        x0: A flat start, in coordinates where 1 is a large move.
        lower: The least `x`.
        upper: The greatest.
        tol: Stop once no entry of the projected gradient is larger.
        max_iterations: The most evaluations after the first; with 0, `fun` is just evaluated.
        scale: A guess at the square root of the curvature along each coordinate.
        noise: The relative rounding error of `fun`.
        memory: That of an earlier search with the same `scale`.
        aux: State handed from each accepted point to the next, such as an inner solution.
    """
    x0 = jnp.asarray(x0)
    memory = jax.tree.map(jnp.asarray, memory or Memory.blank(x0.size))
    if not x0.size:
        value, aux = (fun(x0), None) if aux is None else fun(x0, aux)
        return Solution(x0, value, x0, jnp.zeros(()), jnp.ones((), int), memory, aux)
    scale = jnp.broadcast_to(scale, x0.shape).astype(x0.dtype)
    low, high = lower * scale, upper * scale

    def unscaled(z: jax.Array) -> jax.Array:
        # Rounding must not leave a coordinate a hair inside the bound that stopped it.
        x = z / scale
        return jnp.where(x <= lower + 1e-12, lower, jnp.where(x >= upper - 1e-12, upper, x))

    def value_and_grad(z: jax.Array, carried: Any) -> Any:
        both = (lambda x, _: (fun(x), None)) if aux is None else fun
        result, gradient = jax.value_and_grad(both, has_aux=True)(unscaled(z), carried)
        return result, gradient / scale

    def error(z: jax.Array, state: LbfgsbState) -> jax.Array:
        return jnp.abs(projected(state.grad * scale, unscaled(z), lower, upper)).max()

    def unfinished(carry: tuple[Any, ...]) -> jax.Array:
        z, state, step, done = carry
        going = (error(z, state) > tol) & (step > _SHORTEST_STEP) & jnp.isfinite(state.value)
        return (done == 0) | (going & (done <= max_iterations))

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        z, state, step, done = carry
        solver = LBFGSB(
            value_and_grad,
            value_and_grad=True,
            has_aux=True,
            stepsize=lambda _: step,
            history_size=_HISTORY,
            implicit_diff=False,
            jit=False,
        )
        # The box doubles as a trust region, so no step leaps onto a far plateau.
        box = (
            jnp.maximum(low, z - _LONGEST_MOVE * scale),
            jnp.minimum(high, z + _LONGEST_MOVE * scale),
        )
        with jax.numpy_rank_promotion("allow"):
            new_z, new = solver.update(z, state, box, state.aux)
        slope, new_slope = state.grad @ (new_z - z), new.grad @ (new_z - z)
        rise = new.value - state.value
        # Where rounding hides the fall in value, a flatter slope is the evidence of progress.
        hidden = (rise <= noise * (1 + jnp.abs(state.value))) & (jnp.abs(new_slope) < -0.9 * slope)
        better = ((rise < 1e-4 * slope) | hidden) & (slope < 0) & jnp.isfinite(new.grad).all()
        # With no positive curvature to learn from, forget the old and take longer steps.
        learnt = _select(new.num_updates > state.num_updates, _make_room(new), _forget(new, 0.25))
        learnt = _select(done == 0, new, learnt)
        lost = ~(slope < 0) | (step < 1e-3)
        retry = lost & (state.num_updates > 0)
        shorter = step * jnp.clip(jnp.nan_to_num(-slope / (2 * (rise - slope))), 0.1, 0.5)
        rejected = (z, _select(retry, _forget(state, 1.0), state), jnp.where(retry, 1.0, shorter))
        accepted = (new_z, learnt, jnp.ones_like(step))
        return *_select(better | (done == 0), accepted, rejected), done + 1

    zero, count = jnp.zeros((), x0.dtype), jnp.zeros((), jnp.int32)
    start = LbfgsbState(
        iter_num=count,
        value=zero,
        grad=jnp.zeros_like(x0),
        stepsize=zero,
        error=zero,
        **memory._asdict(),
        aux=aux,
        failed_linesearch=jnp.array(False),
        num_fun_eval=count,
        num_grad_eval=count,
        num_linesearch_iter=count,
    )
    # The first pass takes a step of length zero, so the objective is compiled only once.
    carry = (jnp.clip(x0 * scale, low, high), start, zero, count)
    z, state, _, done = lax.while_loop(unfinished, iterate, carry)
    memory = Memory(*(getattr(state, name) for name in Memory._fields))
    gradient = state.grad * scale
    return Solution(unscaled(z), state.value, gradient, error(z, state), done, memory, state.aux)


def descend(
    fun: Callable[..., Any],
    x0: Array,
    lower: Array,
    upper: Array,
    *,
    optimizer: optax.GradientTransformation,
    steps: Array,
    aux: Any,
) -> tuple[jax.Array, Any]:
    """Take `steps` optax steps on `fun(x, aux) -> (value, aux)`; return the best `x` and aux."""

    def step(_: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, state, carried, best = carry
        (value, carried), gradient = jax.value_and_grad(fun, has_aux=True)(x, carried)
        best = _select(value < best[0], (value, x, carried), best)
        updates, state = optimizer.update(jnp.nan_to_num(gradient), state, x)
        moved = (jnp.clip(x + updates, lower, upper), carried)
        x, carried = _select(jnp.isfinite(value), moved, best[1:])
        return x, state, carried, best

    start = (x0, optimizer.init(x0), aux, (jnp.array(jnp.inf), x0, aux))
    return lax.fori_loop(0, steps, step, start)[-1][1:]


def _select(which: jax.Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(which, a, b), chosen, otherwise)


def _forget(state: LbfgsbState, stiffness: float) -> LbfgsbState:
    return state._replace(
        s_history=jnp.zeros_like(state.s_history),
        y_history=jnp.zeros_like(state.y_history),
        num_updates=jnp.zeros_like(state.num_updates),
        theta=state.theta * stiffness,
    )


def _make_room(state: LbfgsbState) -> LbfgsbState:
    """Keep the history in order of age. jaxopt wraps it around, but its algebra assumes order."""
    older = state._replace(
        s_history=jnp.pad(state.s_history[1:], ((0, 1), (0, 0))),
        y_history=jnp.pad(state.y_history[1:], ((0, 1), (0, 0))),
        num_updates=state.num_updates - 1,
    )
    return _select(state.num_updates == _HISTORY, older, state)
