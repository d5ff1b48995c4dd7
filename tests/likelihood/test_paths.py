"""Every fast path equals the scan, in value and in gradient."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import motac_jax as mj
from motac_jax.inference.options import Options
from motac_jax.inference.problem import Problem
from motac_jax.inference.profile.cells import Unknowns
from motac_jax.inference.search import starts
from motac_jax.likelihood.basis.interpolation import choose_nodes
from motac_jax.likelihood.planning import choose_plan
from motac_jax.support.arrays import with_fields
from tests import reference

pytestmark = pytest.mark.usefixtures("float64")
CELLS, STEPS = 200, 60
RNG = np.random.default_rng(0)
SUBSTRATE = mj.Substrate.from_travel_times(reference.travel_times(CELLS, RNG, side_s=900))
Y = (
    RNG.poisson(RNG.exponential(0.3, (CELLS, 1)), (CELLS, STEPS))
    * (np.arange(CELLS) % 9 > 0)[:, None]
)
COUNTS = mj.Counts(Y, SUBSTRATE, mj.TimeAxis("2024-01-01"), observed=np.arange(STEPS) < STEPS - 3)
MU = RNG.uniform(0.01, 0.3, CELLS)


def rich_baseline():
    return mj.Baseline(
        calendar="weekday",
        per_cell={"lit": RNG.normal(size=CELLS)},
        per_cell_step={"crowd": RNG.normal(size=(CELLS, STEPS))},
        exposure=RNG.uniform(0.5, 2, CELLS),
        coefficients={"lit": 0.2, "crowd": -0.1, "weekday.sun": -0.5},
    )


PARTS = {
    "plain": lambda: {},
    "rich": lambda: {
        "kernel": mj.NeuralKernel(jax.random.key(0)),
        "lags": mj.PowerLawLags(n_lags=20),
        "baseline": rich_baseline(),
    },
    "negbin": lambda: {"family": mj.NegativeBinomial(1.5), "lags": mj.GeometricLags(n_lags=4)},
    "sharp": lambda: {
        "kernel": mj.SpeedGatedKernel(0.01, 100, 1),
        "family": mj.NegativeBinomial(RNG.uniform(0.5, 50, CELLS)),
    },
}


@eqx.filter_jit
def fast(objective, path, x, cells):
    objective = with_fields(
        objective, profile=with_fields(objective.profile, unknowns=Unknowns.NONE)
    )

    def value(x, mu):
        point = objective(path, x, with_fields(cells, mu=mu))[1]
        return point.log_likelihood, point

    return jax.value_and_grad(value, (0, 1), has_aux=True)(x, cells.mu)


@eqx.filter_jit
def by_scan(model, coordinates, x):
    def value(x, mu):
        shared = coordinates.decode(x)
        family = model.family
        if family.dispersion is not None and not family.per_cell:
            family = shared.family
        baseline = with_fields(model.baseline, coefficients=shared.baseline.coefficients)
        parts = {"kernel": shared.kernel, "lags": shared.lags, "baseline": baseline}
        moved = with_fields(model, mu=mu, family=family, **parts)
        offspring = (moved.kernel_matrix() @ jnp.ones(CELLS)).mean() * shared.lags.weights.sum()
        return with_fields(moved, alpha=shared.alpha / offspring).log_likelihood(COUNTS, burn_in=2)

    return jax.value_and_grad(value, (0, 1))(x, model.mu)


def assert_equals_scan(model, path_name):
    problem = Problem(model, COUNTS, Options(burn_in=2, path=path_name))
    plan = choose_plan(problem.workload, starts.candidate_kernels(problem, 12))
    x, cells, *_ = starts.own_start(problem)
    (value, point), (by_x, by_mu) = fast(problem.objective, plan.build(problem.workload), x, cells)
    expected, (expected_x, expected_mu) = by_scan(problem.model, problem.coordinates, x)
    assert plan.name == path_name
    assert point.alpha == pytest.approx(model.alpha, rel=1e-8)
    assert value - problem.data.log_factorials == pytest.approx(float(expected), rel=1e-10)
    np.testing.assert_allclose(by_x, expected_x, rtol=1e-8, atol=1e-9 * np.abs(expected_x).max())
    np.testing.assert_allclose(by_mu[problem.partition.slots], expected_mu, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("path", ["basis", "sparse", "tiles"])
@pytest.mark.parametrize("beta", [0.001, 0.02, 0.3, 5.0])
def test_the_exponential_kernel_at_any_decay(path, beta):
    kernel = mj.ExponentialKernel(beta)
    assert_equals_scan(
        mj.RoadHawkes(SUBSTRATE, mu=MU, alpha=0.03, kernel=kernel, lags=[0.6, 0.5]), path
    )


@pytest.mark.parametrize(
    ("parts", "path"),
    [
        pytest.param("rich", "basis", marks=pytest.mark.slow),
        ("rich", "tiles"),
        ("negbin", "sparse"),
        pytest.param("sharp", "tiles", marks=pytest.mark.slow),
    ],
)
def test_the_other_parts(parts, path):
    assert_equals_scan(mj.RoadHawkes(SUBSTRATE, mu=MU, alpha=0.03, **PARTS[parts]()), path)


def test_nodes_are_refused_for_a_sharp_kernel_and_exact_for_few_distances():
    assert choose_nodes(SUBSTRATE, [mj.SpeedGatedKernel(0.01, 100, 1)]) is None
    steps = mj.Substrate.from_travel_times([[0, 5, 7], [5, 0, 5], [np.inf, 7, 0]])
    nodes = choose_nodes(steps, [mj.SpeedGatedKernel(0.01, 6, 0.01)])
    np.testing.assert_allclose(
        nodes.basis(steps.seconds) @ nodes.seconds, steps.seconds, atol=1e-80
    )


def test_the_plan_follows_the_data():
    d = reference.travel_times(1500, RNG, side_s=2500)
    substrate = mj.Substrate.from_travel_times(d)

    def path_for(mean, options=None, **parts):
        model = mj.RoadHawkes(substrate, lags=[1], **parts)
        counts = mj.Counts(RNG.poisson(mean, (1500, 2000)), substrate)
        return choose_plan(
            Problem(model, counts, options or Options()).workload, [model.kernel]
        ).name

    assert path_for(0.02) == "basis"
    assert path_for(0.02, Options(path="tiles")) == "tiles"
    assert path_for(5.0) == "tiles"
    assert path_for(0.005, family=mj.NegativeBinomial()) == "sparse"
    assert path_for(0.005, kernel=mj.SpeedGatedKernel(0.01, 100, 1)) == "sparse"
    with pytest.raises(mj.InputError, match="for Poisson"):
        path_for(0.02, Options(path="basis"), family=mj.NegativeBinomial())
