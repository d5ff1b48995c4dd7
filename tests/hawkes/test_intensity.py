import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import sparse

import motac_jax as mj
from motac_jax.hawkes.layout import tiles_of
from motac_jax.hawkes.matrices import TiledMatrix
from tests import reference
from tests.reference import LAGS, exponential

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("beta", [0.0, 0.015, 5.0])
@pytest.mark.parametrize("n_lags", [1, 3, 40, 500])
def test_the_scan_equals_a_plain_loop(town, beta, n_lags):
    g, y = np.random.default_rng(n_lags).uniform(size=n_lags), town.y[:, :90].copy()
    y[3] = 0
    rates = town.truth(kernel=mj.ExponentialKernel(beta), lags=g).intensity(y)
    expected = reference.intensity(town.d, y, town.mu, town.alpha, exponential(beta), g)
    np.testing.assert_allclose(rates, expected, rtol=1e-12)


def test_travel_runs_from_source_to_receiver_and_zero_seconds_is_a_route():
    d = sparse.coo_array(([0.0, 10.0], ([1, 2], [0, 0])), shape=(3, 3))
    substrate, kernel = mj.Substrate.from_travel_times(d), mj.ExponentialKernel(0.1)
    model = mj.RoadHawkes(substrate, mu=0, alpha=1, kernel=kernel, lags=[1])
    np.testing.assert_allclose(model.intensity([[1, 0], [0, 0], [0, 0]])[:, 1], [1, 1, np.exp(-1)])
    np.testing.assert_allclose(model.intensity([[0, 0], [0, 0], [1, 0]])[:, 1], [0, 0, 1])


@pytest.mark.parametrize("n_lags", [3, 40])
def test_later_counts_never_move_an_earlier_intensity(town, n_lags):
    model, y, rng = town.truth(lags=np.ones(n_lags)), town.y[:, :90], np.random.default_rng(0)
    for step in rng.integers(0, 89, 5):
        changed = y.copy()
        changed[:, step:] += rng.integers(1, 1000, changed[:, step:].shape)
        before, after = model.intensity(y), model.intensity(changed)
        np.testing.assert_array_equal(before[:, : step + 1], after[:, : step + 1])
        assert (after[:, step + 1] > before[:, step + 1]).all()


@pytest.mark.parametrize("kappa", [None, 1.5, np.linspace(0.5, 5, 24)])
def test_log_likelihood_is_complete_and_skips_unscored_steps(town, kappa):
    model = town.truth(family=None if kappa is None else mj.NegativeBinomial(kappa))
    observed = np.arange(town.steps) % 5 != 0
    expected = town.log_likelihood(model, town.y, burn_in=7, observed=observed)
    assert model.log_likelihood(town.y, burn_in=7, observed=observed) == pytest.approx(
        expected, 1e-12
    )


def test_jit_grad_and_vmap(town):
    def by_beta(beta):
        return town.truth(kernel=mj.ExponentialKernel(beta)).log_likelihood(town.y)

    betas = town.beta + np.array([-1e-7, 0, 1e-7])
    values = jax.jit(jax.vmap(by_beta))(betas)
    gradient = jax.jit(jax.grad(lambda model, y: model.log_likelihood(y)))(town.truth(), town.y)
    assert values[1] == pytest.approx(town.log_likelihood(town.truth(), town.y), rel=1e-12)
    assert gradient.kernel.beta == pytest.approx(float(values[2] - values[0]) / 2e-7, rel=1e-5)
    assert all(eqx.is_inexact_array(leaf) for leaf in jax.tree.leaves(town.truth()))
    stacked = jax.vmap(town.truth().intensity)(np.stack([town.y, 0 * town.y]))
    np.testing.assert_allclose(stacked[1, :, -1], town.mu)


def test_a_function_kernel_may_close_over_a_traced_value(town):
    def bound(beta):
        return town.truth(kernel=lambda d: jax.numpy.exp(-beta * d)).branching_bound()

    expected = jax.grad(lambda model: model.branching_bound())(town.truth()).kernel.beta
    assert jax.grad(bound)(town.beta) == pytest.approx(float(expected))


@pytest.mark.parametrize("n_cells", [24, 400])
def test_branching_bound_and_spectral_radius(n_cells):
    d = reference.travel_times(n_cells, np.random.default_rng(0), cutoff_s=90)
    substrate, kernel = mj.Substrate.from_travel_times(d), mj.ExponentialKernel(0.02)
    model, w = mj.RoadHawkes(substrate, alpha=0.1, kernel=kernel, lags=2 * LAGS), np.exp(-0.02 * d)
    assert model.branching_bound() == pytest.approx(0.2 * w.sum(1).max())
    assert model.spectral_radius() == pytest.approx(0.2 * np.abs(np.linalg.eigvals(w)).max(), 1e-5)
    np.testing.assert_allclose(model.kernel_matrix().todense(), w)
    h = np.random.default_rng(1).uniform(size=(n_cells, 3))
    np.testing.assert_allclose(
        TiledMatrix(kernel, tiles_of(substrate), n_cells) @ jax.numpy.array(h), w @ h
    )


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"mu": -1}, "mu must be finite and non-negative"),
        ({"mu": np.ones(3)}, "has 24 cells"),
        ({"alpha": np.nan}, "alpha must be finite"),
        ({"alpha": [1, 2]}, "one number"),
        ({"lags": [0.5, -0.1]}, "lag weights must be finite and non-negative"),
        ({"lags": []}, "must be a vector"),
        ({"lags": 14}, "must be a vector"),
        ({"lags": [0, 0]}, "all zero"),
        ({"family": "poisson"}, r"Poisson\(\) or"),
        ({"family": mj.NegativeBinomial(np.ones(5))}, "has 24 cells"),
    ],
)
def test_bad_parameters_are_named(town, parts, message):
    with pytest.raises(mj.InputError, match=message):
        town.model(**parts)


def test_bad_counts_are_named(town):
    with pytest.raises(mj.InputError, match=r"perhaps y\.T"):
        town.truth().intensity(town.y.T)
    with pytest.raises(mj.InputError, match="no step is left"):
        town.truth().log_likelihood(town.y, burn_in=town.steps)
