"""The penalised likelihood as a function of the shared parameters, and its compiled programs."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

from motac_jax.hawkes.baseline import Design
from motac_jax.inference.cells import Cells, CountTable, Prior, Smoothing, best_cells
from motac_jax.inference.parameters import Coordinates
from motac_jax.inference.solver import Memory, Solution, descend, minimize
from motac_jax.likelihood.devices import Team
from motac_jax.likelihood.fast_path import Path, Terms
from motac_jax.probability.shrinkage import CALENDAR_PRIOR_SD
from motac_jax.support.arrays import Array, as_float, compiled, with_fields

T = TypeVar("T")

_BARRIER_AT = 0.98
_BARRIER_WIDTH = 0.005


class Point(eqx.Module):
    """What an evaluation finds besides its value. `log_likelihood` lacks `-Σ log y!`."""

    cells: Cells
    alpha: Array
    bound: Array
    log_likelihood: Array


class Objective(eqx.Module):
    """Everything about a fit but the counts. Options are arrays, so changing one compiles nothing.

    Attributes:
        coordinates: What is fitted.
        design: The covariates that vary by step alone.
        scored: `(steps,)`, 1 for a step in the likelihood and 0 otherwise.
        table: How often each count occurs, when there is one global κ.
        surroundings: The covariates of the prior on μ, by slot, if μ is shrunk.
        ridge: The weight of `Σ μ²`.
        smoothing: The Laplacian penalty.
        log_sd: The spread of κ over cells.
        barrier: The weight of the penalty on a branching bound near 1.
        by_bound: Whether the coordinate for α is the branching bound, not the mean branching ratio.
        shrunk_effects: The calendar coefficients that have a weak prior.
        fit_mu: Whether μ is solved for.
        team: The devices.
    """

    coordinates: Coordinates
    design: Design
    scored: Array
    table: CountTable | None
    surroundings: Array | None
    ridge: Array
    smoothing: Smoothing | None
    log_sd: Array
    barrier: Array
    by_bound: Array
    shrunk_effects: tuple[str, ...] = eqx.field(static=True)
    fit_mu: bool = eqx.field(static=True)
    team: Team = eqx.field(static=True)

    def __call__(
        self, path: Path, x: Array, cells: Cells, *, solve_cells: bool = True
    ) -> tuple[jax.Array, Point]:
        """Minus the penalised log-likelihood at `x`, with the best cells or at the given ones."""
        team = self.team
        shared = self.coordinates.decode(team.agreed(jnp.asarray(x)))
        (sums, least), g = path.row_sums(shared.kernel), as_float(shared.lags.weights)
        offspring = team.gather(sums) * g.sum()
        n_cells = team.total(path.live.sum())
        alpha = as_float(shared.alpha)
        if self.coordinates.fits("alpha"):
            typical = jnp.where(self.by_bound, offspring.max(), offspring.sum() / n_cells)
            alpha /= jnp.where(typical > 0, typical, 1)
        bound = alpha * offspring.max()

        step_factor = self.design.factor(shared.baseline) * self.scored[None, :]
        cell_factor = path.design.factor(shared.baseline)
        by_step = cell_factor.shape[1] > 1
        exposure = cell_factor @ (step_factor[0] if by_step else step_factor.sum(1))
        terms = Terms(alpha, shared.kernel, g, step_factor, cell_factor, exposure, self.scored)

        kappa = None if shared.dispersion is None else 1 / as_float(shared.dispersion)
        shape, mean = None, jnp.ones_like(exposure)
        if self.surroundings is not None:
            shape = 1 / shared.prior["spread"]
            mean = jnp.exp(team.share(self.surroundings) @ shared.prior["slopes"])
            mean *= shared.prior["events"] * n_cells / team.total(mean @ exposure)
        prior = Prior(shape, mean, self.ridge, kappa, self.log_sd)

        solve = {
            "fit_mu": solve_cells and self.fit_mu,
            "fit_kappa": solve_cells and cells.log_kappa is not None and self._fits_kappa,
        }
        own = team.share(cells)
        if self.smoothing is not None and solve["fit_mu"]:
            panel = path.panel(_without_gradient(terms))
            own, solve = best_cells(panel, own, prior, self.smoothing, team, **solve), {}
        log_likelihood, solved = path.log_likelihood(terms, own, prior, solve)
        # Cells that were not solved here keep the gradient that they came with.
        own = solved if any(solve.values()) else with_fields(own, volume=solved.volume)
        log_likelihood, penalty = team.total((log_likelihood, prior.penalty(own, path.live).sum()))
        cells = team.gather(own)
        if self.table is not None:
            log_likelihood += self.table.log_rising(kappa)
        if self.smoothing is not None:
            penalty += self.smoothing.penalty(cells.mu)
        if hasattr(shared.kernel, "_penalty") and self.coordinates.fits("kernel"):
            penalty += shared.kernel._penalty()
        for name in self.shrunk_effects:
            penalty += (shared.baseline[name] / CALENDAR_PRIOR_SD) ** 2 / 2
        excess = _BARRIER_WIDTH * jax.nn.softplus((bound - _BARRIER_AT) / _BARRIER_WIDTH)
        # A user's kernel may go negative for some values of its parameters; those are no model.
        invalid = team.total((least < 0).astype(int)) > 0
        value = jnp.where(invalid, jnp.inf, penalty + self.barrier * excess**2 - log_likelihood)
        return value, Point(cells, alpha, bound, log_likelihood - cells.volume.sum())

    @property
    def _fits_kappa(self) -> bool:
        return self.coordinates.fits("dispersion")


class Search(eqx.Module):
    """The settings of one run of the solver; see `minimize`."""

    tol: Array
    max_iterations: Array
    scale: Array
    noise: Array
    memory: Memory


def _without_gradient(terms: Terms) -> Terms:
    """`lax.stop_gradient` for a tree that may hold a user's functions."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, terms)


