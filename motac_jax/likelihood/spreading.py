"""Two ways to form `Σ_k W[k, j] y[k, t]` on a tile: a dense product, and one that skips zeros."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.hawkes.cross import common, exciting
from motac_jax.support.arrays import Array
from motac_jax.support.products import dot, written_out

STEP_WIDTH, SOURCE_WIDTH = 12, 16
_BLOCK_ENTRIES = 2**21


def _rows(table: Array, index: Array) -> jax.Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def row_blocks(n_rows: int, width: int) -> list[slice]:
    """Runs of rows, so short that the work on each reuses the memory of the last."""
    rows = max(1, _BLOCK_ENTRIES // width)
    return [slice(first, first + rows) for first in range(0, n_rows, rows)]


def nonzero_by_row(y: np.ndarray) -> np.ndarray:
    """How many counts are not zero, over all axes but the first."""
    y = y.reshape(len(y), -1)
    return np.concatenate([np.count_nonzero(y[rows], 1) for rows in row_blocks(*y.shape)])


def nonzero(y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and values of the non-zero counts, sorted by row."""
    flat = np.flatnonzero(y.ravel() > 0)
    row = flat // y.shape[1]
    return row, flat - row * y.shape[1], y.ravel()[flat]


class Packs(eqx.Module):
    """A sparse matrix as packs of entries that share a row. Padding has a value of 0.

    Summing a pack's terms in one fused loop, and scattering only the sums, is several times
    quicker than scattering every term.

    Attributes:
        row: `(packs,)`.
        column: `(width, packs)`.
        value: `(width, packs)`.
    """

    row: Array
    column: Array
    value: Array

    @classmethod
    def of(cls, row: np.ndarray, column: np.ndarray, value: np.ndarray, width: int) -> "Packs":
        """From entries sorted by row."""
        sizes = np.bincount(row)
        packs = -(-sizes // width)
        first_slot, first_entry = width * (packs.cumsum() - packs), sizes.cumsum() - sizes
        slot = np.arange(len(row)) + (first_slot - first_entry)[row]
        columns, values = (np.zeros((packs.sum(), width), t) for t in (np.int32, value.dtype))
        columns.ravel()[slot], values.ravel()[slot] = column, value
        return cls(np.repeat(np.arange(len(sizes), dtype=np.int32), packs), columns.T, values.T)

    def times(self, table: jax.Array, n_rows: int) -> jax.Array:
        """The product with a dense matrix."""
        terms = (_rows(table, c) * v[:, None] for c, v in zip(self.column, self.value, strict=True))
        product = jnp.zeros((n_rows, table.shape[1]), table.dtype).at[self.row]
        return product.add(sum(terms), mode="promise_in_bounds", wrap_negative_indices=False)


def packs_by_step(y: np.ndarray, width: int) -> Packs:
    """Counts `(cells, steps)` as a matrix of steps by cells."""
    return _by_step(*nonzero(y), width)


def _by_step(cell: np.ndarray, step: np.ndarray, value: np.ndarray, width: int) -> Packs:
    order = np.argsort(step.astype(np.min_scalar_type(step.max(initial=0))), kind="stable")
    return Packs.of(step[order], cell[order], value[order], width)


class SparseCounts(eqx.Module):
    """The non-zero counts of a tile's sources, by step and, for the gradient, by source."""

    by_step: Packs
    by_source: Packs

    @classmethod
    def of(cls, y: np.ndarray) -> "SparseCounts":
        """From the sources' counts, `(sources, steps)` or `(sources, types, steps)`."""
        events = nonzero(y.reshape(-1, y.shape[-1]))
        return cls(_by_step(*events, STEP_WIDTH), Packs.of(*events, SOURCE_WIDTH))


def scaled(blocks: jax.Array, alpha: Array, sources: Array | SparseCounts) -> jax.Array:
    """Kernel weights `(..., sources, receivers)` times α, in the form that `spread` takes.

    A vector α, one for each type, is applied here for sparse counts, and else by `spread`.
    """
    if not isinstance(sources, SparseCounts):
        return common(alpha) * blocks
    *tiles, _, receivers = blocks.shape
    table = (blocks.reshape(-1, 1, receivers) * alpha.reshape(1, -1, 1)).reshape(
        *tiles, -1, receivers
    )
    return written_out(table)


def spread(
    block: jax.Array, sources: Array | SparseCounts, alpha: Array, counts: Array, steps: int
) -> jax.Array:
    """`α Σ_k W[k, j] y[k, t]`, `(steps, receivers)`, from a `scaled` block and its sources.

    `sources` is either their rows in `counts`, or their non-zero counts themselves.
    """
    if isinstance(sources, SparseCounts):
        return _sparse_spread(block, sources, steps)
    rows = _rows(counts, sources).astype(block.dtype)
    if alpha.ndim:
        rows = exciting(alpha, rows[:, 0], rows.swapaxes(0, 1)[1:])
    return dot(block.T, rows).T


@eqx.filter_custom_vjp
def _sparse_spread(block: jax.Array, counts: SparseCounts, steps: int) -> jax.Array:
    return counts.by_step.times(block, steps)


_sparse_spread.def_fwd(lambda _, block, counts, steps: (counts.by_step.times(block, steps), None))
_sparse_spread.def_bwd(
    lambda _, slope, __, block, counts, ___: counts.by_source.times(slope, len(block))
)
