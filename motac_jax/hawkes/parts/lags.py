"""Lag kernels g, and the history `h[t] = Σ_l g[l] y[t - l]` that they define."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from motac_jax.hawkes.parts.part import Domain, Part
from motac_jax.hawkes.reach import Reach
from motac_jax.support.arrays import Array, as_float, compiled, is_traced, parameter
from motac_jax.support.choices import whole_number
from motac_jax.support.errors import InputError

SHIFT_UP_TO = 16
"""The most lags for which a sum of shifted copies beats a matrix product."""

_LONG_BLOCK, _MOST_BLOCKS_BACK = 128, 6


class Lags(Part):
    """The base of lag kernels: give `weights` and `len`. `np.asarray(lags)` gives the weights."""

    @property
    @abc.abstractmethod
    def weights(self) -> Array:
        """g: a non-negative weight for each lag, lag 1 first."""

    @abc.abstractmethod
    def __len__(self) -> int:
        """The number of lags."""

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.weights, dtype=dtype)


def check_weights(weights: Any) -> Array:
    """Lag weights as an array, or an error naming their fault."""
    weights = parameter("lag weights", weights, sign="non-negative", scalar=False)
    if weights.ndim != 1 or not weights.size:
        raise InputError(
            f"lag weights must be a vector with lag 1 first, such as [0.7, 0.3], "
            f"but have shape {weights.shape}"
        )
    if not is_traced(weights) and not weights.any():
        raise InputError("lag weights are all zero; for no excitation, hold alpha at 0 instead")
    return weights


class FixedLags(Lags):
    """A given vector, neither fitted nor normalised: what a plain `lags=` vector becomes."""

    values: Array

    def __init__(self, values: Any) -> None:
        self.values = check_weights(values)

    def __len__(self) -> int:
        return self.values.shape[-1]

    @property
    def weights(self) -> Array:
        return self.values

    def domains(self, reach: Reach) -> dict[str, Domain]:
        return {"values": Domain(0, role="data")}


class GeometricLags(Lags):
    """`g[l] ∝ decay^(l - 1)`, summing to 1.

    Args:
        decay: The ratio of each weight to the one before, above 0 and at most 1.
        n_lags: How many past steps count.
    """

    decay: Array
    n_lags: int = eqx.field(static=True)

    def __init__(self, decay: Any = 0.7, *, n_lags: int = 14) -> None:
        self.decay = parameter("decay", decay)
        if not is_traced(self.decay) and self.decay > 1:
            raise InputError(f"decay is a ratio of at most 1, not {decay}; try exp(-1 / {decay})")
        self.n_lags = whole_number("n_lags", n_lags)

    def __len__(self) -> int:
        return self.n_lags

    @property
    @compiled
    def weights(self) -> jax.Array:
        return jax.nn.softmax(jnp.arange(self.n_lags) * jnp.log(as_float(self.decay)))

    def domains(self, reach: Reach) -> dict[str, Domain]:
        return {"decay": Domain(0, 1, scale=0.3, search=(1e-6, 1))}

    def starts(self, reach: Reach, count: int) -> list[dict[str, Any]]:
        return [{"decay": 1.0}, {"decay": 0.1}][:count]


class PowerLawLags(Lags):
    """`g[l] ∝ (l - 1 + offset)^-exponent`, summing to 1: Omori's law for aftershocks.

    Args:
        exponent: p, how fast the tail falls.
        offset: c, in steps.
        n_lags: How many past steps count.
    """

    exponent: Array
    offset: Array
    n_lags: int = eqx.field(static=True)

    def __init__(self, exponent: Any = 1.2, offset: Any = 1.0, *, n_lags: int = 730) -> None:
        self.exponent = parameter("exponent", exponent, sign="non-negative")
        self.offset = parameter("offset", offset)
        self.n_lags = whole_number("n_lags", n_lags)

    def __len__(self) -> int:
        return self.n_lags

    @property
    @compiled
    def weights(self) -> jax.Array:
        return jax.nn.softmax(
            -self.exponent * jnp.log(jnp.arange(self.n_lags) + as_float(self.offset))
        )

    def domains(self, reach: Reach) -> dict[str, Domain]:
        return {
            "exponent": Domain(0, scale=0.3, search=(0, 20)),
            "offset": Domain(0, scale=1e-4, search=(1e-6, 1e3)),
        }

    def starts(self, reach: Reach, count: int) -> list[dict[str, Any]]:
        return [{"exponent": exponent, "offset": 1.0} for exponent in (0.2, 4.0)][:count]


class FreeLags(Lags):
    """`g = softmax(logits)`: every weight is fitted, and they sum to 1.

    Args:
        weights: Where to start; by default, falling as `1 / l`.
        n_lags: How many past steps count, when `weights` is not given.
    """

    logits: Array

    def __init__(self, weights: Any = None, *, n_lags: int = 14) -> None:
        if weights is None:
            weights = 1 / np.arange(1, whole_number("n_lags", n_lags) + 1)
        weights = check_weights(weights)
        xp = jnp if is_traced(weights) else np
        self.logits = xp.log(xp.maximum(weights / weights.sum(), 1e-12))

    def __len__(self) -> int:
        return self.logits.shape[-1]

    @property
    def weights(self) -> jax.Array:
        return jax.nn.softmax(as_float(self.logits))

    def domains(self, reach: Reach) -> dict[str, Domain]:
        return {"logits": Domain(scale=1, redundant=1)}

    def starts(self, reach: Reach, count: int) -> list[dict[str, Any]]:
        return [{"logits": -fall * np.arange(len(self))} for fall in (0.0, 2.0)][:count]


BUILT_IN_LAGS = (FixedLags, GeometricLags, PowerLawLags, FreeLags)


def shifted_sum(x: Array, g: jax.Array, axis: int, *, ahead: bool = False) -> jax.Array:
    """`Σ_l g[l - 1] x[t - l]` along `axis`, or with `ahead` its transpose, with `x[t + l]`."""
    steps, n_lags, padding = x.shape[axis], len(g), [(0, 0)] * x.ndim
    padding[axis] = (0, n_lags) if ahead else (n_lags, 0)
    # Fused with its neighbours, this sum would not be vectorised.
    padded = lax.optimization_barrier(jnp.pad(x, padding))
    starts = range(1, n_lags + 1) if ahead else range(n_lags - 1, -1, -1)
    terms = (
        g[i] * lax.slice_in_dim(padded, at, at + steps, axis=axis) for i, at in enumerate(starts)
    )
    return lax.optimization_barrier(sum(terms, jnp.zeros(x.shape, g.dtype)))


def history(y: Array, g: jax.Array, axis: int = -1) -> jax.Array:
    """`h[t] = Σ_l g[l - 1] y[t - l]` along `axis`, with zeros before the first step.

    Both forms are exactly causal, which an FFT would not be.
    """
    steps = y.shape[axis]
    g = g[: max(steps - 1, 1)]
    if len(g) <= SHIFT_UP_TO:
        return shifted_sum(y, g, axis)
    y = jnp.moveaxis(y, axis, 0).astype(g.dtype)
    return jnp.moveaxis(_long_history(g)(y.reshape(steps, -1)).reshape(y.shape), 0, axis)


def _long_history(g: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """`history` down columns. A block of steps is a Toeplitz product of it and the few before."""
    size = min(len(g), max(_LONG_BLOCK, -(-len(g) // _MOST_BLOCKS_BACK)))
    back = -(-len(g) // size)
    parts = jnp.split(toeplitz(g, size, (back + 1) * size), back + 1, 1)[::-1]

    def lagged(y: jax.Array) -> jax.Array:
        blocks = -(-len(y) // size)
        x = jnp.pad(y, ((0, blocks * size - len(y)), (0, 0))).reshape(blocks, size, -1)
        x, h = x.swapaxes(0, 1), jnp.zeros((size, blocks, y.shape[1]), y.dtype)
        for i, part in enumerate(parts[:blocks]):
            sums = jnp.tensordot(part, x[:, : blocks - i], 1, precision="highest")
            h += jnp.pad(sums, ((0, 0), (i, 0), (0, 0)))
        return h.swapaxes(0, 1).reshape(blocks * size, -1)[: len(y)]

    return lagged


def toeplitz(g: jax.Array, size: int, width: int) -> jax.Array:
    """`(size, width)`: the lag weight of each of `width` steps on each of the last `size`."""
    # Reading rows of one entry more back as rows of `width` shifts each by one more than the last.
    row = jnp.pad(g[::-1], (width - size - len(g), size + 1))
    return jnp.tile(row, size)[: size * width].reshape(size, width)
