"""A plain model's fit to counts with gaps, in which μ and the shared parameters move together.

A gap's expected count depends on the μ of every cell around it, so the cells can no longer be
solved one by one inside the objective.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from motac_jax.hawkes.model import RoadHawkes
from motac_jax.inference.problem import Problem
from motac_jax.inference.profile.cells import FEWEST_EVENTS, Unknowns
from motac_jax.inference.profile.priors import CellParameters, gamma_shape
from motac_jax.inference.search.information import scale_at
from motac_jax.inference.solver.lbfgsb import Memory, Search, Solution, minimize
from motac_jax.inference.solver.objective import Evaluation, Objective, blank
from motac_jax.inference.solver.programs import Call, Steps
from motac_jax.likelihood.gaps import GapPath
from motac_jax.likelihood.planning import exact_plan
from motac_jax.support.arrays import Array, with_fields

_LARGE_MOVE = 4.0  # of a μ, in standard errors
_FOR_CURVATURE = 1e-4  # of the usual tolerance, since the nudges are small


def _solve_jointly(
    objective: Objective,
    path: GapPath,
    z: Array,
    inner: CellParameters,
    unit: Array,
    box: tuple[Array, Array],
    search: Search,
) -> Solution:
    def value(z: Array, last: Evaluation) -> Any:
        x, mu = z[: -len(unit)], z[-len(unit) :] * unit
        return objective(path.given(mu), x, with_fields(last.inner, mu=mu))

    inner = with_fields(inner, unsettled=jnp.zeros_like(unit))
    return minimize(value, z, *box, search, blank(objective, inner))


class JointSearch:
    """Searches on the exact path, from the model and coordinates `x` that a first fit found.

    Attributes:
        problem: On one device, and with only the known counts in its history.
        plan: Its path.
    """

    def __init__(self, first: Problem, model: RoadHawkes, x: np.ndarray) -> None:
        data, options = first.data, replace(first.options, devices=None)
        self.problem = problem = first.again(options=options, expected=data.recorded.values)
        self.plan = replace(exact_plan(problem.workload), precision="float64")
        self._path = GapPath.of(problem.partition, problem.build(self.plan))
        self._inner = problem.background.inner_of(model)
        profile: Any = problem.objective.profile
        profile = with_fields(profile, unknowns=problem.unknowns & Unknowns.KAPPA)
        self._objective = with_fields(problem.objective, profile=profile)

        exposure = data.sum_over_steps(data.design.factor(model.baseline.coefficients))
        information = exposure**2 / (data.totals + 1) + 2 * options.mu_ridge
        information += gamma_shape(problem.coordinates.values(x)) / (model.mu + 1e-100) ** 2
        by_slot = problem.partition.by_slot
        information = by_slot(information)
        if profile.smoothing is not None:
            information += 2 * np.asarray(profile.smoothing.degrees(len(information)))
        self._is_free = (information > 0) & (Unknowns.MU in problem.unknowns)
        self._unit = _LARGE_MOVE / np.sqrt(np.where(information > 0, information, 1))
        self._floor = by_slot(FEWEST_EVENTS / np.where(exposure > 0, exposure, 1))

    def optimum(self, x: np.ndarray) -> Steps[Solution]:
        """The best `x` and μ."""
        coordinates = self.problem.coordinates
        return self._solve(x, coordinates.lower, coordinates.upper, 1.0)

    def profile(self, x: np.ndarray) -> Steps[Solution]:
        """The best μ at `x`."""
        return self._solve(x, x, x, _FOR_CURVATURE)

    def _solve(self, x: np.ndarray, lower: Array, upper: Array, tol: float) -> Steps[Solution]:
        u, free, n = self._inner.mu / self._unit, self._is_free, len(x)
        box = (
            np.r_[lower, np.where(free, self._floor / self._unit, u)],
            np.r_[upper, np.where(free, np.inf, u)],
        )
        scale = np.r_[scale_at(self.problem, x), np.full(len(u), _LARGE_MOVE)]
        usual = self.problem.schedule.search(scale)
        search = usual._replace(tol=usual.tol * tol)
        rest = np.r_[x, u], self._inner, self._unit, box, search
        found = yield Call(_solve_jointly, self._objective, self._path, rest)
        return found._replace(x=found.x[:n], gradient=found.gradient[:n], memory=Memory.blank(n))
