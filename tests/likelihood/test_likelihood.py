"""`Likelihood` equals a NumPy loop wherever it is called, and so do its derivatives."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import motac_jax as mj
from motac_jax.likelihood import planning
from tests import reference
from tests.reference import LAGS

CELLS, STEPS = 200, 150
RNG = np.random.default_rng(0)
D = reference.travel_times(CELLS, RNG, side_s=900)
SUBSTRATE = mj.Substrate.from_travel_times(D)
MU = RNG.uniform(0.005, 0.03, CELLS)
Y = reference.simulate(D, MU, 0.05, reference.exponential(1 / 60), LAGS, STEPS, RNG)


class Notched(eqx.Module):
    """Smooth while `depth` is 0."""

    depth: jax.Array

    def __call__(self, d):
        return jnp.exp(-d / 60) * (1 - self.depth * (jnp.abs(d - 100) < 5))


def model_with(**parts):
    usual = {"mu": MU, "alpha": 0.05, "kernel": mj.ExponentialKernel(1 / 60), "lags": LAGS}
    return mj.RoadHawkes(SUBSTRATE, **usual | parts)


def by_loop(model, kernel=None):
    kernel = kernel or reference.exponential(model.kernel.beta)
    rates = reference.intensity(D, Y, model.mu, model.alpha, kernel, np.asarray(model.lags))
    return reference.log_probabilities(Y, rates, model.family.dispersion)[:, 2:].sum()


def on_the_basis_path(model):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(planning, "_WORTH_ARRANGING", 0)
        likelihood = mj.Likelihood(model, Y, burn_in=2)
    assert likelihood.path == "basis"
    return likelihood


@pytest.fixture(scope="module")
def likelihood():
    with jax.enable_x64(True):
        return on_the_basis_path(model_with())


@pytest.mark.parametrize(
    "parts",
    [
        {},
        {"kernel": mj.ExponentialKernel(0.3)},
        {"lags": [0.1, 0.2, 0.9]},
        # Some events then have a rate far below the error of interpolation.
        {"kernel": mj.ExponentialKernel(0.3), "mu": 1e-30},
    ],
)
def test_it_is_exact_far_from_where_it_was_prepared(likelihood, parts, float64):
    model = model_with(**parts)
    assert likelihood(model) == pytest.approx(by_loop(model), rel=1e-10)


def test_a_kernel_that_turns_sharp_is_exact_in_value_and_slope_under_vmap(likelihood, float64):
    def by_depth(depth, likelihood):
        return likelihood(model_with(kernel=Notched(depth)))

    def expected(depth):
        return by_loop(model_with(), lambda d: np.exp(-d / 60) * (1 - depth * (abs(d - 100) < 5)))

    program = jax.jit(jax.vmap(jax.value_and_grad(by_depth), (0, None)))
    for depths in [0.0, 0.0], [0.0, 0.9]:
        values, slopes = program(np.array(depths), likelihood)
        np.testing.assert_allclose(values, list(map(expected, depths)), rtol=1e-10)
        assert slopes[0] == pytest.approx((expected(1e-5) - expected(-1e-5)) / 2e-5, rel=1e-5)


def test_the_shortcut_is_taken_where_it_holds(likelihood, float64):
    def with_broken_exact_path(model):
        zeroed = eqx.tree_at(
            lambda x: x._each[0].arranged.paths.exact.seconds, likelihood, replace_fn=jnp.zeros_like
        )
        return zeroed(model) == likelihood(model)

    assert with_broken_exact_path(model_with(kernel=mj.ExponentialKernel(0.02)))
    assert not with_broken_exact_path(model_with(lags=[0.1, 0.2, 0.9]))


@pytest.mark.slow
def test_second_derivatives_equal_the_scans_however_they_are_taken(likelihood, float64):
    def at(x, lags, function):
        kernel = mj.ExponentialKernel(x[1] / 100)
        return function(model_with(mu=MU * x[2], alpha=x[0], kernel=kernel, lags=lags))

    def scan(model):
        return model.log_likelihood(Y, burn_in=2)

    x = np.array([0.05, 2.0, 1.1])
    expected = jax.jit(jax.hessian(lambda x, g: at(x, g, scan), (0, 1)))(x, LAGS)
    found = jax.jit(jax.hessian(at, (0, 1)))(x, LAGS, likelihood)
    np.testing.assert_allclose(ravel_pytree(found)[0], ravel_pytree(expected)[0], rtol=1e-7)
    mixed = jax.jit(jax.jacrev(jax.grad(at), 1))(x, LAGS, likelihood)
    np.testing.assert_allclose(mixed, expected[0][1], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("lags", [LAGS, mj.GeometricLags(0.5, n_lags=4)])
def test_in_float32_the_whole_gradient_on_the_basis_path_is_the_scans(lags):
    model = model_with(lags=lags)
    value, slopes = jax.jit(jax.value_and_grad(lambda m, f: f(m)))(model, on_the_basis_path(model))
    with jax.enable_x64(True):
        expected = jax.grad(lambda m: m.log_likelihood(Y, burn_in=2))(model)
        assert float(value) == pytest.approx(by_loop(model), rel=1e-6)
    for found, wanted in zip(jax.tree.leaves(slopes), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-3 * np.abs(np.asarray(wanted)).max())


@pytest.mark.parametrize("kappa", [None, np.linspace(0.5, 5, 24)])
def test_gaps_by_cell_enter_as_expected_counts(town, kappa, float64):
    observed = (np.arange(town.steps)[None] + 5 * np.arange(24)[:, None]) % 40 >= 12
    model = town.truth(family=None if kappa is None else mj.NegativeBinomial(kappa))
    likelihood = mj.Likelihood(model, np.where(observed, town.y, np.nan), observed=observed)
    expected = town.log_likelihood(model, town.y, observed=observed)
    assert likelihood(model) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("family", [None, mj.NegativeBinomial(1e4)])
def test_large_counts_keep_their_digits_in_float32(town, family):
    y, model = town.draw(0, factor=1e6), town.truth(mu=1e6 * town.mu, family=family)
    expected = town.log_likelihood(model, y)
    for value in jax.jit(mj.Likelihood(model, y))(model), jax.jit(model.log_likelihood)(y):
        assert value.dtype == np.float32
        assert abs(float(value) - expected) < 0.5


def test_misuse_is_explained(town, likelihood):
    with pytest.raises(mj.InputError, match="prepared in float64 but is called in float32"):
        likelihood(model_with())
    with jax.enable_x64(True), pytest.raises(mj.InputError, match="has 24 cells"):
        likelihood(town.truth())
    with pytest.raises(mj.InputError, match="prepared outside jit"):
        jax.jit(lambda y: mj.Likelihood(town.truth(), y))(town.y)
