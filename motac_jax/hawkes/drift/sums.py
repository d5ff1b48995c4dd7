"""Moving averages of the past: kept up step by step in a scan, or taken all at once.

A window is an exponential memory, or the whole past. A step before the record began, or with no
exposure, is passed over: it adds nothing, and nothing fades during it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from motac_jax.support.arrays import Array, namespace, without_gradient

MEMORIES = (1, 4, 16, 64, 256)
"""In steps. The whole area is followed over all of them."""

N_LOCAL = 3
"""Cells and neighbourhoods are followed over the longest three: what is quicker is excitation."""

WINDOWS = (*MEMORIES, np.inf)

_CHUNK = 2**16  # counts converted to floats at once


def fading(memories: Sequence[float]) -> np.ndarray:
    """What is left of each memory after one step."""
    return np.exp(-1 / np.array(memories))


def window_weights(recorded: Array, memories: Sequence[float]) -> Array:
    """`(windows, steps)`: the weight that each step has once all of them have passed."""
    xp = namespace(recorded)
    age = recorded.sum() - xp.cumsum(recorded)
    weights = xp.exp(-age[None, :] / np.array(memories)[:, None]) * recorded[None, :]
    return xp.where(weights > 1e-30, weights, 0)  # subnormal numbers are slow


def weighted_sums(weights: Array, y: Array) -> Array:
    """`weights @ y.T`, without a floating-point copy of large counts on the host."""
    if namespace(weights, y) is jnp:
        return jnp.matmul(weights, y.T.astype(float), precision="highest")
    rows = max(1, _CHUNK // max(y.shape[1], 1))
    return np.hstack([weights @ y[i : i + rows].T.astype(float) for i in range(0, len(y), rows)])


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

    def after(self, kept: Array, gate: Array, local: Array, area: Array) -> "Sums":
        """One step on. Each window keeps the share `kept`, and adds the counts times its `gate`."""
        own = slice(-self.local.shape[1], None)
        return Sums(
            kept[None, own, None] * self.local + gate[None, own, None] * local[:, None, :],
            kept * self.area + gate * area,
            kept * self.steps + gate,
        )


class PastFactor(NamedTuple):
    """The factor `exposure · exp(x·γ)` over the past, by which history is divided.

    Attributes:
        sums: `(WINDOWS, 1 or cells)`.
        steps: The same sums of the steps at which the factor was above 0.
    """

    sums: Array
    steps: Array

    @classmethod
    def of(cls, factor: Array, recorded: Array) -> "PastFactor":
        """After the steps of `factor`, `(1 or cells, steps)`."""
        weights = window_weights(recorded, WINDOWS)
        return cls(weighted_sums(weights, factor), weighted_sums(weights, factor > 0))

    def gains(self, factor: Array) -> Array:
        """`factor` over its average in each window; 1 where there is no past to compare with."""
        xp, known, now = namespace(self, factor), self.steps > 1e-15, factor[None]
        return xp.where(known, now * self.steps / xp.where(known, self.sums, 1), 1.0 * (now > 0))

    def after(self, factor: np.ndarray) -> "PastFactor":
        """One recorded step on, in NumPy."""
        kept = fading(WINDOWS)[:, None]
        return PastFactor(kept * self.sums + factor, kept * self.steps + (factor > 0))

    def through(self, factor: Array, recorded: Array) -> "PastFactor":
        """As it stands before each step of `factor`, which is `(steps, 1 or cells)`.

        The arrays are `(WINDOWS, steps, 1 or cells)`.
        """
        kept = jnp.asarray(fading(WINDOWS), factor.dtype)[:, None]

        def before_each(start: Array, values: Array) -> Array:
            def step(sums: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
                return jnp.where(now[1] > 0, kept * sums + now[0][None], sums), sums

            start = jnp.broadcast_to(start, (len(kept), values.shape[1])).astype(factor.dtype)
            return lax.scan(step, start, (values, recorded))[1].swapaxes(0, 1)

        steps = without_gradient(before_each(self.steps, (factor > 0).astype(factor.dtype)))
        return PastFactor(before_each(self.sums, factor), steps)


NO_PAST = PastFactor(np.zeros((len(WINDOWS), 1)), np.zeros((len(WINDOWS), 1)))


def excitation_gain(step_factor: Array, g: Array) -> Array:
    """Each step's factor over its average on the lags, so that the calendar scales excitation."""
    xp = namespace(step_factor, g)
    lagged = xp.concatenate([xp.zeros(1), g])
    sums, steps = (xp.convolve(x, lagged)[: len(x)] for x in (step_factor, 1.0 * (step_factor > 0)))
    known = steps > 1e-15
    return xp.where(known, step_factor * steps / xp.where(known, sums, 1), 1.0 * (step_factor > 0))


def felt_share(gain: Array, g: Array) -> Array:
    """For an event at each step: `Σ_l g[l] · gain[step + l]`, over the steps that there are."""
    xp = namespace(gain, g)
    return xp.convolve(gain[::-1], xp.concatenate([xp.zeros(1), g]))[: len(gain)][::-1]
