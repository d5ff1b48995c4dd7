"""What a fit returns."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from motac_jax.hawkes.kernels import weigh
from motac_jax.hawkes.layout import reach_of
from motac_jax.hawkes.model import RoadHawkes
from motac_jax.inference import findings, naming, summary
from motac_jax.inference.objective import evaluate, solve
from motac_jax.inference.problem import Problem
from motac_jax.inference.solver import Solution
from motac_jax.inference.uncertainty import Curvature, Estimate, interval, nudges
from motac_jax.likelihood.planning import EXACT, Plan
from motac_jax.support.arrays import in_float64, to_host
from motac_jax.support.progress import advance

Curve = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """A fitted model and what is known about it. Printing it gives a summary.

    Standard errors are computed when first asked for.

    Attributes:
        model: The fitted model, with parameters on their natural scale.
        log_likelihood: Of the exact model: complete, and without penalties.
        converged: Whether the exact model's gradient is near zero.
        iterations: How many times L-BFGS-B evaluated the objective.
        path: "basis", "sparse" or "tiles": how the likelihood was computed during the search.
        branching_bound: Below 1, the model is certainly stable.
    """

    model: RoadHawkes
    log_likelihood: float
    converged: bool
    iterations: int
    path: str
    branching_bound: float
    _problem: Problem = field(kw_only=True)
    _plan: Plan = field(kw_only=True)
    _solution: Solution = field(kw_only=True)

    @classmethod
    def _of(
        cls, problem: Problem, solution: Solution, plan: Plan, iterations: int, converged: bool
    ) -> "FitResult":
        point = solution.aux
        model = problem.model_at(solution.x, point)
        log_likelihood = float(point.log_likelihood) - problem.log_factorials
        public = (model, log_likelihood, converged, iterations, plan.name, float(point.bound))
        return cls(*public, _problem=problem, _plan=plan, _solution=solution)

    @property
    def n_parameters(self) -> int:
        """How many numbers were fitted, each μ counted in full even when it is shrunk."""
        problem, n_cells = self._problem, len(self.model.mu)
        names = [name for name in problem.coordinates.names if not name.startswith("prior.")]
        per_cell = problem.per_cell_kappa and "dispersion" in names
        # Free lag weights sum to 1, so one of them is not free.
        return (
            len(names)
            - ("lags.logits" in names)
            + n_cells * problem.fit_mu
            + (n_cells - 1) * per_cell
        )

    @property
    def aic(self) -> float:
        """Akaike's criterion, `2 · n_parameters - 2 · log_likelihood`; lower is better."""
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @functools.cached_property
    @in_float64
    def spectral_radius(self) -> float:
        """The model is stable exactly when this is below 1."""
        return self.model.spectral_radius()

    @property
    def parameters(self) -> dict[str, float]:
        """The shared scalar parameters by name; for κ per cell, their geometric mean."""
        return naming.scalar_values(self.model)

    @functools.cached_property
    def estimates(self) -> dict[str, Estimate]:
        """`parameters` with standard errors and 95% intervals."""
        curvature, models = self._neighbourhood
        return naming.estimates(self._problem, curvature, [model.alpha for model in models])

    @property
    def standard_errors(self) -> dict[str, float]:
        """The standard error of each of `parameters`."""
        return {name: estimate.se for name, estimate in self.estimates.items()}

    @functools.cached_property
    @in_float64
    def shares(self) -> dict[str, float]:
        """The shares of expected events due to "background", "own_cell" and "neighbours"."""
        return findings.shares(self.model, self._problem)

    @functools.cached_property
    @in_float64
    def findings(self) -> tuple[str, ...]:
        """What the fit found, in plain sentences."""
        return findings.describe(self)

    def kernel_curve(self) -> Curve:
        """Travel times up to the longest, and W with its 95% band: `(d, w, low, high)`."""
        seconds = np.linspace(0, reach_of(self.model.substrate).far, 121)
        return seconds, *self._band(lambda model: weigh(model.kernel, seconds))

    def lag_curve(self) -> Curve:
        """The lags, and g with its 95% band: `(lag, g, low, high)`."""
        return np.arange(1, len(self.model.lags) + 1), *self._band(lambda model: model.lags.weights)

    def summary(self) -> str:
        """The estimates and findings as text."""
        return summary.as_text(self)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in self.parameters.items())
        state = f"log_likelihood={self.log_likelihood:.2f}, converged={self.converged}"
        return f"FitResult({values}, {state})"

    def _repr_html_(self) -> str:
        return summary.as_html(self)

    @property
    def _prior(self) -> dict[str, np.ndarray]:
        return self._problem.coordinates.decode(self._solution.x).prior

    @functools.cached_property
    def _scalars(self) -> dict[str, naming.Scalar]:
        return naming.scalars(self._problem)

    @in_float64
    def _band(self, read: Callable[[RoadHawkes], Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        curvature, models = self._neighbourhood
        values = [np.asarray(read(model)) for model in models]
        return values[0], *interval(values[0], curvature.standard_error(values), positive=True)

    @functools.cached_property
    @in_float64
    def _neighbourhood(self) -> tuple[Curvature, list[RoadHawkes]]:
        """The curvature, and the best models at the optimum and just beside it."""
        problem, x, cells = self._problem, self._solution.x, self._solution.aux.cells
        lower, upper = problem.coordinates.lower, problem.coordinates.upper
        # Use whichever exact program the fit has already compiled.
        searched, still = self._plan.is_exact, problem.search(max_iterations=0)
        path = (self._plan if searched else EXACT).build(problem)
        gradients, models = [self._solution.gradient], [self.model]
        for i, nudged in enumerate(x + np.diag(nudges(x, upper))):
            advance("Standard errors", i, len(x))
            if searched:
                found = to_host(solve(problem.objective, path, nudged, cells, still))
                point, gradient = found.aux, found.gradient
            else:
                (_, point), gradient = to_host(evaluate(problem.objective, path, nudged, cells))
            gradients.append(gradient)
            models.append(problem.model_at(nudged, point))
        return Curvature(x, lower, upper, np.array(gradients)), models
