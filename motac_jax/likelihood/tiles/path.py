"""The exact paths, for any model: the likelihood tile by tile, each while it is in cache.

A tile's counts are spread in space first and in time second, so the counts stay narrow, nothing
of size cells by steps is held in floating point, and fitted lags cost little more than fixed ones.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from motac_jax.hawkes.matrices import weigh_padded
from motac_jax.hawkes.parts.baseline import Design
from motac_jax.hawkes.parts.kernels import Kernel
from motac_jax.hawkes.parts.lags import SHIFT_UP_TO, history, shifted_sum
from motac_jax.likelihood.chunks import sum_over_chunks
from motac_jax.likelihood.fast_path import FastPath, Score, Terms, exposure_of
from motac_jax.likelihood.hubs import HubRows, at_slots
from motac_jax.likelihood.observations import CountTable, EventList, Observations
from motac_jax.likelihood.spreading import SparseCounts, scaled, spread
from motac_jax.support.arrays import Array, with_fields
from motac_jax.support.loops import entry


class _Common(eqx.Module):
    """What every chunk reads. Its `terms` have nothing that varies by cell.

    `at_hubs` is `α W y` at the cells with very many neighbours, `(hubs, steps)`.
    """

    terms: Terms
    counts: Array | None
    at_hubs: Array | None
    dtype: str = eqx.field(static=True)

    def blocks(self, seconds: Array, sources: Array | SparseCounts) -> jax.Array:
        weights = weigh_padded(self.terms.kernel, seconds).astype(self.dtype)
        return scaled(weights, jnp.asarray(self.terms.alpha, self.dtype), sources)

    def spread(self, steps: int, block: jax.Array, sources: Array | SparseCounts) -> jax.Array:
        """`α W y` on one tile, `(steps, receivers)`."""
        return spread(block, sources, jnp.asarray(self.terms.alpha, self.dtype), self.counts, steps)


class _Chunk(eqx.Module):
    """The travel times, counts and background factors of the tiles that are scored at once.

    `seconds` is flat, or XLA would not vectorise the kernel. `shape` is its true one.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    seconds: Array
    sources: Array | SparseCounts
    y: Array
    events: EventList | None
    hub: Array | None
    live: Array
    seen: Array | None
    spurious: Array | None
    table: CountTable | None
    cell_factor: Array
    exposure: Array

    def spread(self, common: _Common) -> jax.Array:
        """`α W y`, `(steps, cells in the chunk)`."""
        seconds, steps = self.seconds.reshape(self.shape), self.y.shape[1]
        tiles = common.blocks(seconds, self.sources), self.sources
        one = functools.partial(common.spread, steps)
        if len(seconds) == 1:  # a plain product is quicker than a batch of one
            spread_counts = one(*jax.tree.map(lambda x: x[0], tiles))
        else:
            spread_counts = jax.vmap(one, out_axes=1)(*tiles).reshape(steps, -1)
        return (
            spread_counts
            if common.at_hubs is None
            else spread_counts + at_slots(common.at_hubs, self.hub).T
        )

    def excitation(self, common: _Common) -> jax.Array:
        """`α W h` times each step's entry of `scored`."""
        spread_counts = self.spread(common)
        g = common.terms.lags.astype(spread_counts.dtype)
        spread_counts = (
            _short_history(spread_counts, g)
            if len(g) <= SHIFT_UP_TO
            else history(spread_counts, g, 0)
        )
        return spread_counts * common.terms.scored[:, None]

    def observations(self, common: _Common) -> Observations:
        factor = _where_seen(self.cell_factor.T * common.terms.step_factor.T, self.seen)
        y, excitation = self.y.T.astype(float), self.excitation(common)
        excitation = _where_seen(excitation, self.seen, self.spurious)
        found = y, excitation, factor, self.exposure, self.live
        return Observations(*found, table=self.table, events=self.events)


