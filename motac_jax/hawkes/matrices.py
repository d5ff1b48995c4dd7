"""The matrix `W[j, k]` of a kernel's weights: as BCOO, or as dense tiles for many paths at once."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.sparse import BCOO

from motac_jax.hawkes.layout import Neighbours, Tiles
from motac_jax.hawkes.parts.kernels import Kernel, weigh
from motac_jax.support.arrays import Array, as_float
from motac_jax.support.loops import map_pieces
from motac_jax.support.products import dot


def weigh_padded(kernel: Kernel, seconds: Array) -> jax.Array:
    """W at padded travel times, and 0 at the padding."""
    # The barrier stops XLA from folding a captured substrate at compile time, which is slow.
    seconds = lax.optimization_barrier(as_float(seconds))
    return jnp.where(seconds < 0, 0, weigh(kernel, jnp.maximum(seconds, 0)))


def kernel_matrix(kernel: Kernel, neighbours: Neighbours) -> BCOO:
    """`W[j, k]`, batched by receiver so that a product gathers and never scatters.

    With hubs the rows differ too much for that, and it is a plain list of entries.
    """
    n_cells, hubs = len(neighbours.sources), neighbours.hubs
    weights, sources = weigh_padded(kernel, neighbours.seconds), jnp.asarray(neighbours.sources)
    if hubs is None:
        return BCOO((weights, sources[:, :, None]), shape=(n_cells, n_cells))
    cells = jnp.arange(n_cells, dtype=sources.dtype)[:, None]
    ends = (cells, sources), (hubs.cells[None, :], cells)
    indices = jnp.hstack([jnp.stack(jnp.broadcast_arrays(*each), -1) for each in ends])
    weights = jnp.hstack([weights, weigh_padded(kernel, hubs.seconds)])
    return BCOO((weights.ravel(), indices.reshape(-1, 2)), shape=(n_cells, n_cells))


def row_sums(kernel: Kernel, neighbours: Neighbours) -> jax.Array:
    """`Σ_k W[j, k]`."""
    sums, hubs = weigh_padded(kernel, neighbours.seconds).sum(1), neighbours.hubs
    if hubs is None:
        return sums
    return sums.at[hubs.cells].add(weigh_padded(kernel, hubs.seconds).sum(0))


class TiledMatrix(eqx.Module):
    """`W[j, k]` as one dense block for each tile of receivers, for many paths at once."""

    blocks: jax.Array
    sources: jax.Array
    place: jax.Array
    hubs: tuple[jax.Array, jax.Array] | None

    def __init__(self, kernel: Kernel, tiles: Tiles, n_cells: int) -> None:
        self.blocks = weigh_padded(kernel, tiles.seconds).mT
        self.sources = tiles.sources
        slots = jnp.arange(tiles.cells.size)
        self.place = jnp.zeros(n_cells, int).at[tiles.cells.ravel()].set(slots, mode="drop")
        hubs = tiles.hubs
        self.hubs = None if hubs is None else (hubs.cells, weigh_padded(kernel, hubs.seconds).T)

    # Without the checkpoint, a gradient would store the intermediates of both platforms' loops.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def __matmul__(self, h: jax.Array) -> jax.Array:
        def product(tile: tuple[jax.Array, jax.Array]) -> jax.Array:
            return dot(tile[0], h[tile[1]])

        gathered = self.sources.shape[1] * h.size // len(h)
        tiles = map_pieces(product, (self.blocks, self.sources), gathered)
        sums = tiles.reshape(-1, *h.shape[1:])[self.place]
        if self.hubs is None:
            return sums
        return sums.at[self.hubs[0]].add(dot(self.hubs[1], h))


def matrix_on(layout: Neighbours | Tiles, kernel: Kernel, n_cells: int) -> BCOO | TiledMatrix:
    """`W[j, k]` in the form that suits the layout."""
    if isinstance(layout, Tiles):
        return TiledMatrix(kernel, layout, n_cells)
    return kernel_matrix(kernel, layout)
