"""The excitation that a cell has had so far, which drift needs at every step."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax

from motac_jax.hawkes.lags import SHIFT_UP_TO, toeplitz
from motac_jax.support.arrays import Array
from motac_jax.support.products import by_batch, kept, written_out

_MOST_BLOCKS_BY_MATRIX = 256  # up to which that compiles and runs sooner than a cumulative sum


Summed = Callable[[jax.Array], jax.Array]


def summed_history(g: jax.Array, gain: Array) -> Summed:
    """Gives the running sum of `gain · history(x)` down the columns of `x`.

    Time is cut into blocks of `SHIFT_UP_TO` steps, of which there must be a whole number.
    """
    return (_by_matrices if len(g) <= SHIFT_UP_TO else _by_fft)(g, gain)


def _by_matrices(g: jax.Array, gain: Array) -> Summed:
    """What a block adds to itself and to the next is one matrix, made once for all the columns."""
    size, blocks = SHIFT_UP_TO, len(gain) // SHIFT_UP_TO
    felt = toeplitz(g, 2 * size, 3 * size)[:, size:-size]
    gains = jnp.pad(gain, (0, size)).reshape(blocks + 1, 1, size)
    summing = jnp.concatenate([gains[:-1], gains[1:]], 2) * np.tri(2 * size)[None]
    matrices = jnp.tensordot(summing, felt, 1, precision="highest")
    transposed = lax.stop_gradient(matrices).swapaxes(1, 2)

    def summed(x: jax.Array) -> jax.Array:
        return _joined(by_batch(matrices, transposed, x.reshape(blocks, size, -1))).reshape(x.shape)

    return summed


@jax.custom_vjp
def _joined(added: jax.Array) -> jax.Array:
    """Each block's sums, from what each adds to itself and to the next, and then for good."""
    size, before = added.shape[1] // 2, ((1, 0), (0, 0), (0, 0))
    earlier = _sums_from(added[:, -1], 2)
    return earlier[:, None] + jnp.pad(added[:-1, size:], before) + added[:, :size]


def _joined_backward(_: None, slope: jax.Array) -> tuple[jax.Array]:
    """The automatic one pads every part to the full size, which XLA does not vectorise."""
    size, later = slope.shape[1], _sums_from(slope.sum(1), -2)
    ahead = jnp.pad(slope[1:], ((0, 1), (0, 0), (0, 0)))
    return (jnp.concatenate([slope, ahead + np.eye(size)[None, :, -1:] * later[:, None]], 1),)


_joined.defvjp(lambda added: (_joined(added), None), _joined_backward)


def _sums_from(x: jax.Array, away: int) -> jax.Array:
    """For each row, the sum of those at least so far before it; or if negative, after it."""
    if len(x) <= _MOST_BLOCKS_BY_MATRIX:
        far = np.tri(len(x), k=-abs(away))
        return jnp.matmul(far.T if away < 0 else far, x, precision="highest")
    return lax.pad(lax.cumsum(x, reverse=away < 0), 0.0, [(away, -away, 0), (0, 0, 0)])


def _by_fft(g: jax.Array, gain: Array) -> Summed:
    """The cost does not depend on the number of lags, and the rounding is like that of the sum."""
    steps = len(gain)
    # A length with few factors of 2 takes half as long again.
    length = 16 * scipy.fft.next_fast_len(-(-(steps + len(g[:steps])) // 16), real=True)
    spectrum = jnp.fft.rfft(jnp.pad(g[:steps], (1, 0)), length)[None]

    def summed(x: jax.Array) -> jax.Array:
        by_column = kept(jnp.fft.rfft(_transposed(x), length))
        history = kept(jnp.fft.irfft(by_column * spectrum, length)[:, :steps])
        return _transposed(_summed_rows(history * gain[None]))

    return summed


def _running(x: jax.Array, direction: int) -> jax.Array:
    """Running sums along the rows: forwards for a `direction` of 1, and backwards for -1."""
    within = np.tri(SHIFT_UP_TO)[::-direction, ::-direction]
    sums = jnp.matmul(x.reshape(-1, SHIFT_UP_TO), within, precision="highest")
    sums = sums.reshape(len(x), -1, SHIFT_UP_TO)
    others = _sums_from(sums[..., -1 if direction > 0 else 0].T, direction).T
    return (sums + others[..., None]).reshape(x.shape)


_summed_rows = jax.custom_vjp(lambda x: _running(x, 1))
_summed_rows.defvjp(lambda x: (_running(x, 1), None), lambda _, slope: (_running(slope, -1),))

_transposed = jax.custom_vjp(lambda x: x.T)
_transposed.defvjp(lambda x: (x.T, None), lambda _, slope: (written_out(slope.T),))
