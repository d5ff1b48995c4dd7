"""The model's definition: one step of the intensity, and the scans over time built on it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.sparse import BCOO

from motac_jax.hawkes.backgrounds import BackgroundScan
from motac_jax.hawkes.cross import common, exciting, others_of
from motac_jax.hawkes.layout import Neighbours, Tiles
from motac_jax.hawkes.parts.kernels import Kernel, weigh
from motac_jax.hawkes.parts.lags import history
from motac_jax.hawkes.recorded import Recorded, missing
from motac_jax.support.arrays import Array, as_float
from motac_jax.support.loops import map_pieces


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
    """The same matrix as dense blocks, for multiplying many paths at once."""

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

    # Without the checkpoint, a gradient would keep room for what either platform's form saves.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def __matmul__(self, h: jax.Array) -> jax.Array:
        def product(tile: tuple[jax.Array, jax.Array]) -> jax.Array:
            return jnp.matmul(tile[0], h[tile[1]], precision="highest")

        gathered = self.sources.shape[1] * h.size // len(h)
        tiles = map_pieces(product, (self.blocks, self.sources), gathered)
        felt = tiles.reshape(-1, *h.shape[1:])[self.place]
        if self.hubs is None:
            return felt
        return felt.at[self.hubs[0]].add(jnp.matmul(self.hubs[1], h, precision="highest"))


def scan_intensity(
    background: BackgroundScan,
    alpha: Array,
    gain: Array,
    matrix: BCOO,
    g: jax.Array,
    recorded: Recorded,
) -> jax.Array:
    """`λ = background + gain · α W h` for known counts, `(cells, steps)`. The gain is by step.

    In the gaps, λ itself enters the history in place of the count.
    """
    y, gaps, others = recorded.values, recorded.gaps, recorded.others

    # Without the checkpoint, a gradient would keep an array of edges by steps.
    @jax.checkpoint
    def step(carry: tuple[Any, Any], inputs: tuple[Any, ...]) -> tuple[Any, jax.Array]:
        (state, unseen), (now, strength, h, counts, gap) = carry, inputs
        if gap is not None:
            more = jnp.matmul(g[: len(unseen)], unseen, precision="highest")
            h += exciting(alpha, more, None if others is None else ())
        excitation = strength * (matrix @ h)
        rate = background.rate(state, now) + excitation
        if gap is not None:
            unseen = jnp.vstack([missing(counts, gap, rate), unseen[:-1]])
            counts += unseen[0]
        return (background.after(state, now, counts, excitation), unseen), rate

    unseen = None if gaps is None else jnp.zeros((min(len(g), y.shape[1]), len(y)), g.dtype)
    h, strength = history(exciting(alpha, y, others), g), common(alpha) * gain
    inputs = background.by_step, strength, h.T, y.T, None if gaps is None else gaps.T
    return lax.scan(step, (background.start(()), unseen), inputs)[1].T


class Forward(NamedTuple):
    """One type of event, ready to run on.

    Attributes:
        past: The counts that excite it, of the last steps.
        ceiling: The rate that shows a runaway.

    The other fields are the arguments of `scan_intensity`.
    """

    background: BackgroundScan
    alpha: Array
    gain: Array
    matrix: Any
    g: jax.Array
    past: Array
    ceiling: Array


def scan_forward(
    types: Sequence[Forward],
    draw: Callable[[int, jax.Array, jax.Array], jax.Array],
    paths: tuple[int, ...] = (),
    kept: Callable[[jax.Array], jax.Array] = lambda counts: counts,
) -> list[tuple[jax.Array, jax.Array]]:
    """Run all types on together, feeding back `draw(type, step, rate)` as each step's counts.

    Returns:
        Each type's rates, `(steps, cells, *paths)`, and what is `kept` of each step's counts. A
        rate at its ceiling is NaN.
    """
    n_cells, steps = len(types[0].past), len(types[0].gain)
    column = (n_cells,) + (-1,) * len(paths)

    def prepared(own: Forward) -> tuple[Any, Any]:
        # What the past contributes is the same on every path, so only new counts are carried.
        inherited = history(jnp.pad(own.past, ((0, 0), (0, steps))), own.g)[:, own.past.shape[1] :]
        ring = jnp.zeros((min(len(own.g), max(steps - 1, 1)), n_cells, *paths), own.g.dtype)
        inputs = own.background.by_step, common(own.alpha) * own.gain, inherited.T
        return (ring, own.background.start(paths)), inputs

    def step(carries: Any, inputs: tuple[jax.Array, Any]) -> tuple[Any, Any]:
        t, drawn, rings, states = inputs[0], [], [], []
        for m, own in enumerate(types):
            (ring, state), (now, strength, carried) = carries[m], inputs[1][m]
            weights = own.g[(t - 1 - jnp.arange(len(ring))) % len(ring)]
            h = carried.reshape(column) + jnp.tensordot(weights, ring, 1, precision="highest")
            excitation = strength * (own.matrix @ h)
            rate = own.background.rate(state, now).reshape(column) + excitation
            counts = draw(m, t, jnp.fmin(rate, own.ceiling))
            drawn.append((jnp.where(rate < own.ceiling, rate, jnp.nan), counts))
            states.append(own.background.after(state, now, counts, excitation))
        every = [counts for _, counts in drawn]
        for m, (own, (ring, _)) in enumerate(zip(types, carries, strict=True)):
            new = exciting(own.alpha, every[m], others_of(every, m))
            rings.append(ring.at[t % len(ring)].set(new.astype(ring.dtype)))
        found = [(rates, kept(counts)) for rates, counts in drawn]
        return tuple(zip(rings, states, strict=True)), found

    start, inputs = zip(*map(prepared, types), strict=True)
    return lax.scan(step, start, (jnp.arange(steps), inputs))[1]
