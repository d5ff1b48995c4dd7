"""A model's parameters without its substrate: what compiled code receives."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from motac_jax.hawkes.averages import excitation_gain
from motac_jax.hawkes.backgrounds import BackgroundScan, Learning, Neighbourhoods, Onward, Steady
from motac_jax.hawkes.baseline import Design
from motac_jax.hawkes.drift import Drift
from motac_jax.hawkes.intensity import (
    TiledMatrix,
    kernel_matrix,
    scan_forward,
    scan_intensity,
    weigh_padded,
)
from motac_jax.hawkes.kernels import Kernel
from motac_jax.hawkes.lags import Lags
from motac_jax.hawkes.layout import Neighbours, Tiles
from motac_jax.hawkes.origin import Origin
from motac_jax.hawkes.recorded import Recorded
from motac_jax.probability.distributions import logpmf
from motac_jax.probability.sampling import LARGEST_MEAN, sample_counts, uniforms
from motac_jax.support.arrays import Array, as_float, compiled, with_fields

_RUNAWAY = 1e7  # events per cell and step
_GROWTH = 1e3
_FEW_CELLS = 2000  # up to here, starting the random generator costs more than running it
_GENERATIONS = 50  # of offspring that are added up to give a simulation's long-run rates

Drifting = Callable[[Drift, Neighbourhoods, Array, Any], tuple[BackgroundScan, Array]]
"""From a drift, its neighbourhoods, the factor and W, to the background and excitation's gain."""


class Past(eqx.Module):
    """What a forecast goes on from.

    Attributes:
        counts: Of the last steps, one for each lag.
        origin: What drift has learnt, if the model has it.
        gain: With drift, the `excitation_gain` of each step to come.
    """

    counts: Array
    origin: Origin | None = None
    gain: Array | None = None


