"""The forms that an accelerator runs are right, here on the CPU, and their chains are short."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import motac_jax as mj
from benchmarks.chains import CHUNKED, IN_FLOAT32, PROGRAMS, more_branches, tally
from motac_jax.hawkes.layout import tiles_of
from motac_jax.hawkes.matrices import TiledMatrix
from motac_jax.models import newton
from motac_jax.support import loops, products
from tests import reference
from tests.likelihood import test_paths, test_with_drift
from tests.reference import pairwise_step

pytestmark = pytest.mark.usefixtures("float64")


@pytest.fixture
def accelerator(monkeypatch):
    """The CPU runs an accelerator's forms."""
    taken = []
    monkeypatch.setattr(
        lax, "platform_dependent", lambda cpu, default: taken.append(1) or default()
    )
    with jax.default_matmul_precision("highest"):  # a setting of its own has all traced anew
        yield
    assert taken


@pytest.mark.parametrize("on_accelerator", [False, True])
def test_decayed_sums_and_their_gradient_are_a_triangular_product(request, on_accelerator):
    if on_accelerator:
        request.getfixturevalue("accelerator")
    decay, added, slope = np.random.default_rng(0).uniform(0.5, 1, (3, 37, 2))
    decay[20], added = 0, added[:, :1]
    share = np.array([[decay[j : i + 1].prod(0) * (j <= i) for j in range(37)] for i in range(37)])
    sums, back = jax.vjp(lambda added: loops.decayed_sums(decay, added), added)
    np.testing.assert_allclose(sums, np.einsum("ijn,j->in", share, added[:, 0]), 1e-13)
    np.testing.assert_allclose(back(slope)[0][:, 0], np.einsum("ijn,in->j", share, slope), 1e-13)


@pytest.mark.parametrize("room", [2**26, 1000], ids=["at once", "in batches"])
def test_the_tiled_product(accelerator, monkeypatch, room):
    monkeypatch.setattr(loops, "_AT_ONCE", room)
    rng = np.random.default_rng(room)
    d = reference.travel_times(200 + (room == 1000), rng, side_s=900)
    h, tiles = rng.uniform(size=(len(d), 3)), tiles_of(mj.Substrate.from_travel_times(d))
    product = jax.jit(lambda h: TiledMatrix(mj.ExponentialKernel(0.02), tiles, len(d)) @ h)
    np.testing.assert_allclose(product(h), np.exp(-0.02 * d) @ h, 1e-12)


def test_an_etas_iteration(accelerator):
    rng = np.random.default_rng(0)
    times, cells = rng.uniform(0, 200, 2500).round(1), rng.integers(9, size=2500)
    start = rng.uniform(0.05, 1, 9), 0.4, 0.7
    with pytest.warns(mj.ConvergenceWarning):
        fit = mj.fit_etas_em(times, cells, 200, start=start, max_iterations=1)
    expected = pairwise_step([times[cells == cell] for cell in range(9)], 200, *start)
    np.testing.assert_allclose(np.r_[fit.mu, fit.theta, fit.omega], np.hstack(expected), 1e-11)


@pytest.mark.slow
def test_the_basis_projection(accelerator, monkeypatch):
    monkeypatch.setattr(loops, "_AT_ONCE", 100_000)  # so that the last chunk is a part of one
    model = mj.RoadHawkes(test_paths.SUBSTRATE, mu=test_paths.MU, alpha=0.03, lags=[0.6, 0.5])
    test_paths.assert_equals_scan(model, "basis")


def test_a_regression_takes_its_rows_in_one_block(monkeypatch):
    monkeypatch.setattr(newton, "default_device", lambda: SimpleNamespace(platform="gpu"))
    x, y = np.random.default_rng(0).normal(size=(2, 40_000))
    rows = newton.Rows(x[:, None], y)
    fit = rows.minimize(lambda predictor, y, _: (predictor - y) ** 2, np.zeros(2), 0.0)
    assert len(rows._blocks) == 1
    np.testing.assert_allclose(fit.coefficients, np.polyfit(x, y, 1)[::-1], 1e-9)


def test_the_count_of_steps_multiplies_nested_loops_and_adds_the_rest():
    def program(x):
        inner = jax.jit(lambda row: lax.fori_loop(0, 5, lambda _, row: jnp.sin(row), row))
        return lax.while_loop(lambda x: x.sum() < 9, jnp.exp, lax.map(inner, x))

    assert tally(program, np.ones((7, 2))).steps == 7 * 5 + 1


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if "ETAS" in name or "14 steps" in name else pytest.mark.slow)
        for name in PROGRAMS
    ],
)
def test_no_chain_of_steps_grows_with_the_cells_or_events(name):
    assert PROGRAMS[name](1000).steps <= PROGRAMS[name](200).steps


def test_a_branch_is_counted_at_each_turn_and_a_rough_product_once():
    def program(x):
        rows = lax.map(lambda row: lax.cond(row[0] > 0, jnp.sin, jnp.cos, row), x)
        return loops.by_platform(lambda: x.T @ x, lambda: rows.T @ x + products.dot(x.T, x))

    assert tally(program, np.ones((7, 2), np.float32)) == (7, 7, 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", CHUNKED)
def test_no_chunk_waits_for_the_host(name):
    assert more_branches(name, 200) == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", IN_FLOAT32)
def test_products_in_float32_keep_their_digits(name):
    with jax.enable_x64(False):
        assert IN_FLOAT32[name](200).rough_products == 0


@pytest.mark.slow
def test_the_gradient_with_drift(accelerator):
    model = test_with_drift.model_with(family=mj.NegativeBinomial(2.0))
    found = jax.grad(mj.Likelihood(model, test_with_drift.Y))(model)
    expected = jax.grad(lambda model: model.log_likelihood(test_with_drift.Y))(model)
    test_with_drift.assert_same_slopes(found, expected, 1e-9)
