"""One fit from start to end: plan, start, search, and check the answer against the exact model."""

import functools
from typing import NamedTuple

import numpy as np

from motac_jax.hawkes.model import RoadHawkes, intensity_of
from motac_jax.hawkes.parts.families import distribution_of
from motac_jax.inference.problem import Problem
from motac_jax.inference.search import starts
from motac_jax.inference.search.information import Information
from motac_jax.inference.solver.lbfgsb import Memory, Solution, projected
from motac_jax.inference.solver.objective import (
    evaluate_on_device,
    solve_on_device,
    train_on_device,
)
from motac_jax.inference.solver.programs import Call, Steps
from motac_jax.inference.solver.schedule import is_settled
from motac_jax.likelihood.fast_path import FastPath
from motac_jax.likelihood.planning import EXACT, PathPlan, choose_plan
from motac_jax.support.arrays import to_host
from motac_jax.support.errors import InputError

_MOST_ESCAPES = 4
_OUT_OF_SCALE = np.log(5)
_MOST_REFILLS = 40
_FILLED = 1e-5  # `Σ change² / count` over each 1,000 gaps, about the nats left to gain


class SearchResult(NamedTuple):
    """Where a search ended, as the exact model has it.

    Attributes:
        problem: The fit as it was last set up, with its final scales and filled gaps.
        plan: The path that was last searched on.
        solution: The solver's last point, with the exact model's value and gradient.
        is_best: Whether nothing better is known, and any gaps agree with the model.
    """

    problem: Problem
    plan: PathPlan
    solution: Solution
    is_best: bool

    @property
    def converged(self) -> bool:
        """Whether the gradient is near zero and no better point is known."""
        return self.is_best and _settled(self.problem, self.solution)

    @property
    def model(self) -> RoadHawkes:
        """The model at the solution."""
        return self.problem.model_at(self.solution.x, self.solution.aux)


def search(problem: Problem, start: starts.Start | None = None) -> Steps[SearchResult]:
    """Fit, from `start` alone if one is given."""
    plan = choose_plan(problem.workload, starts.candidate_kernels(problem, 12))
    end = yield from _optimum(problem, plan, start)
    if problem.probes and problem.options.max_iterations:
        end = yield from _rescaled(end)
    if problem.data.gaps is not None:
        end = yield from _with_gaps_filled(end)
    return end


def _optimum(problem: Problem, plan: PathPlan, start: starts.Start | None) -> Steps[SearchResult]:
    found, is_best = yield from _descend(problem, plan, start)
    solution = yield from _exactly(problem, plan, found)
    # If the approximate path converged where the exact model has not, refine it or drop it.
    while not plan.is_exact and _settled(problem, found) and not _settled(problem, solution):
        kernel = problem.coordinates.decode(solution.x).kernel
        size = 0 if plan.nodes is None else len(plan.nodes.seconds)
        plan = choose_plan(problem.workload, [kernel], more_nodes_than=size) if size else EXACT
        start = starts.Start(solution.x, solution.aux.inner)
        found, is_best = yield from _descend(problem, plan, start)
        found = _after(solution, found)
        solution = yield from _exactly(problem, plan, found)
    return SearchResult(problem, plan, solution, is_best)


def _descend(
    problem: Problem, plan: PathPlan, start: starts.Start | None
) -> Steps[tuple[Solution, bool]]:
    """Search on one plan, restarting from plateaus: the solution, and whether it is the best."""
    path = problem.build(plan)
    objective, options = problem.objective, problem.options
    at, information = functools.partial(problem.evaluation, path), Information(problem)
    polish = functools.partial(_polish, problem, path, information)
    optimizer, steps = problem.schedule.first_stage
    other = None
    if start is None:
        start = (yield from starts.best_start(problem, at, information))._replace(is_first=True)
        other = starts.second_start(problem, start) if optimizer is None else None
    if start.is_first and optimizer is not None:
        x = start.x if start.retreat is None else start.retreat
        rest = x, start.inner, optimizer, np.array(steps)
        x, best = yield Call(train_on_device, objective, path, rest)
        start = starts.Start(x, best.inner)
    solution = yield from polish(start)
    if start.retreat is not None and not np.isfinite(solution.value):
        solution = _after(solution, (yield from polish(start._replace(x=start.retreat))))
    if other is not None and options.max_iterations:
        second = yield from polish(other)
        is_better = second.value < solution.value - starts.WORTH_MOVING
        solution = _after(solution, second) if is_better else _after(second, solution)
    if not np.isfinite(solution.value):
        raise InputError(
            "the counts are impossible under this model: some event falls where the rate is zero, "
            "or the kernel is negative; check the exposure, and the parameters held fixed"
        )
    if not options.max_iterations:
        return solution, True
    for _ in range(_MOST_ESCAPES):
        if (start := (yield from starts.escape(problem, solution, at))) is None:
            return solution, True
        solution = _after(solution, (yield from polish(start)))
    return solution, False


