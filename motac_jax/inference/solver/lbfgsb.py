"""L-BFGS-B from jaxopt, driven by a loop on the device.

jaxopt proposes each step from the curvature history. Accepting a step is done here, because its
own line search can leave the bounds and compiles the objective several times over.
"""

import functools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from motac_jax.support.arrays import Array, namespace

if TYPE_CHECKING:
    import optax

_HISTORY = 15  # with more, OpenBLAS solves on threads, which then spin on the cores that XLA needs
_MOST_GIVEN = 11  # curvature pairs taken from a first guess; the rest of the history stays free
_LONGEST_MOVE = 1.5
_AFTER_OVERSHOOT = 0.99  # short of 1, so that the next overshoot only shortens the step
_SHORTEST_STEP = 1e-7


class Memory(NamedTuple):
    """L-BFGS's curvature pairs: the moves `s`, and the changes `y` in the gradient over them.

    They spare a search on similar data most of its steps.
    """

    s_history: Array
    y_history: Array
    theta: Array
    num_updates: Array

    @classmethod
    def blank(cls, size: int) -> "Memory":
        """No pairs, for `size` coordinates."""
        empty = np.zeros((_HISTORY, size))
        return cls(empty, empty, np.ones(()), np.zeros((), np.int32))

    @classmethod
    def of(cls, curvature: np.ndarray) -> "Memory":
        """Pairs that encode the matrix `curvature`, for a search scaled by its diagonal's root."""
        scale, memory = np.sqrt(np.diag(curvature)), cls.blank(len(curvature))
        values, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
        surprise = np.abs(np.log(values))
        for i in np.argsort(-surprise)[: min(_MOST_GIVEN, np.sum(surprise > 1e-9))]:
            memory = memory.after(vectors[:, i], values[i] * vectors[:, i])
        return memory._replace(theta=np.ones(())).times(1 / scale)

    def times(self, scale: Array) -> "Memory":
        """The pairs for the coordinates `x · scale`."""
        row = scale[None]
        return self._replace(s_history=self.s_history * row, y_history=self.y_history / row)

    def after(self, move: Array, change: Array) -> "Memory":
        """With one more pair: the gradient's `change` over a `move`, of positive curvature."""
        xp = namespace(self, move)
        # jaxopt's algebra assumes the order of age, so the oldest pair makes room.
        is_full = self.num_updates == _HISTORY - 1
        is_new = (np.arange(_HISTORY) == self.num_updates - is_full)[:, None]

        def with_row(rows: Array, row: Array) -> Array:
            later = xp.concatenate([rows[1:], rows[-1:]])
            return xp.where(is_new, row[None], xp.where(is_full, later, rows))

        histories = with_row(self.s_history, move), with_row(self.y_history, change)
        return Memory(*histories, change @ change / (move @ change), self.num_updates + ~is_full)

    def forgotten(self, stiffness: float) -> "Memory":
        """With only its overall curvature left, times `stiffness`."""
        empty = 0 * self.s_history
        return Memory(empty, empty, self.theta * stiffness, 0 * self.num_updates)


class Search(NamedTuple):
    """The settings of one run of the solver.

    Attributes:
        tol: Stop once no entry of the projected gradient is larger than its entry of this.
        max_iterations: The most evaluations after the first; with 0, there is only that one.
        scale: A guess at the square root of the curvature along each coordinate.
        noise: The relative rounding error of the function.
        memory: What is known of the curvature.
    """

    tol: Array
    max_iterations: Array
    scale: Array
    noise: Array
    memory: Memory

    @classmethod
    def of(cls, size: int, tol: Array, max_iterations: int, **others: Any) -> "Search":
        """For `size` coordinates, of which nothing is known unless it is given."""
        limits = np.full(size, tol), np.array(max_iterations)
        plain = cls(*limits, np.ones(size), np.array(1e-13), Memory.blank(size))
        return plain._replace(**jax.tree.map(np.asarray, others))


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


class _State(NamedTuple):
    """The best point so far, in coordinates times their scale, and the next step's length."""

    z: Array
    value: Array
    gradient: Array
    aux: Any
    memory: Memory
    step: Array


