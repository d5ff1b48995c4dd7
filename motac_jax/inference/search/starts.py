"""Starting values from the data.

The likelihood has plateaus, at α = 0 and at very large β, where a solver stops as if it had
converged. A few kernels are therefore tried first, and the search begins from the most promising.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
import scipy

from motac_jax.hawkes.model import RoadHawkes
from motac_jax.hawkes.parts.kernels import Kernel, host_weights
from motac_jax.hawkes.stability import host_row_sums
from motac_jax.inference.parameters.coordinates import Coordinates
from motac_jax.inference.parameters.selection import SMALL_BRANCHING, STRENGTHS
from motac_jax.inference.parameters.shared import Values, parameters_of, with_parameters
from motac_jax.inference.problem import Problem
from motac_jax.inference.profile.background import Inner
from motac_jax.inference.search.information import Information
from motac_jax.inference.solver.lbfgsb import Memory, Solution
from motac_jax.inference.solver.programs import Call, Steps
from motac_jax.inference.solver.schedule import tolerance
from motac_jax.support.arrays import with_fields

Evaluate = Callable[[np.ndarray, Inner], Call]
"""From coordinates and a start for the profiled parameters, to a request for the objective."""

_TRIAL_BRANCHING = 0.2
_NEUTRAL_BRANCHING = 0.3  # rescaling α corrects too high a ratio better than too low a one
_FIRST_BRANCHING = 0.01, 0.9
_LONGEST_STEP = 0.2
_CLEAR_LEAD = 1.0  # nats
_LEAST_NEIGHBOURS_SHARE = 0.01  # the neighbours' share of a kernel's weight
_MILD_OVERDISPERSION = 0.1  # as 1 / κ
WORTH_MOVING = 0.01  # nats


class Start(NamedTuple):
    """Where a search begins.

    Attributes:
        x: The coordinates.
        inner: A start for the parameters that are profiled out, such as each μ.
        memory: What an earlier search learnt of the curvature there.
        retreat: If `x` is untried, coordinates at which the counts are known to be possible.
        is_first: Whether it comes from no earlier search, so that any optax stage is still to run.
    """

    x: np.ndarray
    inner: Inner
    memory: Memory | None = None
    retreat: np.ndarray | None = None
    is_first: bool = False


_Options = list[tuple[float, Start]]


def candidate_kernels(problem: Problem, count: int) -> list[Kernel]:
    """The kernels that a search may meet."""
    starts = [{}, *problem.suggestions(count)]
    return [with_parameters(problem.model, values).kernel for values in starts]


def own_start(problem: Problem, earlier: Values | None = None) -> Start:
    """The model's own values, and those of the prior from the values of an `earlier` fit."""
    model, values = problem.model, problem.background.shared_guess(None)
    values |= {name: value for name, value in (earlier or {}).items() if name.startswith("prior.")}
    if problem.coordinates.fits("alpha"):
        rows = host_row_sums(model.kernel, model.substrate)
        typical = rows.max() if problem.objective.by_bound else rows.mean()
        given, total = parameters_of(model), np.asarray(model.lags).sum()
        values |= {name: given[name] * typical * total for name in STRENGTHS if name in given}
    return Start(problem.coordinates.encode(values), problem.background.inner_of(model))


def warm_start(problem: Problem, coordinates: Coordinates, solution: Solution) -> Start | None:
    """For a refit of the model that an earlier search ended at, if it fits the same parameters."""
    if coordinates.layout != problem.coordinates.layout:
        return None
    start = own_start(problem, coordinates.values(solution.x))
    # The scales of probed parameters follow the start, and so the curvature's would differ.
    return start if problem.probes else start._replace(memory=solution.memory)


def neutral_start(problem: Problem) -> Start:
    """A middling kernel and branching ratio, whatever the model's own are."""
    x = plain_start(problem, problem.middling, _NEUTRAL_BRANCHING)
    return Start(x, problem.background.first_guess(), is_first=True)


def plain_start(problem: Problem, kernel: Values, branching: float) -> np.ndarray:
    """The coordinates of the model with these changes to its kernel and this branching ratio."""
    guess = problem.background.shared_guess(branching)
    return problem.coordinates.encode(
        kernel | guess | dict(zip(STRENGTHS, (branching, 0), strict=True))
    )