class TilePath(FastPath):
    """Tiles in chunks; the leading axes are `(chunks, tiles in a chunk)`.

    Attributes:
        seconds: Each tile's travel times, sources by receivers.
        sources: Each tile's sources as rows of `counts`, or on the sparse path their counts.
        counts: The rows of the counts that this device reads; `None` on the sparse path.
        y: The receivers' scored counts, `(chunks, cells in a chunk, steps)`. Drift scores them
            itself, so there this has no cells.
        events: On the sparse path, the scored counts above zero, `(chunks, events)`.
        seen: `(slots, steps)`, true for a scored count, if that differs between cells. Under a
            recording it is `p`, the chance that an event is recorded.
        spurious: `(slots, steps)`, `c / p`: what false records add to λ, if there are any.
        table: Each cell's counts, when κ is per cell.
        hubs: The cells with too many neighbours for a tile, if there are any.
        dtype: The type of the products.
    """

    seconds: Array
    sources: Array | SparseCounts
    counts: Array | None
    y: Array
    events: EventList | None
    live: Array
    design: Design
    seen: Array | None
    spurious: Array | None
    table: CountTable | None
    hubs: HubRows | None
    dtype: str = eqx.field(static=True)

    def row_sums(self, kernel: Kernel) -> tuple[jax.Array, jax.Array]:
        @jax.checkpoint
        def chunk(seconds: jax.Array) -> tuple[jax.Array, jax.Array]:
            weights = weigh_padded(kernel, seconds)
            return weights.sum(-2), lax.stop_gradient(weights).min()

        sums, least = lax.map(chunk, self.seconds)
        if self.hubs is None:
            return sums.ravel(), least.min()
        at_hubs, theirs = chunk(self.hubs.seconds)
        return sums.ravel() + at_slots(at_hubs, self.hubs.hub), jnp.minimum(least.min(), theirs)

    def exposure(self, cell_factor: Array, step_factor: Array) -> jax.Array:
        return exposure_of(cell_factor, step_factor, self.seen)

    def spreader(self, terms: Terms) -> Callable[[jax.Array], jax.Array]:
        """Gives `α W y` for the chunk of some number, `(steps, cells in the chunk)`."""
        common, chunks = self._split(terms)
        return lambda number: entry(chunks, number).spread(common)

    def observations(self, terms: Terms) -> Observations:
        common, chunks = self._split(terms)
        stacked = lax.map(lambda chunk: chunk.excitation(common), chunks)
        excitation = _where_seen(
            jnp.moveaxis(stacked, 0, 1).reshape(len(terms.scored), -1), self.seen, self.spurious
        )
        y = self.y.reshape(-1, len(terms.scored)).T.astype(float)
        factor = _where_seen((terms.cell_factor * terms.step_factor).T, self.seen)
        return Observations(y, excitation, factor, terms.exposure, self.live, table=self.table)

    def log_likelihood(self, terms: Terms, score: Score, by_cell: Any) -> tuple[jax.Array, Any]:
        def one(shared: tuple[_Common, Score], own: tuple[_Chunk, Any]) -> tuple[jax.Array, Any]:
            return shared[1](own[0].observations(shared[0]), own[1])

        common, chunks = self._split(terms)
        value, found = sum_over_chunks(((common, score), (chunks, self._chunked(by_cell))), one)
        return value, jax.tree.map(jnp.ravel, found)

    def _chunked(self, by_cell: Any) -> Any:
        return jax.tree.map(lambda x: x.reshape(len(self.y), -1, *x.shape[1:]), by_cell)

    def _split(self, terms: Terms) -> tuple[_Common, _Chunk]:
        """What every chunk reads, and the chunks, stacked."""
        hubs, hub = self.hubs, None if self.hubs is None else self.hubs.hub
        own = (
            hub,
            self.live,
            self.seen,
            self.spurious,
            self.table,
            terms.cell_factor,
            terms.exposure,
        )
        shared = with_fields(terms, cell_factor=None, exposure=None)
        flat, shape = self.seconds.reshape(len(self.y), -1), self.seconds.shape[1:]
        chunks = _Chunk(shape, flat, self.sources, self.y, self.events, *self._chunked(own))
        common = _Common(shared, self.counts, None, self.dtype)
        if hubs is None:
            return common, chunks
        block = common.blocks(hubs.seconds, hubs.sources)
        at_hubs = common.spread(self.y.shape[2], block, hubs.sources).T
        return with_fields(common, at_hubs=at_hubs), chunks


def _where_seen(by_step: jax.Array, seen: Array | None, spurious: Array | None = None) -> jax.Array:
    by_step = by_step if spurious is None else by_step + spurious.T
    return by_step if seen is None else by_step * seen.T


@jax.custom_vjp
def _short_history(x: jax.Array, g: jax.Array) -> jax.Array:
    """`shifted_sum`, whose automatic transpose would pad and add a copy for each lag."""
    return shifted_sum(x, g, 0)


def _short_history_backward(saved: tuple[jax.Array, jax.Array], slope: jax.Array) -> Any:
    x, g = saved
    return shifted_sum(slope, g, 0, ahead=True), jax.vjp(lambda g: shifted_sum(x, g, 0), g)[1](
        slope
    )[0]


_short_history.defvjp(lambda x, g: (shifted_sum(x, g, 0), (x, g)), _short_history_backward)
