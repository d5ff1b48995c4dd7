"""The excitation that a cell has had so far, which drift needs at every step."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax

from motac_jax.hawkes.lags import SHIFT_UP_TO, toeplitz
from motac_jax.support.arrays import Array
from motac_jax.support.products import by_batch, written_out

_MOST_BLOCKS_BY_MATRIX = 256  # up to which that compiles and runs sooner than a cumulative sum


def summed_history(g: jax.Array, gain: Array) -> Callable[[jax.Array], jax.Array]:
    """Gives the running sum of `gain · history(x)` down the columns of `x`.

    Time is cut into blocks of `SHIFT_UP_TO` steps, of which there must be a whole number. What a
    block adds to itself and to the next is one matrix, made here once for all the columns. Long
    lags go through an FFT first, whose rounding is like that of the sum.
    """
    size, blocks, is_short = SHIFT_UP_TO, len(gain) // SHIFT_UP_TO, len(g) <= SHIFT_UP_TO
    lagged = None if is_short else _history_by_fft(g, len(gain))
    felt = toeplitz(g, 2 * size, 3 * size)[:, size:-size] if is_short else np.eye(2 * size, size)
    gains = jnp.pad(gain, (0, size)).reshape(blocks + 1, 1, size)
    summing = jnp.concatenate([gains[:-1], gains[1:]], 2) * np.tri(2 * size)[None]
    matrices = jnp.tensordot(summing, felt, 1, precision="highest")
    transposed = lax.stop_gradient(matrices).swapaxes(1, 2)

    def summed(x: jax.Array) -> jax.Array:
        x = x if lagged is None else lagged(x)
        return _joined(by_batch(matrices, transposed, x.reshape(blocks, size, -1))).reshape(x.shape)

    return summed


@jax.custom_vjp
def _joined(added: jax.Array) -> jax.Array:
    """Each block's sums, from what each adds to itself and to the next, and then for good."""
    size, before = added.shape[1] // 2, ((1, 0), (0, 0), (0, 0))
    earlier = _from_two_away(added[:, -1], reverse=False)
    return earlier[:, None] + jnp.pad(added[:-1, size:], before) + added[:, :size]


def _joined_backward(_: None, slope: jax.Array) -> tuple[jax.Array]:
    """The automatic one pads every part to the full size, which XLA does not vectorise."""
    size, later = slope.shape[1], _from_two_away(slope.sum(1), reverse=True)
    ahead = jnp.pad(slope[1:], ((0, 1), (0, 0), (0, 0)))
    return (jnp.concatenate([slope, ahead + np.eye(size)[None, :, -1:] * later[:, None]], 1),)


_joined.defvjp(lambda added: (_joined(added), None), _joined_backward)


def _from_two_away(x: jax.Array, *, reverse: bool) -> jax.Array:
    """For each row, the sum of those at least two before it, or after it."""
    if len(x) <= _MOST_BLOCKS_BY_MATRIX:
        far = np.tri(len(x), k=-2)
        return jnp.matmul(far.T if reverse else far, x, precision="highest")
    shift = -2 if reverse else 2
    return lax.pad(lax.cumsum(x, reverse=reverse), 0.0, [(shift, -shift, 0), (0, 0, 0)])


def _history_by_fft(g: jax.Array, steps: int) -> Callable[[jax.Array], jax.Array]:
    """`history` down columns, at a cost that does not depend on the number of lags."""
    # A length with few factors of 2 takes half as long again.
    length = 16 * scipy.fft.next_fast_len(-(-(steps + len(g[:steps])) // 16), real=True)
    spectrum = jnp.fft.rfft(jnp.pad(g[:steps], (1, 0)), length)[None]

    def lagged(x: jax.Array) -> jax.Array:
        by_column = jnp.fft.rfft(_transposed(x), length) * spectrum
        return jnp.fft.irfft(by_column, length)[:, :steps].T

    return lagged


_transposed = jax.custom_vjp(lambda x: x.T)
_transposed.defvjp(lambda x: (x.T, None), lambda _, slope: (written_out(slope.T),))