def best_start(problem: Problem, evaluate: Evaluate, information: Information) -> Steps[Start]:
    """The most promising of the kernel's suggestions and the model's own values."""
    is_sparing = problem.schedule.drifts and not problem.probes
    options = yield from (_starts_with_drift if is_sparing else _starts_by_parabola)(
        problem, evaluate, information
    )
    is_held = not problem.coordinates.fits("alpha")
    if is_held or not _has_default_values(problem):
        own = own_start(problem)
        given = yield evaluate(own.x, options[-1][1].inner)
        if given.x[_strengths(problem)].any() or is_held:  # never the plateau at α = 0
            options.append((given.value, Start(own.x, given.aux.inner)))
    return min(options, key=lambda option: np.nan_to_num(option[0], nan=np.inf))[1]


def _starts_by_parabola(
    problem: Problem, evaluate: Evaluate, information: Information
) -> Steps[_Options]:
    """Each suggested kernel, at the branching ratio that minimises a parabola in it."""
    inner, family = problem.background.first_guess(), _family_guess(problem)
    suggestions = [kernel | family for kernel in problem.suggestions(3)]
    at_zero, options = None, []
    if problem.coordinates.fits("alpha"):
        at_zero = yield evaluate(plain_start(problem, suggestions[0], 0), inner)
    for kernel in suggestions:
        trial = yield evaluate(plain_start(problem, kernel, _TRIAL_BRANCHING), inner)
        value, branching = trial.value, _TRIAL_BRANCHING
        if at_zero is not None:
            value, branching = _along_branching(at_zero.value, trial)
        inner = trial.aux.inner if np.isfinite(trial.value) else inner
        x = plain_start(problem, kernel, branching) + information.correction(trial)
        options.append((value, Start(x, inner)))
    return options


def _family_guess(problem: Problem) -> Values:
    """A shared κ, raised if the counts vary less than it would make them."""
    family = problem.model.family
    if "dispersion" not in family.parameters() or family.cell_log_sd is not None:
        return {}
    least = 1 / max(problem.data.overdispersion, _MILD_OVERDISPERSION)
    return {"family.dispersion": np.maximum(family.parameters()["dispersion"], least)}


