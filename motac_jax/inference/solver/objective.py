"""The penalised likelihood as a function of the shared parameters, and its compiled programs."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.hawkes.cross import alpha_of, common, exciting
from motac_jax.hawkes.parts.baseline import Design
from motac_jax.inference.parameters.coordinates import Coordinates
from motac_jax.inference.parameters.shared import Shared, parts_of
from motac_jax.inference.profile.background import Inner, Profile
from motac_jax.inference.profile.priors import StabilityBarrier
from motac_jax.inference.solver.lbfgsb import Search, Solution, descend, minimize
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.drift.drifted import Drifted
from motac_jax.likelihood.fast_path import FastPath, Terms
from motac_jax.probability.shrinkage import CALENDAR_PRIOR_SD
from motac_jax.support.arrays import Array, as_float
from motac_jax.support.products import largest

if TYPE_CHECKING:
    import optax

AnyPath = FastPath | Drifted


class Evaluation(eqx.Module):
    """What an evaluation finds besides its value. `log_likelihood` lacks `-Σ log y!`."""

    inner: Inner
    alpha: Array
    bound: Array
    log_likelihood: Array


class Objective(eqx.Module):
    """Everything about a fit but the counts. Options are arrays, so changing one compiles nothing.

    Attributes:
        coordinates: What is fitted.
        design: The covariates that vary by step alone.
        scored: `(steps,)`, 1 for a step in the likelihood and 0 otherwise.
        profile: Maximises over the background's own parameters.
        barrier: The penalty on a branching bound near 1.
        by_bound: Whether the coordinate for α is the branching bound, not the mean branching ratio.
        shrunk_effects: The calendar coefficients that have a weak prior.
        mesh: The devices.
    """

    coordinates: Coordinates
    design: Design
    scored: Array
    profile: Profile
    barrier: StabilityBarrier
    by_bound: Array
    shrunk_effects: tuple[str, ...] = eqx.field(static=True)
    mesh: DeviceMesh = eqx.field(static=True)

    def __call__(self, path: AnyPath, x: Array, inner: Inner) -> tuple[jax.Array, Evaluation]:
        """Minus the penalised log-likelihood at `x`, at the best background, from `inner` on."""
        mesh = self.mesh
        shared = self.coordinates.decode(mesh.agreed(jnp.asarray(x)))
        sums, least = path.row_sums(shared.kernel)
        terms, bound = self.terms(path, shared, sums)
        log_likelihood, penalty, inner = self.profile(path, terms, shared, inner, mesh)
        for slot, part in parts_of(shared).items():
            if self.coordinates.fits(slot):
                penalty += part.penalty()
        for name in self.shrunk_effects:
            penalty += (shared.baseline.coefficients[name] / CALENDAR_PRIOR_SD) ** 2 / 2
        # A user's part may go negative for some values of its parameters; those are no model.
        invalid = mesh.total(((least < 0) | (terms.lags.min() < 0)).astype(int)) > 0
        value = jnp.where(invalid, jnp.inf, penalty + self.barrier(bound) - log_likelihood)
        return value, Evaluation(inner, terms.alpha, bound, log_likelihood)

    def terms(self, path: AnyPath, shared: Shared, sums: Array) -> tuple[Terms, jax.Array]:
        """The model as the path needs it, and its branching bound, given the kernel's row sums."""
        mesh, g = self.mesh, as_float(shared.lags.weights)
        offspring = mesh.gather(sums) * g.sum()
        n_cells, most = mesh.total(path.live.sum()), largest(offspring)
        alpha = as_float(alpha_of(shared))
        if self.coordinates.fits("alpha"):
            typical = jnp.where(self.by_bound, most, offspring.sum() / n_cells)
            alpha /= jnp.where(typical > 0, typical, 1)
        sizes = None if shared.cross is None else shared.cross.sizes
        bound = common(alpha) * exciting(alpha, 1.0, sizes) * most

        effects = shared.baseline.coefficients
        factors = self.design.factor(effects), path.design.factor(effects)
        return Terms.of(path, alpha, shared.kernel, g, factors, self.scored), bound


def blank(objective: Objective, inner: Inner) -> Evaluation:
    """A placeholder `Evaluation` with the right shapes, for a search to start from."""
    alpha = np.zeros(np.shape(alpha_of(objective.coordinates.start)))
    return Evaluation(inner, alpha, *np.zeros(2))


def solve_on_device(
    objective: Objective, path: FastPath, x: Array, inner: Inner, search: Search
) -> Solution:
    """Run L-BFGS-B from `x`, on one device. The solution's `aux` is an `Evaluation`."""
    return minimize(
        lambda x, last: objective(path, x, last.inner),
        x,
        objective.coordinates.lower,
        objective.coordinates.upper,
        search,
        blank(objective, inner),
    )


def train_on_device(
    objective: Objective,
    path: FastPath,
    x: Array,
    inner: Inner,
    optimizer: "optax.GradientTransformation",
    steps: Array,
) -> tuple[jax.Array, Evaluation]:
    """The best point of `steps` optax steps from `x`, on one device."""
    return descend(
        lambda x, last: objective(path, x, last.inner),
        x,
        objective.coordinates.lower,
        objective.coordinates.upper,
        optimizer=optimizer,
        steps=steps,
        aux=blank(objective, inner),
    )


def evaluate_on_device(objective: Objective, path: FastPath, x: Array, inner: Inner) -> Any:
    """`((value, evaluation), gradient)` at `x`, with no solver around it."""
    return jax.value_and_grad(lambda x: objective(path, x, inner), has_aux=True)(x)
