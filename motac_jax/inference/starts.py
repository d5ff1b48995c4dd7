"""Starting values from the data.

The likelihood has plateaus, at α = 0 and at very large β, on which a solver stops content. A few
kernels are therefore tried first, and the search begins from the most promising.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from motac_jax.hawkes import kernels
from motac_jax.hawkes.layout import reach_of
from motac_jax.inference.cells import Cells
from motac_jax.inference.parameters import Shared
from motac_jax.inference.problem import SMALL_BRANCHING, Problem
from motac_jax.inference.solver import Memory, Solution
from motac_jax.support.arrays import with_fields

Evaluate = Callable[[np.ndarray, Cells], Solution]

_TRIAL_BRANCHING = 0.2


class Start(NamedTuple):
    """Where a search begins, and what an earlier search learnt of the curvature there."""

    x: np.ndarray
    cells: Cells
    memory: Memory | None = None


def candidate_kernels(problem: Problem, count: int = 3) -> list[kernels.Kernel]:
    """Kernels from one that reaches the cutoff to one that barely leaves its own cell."""
    kernel, reach = problem.model.kernel, reach_of(problem.model.substrate)
    decays = isinstance(kernel, kernels.ExponentialKernel | kernels.SpeedGatedKernel)
    if not (
        decays and problem.coordinates.fits("kernel.beta") and problem.model.substrate.seconds.any()
    ):
        return [kernel]
    fastest = 3 / reach.near if count <= 3 else 10 / reach.shortest
    return [
        with_fields(kernel, beta=np.array(b)) for b in np.geomspace(1.5 / reach.far, fastest, count)
    ]


def own_start(problem: Problem, prior: dict[str, np.ndarray] | None = None) -> Start:
    """The model's own values, and the `prior` on μ of an earlier fit."""
    shared, model = problem.start, problem.model
    if problem.coordinates.fits("alpha"):
        weights = np.asarray(kernels.weigh(model.kernel, model.substrate.seconds))
        rows = np.add.reduceat(weights, model.substrate.indptr[:-1])
        typical = rows.max() if problem.objective.by_bound else rows.mean()
        shared = with_fields(shared, alpha=model.alpha * typical * np.asarray(model.lags).sum())
    if shared.prior:
        events = np.array(model.mu @ problem.exposure / len(model.mu))
        shared = with_fields(shared, prior=prior or shared.prior | {"events": events})
    return Start(problem.coordinates.encode(shared), problem.cells(model.mu))


def plain_start(problem: Problem, kernel: kernels.Kernel, branching: float) -> Shared:
    """The model's values with this kernel and branching ratio."""
    shared = with_fields(problem.start, kernel=kernel)
    if problem.coordinates.fits("alpha"):
        shared = with_fields(shared, alpha=np.array(float(branching)))
    if shared.prior:
        events = np.array(shared.prior["events"] * (1 - branching))
        shared = with_fields(shared, prior=shared.prior | {"events": events})
    return shared


def plain_cells(problem: Problem) -> Cells:
    """Most of each cell's mean rate, unless μ is held."""
    rates = problem.totals / np.where(problem.exposure > 0, problem.exposure, 1)
    return problem.cells(0.8 * rates if problem.fit_mu else problem.model.mu)


def best_start(problem: Problem, evaluate: Evaluate) -> Start:
    """The most promising of the candidate kernels and the model's own values."""
    own, cells = own_start(problem), plain_cells(problem)

    def at(kernel: kernels.Kernel, branching: float) -> np.ndarray:
        return problem.coordinates.encode(plain_start(problem, kernel, branching))

    options = []
    calm = (
        evaluate(at(problem.model.kernel, 0), cells) if problem.coordinates.fits("alpha") else None
    )
    for kernel in candidate_kernels(problem):
        trial = evaluate(at(kernel, _TRIAL_BRANCHING), cells)
        value, branching = trial.value, _TRIAL_BRANCHING
        if calm is not None:
            value, branching = _along_branching(calm.value, trial)
        options.append((value, Start(at(kernel, branching), trial.aux.cells)))
        cells = trial.aux.cells if np.isfinite(trial.value) else cells
    given = evaluate(own.x, cells)
    if given.x[0:1].any() or calm is None:  # never start on the plateau at α = 0
        options.append((given.value, Start(own.x, given.aux.cells)))
    return min(options, key=lambda option: np.nan_to_num(option[0], nan=np.inf))[1]


def _along_branching(calm: float, trial: Solution) -> tuple[float, float]:
    """The least value, and where, of a parabola through branching ratios 0 and the trial's."""
    b = _TRIAL_BRANCHING
    slope = trial.gradient[0] / (b + SMALL_BRANCHING)
    bend = (calm - trial.value + slope * b) / b**2 if np.isfinite([calm, trial.value]).all() else 0
    if not bend > 0:
        return trial.value, b
    move = np.clip(-slope / (2 * bend), 0.01 - b, 0.3)
    known = min(move, 0)
    return trial.value + slope * known + bend * known**2, b + move


def escape(problem: Problem, solution: Solution, evaluate: Evaluate) -> Start | None:
    """For a search that ended at α = 0: a start from which some excitation would still help."""
    if not problem.coordinates.fits("alpha") or solution.x[0] > 0:
        return None
    shared = problem.coordinates.decode(solution.x)
    trials = [
        evaluate(
            problem.coordinates.encode(with_fields(shared, kernel=k, lags=problem.start.lags)),
            solution.aux.cells,
        )
        for k in candidate_kernels(problem, 6)
    ]
    best = min(trials, key=lambda trial: trial.gradient[0])
    return Start(best.x, best.aux.cells) if best.gradient[0] < -problem.tolerance else None


def scale_at(problem: Problem, x: np.ndarray) -> np.ndarray:
    """A guess at the square root of the curvature along each coordinate."""
    coordinates = problem.coordinates
    b = float(coordinates.decode(x).alpha) if coordinates.fits("alpha") else _TRIAL_BRANCHING
    b = min(max(b, 0.01), 1)
    share = {
        "alpha": (b + SMALL_BRANCHING) * 0.8,
        "kernel": 0.3 * b,
        "lags": 0.3 * b,
        "baseline": 0.4,
        "dispersion": 0.2,
        "prior": 0.6 * np.sqrt(min(problem.counts.n_cells / problem.n_events, 1)),
    }
    return np.sqrt(problem.n_events) * np.array([share[n.split(".")[0]] for n in coordinates.names])