class _Descent(NamedTuple):
    """The rules of a search: where it may step, which steps it accepts, and when it ends."""

    lower: Array
    upper: Array
    search: Search

    def begin(self, x: Array, aux: Any) -> _State:
        """The state before `x` is evaluated."""
        scale = self.search.scale
        z, memory = jnp.clip(x, self.lower, self.upper) * scale, self.search.memory.times(scale)
        return _State(z, jnp.zeros(()), jnp.zeros_like(z), aux, memory, jnp.ones(()))

    def unscaled(self, z: Array) -> Array:
        # Rounding must not leave a coordinate a hair inside the bound that stopped it.
        x, (lower, upper, _) = z / self.search.scale, self
        return jnp.where(x <= lower + 1e-12, lower, jnp.where(x >= upper - 1e-12, upper, x))

    def box(self, z: Array) -> tuple[Array, Array]:
        """The bounds double as a trust region, so no step leaps onto a far plateau."""
        scale = self.search.scale
        low = jnp.maximum(self.lower * scale, z - _LONGEST_MOVE * scale)
        return low, jnp.minimum(self.upper * scale, z + _LONGEST_MOVE * scale)

    def solution(self, state: _State, done: Array) -> Solution:
        x, gradient = self.unscaled(state.z), state.gradient * self.search.scale
        error = abs(projected(gradient, x, self.lower, self.upper)).max(initial=0)
        memory = state.memory.times(1 / self.search.scale)
        return Solution(x, state.value, gradient, error, done, memory, state.aux)

    def is_unfinished(self, state: _State, done: Array) -> Array:
        search, x = self.search, self.unscaled(state.z)
        slopes = projected(state.gradient * search.scale, x, self.lower, self.upper)
        is_short = (abs(slopes) > search.tol).any()
        can_go = (state.step > _SHORTEST_STEP) & (abs(state.value) < np.inf)
        return (done == 0) | (is_short & can_go & (done <= search.max_iterations))

    def judged(self, state: _State, done: Array, z: Array, found: Any) -> _State:
        """The next state, given `((value, aux), gradient)` at `z`."""
        (value, aux), gradient = found
        gradient, memory = gradient / self.search.scale, state.memory
        move, rise = z - state.z, value - state.value
        slope, new_slope = state.gradient @ move, gradient @ move
        # Where rounding hides the fall in value, a flatter slope is the evidence of progress.
        is_level = rise <= self.search.noise * (1 + abs(state.value))
        fell = (rise < 1e-4 * slope) | (is_level & (abs(new_slope) < -0.9 * slope))
        is_better = fell & (slope < 0) & jnp.isfinite(gradient).all()
        # With no positive curvature to learn from, forget the old and take longer steps.
        learnt = memory.after(move, gradient - state.gradient)
        learnt = _select(new_slope > slope, learnt, memory.forgotten(0.25))
        accepted = _State(z, value, gradient, aux, _select(done == 0, memory, learnt), jnp.ones(()))

        is_lost = (~(slope < 0) | (state.step < 1e-3)) & (memory.num_updates > 0)
        shorter = state.step * jnp.clip(jnp.nan_to_num(-slope / (2 * (rise - slope))), 0.1, 0.5)
        # A first overshoot shows the curvature that was missed, which mends the direction too.
        teaches = (state.step == 1) & (new_slope > slope) & jnp.isfinite(rise + new_slope)
        memory, shorter = _select(teaches, (learnt, _AFTER_OVERSHOOT), (memory, shorter))
        memory, step = _select(is_lost, (memory.forgotten(1.0), 1.0), (memory, shorter))
        rejected = state._replace(memory=memory, step=step)
        return _select(is_better | (done == 0), accepted, rejected)


@functools.cache
def _lbfgsb() -> Any:
    """jaxopt's module, imported on first use so that a forecast does not wait for it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "JAXopt is no longer maintained")
        from jaxopt._src import lbfgsb
    return lbfgsb


def _proposal(
    z: Array, gradient: Array, memory: Memory, step: Array, box: tuple[Array, Array]
) -> jax.Array:
    """Where jaxopt goes next. It is given no function, as the caller evaluates that point."""
    solver = _lbfgsb().LBFGSB(
        lambda z: (0.0, z),
        value_and_grad=True,
        stepsize=lambda _: step,
        history_size=_HISTORY,
        implicit_diff=False,
        jit=False,
    )
    # jaxopt takes a coordinate with next to no slope as free even on a bound, where it then stalls
    # or reverses the whole step. So there the slope is made just large enough to hold it.
    least = 2 * jnp.finfo(z.dtype).eps
    outward = jnp.where(z <= box[0], least, jnp.where(z >= box[1], -least, 0))
    gradient = jnp.where(abs(gradient) < least, outward, gradient)
    state = _lbfgsb().LbfgsbState(0, 0.0, gradient, step, 0.0, **memory._asdict())
    with jax.numpy_rank_promotion("allow"):
        return solver.update(z, state, box).params


def minimize(
    fun: Callable[[Array, Any], Any],
    x0: Array,
    lower: Array,
    upper: Array,
    search: Search,
    aux: Any,
) -> Solution:
    """Minimise over a box. It can be traced, so it works under `jit` and `vmap`.

    Args:
        fun: `fun(x, aux) -> (value, aux)`.
        x0: A flat start, in coordinates where 1 is a large move.
        lower: The least `x`.
        upper: The greatest `x`.
        search: The tolerances, the limit on evaluations and the first curvature.
        aux: State handed from each accepted point to the next, such as an inner solution.
    """
    descent, x0 = jax.tree.map(jnp.asarray, (_Descent(lower, upper, search), x0))

    def iterate(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state, done = carry
        z = state.z
        if z.size:  # the first pass stays where it is, so the objective is compiled only once
            proposal = _proposal(z, state.gradient, state.memory, state.step, descent.box(z))
            z = jnp.where(done == 0, z, proposal)
        found = jax.value_and_grad(fun, has_aux=True)(descent.unscaled(z), state.aux)
        return descent.judged(state, done, z, found), done + 1

    going = lambda carry: descent.is_unfinished(*carry)  # noqa: E731
    start = jax.tree.map(jnp.asarray, (descent.begin(x0, aux), 0))
    # `vmap` traces the loop again whenever it finds that more of the state depends on its axis.
    # This choice, which XLA removes, makes all of it do so from the start.
    start = _select(jnp.isnan(x0).any(), start, start)
    return descent.solution(*lax.while_loop(going, iterate, start))


def descend(
    fun: Callable[..., Any],
    x0: Array,
    lower: Array,
    upper: Array,
    *,
    optimizer: "optax.GradientTransformation",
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


def _select(which: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(functools.partial(jnp.where, which), chosen, otherwise)
