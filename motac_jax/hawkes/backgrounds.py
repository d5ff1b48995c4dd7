"""The background as a scan over steps sees it."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from motac_jax.hawkes.drift.sums import NO_PAST, Sums
from motac_jax.hawkes.drift.terms import Drift, Tracker, combined, recent_after, unexcited
from motac_jax.hawkes.origin import Origin
from motac_jax.support.arrays import Array, namespace


class BackgroundScan(eqx.Module):
    """Gives each step's background, and may learn from the step's counts.

    Attributes:
        by_step: A pytree with steps on its first axis. A step's entry is passed as `now`.
    """

    by_step: eqx.AbstractVar[Any]

    def start(self, paths: tuple[int, ...]) -> Any:
        """The state before the first step."""
        return None

    @abc.abstractmethod
    def rate(self, state: Any, now: Any) -> jax.Array:
        """`(cells,)`, or `(cells, paths)` if it differs by path."""

    def after(self, state: Any, now: Any, counts: Array, excitation: Array) -> Any:
        """The state once a step's counts are known."""
        return state


class Steady(BackgroundScan):
    """Rates `(steps, cells)` that the counts do not change."""

    by_step: Array

    def rate(self, state: None, now: jax.Array) -> jax.Array:
        return now


class Neighbourhoods(eqx.Module):
    """Averages over each cell's near and wide neighbourhood, by JAX or SciPy matrices."""

    matrices: list[Any]
    row_sums: list[Array]

    def __init__(self, drift: Drift, matrix: Callable[[Any], Any], ones: Array) -> None:
        self.matrices = [matrix(drift.near), matrix(drift.wide)]
        self.row_sums = [each @ ones for each in self.matrices]

    def __call__(self, counts: Array) -> Array:
        """`(3, cells, ...)`: the counts themselves, and the two averages."""
        column = (-1,) + (1,) * (counts.ndim - 1)
        pairs = zip(self.matrices, self.row_sums, strict=True)
        averages = [matrix @ counts / sums.reshape(column) for matrix, sums in pairs]
        return namespace(averages).stack([counts, *averages])


class Learning(BackgroundScan):
    """A drifting background from no history on, which is the definition of the model."""

    drift: Drift
    around: Neighbourhoods
    by_step: Any

    def __init__(
        self, drift: Drift, around: Neighbourhoods, factor: Array, recorded: Array, others: Any
    ) -> None:
        """`factor` is `(1 or cells, steps)`, `recorded` 1 or 0 by step, `others` as `Recorded`."""
        self.drift, self.around = drift, around
        past = NO_PAST.through(factor.T, recorded)
        phases = jnp.arange(len(recorded)) % drift.period
        gains = past.gains(factor.T).swapaxes(0, 1)
        others = None if others is None else jnp.moveaxis(others, -1, 0)
        self.by_step = factor.T, past.sums[-1], gains, recorded, phases, others

    def start(self, paths: tuple[int, ...]) -> tuple[Tracker, jax.Array]:
        n_cells = len(self.around.row_sums[0])
        return Tracker.blank(self.drift, n_cells), jnp.zeros(n_cells)

    def rate(self, state: tuple[Tracker, jax.Array], now: Any) -> jax.Array:
        (tracker, surplus), (factor, exposure, gains, _, phase, _) = state, now
        own = unexcited(self.drift, surplus, exposure, factor)
        return combined(self.drift.weights, *tracker.terms(self.drift, phase), gains, own)

    def after(self, state: Any, now: Any, counts: Array, excitation: Array) -> Any:
        (tracker, surplus), y = state, counts.astype(excitation.dtype)
        *_, recorded, phase, others = now
        tracker = tracker.after(self.around(y), y.sum(), recorded, phase, others)
        return tracker, surplus + recorded * (y - excitation)


class Onward(BackgroundScan):
    """A drifting background after its `Origin`.

    The levels follow the new counts while the long-run maps stay as they are. That keeps the rate
    linear in the counts, and so the mean exact.

    Attributes:
        scale: Multiplies each cell's rate.
    """

    drift: Drift
    around: Neighbourhoods
    tracker: Tracker
    scale: Array
    by_step: Any

    def __init__(
        self, drift: Drift, around: Neighbourhoods, origin: Origin, excited: Array, factor: Array
    ) -> None:
        """`excited` is each cell's excitation so far; `factor` is `(1 or cells, steps)`."""
        self.drift, self.around, steps = drift, around, factor.shape[1]
        self.tracker = origin.tracker(around)
        surplus = self.tracker.long_run.local[0, 0] - excited
        own = unexcited(drift, surplus[None], origin.factor.sums[-1:], factor.T)
        gains = origin.factor.through(factor.T, jnp.ones(steps)).gains(factor.T).swapaxes(0, 1)
        self.by_step = gains, own, (origin.phase + jnp.arange(steps)) % drift.period
        self.scale = jnp.ones_like(excited)

    def start(self, paths: tuple[int, ...]) -> Sums:
        def for_each_path(x: jax.Array) -> jax.Array:
            return jnp.broadcast_to(x.reshape(x.shape + (1,) * len(paths)), x.shape + paths)

        return jax.tree.map(for_each_path, self.tracker.recent)

    def rate(self, state: Sums, now: Any) -> jax.Array:
        gains, own, phase = now

        def one(recent: Sums) -> jax.Array:
            terms = self.tracker._replace(recent=recent).terms(self.drift, phase)
            return self.scale * combined(self.drift.weights, *terms, gains, own)

        return _by_path(one, state)(state)

    def after(self, state: Sums, now: Any, counts: Array, excitation: Array) -> Sums:
        y = counts.astype(excitation.dtype)
        return _by_path(recent_after, state)(state, self.around(y), y.sum(0))


def _by_path(function: Callable[..., Any], state: Sums) -> Callable[..., Any]:
    return function if state.area.ndim == 1 else jax.vmap(function, -1, -1)