def _starts_with_drift(
    problem: Problem, evaluate: Evaluate, information: Information
) -> Steps[_Options]:
    """With drift: the middle suggestion, and another only if it lies well downhill from there.

    One evaluation tells a kernel's branching ratio roughly, by solving for a multiple of α.
    """
    inner, suggestions = problem.background.first_guess(), problem.suggestions(3)
    suggestions.insert(0, suggestions.pop(len(suggestions) // 2))
    fits, branching = problem.coordinates.fits("alpha"), _NEUTRAL_BRANCHING
    options, middle = [], None
    for kernel in suggestions:
        x = plain_start(problem, kernel, branching)
        if middle and not information.reaches(x, middle):
            continue
        trial = yield evaluate(x, with_fields(inner, fits_alpha_factor=np.array(float(fits))))
        start = Start(x, inner)
        if np.isfinite([trial.value, *trial.gradient]).all():
            inner, gradient = trial.aux.inner, trial.gradient.copy()
            found = float(np.clip(branching * inner.alpha_factor, *_FIRST_BRANCHING))
            if fits:
                gradient[0] *= (found + SMALL_BRANCHING) / (branching + SMALL_BRANCHING)
            trial = trial._replace(x=plain_start(problem, kernel, found), gradient=gradient)
            start = Start(_stepped(problem, information, trial), inner, retreat=trial.x)
            branching = branching if middle else found
        options.append((trial.value + _CLEAR_LEAD * bool(middle), start))
        middle = middle or trial
    return options


def _stepped(problem: Problem, information: Information, trial: Solution) -> np.ndarray:
    """The coordinates after a short Newton step on from `trial`.

    The branching ratio moves on its own scale, on which the likelihood is nearer a parabola.
    """
    coordinates = problem.coordinates
    step = information.step(trial, _LONGEST_STEP)
    x = np.clip(trial.x + step, coordinates.lower, coordinates.upper)
    if coordinates.fits("alpha"):
        b = coordinates.values(trial.x)["alpha"]
        b = np.clip(b + step[0] * (b + SMALL_BRANCHING), *_FIRST_BRANCHING)
        x[0] = coordinates.encode({"alpha": b})[0]
    return x


def _has_default_values(problem: Problem) -> bool:
    """Whether nobody chose α and the kernel, so that they are no likelier than a suggestion."""
    given, default = problem.model, RoadHawkes(problem.model.substrate)
    return bool(given.alpha == default.alpha and eqx.tree_equal(given.kernel, default.kernel))


def second_start(problem: Problem, best: Start) -> Start | None:
    """Several undeclared parameters may have several optima, so the values given get a search too.

    If those were the `best` start, a suggestion gets it.
    """
    if sum(probe.size for probe in problem.probes) < 2:
        return None
    was_given = np.array_equal(best.x, own_start(problem).x)
    changes = problem.middling if was_given else {}
    return Start(plain_start(problem, changes, _TRIAL_BRANCHING), best.inner)


def _strengths(problem: Problem) -> slice:
    return slice(1 + problem.data.n_others)


def _along_branching(at_zero: float, trial: Solution) -> tuple[float, float]:
    """The least value, and its branching ratio, of a parabola through 0 and the trial's ratio."""
    b = _TRIAL_BRANCHING
    slope = trial.gradient[0] / (b + SMALL_BRANCHING)
    bend = (
        (at_zero - trial.value + slope * b) / b**2
        if np.isfinite([at_zero, trial.value]).all()
        else 0
    )
    if not bend > 0:
        return trial.value, b
    move = np.clip(-slope / (2 * bend), 0.01 - b, 0.3)
    known = min(move, 0)
    return trial.value + slope * known + bend * known**2, b + move


def escape(problem: Problem, solution: Solution, evaluate: Evaluate) -> Steps[Start | None]:
    """For a search that ended on a plateau, a start from which it would do better, if any."""
    coordinates, inner = problem.coordinates, solution.aux.inner
    is_at_zero = coordinates.fits("alpha") and (solution.x[_strengths(problem)] <= 0).all()
    if is_at_zero and (start := (yield from _away_from_zero(problem, solution, evaluate))):
        return start
    found = coordinates.values(solution.x)
    best, others = solution, [] if is_at_zero else _widened(problem, solution)
    for probe in problem.probes:
        others += [coordinates.encode(found | changes) for changes in probe.alternatives(found)]
    for changes in problem.alternatives_to(coordinates.decode(solution.x).kernel):
        others.append(coordinates.encode(found | changes))
    for x in others:
        trial = yield evaluate(x, inner)
        best = trial if trial.value < best.value else best
    return Start(best.x, best.aux.inner) if best.value < solution.value - WORTH_MOVING else None


def _away_from_zero(problem: Problem, end: Solution, evaluate: Evaluate) -> Steps[Start | None]:
    """At α = 0: another kernel, or failing that other lags, with which α would grow."""
    coordinates, strengths = problem.coordinates, _strengths(problem)
    found = coordinates.values(end.x)
    unchanged = {name: v for name, v in found.items() if not name.startswith(("kernel.", "lags."))}
    memories = problem.starts_of("lags", 2) if coordinates.fits("lags") else []
    with_other_lags = [kernel | lags for lags in memories for kernel in problem.suggestions(3)]
    for group in filter(None, [problem.suggestions(6), with_other_lags]):
        trials = []
        for changes in group:
            trials.append((yield evaluate(coordinates.encode(changes | unchanged), end.aux.inner)))
        best = min(trials, key=lambda trial: trial.gradient[strengths].min())
        if best.gradient[strengths].min() < -tolerance(problem.data.n_events):
            return Start(best.x, best.aux.inner)
    return None


def _widened(problem: Problem, end: Solution) -> list[np.ndarray]:
    """If the kernel reaches no neighbour: the middle suggestion, and one that only just does.

    The slope there is too small to move a solver, so a refit would stay whatever new counts show.
    """
    coordinates, seconds = problem.coordinates, problem.model.substrate.seconds

    def share(x: np.ndarray) -> float:
        weights = host_weights(coordinates.decode(x).kernel, seconds)
        return weights.sum(where=seconds > 0) / (weights.sum() or 1)

    if (
        problem.probes
        or not (middle := problem.middling)
        or not share(end.x) < _LEAST_NEIGHBOURS_SHARE / 10
    ):
        return []
    wide = np.where(np.isin(coordinates.names, list(middle)), coordinates.encode(middle), end.x)
    if end.gradient @ (move := wide - end.x) > 0 or not share(wide) > _LEAST_NEIGHBOURS_SHARE:
        return [wide]
    length = scipy.optimize.brentq(
        lambda at: share(end.x + at * move) - _LEAST_NEIGHBOURS_SHARE, 0, 1, xtol=0.005
    )
    return [wide, end.x + length * move]
