"""`fit`: plan, start, search, and check the answer against the exact model."""

import functools
import warnings
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import optax

from motac_jax.data.counts import Counts, as_counts
from motac_jax.hawkes.model import RoadHawkes
from motac_jax.inference import starts
from motac_jax.inference.background import Inner
from motac_jax.inference.objective import evaluate, solve, train
from motac_jax.inference.options import Options
from motac_jax.inference.problem import Problem
from motac_jax.inference.record import FitRecord
from motac_jax.inference.result import FitResult, record_of, result_of
from motac_jax.inference.schedule import is_settled, tolerance
from motac_jax.inference.solver import Solution, projected
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.fast_path import FastPath
from motac_jax.likelihood.planning import EXACT, PathPlan, choose_plan, refuse_if_too_large
from motac_jax.support.arrays import in_float64, is_traced, to_host
from motac_jax.support.errors import ConvergenceWarning, InputError, StabilityWarning
from motac_jax.support.progress import advance


def fit(
    model: RoadHawkes,
    y: Any,
    *,
    burn_in: int = 0,
    mu_ridge: float = 0.0,
    mu_laplacian: float = 0.0,
    stability_mode: str = "warn",
    shrink_mu: bool = False,
    observed: Any = None,
    fixed: Collection[str] = (),
    free: Collection[str] = (),
    optimizer: optax.GradientTransformation | None = None,
    optimizer_steps: int | None = None,
    max_iterations: int = 500,
    path: str = "auto",
    precision: str = "float64",
    devices: Sequence[Any] | None = None,
) -> FitResult:
    """Fit `model` to counts. With no options this is plain maximum likelihood.

    The model's own values are one of several starts that are tried. The answer does not depend
    on whether JAX's float64 is on.

    Args:
        model: What to fit.
        y: Counts, `(cells, steps)`: an array, a SciPy sparse array, or `Counts`.
        burn_in: How many first steps serve as history only.
        mu_ridge: Adds `mu_ridge · Σ μ²` to minus the log-likelihood.
        mu_laplacian: Adds `mu_laplacian · Σ (μ[j] - μ[k])²` over adjacent pairs of cells.
        stability_mode: What to do about a branching bound of 1 or more: "off" nothing, "warn"
            warn, "penalty" add a smooth barrier from about 0.98, "reject" never return one.
        shrink_mu: Shrink μ towards a common value by an empirical Bayes gamma prior, so that no
            cell is forecast at zero.
        observed: `(steps,)`, false for steps that were not recorded.
        fixed: Parameters to hold at the model's values, such as "mu", "alpha", "beta",
            "dispersion", a covariate's name, or all of "kernel", "lags" or "baseline".
        free: Settings to fit too: "max_travel_time_s" and "speed_gate_smoothness_s".
        optimizer: An optax optimiser to run before L-BFGS-B; for neural kernels, Adam by default.
        optimizer_steps: How many steps it takes, by default 40.
        max_iterations: The most L-BFGS-B steps; 0 leaves the optax result unpolished.
        path: How to compute the likelihood: "basis" (Poisson, mostly zeros, a smooth kernel),
            "sparse" (mostly zeros), "tiles" (anything), or "auto" for the quickest.
        precision: "float32" runs the large products in float32. The result is checked in float64.
        devices: Devices to split the cells over, such as `jax.devices()`.

    Warns:
        ConvergenceWarning: If the exact model's gradient is not near zero at the result.
        StabilityWarning: If the branching bound is 1 or more, unless `stability_mode` is "off".
    """
    keywords = {name: value for name, value in locals().items() if name in Options.__annotations__}
    if not isinstance(model, RoadHawkes):
        raise InputError(
            f"fit takes a RoadHawkes, not {type(model).__name__}; try RoadHawkes(substrate)"
        )
    if is_traced(model, y):
        raise InputError(
            "fit cannot run under jit, grad or vmap; for many fits at once, use recover"
        )
    return fit_counts(model, as_counts(y, model.substrate, observed), Options(**keywords))


