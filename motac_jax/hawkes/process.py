"""A model's parameters without its substrate: what compiled code receives."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from motac_jax.hawkes.baseline import Design
from motac_jax.hawkes.intensity import (
    RUNAWAY,
    TiledMatrix,
    kernel_matrix,
    scan_forward,
    scan_intensity,
    weigh_padded,
)
from motac_jax.hawkes.kernels import Kernel
from motac_jax.hawkes.lags import Lags
from motac_jax.hawkes.layout import Neighbours, Tiles
from motac_jax.probability.distributions import logpmf
from motac_jax.probability.sampling import sample_counts, uniforms
from motac_jax.support.arrays import Array, as_float, compiled
from motac_jax.support.errors import ExplosiveError

_FEW_CELLS = 2000  # up to here, starting the random generator costs more than running it


class Process(eqx.Module):
    """The numbers of a `RoadHawkes`. Neighbours and covariates enter its methods as arguments,
    so that they never become constants of a compiled program."""

    mu: Array
    alpha: Array
    kernel: Kernel
    lags: Lags
    coefficients: dict[str, Array]
    dispersion: Array | None

    def _terms(
        self, layout: Neighbours | Tiles, design: Design, steps: int
    ) -> tuple[jax.Array, Array, Any, jax.Array]:
        """The background, α, the kernel matrix and g."""
        n_cells = len(self.mu)
        background = jnp.broadcast_to(
            self.mu[:, None] * design.factor(self.coefficients), (n_cells, steps)
        )
        matrix = (
            TiledMatrix(self.kernel, layout, n_cells)
            if isinstance(layout, Tiles)
            else kernel_matrix(self.kernel, layout)
        )
        return background, self.alpha, matrix, as_float(self.lags.weights)

    def _kappa(self, ndim: int) -> Array | None:
        return None if self.dispersion is None else self.dispersion.reshape(-1, *[1] * (ndim - 1))

    @compiled
    def intensity(self, neighbours: Neighbours, design: Design, y: Array) -> jax.Array:
        """λ, `(cells, steps)`."""
        return scan_intensity(*self._terms(neighbours, design, y.shape[1]), y)

    @compiled
    def log_likelihood(
        self, neighbours: Neighbours, design: Design, y: Array, scored: Array
    ) -> jax.Array:
        """The complete log-likelihood of the steps where `scored` is true."""
        rates = jnp.where(scored[None, :], self.intensity(neighbours, design, y), 1)
        return jnp.where(scored[None, :], logpmf(y, rates, self._kappa(2)), 0).sum()

    @compiled
    def branching_bound(self, neighbours: Neighbours) -> jax.Array:
        """`α · Σ g · max_j Σ_k W[j, k]`."""
        widest = weigh_padded(self.kernel, neighbours.seconds).sum(1).max()
        return self.alpha * self.lags.weights.sum() * widest

    @compiled
    def expect(self, neighbours: Neighbours, design: Design, past: Array, steps: int) -> jax.Array:
        """The exact mean of the next counts, `(cells, steps)`: λ is linear in the counts."""
        terms = self._terms(neighbours, design, steps)
        return scan_forward(*terms, past, lambda _, rate: rate)[0].T

    @compiled
    def simulate(
        self, layout: Neighbours | Tiles, design: Design, steps: int, key: jax.Array
    ) -> jax.Array:
        """One path of counts, `(cells, steps)`, holding -1 from the step at which it exploded."""
        n_cells, (small_key, large_key) = len(self.mu), jax.random.split(key)
        keys = jax.random.split(large_key, steps)
        ready = uniforms(small_key, (steps, n_cells)) if n_cells <= _FEW_CELLS else None
        rates, counts = scan_forward(
            *self._terms(layout, design, steps),
            jnp.zeros((n_cells, 0), jnp.int32),
            lambda t, rate: sample_counts(
                keys[t], rate, self._kappa(1), None if ready is None else ready[t]
            ),
        )
        exploded = jnp.cumsum(~(rates < RUNAWAY).all(1)) > 0
        return jnp.where(exploded[:, None], -1, counts).T

    @compiled
    def sample_paths(
        self, tiles: Tiles, design: Design, past: Array, steps: int, n_paths: int, key: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Rates and counts of many paths, each `(steps, cells, paths)`."""
        return scan_forward(
            *self._terms(tiles, design, steps),
            past,
            lambda t, rate: sample_counts(jax.random.fold_in(key, t), rate, self._kappa(2)),
            (n_paths,),
        )


def explosion(what: str, step: int, bound: float) -> ExplosiveError:
    """The error for a process that ran away."""
    return ExplosiveError(
        f"the {what} is explosive: a rate passed {RUNAWAY:.0e} events at step {step}, with a "
        f"branching bound of {bound:.3g}; lower alpha until the bound is below 1, or fit with "
        "stability_mode='reject' (--stability-mode reject)"
    )
