"""The fastest path, for Poisson counts that are mostly zero and a smooth kernel.

The Poisson likelihood needs λ only where there are events, and the sum of all λ collapses to sums
over time. Each event's neighbourhood history is projected on the kernel's nodes once. After that
an evaluation is one product of a matrix, events by nodes, with a vector. When the lags are
fitted, the history is kept lag by lag and the vector is `W ⊗ g`.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from motac_jax.hawkes.baseline import Design
from motac_jax.hawkes.kernels import Kernel, weigh
from motac_jax.hawkes.lags import history
from motac_jax.likelihood.fast_path import FastPath, Score, Terms
from motac_jax.likelihood.hubs import HubRows, at_slots
from motac_jax.likelihood.interpolation import Nodes
from motac_jax.likelihood.observations import Observations
from motac_jax.likelihood.spreading import Packs
from motac_jax.support.arrays import Array, compiled, with_fields
from motac_jax.support.loops import by_platform, map_pieces, pieces_at_once
from motac_jax.support.products import combine

EVENT_WIDTH = 8
PACKS_PER_CHUNK = 128


class BasisPath(FastPath):
    """Projected histories. A channel is one lag, or, for fixed lags, their weighted sum.

    Attributes:
        nodes: The travel times at which the kernel is evaluated.
        events: The non-zero counts, as a matrix of cells by steps.
        features: `(nodes · channels, events)`.
        totals: The features summed over every cell and scored step, `(nodes · channels,)`.
        neighbourhoods: The basis summed over each cell's neighbours, `(cells, nodes)`.
        by_lag: Whether there is a channel for each lag.
        known: The excitation at the events, if it is known and only its gradient is wanted.
    """

    nodes: Array
    events: Packs
    features: Array
    totals: Array
    neighbourhoods: Array
    live: Array
    design: Design
    by_lag: bool = eqx.field(static=True)
    known: Array | None = None

    @compiled
    def collapsed(self, g: Array) -> "BasisPath":
        """From a channel for each lag, the path for these lag weights alone."""

        def summed(by_lag: Array) -> Array:
            by_lag = by_lag.reshape(len(self.nodes), len(g), *by_lag.shape[1:])
            return sum(
                weight * by_lag[:, i] for i, weight in enumerate(g[::-1].astype(by_lag.dtype))
            )

        features, totals = summed(self.features), summed(self.totals)
        return with_fields(self, features=features, totals=totals, by_lag=False)

    def excitation(self, alpha: Array, kernel: Kernel, g: Array) -> jax.Array:
        """At the events."""
        vector = self._vector(alpha, kernel, g).astype(self.features.dtype)
        return combine(vector, self.features, self.known)

    def row_sums(self, kernel: Kernel) -> tuple[jax.Array, jax.Array]:
        weights = weigh(kernel, self.nodes)
        return self.neighbourhoods @ weights, weights.min()

    def _vector(self, alpha: Array, kernel: Kernel, g: Array) -> jax.Array:
        weights = alpha * weigh(kernel, self.nodes)
        return jnp.outer(weights, g[::-1]).ravel() if self.by_lag else weights

    def observations(self, terms: Terms) -> Observations:
        cell, step = self.events.row, self.events.column
        excitation = self.excitation(terms.alpha, terms.kernel, terms.lags).reshape(step.shape)
        by_cell = terms.cell_factor[cell[None, :], step if terms.cell_factor.shape[1] > 1 else 0]
        return Observations(
            y=self.events.value.astype(float),
            # Interpolation can undershoot a vanishing weight by a hair.
            excitation=jnp.where(excitation < 0, 0, excitation).astype(float),
            factor=by_cell * terms.step_factor[0][step],
            exposure=terms.exposure,
            live=self.live,
            cell=cell,
        )

    def log_likelihood(self, terms: Terms, score: Score, by_cell: Any) -> tuple[jax.Array, Any]:
        value, found = score(self.observations(terms), by_cell)
        return value - self.totals @ self._vector(terms.alpha, terms.kernel, terms.lags), found


class Unprojected(eqx.Module):
    """What one device needs in order to build its `BasisPath`; sources are rows of `counts`.

    If there are hubs, `counts` starts with every cell's row, in order.
    """

    counts: Array
    sources: Array
    seconds: Array
    events: Packs
    hubs: HubRows | None
    live: Array
    design: Design

    def project(self, nodes: Nodes, g: Array, scored: Array, by_lag: bool, dtype: str) -> BasisPath:
        """Project every event's neighbourhood history on `nodes`."""
        channels = len(g) if by_lag else 1
        # Columns `t` to `t + channels` of the table are what step `t` sees.
        table = jnp.pad(self.counts, ((0, 0), (len(g), 0))) if by_lag else history(self.counts, g)
        width, flat = table.shape[1], table.ravel()
        index_type = jnp.int32 if table.size < 2**31 else jnp.int64
        gather = lax.GatherDimensionNumbers((3,), (), (0,))
        if (hubs := self.hubs) is not None:
            hub_basis, n_cells = nodes.basis(hubs.seconds), len(hubs.seconds)
            at_hubs = jnp.einsum("khb,kt->hbt", hub_basis, table[:n_cells], precision="highest")

        def add_chunk(packs: int, chunk: Array, features: jax.Array) -> jax.Array:
            # A last chunk that would overrun is moved back, in the reading and the writing alike.
            first, where = chunk * packs, (self.events.row, self.events.column)
            cell, step = (lax.dynamic_slice_in_dim(x, first, packs, -1) for x in where)
            starts = self.sources[cell].astype(index_type)[:, None, :] * width + step.T[:, :, None]
            seen = lax.gather(
                flat, starts[..., None], gather, (channels,), mode="promise_in_bounds"
            )
            basis = nodes.basis(self.seconds[cell])
            part = jnp.einsum("pekc,pkb->bcep", seen.astype(float), basis, precision="highest")
            if hubs is not None:
                columns = step[None] + jnp.arange(channels)[:, None, None]
                theirs = at_hubs.at[hubs.hub[cell][None, None], :, columns]
                part += jnp.moveaxis(theirs.get(mode="fill", fill_value=0), -1, 0)
            part = part.reshape(-1, *step.shape).astype(dtype)
            return lax.dynamic_update_slice_in_dim(features, part, first, 2)

        # How many scored steps feel a count at each step, through each channel.
        lagged = jnp.pad(scored, (0, len(g)))[
            jnp.arange(len(g), 0, -1)[:, None] + jnp.arange(len(scored))[None, :]
        ]
        felt = lagged if by_lag else g[None, ::-1] @ lagged
        summed = map_pieces(lambda row: felt @ row.astype(float), self.counts, len(scored))

        def cells(row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            basis = nodes.basis(row[1])
            return basis.sum(0), (basis.T @ summed[row[0]]).ravel()

        def in_chunks(packs: int) -> jax.Array:
            blank = jnp.zeros((n_nodes * channels, *self.events.column.shape), dtype)
            return lax.fori_loop(
                0, -(-n_packs // packs), functools.partial(add_chunk, packs), blank
            )

        n_packs, n_nodes = len(self.events.row), len(nodes.seconds)
        held = max(self.sources.shape[1], n_nodes) * max(EVENT_WIDTH * channels, n_nodes)
        features = by_platform(
            lambda: in_chunks(PACKS_PER_CHUNK), lambda: in_chunks(pieces_at_once(n_packs, held))
        )
        neighbourhoods, totals = map_pieces(cells, (self.sources, self.seconds), held, on_cpu=16)
        totals = totals.sum(0)
        if hubs is not None:
            neighbourhoods += at_slots(hub_basis.sum(0), hubs.hub)
            by_hub = jnp.einsum("khb,kc->hbc", hub_basis, summed[:n_cells], precision="highest")
            totals += at_slots(by_hub, hubs.hub).sum(0).ravel()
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