@in_float64
def fit_counts(
    model: RoadHawkes,
    counts: Counts,
    options: Options,
    *,
    warm: FitResult | None = None,
    room: int = 0,
) -> FitResult:
    """`fit`, from `model` alone if it came from the fit `warm`. `Problem` explains `room`."""
    mesh = DeviceMesh.of(options.devices)
    refuse_if_too_large(model, counts.n_steps, mesh, coupled=bool(options.mu_laplacian))
    advance("Fitting")
    problem = Problem(model, counts, options, room)
    plan = choose_plan(problem.workload, starts.candidate_kernels(problem, 12))
    start, last = None, warm and record_of(warm)
    if last and last.coordinates.layout == problem.coordinates.layout:
        start = starts.own_start(problem, last.coordinates.values(last.solution.x))
        start = start._replace(memory=last.solution.memory)
    found = _search(problem, problem.build(plan), start)
    solution = _exactly(problem, plan, found)
    # The shortcut led astray: it was content where the exact model is not. Refine it, or drop it.
    while not plan.is_exact and _settled(problem, found) and not _settled(problem, solution):
        kernel = problem.coordinates.decode(solution.x).kernel
        size = 0 if plan.nodes is None else len(plan.nodes.seconds)
        plan = choose_plan(problem.workload, [kernel], more_nodes_than=size) if size else EXACT
        found = _polish(problem, problem.build(plan), starts.Start(solution.x, solution.aux.inner))
        found = found._replace(evaluations=solution.evaluations + found.evaluations)
        solution = _exactly(problem, plan, found)
    record = FitRecord.of(problem, plan, solution, _settled(problem, solution))
    _raise_concerns(record)
    return result_of(record)


def _search(problem: Problem, path: FastPath, start: starts.Start | None) -> Solution:
    objective, options = problem.objective, problem.options

    def at(x: np.ndarray, inner: Inner) -> Solution:
        return to_host(solve(objective, path, x, inner, problem.schedule.search(max_iterations=0)))

    optimizer, steps = problem.schedule.first_stage
    if start is None:
        start = starts.best_start(problem, at)
        if optimizer is not None:
            x, best = train(objective, path, start.x, start.inner, optimizer, np.array(steps))
            start = starts.Start(np.asarray(x), to_host(best.inner))
    solution = _polish(problem, path, start)
    if not np.isfinite(solution.value):
        raise InputError(
            "the counts are impossible under this model: some event falls where the rate is zero, "
            "or the kernel is negative; check the exposure, and the parameters held fixed"
        )
    if options.max_iterations and (start := starts.escape(problem, solution, at)):
        second = _polish(problem, path, start)
        solution = second._replace(evaluations=solution.evaluations + second.evaluations)
    return solution


def _polish(problem: Problem, path: FastPath, start: starts.Start) -> Solution:
    search = problem.schedule.search(starts.scale_at(problem, start.x), memory=start.memory)
    return to_host(solve(problem.objective, path, start.x, start.inner, search))


def _exactly(problem: Problem, plan: PathPlan, found: Solution) -> Solution:
    """The exact model's value and gradient where `plan` stopped."""
    if plan.is_exact:
        return found
    exact = evaluate(problem.objective, problem.build(EXACT), found.x, found.aux.inner)
    (value, evaluation), gradient = to_host(exact)
    bounds = problem.coordinates.lower, problem.coordinates.upper
    error = np.abs(projected(gradient, found.x, *bounds)).max(initial=0)
    return found._replace(value=value, gradient=gradient, error=error, aux=evaluation)


def _settled(problem: Problem, solution: Solution) -> bool:
    return is_settled(solution.error, solution.aux.inner.unsettled.max(), problem.data.n_events)


def _raise_concerns(record: FitRecord) -> None:
    warn = functools.partial(warnings.warn, stacklevel=5)
    mode, bound = record.options.stability_mode, record.branching_bound
    if mode == "reject" and bound >= 1:
        raise InputError(
            f"with alpha held at {record.model.alpha:.4g} the branching bound is {bound:.3g}, "
            "which stability_mode='reject' forbids; fit alpha too, or lower it"
        )
    if not record.converged:
        end, most = record.solution, tolerance(record.data.n_events)
        warn(
            f"the fit did not converge: after {end.evaluations} evaluations its gradient is "
            f"{end.error:.3g}, against a tolerance of {most:.3g}; raise "
            "max_iterations, or hold a weakly identified parameter with fixed=",
            ConvergenceWarning,
        )
    if mode != "off" and bound >= 1:
        radius = record.spectral_radius
        warn(
            f"the branching bound is {bound:.3g} and the spectral radius {radius:.3g}, so the "
            f"model is {'explosive' if radius >= 1 else 'stable all the same'}; "
            "stability_mode='penalty' or 'reject' (--stability-mode) keeps the bound below 1",
            StabilityWarning,
        )
