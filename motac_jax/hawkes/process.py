"""A model's parameters without its substrate: what compiled code receives."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from motac_jax.hawkes.background import Background, History, PlainBackground
from motac_jax.hawkes.drift.background import Drifting, neighbourhoods_on
from motac_jax.hawkes.drift.prior import Prior
from motac_jax.hawkes.drift.terms import Drift
from motac_jax.hawkes.layout import Neighbours, Tiles
from motac_jax.hawkes.matrices import matrix_on, row_sums
from motac_jax.hawkes.momentum.correction import Momentum
from motac_jax.hawkes.parts.baseline import Factors
from motac_jax.hawkes.parts.families import along_cells
from motac_jax.hawkes.parts.kernels import Kernel
from motac_jax.hawkes.parts.lags import Lags
from motac_jax.hawkes.recorded import Recorded
from motac_jax.hawkes.step import Dynamics, State, after_history, before_history, follow
from motac_jax.probability.distributions import Distribution
from motac_jax.probability.shocks import Shocks
from motac_jax.support.arrays import Array, as_float, compiled
from motac_jax.support.products import largest


class Process(eqx.Module):
    """The parameters of a `RoadHawkes`: μ, α, W, g, the count distribution and its other parts.

    Its methods take the travel times and the covariates as arguments, so that those never become
    constants of a compiled program.
    """

    mu: Array
    alpha: Array
    kernel: Kernel
    lags: Lags
    distribution: Distribution
    drift: Drift | None
    shocks: Shocks | None
    momentum: Momentum | None
    factor_varies: bool = eqx.field(static=True)

    def on(self, layout: Neighbours | Tiles) -> Dynamics:
        """The parameters in the form that a step uses, with W as a matrix on `layout`."""
        background: Background = PlainBackground(self.mu)
        if (drift := self.drift) is not None:
            around = neighbourhoods_on(layout, (drift.near, drift.wide), len(self.mu))
            background = Drifting(drift, Prior.of(drift, around), around, self.factor_varies)
        matrix, g = matrix_on(layout, self.kernel, len(self.mu)), as_float(self.lags.weights)
        near = self.momentum and matrix_on(layout, self.momentum.near, len(self.mu))
        parts = self.distribution, self.shocks, self.momentum, near
        return Dynamics(background, self.mu, self.alpha, matrix, g, *parts)

    @compiled
    def matrix(self, layout: Neighbours | Tiles) -> Any:
        """`W[j, k]` on these travel times."""
        return matrix_on(layout, self.kernel, len(self.mu))

    @compiled
    def after(self, layout: Neighbours | Tiles, past: History) -> tuple[Dynamics, State]:
        """The dynamics on `layout`, and their state after the history `past`."""
        dynamics = self.on(layout)
        return dynamics, after_history(dynamics, past)

    @compiled
    def intensity(self, neighbours: Neighbours, factors: Factors, y: Recorded) -> jax.Array:
        """λ from no history on, `(cells, steps)`."""
        dynamics = self.on(neighbours)
        state = before_history(dynamics, History(y.values, y.others, factors))
        return follow(dynamics, state, factors, y).rates

    @compiled
    def log_likelihood(
        self, neighbours: Neighbours, factors: Factors, y: Recorded, scored: Array
    ) -> jax.Array:
        """The complete log-likelihood of the counts where `scored` is true."""
        rates = jnp.where(scored, y.mean_record(self.intensity(neighbours, factors, y)), 1)
        counts = jnp.where(scored, as_float(y.values), 0)
        return jnp.where(scored, along_cells(self.distribution, 2).log_prob(counts, rates), 0).sum()

    @compiled
    def branching_bound(self, neighbours: Neighbours) -> jax.Array:
        """`α · Σ g · max_j Σ_k W[j, k]`, in the shape of α."""
        widest = largest(row_sums(self.kernel, neighbours))
        return self.alpha * self.lags.weights.sum() * widest