def _blank(cells: Cells) -> Point:
    return Point(jax.tree.map(jnp.asarray, cells), *jnp.zeros(3))


def solve_on_device(
    objective: Objective, path: Path, x: Array, cells: Cells, search: Search
) -> Solution:
    """Run L-BFGS-B from `x`, as one member of the team. The solution's `aux` is a `Point`."""
    return minimize(
        lambda x, point: objective(path, x, point.cells),
        x,
        objective.coordinates.lower,
        objective.coordinates.upper,
        tol=search.tol,
        max_iterations=search.max_iterations,
        scale=search.scale,
        noise=search.noise,
        memory=search.memory,
        aux=_blank(cells),
    )


def train_on_device(
    objective: Objective,
    path: Path,
    x: Array,
    cells: Cells,
    optimizer: optax.GradientTransformation,
    steps: Array,
) -> tuple[jax.Array, Point]:
    """The best point of `steps` optax steps from `x`, as one member of the team."""
    return descend(
        lambda x, point: objective(path, x, point.cells),
        x,
        objective.coordinates.lower,
        objective.coordinates.upper,
        optimizer=optimizer,
        steps=steps,
        aux=_blank(cells),
    )


def _value_and_grad(objective: Objective, path: Path, x: Array, cells: Cells) -> Any:
    return jax.value_and_grad(lambda x: objective(path, x, cells), has_aux=True)(x)


def _on_team(on_device: Callable[..., T]) -> Callable[..., T]:
    """`on_device(objective, path, ...)` as one program over the objective's whole team."""

    @compiled
    def program(objective: Objective, path: Path, *rest: Any) -> T:
        def work(own: Path, whole: tuple[Any, ...]) -> T:
            return on_device(whole[0], own, *whole[1:])

        return objective.team.run(work, path, (objective, *rest))

    return program


solve = _on_team(solve_on_device)
train = _on_team(train_on_device)
evaluate = _on_team(_value_and_grad)
"""`((value, point), gradient)` at `x`, for a path whose solver is not worth compiling."""
