"""The fastest path, for Poisson counts that are mostly zero and a smooth kernel.

The Poisson likelihood needs λ only where there are events, and the sum of all λ collapses to sums
over time. Each event's neighbourhood history is projected on the kernel's nodes once. After that
an evaluation is one product of a matrix, events by nodes, with a vector. When the lags are
fitted, the history is kept lag by lag and the vector is `W ⊗ g`.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from motac_jax.arrays import Array
from motac_jax.hawkes.baseline import Design
from motac_jax.hawkes.kernels import Kernel, weigh
from motac_jax.hawkes.lags import history
from motac_jax.inference.cells import Cells, Panel, Prior, score_panel
from motac_jax.inference.interpolation import Nodes
from motac_jax.inference.path import Path, Terms

ROW_WIDTH = 8
ROWS_PER_CHUNK = 128


class EventRows(eqx.Module):
    """The non-zero counts, in rows of `ROW_WIDTH` that each belong to one cell."""

    cell: Array
    step: Array
    y: Array


class BasisPath(Path):
    """Projected histories. A channel is one lag, or, for fixed lags, their weighted sum.

    Attributes:
        nodes: The travel times at which the kernel is evaluated.
        events: The non-zero counts.
        features: `(chunks, nodes · channels, events in a chunk)`.
        totals: The features summed over every cell and scored step, `(nodes · channels,)`.
        neighbourhoods: The basis summed over each cell's neighbours, `(cells, nodes)`.
        by_lag: Whether there is a channel for each lag.
    """

    nodes: Array
    events: EventRows
    features: Array
    totals: Array
    neighbourhoods: Array
    live: Array
    design: Design
    by_lag: bool = eqx.field(static=True)

    def weights(self, kernel: Kernel) -> jax.Array:
        return weigh(kernel, self.nodes)

    def row_sums(self, weights: jax.Array) -> jax.Array:
        return self.neighbourhoods @ weights

    def _vector(self, terms: Terms) -> jax.Array:
        return jnp.outer(terms.weights, terms.lags[::-1]).ravel() if self.by_lag else terms.weights

    def panel(self, terms: Terms) -> Panel:
        cell, step = self.events.cell, self.events.step
        vector = self._vector(terms).astype(self.features.dtype)
        excitation = (self.features * vector[None, :, None]).sum(1).reshape(step.shape)
        by_cell = terms.cell_factor[cell[:, None], step if terms.cell_factor.shape[1] > 1 else 0]
        return Panel(
            y=self.events.y,
            # Interpolation can undershoot a vanishing weight by a hair.
            excitation=jnp.where(excitation < 0, 0, excitation).astype(float),
            factor=by_cell * terms.step_factor[0][step],
            exposure=terms.exposure,
            live=self.live,
            cell=cell,
        )

    def log_likelihood(
        self, terms: Terms, cells: Cells, prior: Prior, solve: dict[str, bool]
    ) -> tuple[jax.Array, Cells]:
        value, cells = score_panel(self.panel(terms), cells, prior, solve)
        return value - self.totals @ self._vector(terms), cells


class Unprojected(eqx.Module):
    """What one device needs in order to build its `BasisPath`; sources are rows of `counts`."""

    counts: Array
    sources: Array
    seconds: Array
    events: EventRows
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

        def events(rows: tuple[jax.Array, jax.Array]) -> jax.Array:
            cell, step = rows
            starts = self.sources[cell].astype(index_type)[:, :, None] * width + step[:, None, :]
            seen = lax.gather(
                flat, starts[..., None], gather, (channels,), mode="promise_in_bounds"
            )
            basis = nodes.basis(self.seconds[cell])
            features = jnp.einsum("rkb,rkec->bcre", basis, seen.astype(float), precision="highest")
            return features.reshape(-1, step.size).astype(dtype)

        windows = jnp.stack(
            [jnp.pad(scored, (c, width - len(scored) - c)) for c in range(channels)]
        )
        summed = lax.map(lambda row: windows @ row.astype(float), table, batch_size=256)

        def cells(row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            basis = nodes.basis(row[1])
            return basis.sum(0), (basis.T @ summed[row[0]]).ravel()

        rows = self.events.cell.reshape(-1, ROWS_PER_CHUNK)
        features = lax.map(events, (rows, self.events.step.reshape(*rows.shape, ROW_WIDTH)))
        neighbourhoods, totals = lax.map(cells, (self.sources, self.seconds), batch_size=16)
        parts = (features, totals.sum(0), neighbourhoods)
        return BasisPath(nodes.seconds, self.events, *parts, self.live, self.design, by_lag)
