"""Expected counts for the gaps of a model with no drift, by a scan over those steps alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from motac_jax.hawkes.baseline import Design
from motac_jax.hawkes.intensity import TiledMatrix, kernel_matrix
from motac_jax.hawkes.lags import history
from motac_jax.hawkes.layout import Neighbours, Tiles, neighbours_of, tiles_of
from motac_jax.hawkes.process import Process
from motac_jax.hawkes.recorded import missing
from motac_jax.likelihood.scored import ScoredCounts
from motac_jax.support.arrays import Array, as_float


class Gaps(eqx.Module):
    """The `steps` that have a gap, and `where` it is in each, `(steps, 1 or cells)`."""

    steps: Array
    where: Array
    neighbours: Neighbours
    tiles: Tiles

    @classmethod
    def of(cls, data: ScoredCounts) -> "Gaps":
        """Of data that has some."""
        assert data.gaps is not None
        steps, substrate = np.flatnonzero(data.gaps.any(0)), data.substrate
        return cls(steps, data.gaps[:, steps].T, neighbours_of(substrate), tiles_of(substrate))

    def felt(self, process: Process, design: Design, known: Array) -> jax.Array:
        """`α W` times the events that the gaps are expected to hide, `(cells, steps)`."""
        g, steps = as_float(process.lags.weights), self.steps
        matrix = kernel_matrix(process.kernel, self.neighbours)
        factor = as_float(design.factor(process.coefficients, known.shape[1]))[:, steps]
        # Column m is for the gap that came m + 1 gaps earlier.
        earlier = jnp.arange(len(steps))[:, None] - jnp.arange(1, min(len(g), len(steps)) + 1)[None]
        lag = jnp.where(earlier < 0, len(g), steps[:, None] - steps[earlier] - 1)
        weights = g.at[lag].get(mode="fill", fill_value=0)

        @jax.checkpoint
        def step(unseen: jax.Array, now: tuple[Array, ...]) -> tuple[jax.Array, jax.Array]:
            factor, h, weights, counts, gap = now
            h += jnp.matmul(weights, unseen, precision="highest")
            more = missing(counts, gap, process.mu * factor + process.alpha * (matrix @ h))
            return jnp.vstack([more, unseen[:-1]]), more

        inputs = factor.T, history(known, g)[:, steps].T, weights, known[:, steps].T, self.where
        hidden = lax.scan(step, jnp.zeros((weights.shape[1], len(known))), inputs)[1]
        return process.alpha * (TiledMatrix(process.kernel, self.tiles, len(known)) @ hidden.T)
