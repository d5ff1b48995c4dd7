"""A model's parameters without its substrate: what compiled code receives."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from motac_jax.hawkes.backgrounds import BackgroundScan, Learning, Neighbourhoods, Onward, Steady
from motac_jax.hawkes.cross import common, exciting
from motac_jax.hawkes.drift.sums import excitation_gain
from motac_jax.hawkes.drift.terms import Drift
from motac_jax.hawkes.layout import Neighbours, Tiles
from motac_jax.hawkes.matrices import Forward, TiledMatrix, kernel_matrix, row_sums, scan_intensity
from motac_jax.hawkes.origin import Origin
from motac_jax.hawkes.parts.baseline import Design
from motac_jax.hawkes.parts.kernels import Kernel
from motac_jax.hawkes.parts.lags import Lags
from motac_jax.hawkes.recorded import Recorded
from motac_jax.probability.distributions import logpmf
from motac_jax.support.arrays import Array, as_float, compiled, with_fields
from motac_jax.support.products import largest

_RUNAWAY = 1e7  # events per cell and step
_GROWTH = 1e3

Drifting = Callable[[Drift, Neighbourhoods, Array, Any], tuple[BackgroundScan, Array]]
"""From a drift, its neighbourhoods, the factor and W, to the background and excitation's gain."""


class Past(NamedTuple):
    """What a forecast goes on from.

    Attributes:
        counts: Those that excite, of the last steps, one for each lag.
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

    def matrix(self, layout: Neighbours | Tiles, kernel: Kernel) -> Any:
        """The weights of `kernel` between the cells."""
        if isinstance(layout, Tiles):
            return TiledMatrix(kernel, layout, len(self.mu))
        return kernel_matrix(kernel, layout)

    def _terms(
        self, layout: Neighbours | Tiles, design: Design, steps: int, drifting: Drifting
    ) -> tuple[BackgroundScan, Array, Array, Any, jax.Array]:
        """The background, α, its gain by step, the kernel matrix and g."""
        matrix, g = self.matrix(layout, self.kernel), as_float(self.lags.weights)
        factor = as_float(design.factor(self.coefficients, steps))
        if self.drift is None:
            return Steady((self.mu[:, None] * factor).T), self.alpha, jnp.ones(steps), matrix, g
        around = Neighbourhoods(self.drift, partial(self.matrix, layout), jnp.ones(len(self.mu)))
        background, gain = drifting(self.drift, around, factor, matrix)
        return background, self.alpha, gain, matrix, g

    def _gain(self, design: Design, steps: int) -> jax.Array:
        step_factor = as_float(design.by_step().factor(self.coefficients, steps))[0]
        return excitation_gain(step_factor, as_float(self.lags.weights))

    def after(self, layout: Neighbours | Tiles, design: Design, past: Past, steps: int) -> Forward:
        """Ready to run on from a history."""

        def drifting(drift: Drift, around: Neighbourhoods, factor: Array, matrix: Any) -> Any:
            assert past.origin is not None
            excited = common(self.alpha) * (matrix @ past.origin.lagged)
            return Onward(drift, around, past.origin, excited, factor), past.gain

        terms = self._terms(layout, design, steps, drifting)
        return Forward(*terms, past.counts, self._ceiling(design, past.counts))

    def usual_factor(self, design: Design, steps: int) -> jax.Array:
        """The mean factor of the steps that have one above 0."""
        factor = as_float(design.factor(self.coefficients, steps))
        return factor.sum(1) / jnp.maximum((factor > 0).sum(1), 1)

    def from_rest(
        self, layout: Neighbours | Tiles, design: Design, steps: int, long_run: Callable[[], Any]
    ) -> Forward:
        """Ready to run on from no history. `long_run` gives its rates, and the other types'.

        With drift every level starts at 1, and the background is scaled so that it is then μ.
        """

        def drifting(drift: Drift, around: Neighbourhoods, factor: Array, matrix: Any) -> Any:
            usual, (rates, others) = self.usual_factor(design, steps), long_run()
            felt = as_float(self.lags.weights).sum() * exciting(self.alpha, rates, others)
            origin = Origin.at_rest(drift, rates, others, felt, usual)
            excited = common(self.alpha) * (matrix @ origin.lagged)
            rest = Onward(drift, around, origin, excited, usual[:, None])
            unscaled = rest.rate(rest.start(()), jax.tree.map(lambda x: x[0], rest.by_step))
            scale = self.mu * usual / jnp.where(unscaled > 0, unscaled, 1)
            background = with_fields(Onward(drift, around, origin, excited, factor), scale=scale)
            return background, self._gain(design, steps)

        terms, past = self._terms(layout, design, steps, drifting), jnp.zeros((len(self.mu), 0))
        return Forward(*terms, past, self._ceiling(design, jnp.zeros(1)))

    def kappa(self, ndim: int) -> Array | None:
        """κ, to go with arrays that have cells first."""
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
            learning = Learning(drift, around, factor, recorded, y.others)
            return learning, self._gain(design, y.n_steps)

        return scan_intensity(*self._terms(neighbours, design, y.n_steps, drifting), y)

    @compiled
    def log_likelihood(
        self, neighbours: Neighbours, design: Design, y: Recorded, scored: Array
    ) -> jax.Array:
        """The complete log-likelihood of the counts where `scored` is true."""
        rates = jnp.where(scored, self.intensity(neighbours, design, y), 1)
        return jnp.where(scored, logpmf(y.values, rates, self.kappa(2)), 0).sum()

    @compiled
    def branching_bound(self, neighbours: Neighbours) -> jax.Array:
        """`α · Σ g · max_j Σ_k W[j, k]`, in the shape of α."""
        widest = largest(row_sums(self.kernel, neighbours))
        return self.alpha * self.lags.weights.sum() * widest


Start = tuple[Process, Design, Past]
"""What one type's forecast needs: its numbers, the design of the steps to come, and its past."""
