"""The model's definition: one step of the intensity, and the scans over time built on it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.sparse import BCOO

from motac_jax.hawkes.backgrounds import BackgroundScan
from motac_jax.hawkes.kernels import Kernel, weigh
from motac_jax.hawkes.lags import history
from motac_jax.hawkes.layout import Neighbours, Tiles
from motac_jax.hawkes.recorded import missing
from motac_jax.support.arrays import Array, as_float


def weigh_padded(kernel: Kernel, seconds: Array) -> jax.Array:
    """W at padded travel times, and 0 at the padding."""
    # The barrier stops XLA from folding a captured substrate at compile time, which is slow.
    seconds = lax.optimization_barrier(as_float(seconds))
    return jnp.where(seconds < 0, 0, weigh(kernel, jnp.maximum(seconds, 0)))


def kernel_matrix(kernel: Kernel, neighbours: Neighbours) -> BCOO:
    """`W[j, k]`, batched by receiver so that a product gathers and never scatters."""
    n_cells = len(neighbours.sources)
    indices = jnp.asarray(neighbours.sources)[:, :, None]
    return BCOO((weigh_padded(kernel, neighbours.seconds), indices), shape=(n_cells, n_cells))


class TiledMatrix(eqx.Module):
    """The same matrix as dense blocks, for multiplying many paths at once."""

    blocks: jax.Array
    sources: jax.Array
    place: jax.Array

    def __init__(self, kernel: Kernel, tiles: Tiles, n_cells: int) -> None:
        self.blocks = weigh_padded(kernel, tiles.seconds).mT
        self.sources = tiles.sources
        slots = jnp.arange(tiles.cells.size)
        self.place = jnp.zeros(n_cells, int).at[tiles.cells.ravel()].set(slots, mode="drop")

    def __matmul__(self, h: jax.Array) -> jax.Array:
        def product(tile: tuple[jax.Array, jax.Array]) -> jax.Array:
            return jnp.matmul(tile[0], h[tile[1]], precision="highest")

        return lax.map(product, (self.blocks, self.sources)).reshape(-1, *h.shape[1:])[self.place]


def scan_intensity(
    background: BackgroundScan,
    alpha: Array,
    matrix: BCOO,
    g: jax.Array,
    y: Array,
    gaps: Array | None = None,
) -> jax.Array:
    """`λ = background + α W h` for known counts `y`, both `(cells, steps)`. α is by step.

    In the `gaps`, λ itself enters the history in place of the count.
    """

    # Without the checkpoint, a gradient would keep an array of edges by steps.
    @jax.checkpoint
    def step(carry: tuple[Any, Any], inputs: tuple[Any, ...]) -> tuple[Any, jax.Array]:
        (state, unseen), (now, strength, h, counts, gap) = carry, inputs
        if gap is not None:
            h += jnp.matmul(g[: len(unseen)], unseen, precision="highest")
        excitation = strength * (matrix @ h)
        rate = background.rate(state, now) + excitation
        if gap is not None:
            unseen = jnp.vstack([missing(counts, gap, rate), unseen[:-1]])
            counts += unseen[0]
        return (background.after(state, now, counts, excitation), unseen), rate

    unseen = None if gaps is None else jnp.zeros((min(len(g), y.shape[1]), len(y)), g.dtype)
    inputs = background.by_step, alpha, history(y, g).T, y.T, None if gaps is None else gaps.T
    return lax.scan(step, (background.start(()), unseen), inputs)[1].T


def scan_forward(
    background: BackgroundScan,
    alpha: Array,
    matrix: Any,
    g: jax.Array,
    past: Array,
    draw: Callable[[jax.Array, jax.Array], jax.Array],
    ceiling: Array,
    paths: tuple[int, ...] = (),
) -> tuple[jax.Array, jax.Array]:
    """Run on from the counts `past`, feeding back `draw(step, rate)` as each step's counts.

    Returns:
        Rates and counts, each `(steps, cells, *paths)`. A rate at the `ceiling` or above is NaN.
    """
    n_cells, steps = len(past), len(alpha)
    # What the past contributes is the same on every path, so only new counts are carried.
    inherited = history(jnp.pad(past, ((0, 0), (0, steps))), g)[:, past.shape[1] :]
    memory = min(len(g), max(steps - 1, 1))
    column = (n_cells,) + (-1,) * len(paths)

    def step(carry: tuple[jax.Array, Any], inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        (ring, state), (t, now, strength, carried) = carry, inputs
        weights = g[(t - 1 - jnp.arange(memory)) % memory]
        h = carried.reshape(column) + jnp.tensordot(weights, ring, 1, precision="highest")
        excitation = strength * (matrix @ h)
        rate = background.rate(state, now).reshape(column) + excitation
        counts = draw(t, jnp.fmin(rate, ceiling))
        rate = jnp.where(rate < ceiling, rate, jnp.nan)
        ring = ring.at[t % memory].set(counts.astype(ring.dtype))
        return (ring, background.after(state, now, counts, excitation)), (rate, counts)

    start = jnp.zeros((memory, n_cells, *paths), g.dtype), background.start(paths)
    return lax.scan(step, start, (jnp.arange(steps), background.by_step, alpha, inherited.T))[1]
