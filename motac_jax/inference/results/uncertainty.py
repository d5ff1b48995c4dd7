"""Standard errors from the curvature of the profile likelihood.

With each cell's parameters solved inside, the objective's Hessian is the Schur complement of the
full one. So it takes one gradient per shared parameter, and no matrix of cells by cells.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from motac_jax.hawkes.model import RoadHawkes
from motac_jax.inference.problem import Problem
from motac_jax.inference.profile.background import StepSums
from motac_jax.inference.solver.lbfgsb import Solution
from motac_jax.inference.solver.objective import evaluate_on_device
from motac_jax.inference.solver.programs import Call, Steps
from motac_jax.likelihood.planning import EXACT, PathPlan
from motac_jax.support.progress import advance

Z95 = 1.959963984540054

_TASK = "Standard errors"
_STEP = 1e-4
_FLAT = 1e-2  # a curvature below this is taken as this: a standard error of 10 large moves
_UNIDENTIFIED = 3.0  # a standard error, in coordinates, at which the data say next to nothing


class Estimate(NamedTuple):
    """A value with its standard error and 95% interval.

    All three are NaN for a parameter that is held fixed or lies on a boundary. The standard error
    is infinite for one that the data do not identify.
    """

    value: float
    se: float
    low: float
    high: float


def _nudges(x: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The step to take along each coordinate, staying in bounds."""
    return _STEP * (1 - 2 * (x + _STEP > upper))


class Curvature:
    """The covariance of the coordinates, from forward differences of the gradient.

    If one of those is not finite, nothing is known of the curvature, and it is taken as flat.

    Args:
        x: The optimum.
        lower: The least coordinates.
        upper: The greatest coordinates.
        gradients: At `x`, and then at `x` nudged along each coordinate in turn.
    """

    def __init__(
        self, x: np.ndarray, lower: np.ndarray, upper: np.ndarray, gradients: np.ndarray
    ) -> None:
        self.steps = _nudges(x, upper)
        self.places = [x, *(x + np.diag(self.steps))]
        self.on_boundary = (x <= lower) | (x >= upper)
        inner = np.ix_(~self.on_boundary, ~self.on_boundary)
        hessian = (gradients[1:] - gradients[0]) / self.steps[:, None]
        self.is_finite = bool(np.isfinite(hessian[inner]).all())
        hessian = np.where(np.isfinite(hessian), hessian, np.nan)
        hessian = hessian if self.is_finite else np.zeros_like(hessian)
        self._gradient, self._hessian = gradients[0], (hessian + hessian.T) / 2
        values, vectors = np.linalg.eigh(self._hessian[inner])
        self.covariance = self._inverse = np.zeros((len(x), len(x)))
        self._inverse[inner] = vectors / np.maximum(np.abs(values), _FLAT) @ vectors.T
        self.unidentified = np.diag(self._inverse) > _UNIDENTIFIED**2

    def add_noise(self, totals: np.ndarray, variances: np.ndarray) -> None:
        """Allow for noise in the score that the likelihood does not know of, as a sandwich does.

        Args:
            totals: Each step's expected total, at the same points as the gradients.
            variances: What is to be added to the variance of the score of each step's total.
        """
        moves = self._inverse @ np.nan_to_num((totals[1:] - totals[0]) / self.steps[:, None])
        self.covariance = self._inverse + (moves * variances) @ moves.T

    def standard_error(self, values: Sequence[Any]) -> np.ndarray:
        """By the delta method, for a quantity given at the same points as the gradients."""
        stacked = np.array(values, dtype=np.float64)
        slopes = np.moveaxis(stacked[1:] - stacked[0], 0, -1) / self.steps
        if not self.is_finite:
            return np.full(slopes.shape[:-1], np.inf)
        return np.sqrt(np.maximum(((slopes @ self.covariance) * slopes).sum(-1), 0))

    def estimate(self, values: Sequence[Any], coordinate: int | None, positive: bool) -> Estimate:
        """The estimate of the parameter that `coordinate` stands for; `None` if it is held."""
        value = float(values[0])
        if coordinate is None or self.on_boundary[coordinate]:
            return Estimate(value, np.nan, np.nan, np.nan)
        if self.unidentified[coordinate]:
            return Estimate(value, np.inf, 0.0 if positive else -np.inf, np.inf)
        se = float(self.standard_error(values))
        return Estimate(value, se, *map(float, interval(value, se, positive)))

    def from_zero(self, values: Sequence[Any], coordinate: int) -> Estimate:
        """The estimate of a quantity that may well be 0, with an interval on the linear scale.

        From 0 itself the interval runs to where the profile likelihood, taken as a parabola, has
        fallen as far as it does at the end of any other interval.
        """
        if values[0] > 0:
            found = self.estimate(values, coordinate, positive=False)
            return found._replace(low=max(found.low, 0.0))
        row, slope = self._hessian[coordinate], max(self._gradient[coordinate], 0)
        # The quantity grows as expm1 of its coordinate, which bends the curve by its slope.
        bend = np.fmax(row[coordinate] - row @ self._inverse @ row - slope, 0)
        rise = slope + np.sqrt(slope**2 + bend * Z95**2)
        unit = values[1 + coordinate] / self.steps[coordinate]
        return Estimate(0.0, np.nan, 0.0, float(unit * Z95**2 / rise) if rise > 0 else np.inf)


def curvature_at(
    problem: Problem, plan: PathPlan, end: Solution, model: RoadHawkes
) -> Steps[tuple[Curvature, list[RoadHawkes], list[StepSums | None]]]:
    """The curvature at the fitted `model`, and the best model there and at each nudged point.

    Last come any expected counts by step that were found at the nudged points. After a search on an
    exact `plan`, it reuses that search's compiled program.
    """
    x, lower, upper = end.x, problem.coordinates.lower, problem.coordinates.upper
    path, inner = (
        problem.build(plan if plan.is_exact else EXACT),
        problem.background.inner_of(model),
    )
    places = [*(x + np.diag(_nudges(x, upper)))]
    found: list[tuple[Any, RoadHawkes, StepSums | None]] = [(end.gradient, model, None)]
    if problem.data.gaps is not None:  # they were filled once more after the search's last step
        places, found = [x, *places], []
    for done, place in enumerate(places):
        advance(_TASK, done, len(places))
        if plan.is_exact:
            solution = yield problem.evaluation(path, place, inner)
            there, gradient = solution.aux, solution.gradient
        else:
            call = Call(evaluate_on_device, problem.objective, path, (place, inner))
            (_, there), gradient = yield call
        found.append(
            (gradient, problem.model_at(place, there), problem.background.step_sums(there.inner))
        )
    gradients, models, sums = zip(*found, strict=True)
    return Curvature(x, lower, upper, np.array(gradients)), list(models), list(sums[1:])


def interval(value: Any, se: Any, positive: bool) -> tuple[Any, Any]:
    """A 95% interval. A positive quantity that is clear of zero gets it on the log scale."""
    low, high = value - Z95 * se, value + Z95 * se
    if not positive:
        return low, high
    clear = low > 0
    factor = np.exp(Z95 * np.where(clear, se, 0) / np.where(clear, value, 1))
    return np.where(clear, value / factor, 0), np.where(clear, value * factor, high)
