"""A model's parameters without its substrate: what compiled code receives."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from motac_jax.arrays import Array, as_float
from motac_jax.distributions import logpmf
from motac_jax.errors import ExplosiveError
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
from motac_jax.sampling import sample_counts


class Process(eqx.Module):
    """The numbers of a `RoadHawkes`. Neighbours and covariates enter its methods as arguments,
    so that they never become constants of a compiled program."""

    mu: Array
    alpha: Array
    kernel: Kernel
    lags: Lags
    coefficients: dict[str, Array]
    dispersion: Array | None

    def _background(self, design: Design, steps: int) -> jax.Array:
        background = self.mu[:, None] * design.factor(self.coefficients)
        return jnp.broadcast_to(background, (len(self.mu), steps))

    def _terms(self, design: Design, steps: int, matrix: Any) -> tuple[Any, ...]:
        return self._background(design, steps), self.alpha, matrix, as_float(self.lags.weights)

    def _kappa(self, ndim: int) -> Array | None:
        return None if self.dispersion is None else self.dispersion.reshape(-1, *[1] * (ndim - 1))

    @eqx.filter_jit
    def intensity(self, neighbours: Neighbours, design: Design, y: Array) -> jax.Array:
        """λ, `(cells, steps)`."""
        matrix = kernel_matrix(self.kernel, neighbours)
        return scan_intensity(*self._terms(design, y.shape[1], matrix), y)

    @eqx.filter_jit
    def log_likelihood(
        self, neighbours: Neighbours, design: Design, y: Array, scored: Array
    ) -> jax.Array:
        """The complete log-likelihood of the steps where `scored` is true."""
        rates = jnp.where(scored[None, :], self.intensity(neighbours, design, y), 1)
        return jnp.where(scored[None, :], logpmf(y, rates, self._kappa(2)), 0).sum()

    @eqx.filter_jit
    def branching_bound(self, neighbours: Neighbours) -> jax.Array:
        """`α · Σ g · max_j Σ_k W[j, k]`."""
        widest = weigh_padded(self.kernel, neighbours.seconds).sum(1).max()
        return self.alpha * self.lags.weights.sum() * widest

    @eqx.filter_jit
    def expect(self, neighbours: Neighbours, design: Design, past: Array, steps: int) -> jax.Array:
        """The exact mean of the next counts, `(cells, steps)`: λ is linear in the counts."""
        terms = self._terms(design, steps, kernel_matrix(self.kernel, neighbours))
        return scan_forward(*terms, past, lambda _, rate: rate)[0].T

    @eqx.filter_jit
    def simulate(
        self, neighbours: Neighbours, design: Design, past: Array, steps: int, key: jax.Array
    ) -> jax.Array:
        """One path of counts, `(cells, steps)`, holding -1 from the step at which it exploded."""
        terms = self._terms(design, steps, kernel_matrix(self.kernel, neighbours))
        rates, counts = self._sample(terms, past, key, ())
        exploded = jnp.cumsum(~(rates < RUNAWAY).all(1)) > 0
        return jnp.where(exploded[:, None], -1, counts).T

    @eqx.filter_jit
    def sample_paths(
        self, tiles: Tiles, design: Design, past: Array, steps: int, n_paths: int, key: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Rates and counts of many paths, each `(steps, cells, paths)`."""
        terms = self._terms(design, steps, TiledMatrix(self.kernel, tiles, len(self.mu)))
        return self._sample(terms, past, key, (n_paths,))

    def _sample(
        self, terms: tuple[Any, ...], past: Array, key: jax.Array, paths: tuple[int, ...]
    ) -> tuple[jax.Array, jax.Array]:
        def draw(t: jax.Array, rate: jax.Array) -> jax.Array:
            return sample_counts(jax.random.fold_in(key, t), rate, self._kappa(rate.ndim))

        background, alpha, matrix, g = terms
        return scan_forward(background, alpha, matrix, g, past, draw, paths)


def explosion(what: str, step: int, bound: float) -> ExplosiveError:
    """The error for a process that ran away."""
    return ExplosiveError(
        f"the {what} is explosive: a rate passed {RUNAWAY:.0e} events at step {step}, with a "
        f"branching bound of {bound:.3g}; lower alpha until the bound is below 1, or fit with "
        "stability_mode='reject' (--stability-mode reject)"
    )
