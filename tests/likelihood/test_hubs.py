"""A few cells that neighbour all others cost no dense matrix, and change no number."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import motac_jax as mj
from benchmarks.workloads import grid_times
from motac_jax.hawkes.layout import neighbours_of, retimed, tiles_of
from motac_jax.hawkes.matrices import TiledMatrix
from motac_jax.likelihood import planning
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.memory import exact_path_bytes
from motac_jax.likelihood.partition import Partition
from motac_jax.likelihood.prepared.plain import Paths, Point
from motac_jax.likelihood.scored import ScoredCounts
from motac_jax.probability.distributions import PoissonCounts
from tests import reference
from tests.reference import LAGS

pytestmark = pytest.mark.usefixtures("float64")
CELLS, STEPS, BETA = 200, 40, 0.02
RNG = np.random.default_rng(0)
D = reference.travel_times(CELLS, RNG, side_s=1500)
D[7], D[:, 7], D[150, 20:] = (RNG.uniform(100, 300, n) for n in (CELLS, CELLS, CELLS - 20))
np.fill_diagonal(D, 0)
SUBSTRATE, W = mj.Substrate.from_travel_times(D), np.exp(-BETA * D)
MU = RNG.uniform(0.05, 0.3, CELLS)
Y = reference.simulate(D, MU, 0.05, reference.exponential(BETA), LAGS, STEPS, RNG)


def model_with(beta=BETA, **parts):
    usual = {"mu": MU, "alpha": 0.05, "kernel": mj.ExponentialKernel(beta), "lags": LAGS}
    return mj.RoadHawkes(SUBSTRATE, **usual | parts)


def by_loop(beta=BETA, g=LAGS):
    rates = reference.intensity(D, Y, MU, 0.05, reference.exponential(beta), np.asarray(g))
    return reference.log_probabilities(Y, rates).sum()


@pytest.mark.slow
def test_the_matrices_and_the_scan():
    model, h = model_with(), RNG.uniform(size=(CELLS, 3))
    assert neighbours_of(SUBSTRATE).hubs.cells.tolist() == [7, 150]
    np.testing.assert_allclose(model.kernel_matrix().todense(), W, 1e-12)
    assert model.branching_bound() == pytest.approx(0.05 * W.sum(1).max(), rel=1e-12)
    assert model.log_likelihood(Y) == pytest.approx(by_loop(), rel=1e-12)

    @jax.jit
    def product(seconds):
        return TiledMatrix(model.kernel, retimed(tiles_of, SUBSTRATE, seconds), CELLS) @ h

    np.testing.assert_allclose(product(2 * SUBSTRATE.seconds), W**2 @ h, 1e-12)


@pytest.mark.parametrize(
    ("path", "lags"),
    [
        ("tiles", LAGS),
        pytest.param("sparse", LAGS, marks=pytest.mark.slow),
        pytest.param("basis", LAGS, marks=pytest.mark.slow),
        pytest.param("basis", mj.GeometricLags(n_lags=4), marks=pytest.mark.slow),
    ],
)
def test_the_paths(path, lags):
    model = model_with(lags=lags)
    data = ScoredCounts.of(model, mj.Counts(Y, SUBSTRATE), 0)
    partition = Partition(data, DeviceMesh.of(None))
    work = planning.Workload(partition, model, lags is not LAGS, path)
    built = planning.choose_plan(work, [model.kernel]).build(work)
    g, ones = np.asarray(model.lags), jnp.ones((1, STEPS))

    @jax.jit
    @partial(jax.value_and_grad, has_aux=True)
    def found(beta, built):
        kernel, mu = mj.ExponentialKernel(beta), jnp.array(partition.by_slot(MU))
        point = Point(
            mu,
            jnp.array(0.05),
            kernel,
            jnp.asarray(g),
            ones,
            built.live[:, None] * 1.0,
            PoissonCounts(),
        )
        value = Paths(built, None, ones[0], False).score(built, point)[0]
        return value - data.log_factorials, built.row_sums(kernel)[0]

    (value, sums), slope = found(BETA, built)
    assert value == pytest.approx(by_loop(g=g), rel=1e-10)
    assert slope == pytest.approx((by_loop(BETA + 1e-7, g) - by_loop(BETA - 1e-7, g)) / 2e-7, 1e-6)
    np.testing.assert_allclose(sums[partition.slots], W.sum(1), 1e-8)


@pytest.mark.parametrize("role", ["receiver", "source", "both"])
def test_a_hub_adds_little_to_the_layouts_and_the_estimate(role):
    def sizes(d):
        model = mj.RoadHawkes(mj.Substrate.from_travel_times(d))
        layouts = (arrange(model.substrate) for arrange in (neighbours_of, tiles_of))
        held = [sum(x.nbytes for x in jax.tree.leaves(layout)) for layout in layouts]
        return np.array([*held, exact_path_bytes(model, 100, 0, coupled=False)])

    rng, n = np.random.default_rng(0), 3000
    shuffled = rng.permutation(n)
    d = grid_times(50, 60, rng)[shuffled][:, shuffled]
    row = sparse.csr_array((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), shape=(n, n))
    hub = {"receiver": row, "source": row.T, "both": row + row.T}[role]
    assert np.all(sizes(d + hub) < 1.3 * sizes(d))