def _rescaled(end: SearchResult) -> Steps[SearchResult]:
    """Go on in scales that suit where the search ended, if those that it began with do not."""
    for _ in range(_MOST_ESCAPES):
        problem, plan, solution, _ = end
        found = problem.coordinates.values(solution.x)
        there = problem.again(about=found)
        ratios = there.coordinates.unit / problem.coordinates.unit
        if np.abs(np.log(ratios)).max() < _OUT_OF_SCALE:
            break
        start = starts.Start(there.coordinates.encode(found), solution.aux.inner)
        end = yield from _optimum(there, plan, start)
        end = end._replace(solution=_after(solution, end.solution))
    return end


def _with_gaps_filled(end: SearchResult) -> Steps[SearchResult]:
    """Fill in what was not recorded from the fitted model and fit again, until they agree.

    The first filling is from each cell's mean. Each fit takes its filling as data, so every path
    serves.
    """
    first, last_change, length = end.problem, None, 1.0
    data = first.data
    gaps = np.broadcast_to(data.gaps, data.filled.shape)  # type: ignore[arg-type]
    # A model that is explosive on the way would fill a long gap with counts without bound.
    most = 10.0 * max(data.history.max(), 1)
    for _ in range(_MOST_REFILLS):
        problem, plan, solution, _ = end
        rates = np.asarray(intensity_of(model := end.model, data.recorded))
        family = to_host(distribution_of(model.family, 2))
        history = problem.data.filled.copy()
        old = history[gaps]
        new = data.recorded.histories(family.mean(np.fmin(rates, most)))[gaps]
        change = new - old
        if np.sum(2 * change**2 / (old + new + 1e-12)) <= _FILLED * max(len(old) / 1000, 1):
            return end._replace(is_best=end.is_best and rates[gaps[0]].max() < most)
        if last_change is not None:
            # Aitken's step length: where much is missing, whole steps would swing to and fro.
            turn = change - last_change
            length = float(np.clip(-length * (last_change @ turn) / (turn @ turn), 0.05, 2))
        history[gaps], last_change = np.maximum(old + length * change, old / 4), change
        problem.free_path()
        problem = first.again(expected=history)
        end = yield from _optimum(problem, plan, starts.Start(solution.x, solution.aux.inner))
        end = end._replace(solution=_after(solution, end.solution))
    return end._replace(is_best=False)


def _after(earlier: Solution, later: Solution) -> Solution:
    return later._replace(evaluations=earlier.evaluations + later.evaluations)


def _polish(
    problem: Problem, path: FastPath, information: Information, start: starts.Start
) -> Steps[Solution]:
    """Run L-BFGS-B. With drift, run it again if the curvature at its end asks for more accuracy."""
    schedule, coordinates = problem.schedule, problem.coordinates

    def call(start: starts.Start, curvature: np.ndarray) -> Call:
        settings = schedule.search(np.sqrt(np.diag(curvature)), is_warm=bool(start.memory))
        settings = settings._replace(memory=start.memory or Memory.of(curvature))
        return Call(solve_on_device, problem.objective, path, (start.x, start.inner, settings))

    found = yield call(start, information.at(start.x, start.inner))
    if schedule.drifts and problem.options.max_iterations and _settled(problem, found):
        curvature = information.at(found.x, found.aux.inner)
        slopes = projected(found.gradient, found.x, coordinates.lower, coordinates.upper)
        if (np.abs(slopes) > 2 * schedule.aim(np.sqrt(np.diag(curvature)))).any():
            found = _after(found, (yield call(starts.Start(found.x, found.aux.inner), curvature)))
    return found


def _exactly(problem: Problem, plan: PathPlan, found: Solution) -> Steps[Solution]:
    """The exact model's value and gradient where `plan` stopped."""
    if plan.is_exact:
        return found
    where = found.x, found.aux.inner
    exact = yield Call(evaluate_on_device, problem.objective, problem.build(EXACT), where)
    (value, evaluation), gradient = exact
    bounds = problem.coordinates.lower, problem.coordinates.upper
    error = np.abs(projected(gradient, found.x, *bounds)).max(initial=0)
    return found._replace(value=value, gradient=gradient, error=error, aux=evaluation)


def _settled(problem: Problem, solution: Solution) -> bool:
    return is_settled(solution.error, solution.aux.inner.newton_gain.max(), problem.data.n_events)
