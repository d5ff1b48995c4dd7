"""The discounted sums of the past that drift is made of: one step at a time, and batched.

A window of memory `m` weights a step by `exp(-age / m)`; the last window is the whole past. A step
that is not recorded, as it has no exposure or precedes the record, adds nothing and ages nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from motac_jax.support.arrays import Array, as_float, namespace
from motac_jax.support.products import dot

MEMORIES = (1, 4, 16, 64, 256)
"""In steps. The whole area is followed over all of them."""


N_LOCAL = 3
"""Cells and neighbourhoods are followed over the longest three: what is quicker is excitation."""


WINDOWS = (*MEMORIES, np.inf)


BLOCK_STEPS = 16
"""The batched sums take this many steps at once, and need a whole number of such blocks."""


def discounts(memories: Sequence[float]) -> np.ndarray:
    """What is left of each memory after one step."""
    return np.exp(-1 / np.array(memories))


class Sums(NamedTuple):
    """Past counts, summed in each of several windows.

    Attributes:
        local: `(3, windows, cells)`: of each cell, and averaged over its near and over its wide
            neighbourhood. It may be kept for only the last windows.
        area: `(windows,)`: of all cells together.
        steps: `(windows,)`: the steps themselves.
    """

    local: Array
    area: Array
    steps: Array

    def after(self, discount: Array, gate: Array, local: Array, area: Array) -> "Sums":
        """One step on. Each window is scaled by `discount`, and adds the counts times `gate`."""
        own = slice(-self.local.shape[1], None)
        return Sums(
            discount[None, own, None] * self.local + gate[None, own, None] * local[:, None, :],
            discount * self.area + gate * area,
            discount * self.steps + gate,
        )


class Discounting(NamedTuple):
    """The batched form of the sums: what each block of steps does to each window.

    Attributes:
        left: The share left of the sums at the block's start, before each of its steps and after
            the last: `(blocks, windows, 1 + BLOCK_STEPS, 1)`.
        weights: The weight of each of the block's own steps at those same times,
            `(blocks, windows, 1 + BLOCK_STEPS, BLOCK_STEPS)`.
    """

    left: Array
    weights: Array

    @classmethod
    def of(cls, recorded: Array) -> Self:
        """From `recorded`, `(steps,)`, which is 1 for a step that counts and else 0."""
        xp, recorded = namespace(recorded), recorded.reshape(-1, 1, 1, BLOCK_STEPS)
        passed, rates = xp.cumsum(recorded, 3), 1 / np.array(WINDOWS)[None, :, None, None]
        age = xp.pad(passed, ((0, 0), (0, 0), (0, 0), (1, 0))).swapaxes(2, 3)
        is_earlier = np.tri(BLOCK_STEPS + 1, BLOCK_STEPS, -1)[None, None] * recorded
        return cls(xp.exp(-rates * age), xp.exp(-rates * xp.maximum(age - passed, 0)) * is_earlier)

    def sums(self, start: Array, x: Array) -> jax.Array:
        """From `start` on, those of `(steps, columns)` before each step, for each window."""

        def advance(sums: jax.Array, block: tuple[Array, ...]) -> tuple[jax.Array, jax.Array]:
            left, weights, x = block
            return left * sums + dot(weights, as_float(x)), sums

        (n_blocks, n_windows, *_), blocks = self.left.shape, x.reshape(-1, BLOCK_STEPS, x.shape[1])
        start = jnp.broadcast_to(as_float(start), (n_windows, x.shape[1]))
        _, starts = lax.scan(advance, start, (self.left[:, :, -1], self.weights[:, :, -1], blocks))
        weights = self.weights[:, :, :-1].reshape(n_blocks, -1, BLOCK_STEPS)
        within = dot(weights, as_float(blocks))
        each = within.reshape(n_blocks, n_windows, BLOCK_STEPS, -1)
        each += self.left[:, :, :-1] * starts[:, :, None]
        return each.swapaxes(0, 1).reshape(n_windows, *x.shape)


def sums_by_phase(x: Array, recorded: Array, period: int) -> jax.Array:
    """For `(steps, columns)`, the sums over earlier recorded steps at the same phase of a cycle."""

    def by_cycle(x: Array) -> jax.Array:
        return jnp.pad(x, ((0, -len(x) % period), (0, 0))).reshape(-1, period, x.shape[1])

    def advance(sums: jax.Array, cycle: tuple[Array, Array]) -> tuple[jax.Array, jax.Array]:
        return sums + as_float(cycle[0]) * cycle[1], sums

    cycles = by_cycle(x), by_cycle(as_float(recorded)[:, None])
    _, each = lax.scan(advance, jnp.zeros((period, x.shape[1])), cycles)
    return each.reshape(-1, x.shape[1])[: len(x)]


def weights_at_end(recorded: Array, memories: Sequence[float] = WINDOWS) -> jax.Array:
    """`(windows, 1 + steps)`: what is left after the last step of the first sums, and each step."""
    counted = jnp.append(1, as_float(recorded))
    age = counted.sum() - jnp.cumsum(counted)
    return jnp.exp(-age[None] / np.array(memories)[:, None]) * counted[None]


class PastFactor(NamedTuple):
    """Discounted sums of the factor `exposure · exp(x·γ)`, to compare it with its past.

    Attributes:
        sums: `(WINDOWS, 1 or cells)`.
        steps: The discounted number of steps at which the factor was above 0, in that shape.
    """

    sums: Array
    steps: Array

    @classmethod
    def over(cls, factor: Array, discounting: Discounting) -> Self:
        """Before each step, for `factor`, which is `(steps, 1 or cells)`."""
        return cls(*jnp.split(discounting.sums(0, jnp.hstack([factor, factor > 0])), 2, -1))

    def gains(self, factor: Array) -> Array:
        """`factor` over its average in each window; 1 where there is no past to compare with."""
        xp, known, now = namespace(self, factor), self.steps > 1e-15, factor[None]
        return xp.where(known, now * self.steps / xp.where(known, self.sums, 1), 1.0 * (now > 0))

    def after(self, factor: Array, recorded: Array) -> "PastFactor":
        """The sums after one more step with this `factor`; unchanged if `recorded` is 0."""
        left = jnp.where(recorded > 0, as_float(discounts(WINDOWS)), 1)[:, None]
        sums, steps = (recorded * x[None] for x in (factor, factor > 0))
        return PastFactor(left * self.sums + sums, left * self.steps + steps)


def excitation_gain(step_factor: Array, g: Array) -> Array:
    """Each step's factor over its `g`-weighted average on the steps before, `(steps,)`.

    It multiplies the excitation, so that the calendar scales the whole rate.
    """
    xp = namespace(step_factor, g)
    sums, steps = (_lagged_sums(x, g) for x in (step_factor, 1.0 * (step_factor > 0)))
    known = steps > 1e-15
    return xp.where(known, step_factor * steps / xp.where(known, sums, 1), 1.0 * (step_factor > 0))


def lag_weight_ahead(gain: Array, g: Array) -> Array:
    """`Σ_l g[l] · gain[t + l]` for each step `t`: the total lag weight of an event there.

    The sum stops at the last step, so a late event has less.
    """
    return _lagged_sums(gain[::-1], g)[::-1]


def _lagged_sums(x: Array, g: Array) -> Array:
    """`Σ_l g[l] · x[t - l]` for each step `t`."""
    xp = namespace(x, g)
    exactly = {} if xp is np else {"precision": "highest"}
    return xp.convolve(x, xp.concatenate([xp.zeros(1), g]), **exactly)[: len(x)]
