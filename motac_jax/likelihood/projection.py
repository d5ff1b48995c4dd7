"""Building the basis path: each event's neighbourhood history, projected on the kernel's nodes."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from motac_jax.hawkes.baseline import Design
from motac_jax.hawkes.lags import history
from motac_jax.likelihood.basis import EVENT_WIDTH, BasisPath
from motac_jax.likelihood.hubs import HubRows, at_slots
from motac_jax.likelihood.interpolation import Nodes
from motac_jax.likelihood.spreading import Packs
from motac_jax.support.arrays import Array
from motac_jax.support.loops import by_platform, map_pieces, pieces_at_once

PACKS_PER_CHUNK = 128


class Unprojected(eqx.Module):
    """What one device needs in order to build its `BasisPath`.

    Attributes:
        counts: If there are hubs, these start with every cell's row, in order.
        sources: Each slot's neighbours, as rows of `counts`.
        slabs: The rows that each of some equal runs of chunks of `events` reads, `(slabs, rows)`.
            With them, a CPU never holds the history of all the rows in floating point.
    """

    counts: Array
    sources: Array
    seconds: Array
    events: Packs
    slabs: Array | None
    hubs: HubRows | None
    live: Array
    design: Design

    def project(self, nodes: Nodes, g: Array, scored: Array, by_lag: bool, dtype: str) -> BasisPath:
        """Project every event's neighbourhood history on `nodes`."""
        # How many scored steps feel a count at each step, through each channel.
        lagged = jnp.pad(scored, (0, len(g)))[
            jnp.arange(len(g), 0, -1)[:, None] + jnp.arange(len(scored))[None, :]
        ]
        felt = lagged if by_lag else g[None, ::-1] @ lagged
        summed = map_pieces(lambda row: felt @ row.astype(float), self.counts, len(scored))

        def cells(row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            basis = nodes.basis(row[1])
            return basis.sum(0), (basis.T @ summed[row[0]]).ravel()

        held = self._held(nodes, len(felt))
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
        return BasisPath(
            nodes=nodes.seconds,
            events=self.events,
            features=features.reshape(len(features), -1),
            totals=totals,
            neighbourhoods=neighbourhoods,
            live=self.live,
            design=self.design,
            by_lag=by_lag,
        )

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

        def chunks_of(packs: int, rows: Array | None = None) -> Callable[[Array, Array], Array]:
            table = table_of(self.counts if rows is None else self.counts[rows])
            index_type = jnp.int32 if table.size < 2**31 else jnp.int64
            width, flat = table.shape[1], table.ravel()
            if rows is not None:
                place = jnp.zeros(len(self.counts), int).at[rows].set(jnp.arange(len(rows)))

            def add_chunk(chunk: Array, features: jax.Array) -> jax.Array:
                # A last chunk that would overrun is moved back, in reading and writing alike.
                first, where = chunk * packs, (self.events.row, self.events.column)
                cell, step = (lax.dynamic_slice_in_dim(x, first, packs, -1) for x in where)
                sources = self.sources[cell] if rows is None else place[self.sources[cell]]
                starts = sources.astype(index_type)[:, None, :] * width + step.T[:, :, None]
                seen = lax.gather(
                    flat, starts[..., None], gather, (channels,), mode="promise_in_bounds"
                )
                basis = nodes.basis(self.seconds[cell])
                part = jnp.einsum("pekc,pkb->bcep", seen.astype(float), basis, precision="highest")
                if self.hubs is not None:
                    columns = step[None] + jnp.arange(channels)[:, None, None]
                    theirs = hub_table.at[self.hubs.hub[cell][None, None], :, columns]
                    part += jnp.moveaxis(theirs.get(mode="fill", fill_value=0), -1, 0)
                part = part.reshape(-1, *step.shape).astype(dtype)
                return lax.dynamic_update_slice_in_dim(features, part, first, 2)

            return add_chunk

        def whole(packs: int) -> jax.Array:
            return lax.fori_loop(0, -(-n_packs // packs), chunks_of(packs), blank())

        def on_cpu() -> jax.Array:
            if (slabs := self.slabs) is None:
                return whole(PACKS_PER_CHUNK)
            each = chunks_per_slab(n_packs, len(slabs))

            def add_slab(slab: Array, features: jax.Array) -> jax.Array:
                stop = jnp.minimum((slab + 1) * each, n_packs // PACKS_PER_CHUNK)
                add_chunk = chunks_of(PACKS_PER_CHUNK, slabs[slab])
                return lax.fori_loop(slab * each, stop, add_chunk, features)

            return lax.fori_loop(0, len(slabs), add_slab, blank())

        def blank() -> jax.Array:
            return jnp.zeros((len(nodes.seconds) * channels, *self.events.column.shape), dtype)

        hub_table: Any = None if at_hubs is None else table_of(at_hubs)
        at_once = pieces_at_once(n_packs, self._held(nodes, channels))
        return by_platform(on_cpu, lambda: whole(at_once))


def chunks_per_slab(n_packs: int, n_slabs: int) -> int:
    """How many chunks of `PACKS_PER_CHUNK` packs each slab serves."""
    return -(-n_packs // (PACKS_PER_CHUNK * n_slabs))
