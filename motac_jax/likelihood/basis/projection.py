"""Building the basis path: each event's neighbourhood history, projected on the kernel's nodes."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from motac_jax.hawkes.parts.lags import history
from motac_jax.likelihood.basis.interpolation import Nodes
from motac_jax.likelihood.basis.path import EVENT_WIDTH
from motac_jax.likelihood.hubs import HubRows, at_slots
from motac_jax.likelihood.spreading import Packs
from motac_jax.support.arrays import Array
from motac_jax.support.loops import by_platform, map_pieces, pieces_at_once
from motac_jax.support.products import sums_of_rows

PACKS_PER_CHUNK = 128


class Projected(NamedTuple):
    """The neighbourhood histories of one device's cells, projected on the kernel's nodes.

    Attributes:
        events: The non-zero counts, as a matrix of cells by steps.
        features: The projected history at each event, `(nodes · channels, events)`. A channel is
            one lag, or the weighted sum of all.
        totals: Its sum over every cell and scored step, `(nodes · channels,)`.
        neighbourhoods: The basis summed over each cell's neighbours, `(cells, nodes)`.
    """

    events: Packs
    features: Array
    totals: Array
    neighbourhoods: Array


class Unprojected(eqx.Module):
    """The counts and travel times that the projection needs for one device's cells.

    Attributes:
        counts: The counts of those cells and their neighbours, `(rows, steps)`. If there are hubs,
            they start with every cell's row, in order.
        sources: Each cell's neighbours, as rows of `counts`.
        seconds: The travel times from those neighbours.
        events: The scored counts above zero.
        hubs: The cells with too many neighbours for `sources`, if there are any.
    """

    counts: Array
    sources: Array
    seconds: Array
    events: Packs
    hubs: HubRows | None

    def project(self, nodes: Nodes, g: Array, scored: Array, by_lag: bool, dtype: str) -> Projected:
        """Project every event's neighbourhood history on `nodes`."""
        # For each channel, the total weight that a count at each step has on the scored steps.
        lagged = jnp.pad(scored, (0, len(g)))[
            jnp.arange(len(g), 0, -1)[:, None] + jnp.arange(len(scored))[None, :]
        ]
        by_channel = lagged if by_lag else g[None, ::-1] @ lagged
        summed = sums_of_rows(by_channel, self.counts).T

        def cells(row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            basis = nodes.basis(row[1])
            return basis.sum(0), (basis.T @ summed[row[0]]).ravel()

        held = self._held(nodes, len(by_channel))
        neighbourhoods, totals = map_pieces(cells, (self.sources, self.seconds), held, on_cpu=16)
        totals, at_hubs = totals.sum(0), None
        if (hubs := self.hubs) is not None:
            basis, n_cells = nodes.basis(hubs.seconds), len(hubs.seconds)
            at_hubs, their_totals = (
                jnp.einsum("khb,kt->hbt", basis, by_cell[:n_cells], precision="highest")
                for by_cell in (self.counts, summed)
            )
            neighbourhoods += at_slots(basis.sum(0), hubs.hub)
            totals += at_slots(their_totals, hubs.hub).sum(0).ravel()
        features = self._features(nodes, g, by_lag, dtype, at_hubs)
        return Projected(self.events, features.reshape(len(features), -1), totals, neighbourhoods)

    def _held(self, nodes: Nodes, channels: int) -> int:
        """The most numbers in any array that is made for one pack."""
        n_nodes = len(nodes.seconds)
        return max(self.sources.shape[1], n_nodes) * max(EVENT_WIDTH * channels, n_nodes)

    def _features(
        self, nodes: Nodes, g: Array, by_lag: bool, dtype: str, at_hubs: Array | None
    ) -> jax.Array:
        """`(nodes · channels, width, packs)`. `at_hubs` is their neighbours' counts, projected."""
        channels, n_packs = len(g) if by_lag else 1, len(self.events.row)
        gather = lax.GatherDimensionNumbers((3,), (), (0,))

        def table_of(y: Array) -> jax.Array:
            """Its columns `t` to `t + channels` are what step `t` sees."""
            return jnp.pad(y, [(0, 0)] * (y.ndim - 1) + [(len(g), 0)]) if by_lag else history(y, g)

        table, hub_table = table_of(self.counts), None if at_hubs is None else table_of(at_hubs)
        index_type = jnp.int32 if table.size < 2**31 else jnp.int64
        width, flat = table.shape[1], table.ravel()

        def in_chunks(packs: int, used: Array) -> jax.Array:
            def add_chunk(chunk: Array, features: jax.Array) -> jax.Array:
                # A last chunk that would overrun is moved back, in reading and writing alike.
                first, where = chunk * packs, (self.events.row, self.events.column)
                cell, step = (lax.dynamic_slice_in_dim(x, first, packs, -1) for x in where)
                sources = self.sources[cell].astype(index_type)
                starts = sources[:, None, :] * width + step.T[:, :, None]
                seen = lax.gather(
                    flat, starts[..., None], gather, (channels,), mode="promise_in_bounds"
                )
                basis = nodes.basis(self.seconds[cell])
                part = jnp.einsum("pekc,pkb->bcep", seen.astype(float), basis, precision="highest")
                if self.hubs is not None and hub_table is not None:
                    columns = step[None] + jnp.arange(channels)[:, None, None]
                    theirs = hub_table.at[self.hubs.hub[cell][None, None], :, columns]
                    part += jnp.moveaxis(theirs.get(mode="fill", fill_value=0), -1, 0)
                part = part.reshape(-1, *step.shape).astype(dtype)
                return lax.dynamic_update_slice_in_dim(features, part, first, 2)

            blank = jnp.zeros((len(nodes.seconds) * channels, *self.events.column.shape), dtype)
            return lax.fori_loop(0, -(-used // packs), add_chunk, blank)

        at_once = pieces_at_once(n_packs, self._held(nodes, channels))
        return by_platform(
            lambda: in_chunks(PACKS_PER_CHUNK, (self.events.value[0] > 0).sum()),
            lambda: in_chunks(at_once, n_packs),
        )