class Process(eqx.Module):
    """The numbers of a `RoadHawkes`. Neighbours and covariates enter its methods as arguments,
    so that they never become constants of a compiled program."""

    mu: Array
    alpha: Array
    kernel: Kernel
    lags: Lags
    coefficients: dict[str, Array]
    dispersion: Array | None
    drift: Drift | None

    def _matrix(self, layout: Neighbours | Tiles, kernel: Kernel) -> Any:
        if isinstance(layout, Tiles):
            return TiledMatrix(kernel, layout, len(self.mu))
        return kernel_matrix(kernel, layout)

    def _terms(
        self, layout: Neighbours | Tiles, design: Design, steps: int, drifting: Drifting
    ) -> tuple[BackgroundScan, Array, Any, jax.Array]:
        """The background, α by step, the kernel matrix and g."""
        matrix, g = self._matrix(layout, self.kernel), as_float(self.lags.weights)
        factor = as_float(design.factor(self.coefficients, steps))
        if self.drift is None:
            return Steady((self.mu[:, None] * factor).T), jnp.full(steps, self.alpha), matrix, g
        around = Neighbourhoods(self.drift, partial(self._matrix, layout), jnp.ones(len(self.mu)))
        background, gain = drifting(self.drift, around, factor, matrix)
        return background, self.alpha * gain, matrix, g

    def _gain(self, design: Design, steps: int) -> jax.Array:
        step_factor = as_float(design.by_step().factor(self.coefficients, steps))[0]
        return excitation_gain(step_factor, as_float(self.lags.weights))

    def _after(self, past: Past) -> Drifting:
        def drifting(drift: Drift, around: Neighbourhoods, factor: Array, matrix: Any) -> Any:
            assert past.origin is not None
            excited = self.alpha * (matrix @ past.origin.lagged)
            return Onward(drift, around, past.origin, excited, factor), past.gain

        return drifting

    def _from_rest(self, design: Design) -> Drifting:
        """Every level starts at 1, and the background is scaled so that it is then μ."""

        def drifting(drift: Drift, around: Neighbourhoods, factor: Array, matrix: Any) -> Any:
            g = as_float(self.lags.weights)
            usual = factor.sum(1) / jnp.maximum((factor > 0).sum(1), 1)
            base, branching = self.mu * usual, self.alpha * g.sum()
            rates = lax.fori_loop(
                0, _GENERATIONS, lambda _, r: base + branching * (matrix @ r), base
            )
            origin = Origin.at_rest(drift, jnp.minimum(rates, LARGEST_MEAN), usual, g)
            excited = self.alpha * (matrix @ origin.lagged)
            rest = Onward(drift, around, origin, excited, usual[:, None])
            unscaled = rest.rate(rest.start(()), jax.tree.map(lambda x: x[0], rest.by_step))
            scale = base / jnp.where(unscaled > 0, unscaled, 1)
            background = with_fields(Onward(drift, around, origin, excited, factor), scale=scale)
            return background, self._gain(design, factor.shape[1])

        return drifting

    def _kappa(self, ndim: int) -> Array | None:
        return None if self.dispersion is None else self.dispersion.reshape(-1, *[1] * (ndim - 1))

    def _ceiling(self, design: Design, counts: Array) -> jax.Array:
        """The rate that shows a runaway: a large one, and far above all that it started from."""
        background = self.mu * as_float(design.factor(self.coefficients)).max(1)
        usual = jnp.maximum(background.max(), counts.max())
        return lax.stop_gradient(jnp.maximum(_RUNAWAY, _GROWTH * usual))

    @compiled
    def intensity(self, neighbours: Neighbours, design: Design, y: Recorded) -> jax.Array:
        """λ, `(cells, steps)`."""

        def drifting(drift: Drift, around: Neighbourhoods, factor: Array, _: Any) -> Any:
            recorded = as_float(design.recorded(y.running))
            return Learning(drift, around, factor, recorded), self._gain(design, y.n_steps)

        terms = self._terms(neighbours, design, y.n_steps, drifting)
        return scan_intensity(*terms, y.values, y.gaps)

    @compiled
    def log_likelihood(
        self, neighbours: Neighbours, design: Design, y: Recorded, scored: Array
    ) -> jax.Array:
        """The complete log-likelihood of the counts where `scored` is true."""
        rates = jnp.where(scored, self.intensity(neighbours, design, y), 1)
        return jnp.where(scored, logpmf(y.values, rates, self._kappa(2)), 0).sum()

    @compiled
    def branching_bound(self, neighbours: Neighbours) -> jax.Array:
        """`α · Σ g · max_j Σ_k W[j, k]`."""
        widest = weigh_padded(self.kernel, neighbours.seconds).sum(1).max()
        return self.alpha * self.lags.weights.sum() * widest

    @compiled
    def expect(
        self, layout: Neighbours | Tiles, design: Design, past: Past, steps: int
    ) -> jax.Array:
        """The exact mean of the next counts, `(cells, steps)`: λ is linear in the counts."""
        terms = self._terms(layout, design, steps, self._after(past))
        ceiling = self._ceiling(design, past.counts)
        return scan_forward(*terms, past.counts, lambda _, rate: rate, ceiling)[0].T

    @compiled
    def simulate(
        self, layout: Neighbours | Tiles, design: Design, steps: int, key: jax.Array
    ) -> jax.Array:
        """One path of counts, `(cells, steps)`, holding -1 from the step at which it exploded."""
        n_cells, (small_key, large_key) = len(self.mu), jax.random.split(key)
        keys = jax.random.split(large_key, steps)
        ready = uniforms(small_key, (steps, n_cells)) if n_cells <= _FEW_CELLS else None
        rates, counts = scan_forward(
            *self._terms(layout, design, steps, self._from_rest(design)),
            jnp.zeros((n_cells, 0), jnp.int32),
            lambda t, rate: sample_counts(
                keys[t], rate, self._kappa(1), None if ready is None else ready[t]
            ),
            jnp.minimum(self._ceiling(design, jnp.zeros(1)), LARGEST_MEAN),
        )
        exploded = jnp.cumsum(jnp.isnan(rates).any(1)) > 0
        return jnp.where(exploded[:, None], -1, counts).T

    @compiled
    def sample_paths(
        self, tiles: Tiles, design: Design, past: Past, steps: int, n_paths: int, key: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Rates and counts of many paths, each `(steps, cells, paths)`.

        The rates have one path more, which is fed its own mean, as in `expect`.
        """

        def draw(t: jax.Array, rates: jax.Array) -> jax.Array:
            drawn = sample_counts(jax.random.fold_in(key, t), rates[:, :-1], self._kappa(2))
            return jnp.hstack([drawn.astype(rates.dtype), rates[:, -1:]])

        terms = self._terms(tiles, design, steps, self._after(past))
        ceiling = jnp.minimum(self._ceiling(design, past.counts), LARGEST_MEAN)
        rates, counts = scan_forward(*terms, past.counts, draw, ceiling, (n_paths + 1,))
        return rates, counts[..., :-1].astype(jnp.int32)
