"""The excitation that a cell has had so far, which drift needs at every step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax

from motac_jax.hawkes.drift.sums import BLOCK_STEPS
from motac_jax.hawkes.parts.lags import toeplitz
from motac_jax.support.arrays import Array
from motac_jax.support.products import dot, saved_for_gradient, written_out

_MOST_BLOCKS_BY_MATRIX = 256  # up to which that compiles and runs sooner than a cumulative sum


Summed = Callable[[jax.Array], jax.Array]


def summed_history(g: jax.Array, gain: Array) -> Summed:
    """A function from `x`, `(steps, columns)`, to `Σ_{s ≤ t} gain[s] · Σ_l g[l] x[s - l]`.

    Time is cut into blocks of `BLOCK_STEPS` steps, of which there must be a whole number.
    """
    return (_by_matrices if len(g) <= BLOCK_STEPS else _by_fft)(g, gain)


def _by_matrices(g: jax.Array, gain: Array) -> Summed:
    """For few lags: a block's sums are a matrix times that block and the one before it."""
    size = BLOCK_STEPS
    summing = gain.reshape(-1, 1, size) * np.tri(size)[None]
    matrices = jnp.tensordot(summing, toeplitz(g, size, 2 * size), 1, precision="highest")
    transposed, matrices = matrices.swapaxes(1, 2), lax.stop_gradient(matrices)

    def summed(x: jax.Array) -> jax.Array:
        return _by_block(transposed, matrices, x.reshape(len(matrices), size, -1)).reshape(x.shape)

    return summed


def _with_the_last(blocks: jax.Array) -> jax.Array:
    last = jnp.pad(blocks[:-1], ((1, 0), (0, 0), (0, 0)))
    return jnp.concatenate([written_out(last), blocks], 1)


def _block_sums(transposed: jax.Array, matrices: jax.Array, x: jax.Array) -> jax.Array:
    within = dot(matrices, _with_the_last(x))
    return within + written_out(_sums_from(within[:, -1], 1))[:, None]


def _block_sums_backward(saved: tuple[jax.Array, ...], slope: jax.Array) -> tuple[Any, ...]:
    """XLA would transpose the matrices for each chunk, and fuse the rest into slow products."""
    (transposed, x), slope, size = saved, written_out(slope), slope.shape[1]
    within = written_out(slope.at[:, -1].add(_sums_from(slope.sum(1), -1)))
    of_matrices = dot(_with_the_last(x), within.swapaxes(1, 2))
    both = dot(transposed, within)
    return of_matrices, None, both[:, size:] + jnp.pad(both[1:, :size], ((0, 1), (0, 0), (0, 0)))


_by_block = jax.custom_vjp(_block_sums)
_by_block.defvjp(lambda *given: (_block_sums(*given), given[::2]), _block_sums_backward)


def _sums_from(x: jax.Array, direction: int) -> jax.Array:
    """For each row, the sum of those before it for a `direction` of 1, and after it for -1."""
    if len(x) <= _MOST_BLOCKS_BY_MATRIX:
        before = np.tri(len(x), k=-1)
        return dot(before.T if direction < 0 else before, x)
    sums = lax.cumsum(x, reverse=direction < 0)
    return lax.pad(sums, 0.0, [(direction, -direction, 0), (0, 0, 0)])


def _by_fft(g: jax.Array, gain: Array) -> Summed:
    """For many lags: the cost does not depend on their number, and it rounds like the sum."""
    steps = len(gain)
    # A length with few factors of 2 takes half as long again.
    length = 16 * int(scipy.fft.next_fast_len(-(-(steps + min(len(g), steps)) // 16), real=True))
    spectrum = jnp.fft.rfft(jnp.pad(g[:steps], (1, 0)), length)[None]

    def summed(x: jax.Array) -> jax.Array:
        by_column = jnp.fft.rfft(_transposed(x), length)
        history = saved_for_gradient(jnp.fft.irfft(by_column * spectrum, length)[:, :steps])
        return _transposed(_summed_rows(history * gain[None]))

    return summed


def _running(x: jax.Array, direction: int) -> jax.Array:
    """Running sums along the rows: forwards for a `direction` of 1, and backwards for -1."""
    within = np.tri(BLOCK_STEPS)[::-direction, ::-direction]
    sums = dot(x.reshape(-1, BLOCK_STEPS), within)
    sums = sums.reshape(len(x), -1, BLOCK_STEPS)
    others = _sums_from(sums[..., -1 if direction > 0 else 0].T, direction).T
    return (sums + others[..., None]).reshape(x.shape)


_summed_rows = jax.custom_vjp(lambda x: _running(x, 1))
_summed_rows.defvjp(lambda x: (_running(x, 1), None), lambda _, slope: (_running(slope, -1),))

_transposed = jax.custom_vjp(lambda x: x.T)
_transposed.defvjp(lambda x: (x.T, None), lambda _, slope: (written_out(slope.T),))
