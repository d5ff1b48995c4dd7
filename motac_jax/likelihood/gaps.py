"""An exact path for counts with gaps, which a scan over those steps alone fills in."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from motac_jax.hawkes.layout import Neighbours, Tiles, neighbours_of
from motac_jax.hawkes.matrices import TiledMatrix, kernel_matrix
from motac_jax.hawkes.parts.baseline import Design
from motac_jax.hawkes.parts.kernels import Kernel
from motac_jax.hawkes.parts.lags import history
from motac_jax.hawkes.recorded import missing
from motac_jax.likelihood.fast_path import FastPath, Score, Terms
from motac_jax.likelihood.observations import Observations
from motac_jax.likelihood.partition import Partition
from motac_jax.likelihood.tiles.path import TilePath
from motac_jax.support.arrays import Array, as_float, with_fields
from motac_jax.support.padding import capacity, padded


class _WithGaps(eqx.Module):
    """A score that first adds the excitation from what the gaps spread."""

    score: Score
    steps: Array
    g: Array
    scored: Array

    def __call__(self, found: Observations, own: tuple[Any, ...]) -> tuple[jax.Array, Any]:
        spread, seen, rest = own
        felt = jnp.zeros(found.y.shape).at[self.steps].add(spread.T)
        more = history(felt, self.g, 0) * (self.scored[:, None] if seen is None else seen.T)
        return self.score(with_fields(found, excitation=found.excitation + more), rest)


class GapPath(FastPath):
    """A tile path over the known counts, plus the excitation from the expected ones.

    That depends on μ, which couples the cells. So μ is given to the path, and it has one device.

    Attributes:
        known: The tile path.
        counts: Its counts, `(cells, steps)`.
        steps: Those with a gap, and then padding.
        where: The gaps in them, `(gap steps, 1 or cells)`.
        cells: The cell in each slot.
        slots: The slot of each cell.
        mu: By slot.
    """

    known: TilePath
    counts: Array
    steps: Array
    where: Array
    neighbours: Neighbours
    tiles: Tiles
    cells: Array
    slots: Array
    mu: Array | None = None

    @classmethod
    def of(cls, partition: Partition, known: Any) -> "GapPath":
        """From a partition whose history holds only the known counts, and its tile path."""
        gaps, substrate = partition.data.gaps, partition.data.substrate
        assert gaps is not None
        steps = np.flatnonzero(gaps.any(0))
        room = capacity(("gaps", len(partition.scored)), len(steps))
        when = padded(steps, room, repeat=True), padded(gaps[:, steps].T, room)
        layouts = neighbours_of(substrate), partition.tiles, partition.cells[0], partition.slots
        counts = padded(partition.y, len(partition.scored), 1)
        return cls(known, *jax.device_put((counts, *when, *layouts)))

    @property  # type: ignore[misc]
    def live(self) -> Array:  # type: ignore[override]
        return self.known.live

    @property  # type: ignore[misc]
    def design(self) -> Design:  # type: ignore[override]
        return self.known.design

    def given(self, mu: Array) -> "GapPath":
        return with_fields(self, mu=mu)

    def exposure(self, cell_factor: Array, step_factor: Array) -> jax.Array:
        return self.known.exposure(cell_factor, step_factor)

    def row_sums(self, kernel: Kernel) -> tuple[jax.Array, jax.Array]:
        return self.known.row_sums(kernel)

    def observations(self, terms: Terms) -> Observations:
        score, own = self._with_gaps(terms, lambda found, _: (jnp.zeros(()), found), None)
        return score(self.known.observations(terms), own)[1]

    def log_likelihood(self, terms: Terms, score: Score, by_cell: Any) -> tuple[jax.Array, Any]:
        return self.known.log_likelihood(terms, *self._with_gaps(terms, score, by_cell))

    def _with_gaps(self, terms: Terms, score: Score, by_cell: Any) -> tuple[Score, Any]:
        hidden = TiledMatrix(terms.kernel, self.tiles, len(self.slots)) @ self._hidden(terms).T
        spread = terms.alpha * hidden.at[self.cells].get(mode="fill", fill_value=0)
        score = _WithGaps(score, self.steps, terms.lags, terms.scored)
        return score, (spread, self.known.seen, by_cell)

    def _hidden(self, terms: Terms) -> jax.Array:
        """The events that the gaps are expected to hide, `(gap steps, cells)`."""
        assert self.mu is not None
        g, steps, matrix = terms.lags, self.steps, kernel_matrix(terms.kernel, self.neighbours)

        def at_gaps(factor: Array) -> jax.Array:
            return as_float(factor)[:, jnp.minimum(steps, factor.shape[1] - 1)]

        factor = at_gaps(terms.cell_factor) * at_gaps(terms.every_step)
        background = (self.mu[:, None] * factor)[self.slots]
        # Column m is for the gap that came m + 1 gaps earlier.
        earlier = jnp.arange(len(steps))[:, None] - jnp.arange(1, min(len(g), len(steps)) + 1)[None]
        lag = jnp.where(earlier < 0, len(g), steps[:, None] - steps[earlier] - 1)
        weights = g.at[lag].get(mode="fill", fill_value=0)

        @jax.checkpoint
        def step(unseen: jax.Array, now: tuple[Array, ...]) -> tuple[jax.Array, jax.Array]:
            background, h, weights, counts, gap = now
            h += jnp.matmul(weights, unseen, precision="highest")
            more = missing(counts, gap, background + terms.alpha * (matrix @ h))
            return jnp.vstack([more, unseen[:-1]]), more

        h, counts = history(self.counts, g)[:, steps], self.counts[:, steps]
        inputs = background.T, h.T, weights, counts.T, self.where
        return lax.scan(step, jnp.zeros((weights.shape[1], len(counts))), inputs)[1]
