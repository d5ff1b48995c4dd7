"""One objective and gradient on the city workload, against the SciPy baseline's."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

import motac_jax as mj
from benchmarks import workloads
from benchmarks.baseline import Baseline
from benchmarks.harness import Row, median_time
from motac_jax.inference.options import Options
from motac_jax.inference.problem import Problem
from motac_jax.inference.profile.cells import Unknowns
from motac_jax.inference.search import starts
from motac_jax.likelihood.planning import choose_plan
from motac_jax.support.arrays import in_float64, with_fields


@eqx.filter_jit
def _value_and_gradient(objective: Any, path: Any, x: Any, cells: Any) -> Any:
    """The baseline's function: at a given μ, with the gradient in μ too."""

    objective = with_fields(
        objective, profile=with_fields(objective.profile, unknowns=Unknowns.NONE)
    )

    def value(x: Any, mu: Any) -> Any:
        return objective(path, x, with_fields(cells, mu=mu))[0]

    return jax.value_and_grad(value, (0, 1))(x, cells.mu)


@in_float64
def compare(name: str, kappa: float | None, at_least: float) -> Row:
    """Time both at the true parameters, having checked that they agree."""
    city = workloads.city(dispersion=kappa)
    model = city.model(true=True, family=kappa and mj.NegativeBinomial(kappa))
    problem = Problem(model, mj.Counts(city.y, model.substrate), Options())
    plan = choose_plan(problem.workload, starts.candidate_kernels(problem, 12))
    arguments = (
        jax.device_put(problem.objective),
        plan.build(problem.workload),
        *starts.own_start(problem)[:2],
    )
    baseline = Baseline(city.d, city.y, workloads.LAGS)

    def theirs() -> tuple[float, np.ndarray]:
        return baseline(city.mu, city.alpha, workloads.BETA, kappa)

    def ours() -> Any:
        return jax.block_until_ready(_value_and_gradient(*arguments))

    (value, (_, by_mu)), (expected, gradient) = ours(), theirs()
    np.testing.assert_allclose(value + problem.data.log_factorials, expected, rtol=1e-10)
    np.testing.assert_allclose(
        by_mu[problem.partition.slots], gradient[-len(city.mu) :], 1e-8, 1e-6
    )
    slow, fast = median_time(theirs), median_time(ours, 15)
    detail = f"{1e3 * fast:.1f} ms on the {plan.name} path against {1e3 * slow:.0f} ms"
    return Row(f"{name} objective and gradient", slow / fast, "× faster", at_least, detail=detail)


def run() -> list[Row]:
    """Both families."""
    return [compare("Poisson", None, 30), compare("Negative binomial", 2.0, 3)]
