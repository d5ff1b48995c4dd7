"""The fastest path, for Poisson counts that are mostly zero and a smooth kernel.

The Poisson likelihood needs λ only where there are events, and the sum of all λ collapses to sums
over time. Each event's neighbourhood history is projected on the kernel's nodes once. After that
an evaluation is one product of a matrix, events by nodes, with a vector. When the lags are
fitted, the history is kept lag by lag and the vector is `W ⊗ g`.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from motac_jax.hawkes.parts.baseline import Design
from motac_jax.hawkes.parts.kernels import Kernel, weigh
from motac_jax.likelihood.fast_path import FastPath, Score, Terms
from motac_jax.likelihood.observations import Observations
from motac_jax.likelihood.spreading import Packs
from motac_jax.support.arrays import Array, compiled, with_fields
from motac_jax.support.products import combine, dot

EVENT_WIDTH = 8


class BasisPath(FastPath):
    """Projected histories. A channel is one lag, or, for fixed lags, their weighted sum.

    Attributes:
        nodes: The travel times at which the kernel is evaluated.
        events: The non-zero counts, as a matrix of cells by steps.
        features: `(nodes · channels, events)`: at each event, `Σ_k basis(d[j,k]) · history[k]`.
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
        """`α Σ_k W(d[j,k]) Σ_l g[l] y[k,t-l]` at each event."""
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
        return value - dot(self.totals, self._vector(terms.alpha, terms.kernel, terms.lags)), found
