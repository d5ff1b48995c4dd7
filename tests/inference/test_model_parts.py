"""Fits of the other families, kernels, lags and baselines. Each compiles a program of its own."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from scipy import special, stats

import motac_jax as mj
from motac_jax.probability.shrinkage import gamma_prior
from tests import reference

KEY = jax.random.key(0)


def scan_gradient(result, y):
    with jax.enable_x64(True):
        return eqx.filter_jit(eqx.filter_grad(lambda model: model.log_likelihood(y)))(result.model)


def assert_near_truth(result, **true):
    for name, value in true.items():
        estimate = result.estimates[name]
        assert abs(estimate.value - value) < 4 * estimate.se < np.inf, name


def test_negative_binomial_from_overdispersed_to_constant_counts(town):
    model, y = town.model(family=mj.NegativeBinomial()), town.draw(3, kappa=1.5)
    result = mj.fit(model, y)
    assert result.log_likelihood == pytest.approx(town.log_likelihood(result.model, y), rel=1e-11)
    assert_near_truth(result, alpha=town.alpha, beta=town.beta, dispersion=1.5)
    constant = mj.fit(model, np.full(y.shape, 3))
    assert constant.converged
    assert constant.log_likelihood == pytest.approx(y.size * stats.poisson.logpmf(3, 3), rel=1e-6)
    assert "Poisson limit" in " ".join(constant.findings)
    for kappa in 0.02, 0.3, 30:
        assert mj.fit(model, 50 * town.draw(4, kappa=kappa), stability_mode="off").converged


@pytest.mark.slow
def test_dispersion_per_cell_is_a_posterior_mode(town):
    true = np.where(np.arange(24) % 2, 0.3, 5.0)
    y = town.draw(5, kappa=true, steps=2000)
    result = mj.fit(town.model(family=mj.NegativeBinomial(per_cell=True, log_sd=0.7)), y)
    kappa, gradient = result.model.family.dispersion, scan_gradient(result, y)
    assert result.converged
    assert result.log_likelihood == pytest.approx(town.log_likelihood(result.model, y), rel=1e-11)
    pull = (np.log(kappa) - np.log(kappa).mean()) / 0.7**2
    np.testing.assert_allclose(kappa * np.asarray(gradient.family.dispersion), pull, atol=1e-3)
    np.testing.assert_allclose(gradient.mu, 0, atol=1e-2)
    assert np.corrcoef(np.log(kappa), np.log(true))[0, 1] > 0.9


@pytest.mark.slow
def test_without_excitation_the_baseline_is_a_poisson_regression(town):
    rng = np.random.default_rng(0)
    rain, crowd = rng.normal(3, 2, town.steps), rng.normal(size=town.y.shape)
    area, lit = rng.uniform(1, 3, 24), rng.normal(size=24)
    y = town.draw(6, alpha=0, factor=area[:, None] * np.exp(0.1 * rain - 0.3 * crowd))
    tables = {
        "per_step": {"rain": rain},
        "per_cell_step": {"crowd": crowd},
        "per_cell": {"lit": lit},
    }
    result = mj.fit(
        town.model(alpha=0, baseline=mj.Baseline(exposure=area, **tables)), y, fixed="alpha"
    )
    x = np.column_stack([np.tile(rain, 24), crowd.ravel(), np.repeat(np.eye(24), town.steps, 0)])
    glm = sm.GLM(y.ravel(), x, sm.families.Poisson(), exposure=np.repeat(area, town.steps)).fit()
    assert result.log_likelihood == pytest.approx(glm.llf, abs=1e-6)
    for i, name in enumerate(["rain", "crowd"]):
        assert result.estimates[name][:2] == pytest.approx((glm.params[i], glm.bse[i]), rel=1e-3)
    assert "lit is not identified, as μ absorbs it; shrink μ, or hold it fixed." in result.findings


@pytest.mark.slow
def test_without_excitation_or_neighbours_shrinkage_is_the_conjugate_posterior_mean(town):
    y = town.draw(7, alpha=0, factor=0.05) * (np.arange(24) > 2)[:, None]
    apart = mj.Substrate.from_travel_times(np.where(np.eye(24), 0, np.inf))
    result = mj.fit(mj.RoadHawkes(apart, alpha=0, lags=[1]), y, fixed=["alpha"], shrink_mu=True)
    shape, mean = gamma_prior(y.sum(1), town.steps)
    expected = (shape + y.sum(1)) / (shape / mean + town.steps)
    np.testing.assert_allclose(result.model.mu, expected, rtol=2e-3)
    assert result.log_likelihood == pytest.approx(town.log_likelihood(result.model, y), rel=1e-11)


@pytest.mark.slow
def test_shrinkage_identifies_a_cell_covariate_and_leaves_excitation_unbiased():
    rng = np.random.default_rng(0)
    d, lit = reference.travel_times(600, rng, side_s=2000), rng.normal(size=600)
    mu, kernel = rng.gamma(1, 0.03, 600) * np.exp(0.5 * lit), reference.exponential(0.015)
    y = reference.simulate(d, mu, 0.2, kernel, reference.LAGS, 300, rng)
    baseline = mj.Baseline(per_cell={"lit": lit})
    model = mj.RoadHawkes(mj.Substrate.from_travel_times(d), lags=reference.LAGS, baseline=baseline)
    result = mj.fit(model, y, shrink_mu=True, stability_mode="off")
    assert_near_truth(result, alpha=0.2, beta=0.015, lit=0.5)
    assert result.model.mu.min() > 1e-4


@pytest.mark.slow
def test_shrinkage_does_not_mistake_a_smooth_background_for_excitation():
    rng = np.random.default_rng(0)
    lon, lat = (0.0025 * side.ravel() for side in np.mgrid[:25, :25])
    substrate = mj.Substrate.from_points(lon, lat, cutoff_s=120)
    mu = 0.05 * np.exp(np.sin(150 * substrate.lon) + np.cos(200 * substrate.lat))
    y = rng.poisson(mu[:, None], (substrate.n_cells, 300))
    assert mj.fit(mj.RoadHawkes(substrate), y, shrink_mu=True).shares["background"] > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("lags", [mj.FreeLags(n_lags=5), mj.PowerLawLags(n_lags=300)])
def test_fitted_lags_are_a_stationary_point_of_the_scan(town, lags):
    g = np.asarray(mj.PowerLawLags(1.5, 1.0, n_lags=len(lags)), dtype=float)
    kernel, rng = reference.exponential(town.beta), np.random.default_rng(8)
    y = reference.simulate(town.d, town.mu, 0.15, kernel, g, 2000, rng)
    result = mj.fit(town.model(lags=lags), y)
    assert result.converged
    for leaf in jax.tree.leaves(scan_gradient(result, y).lags):
        np.testing.assert_allclose(leaf, 0, atol=0.02)
    _, fitted, low, high = result.lag_curve()
    assert (np.abs(fitted - g) < high - low)[:5].all()


def test_a_gate_of_one_second_reports_the_exact_likelihood(town):
    def gate(beta):
        return lambda d: np.exp(-beta * d) * special.expit(100 - d)

    y = town.draw(9, kernel=gate(0.005))
    result = mj.fit(town.model(kernel=mj.SpeedGatedKernel(0.02, 100, 1)), y)
    assert result.converged
    assert (result.parameters["max_travel_time_s"], result.path) == (100, "tiles")
    expected = town.log_likelihood(result.model, y, kernel=gate(result.model.kernel.beta))
    assert result.log_likelihood == pytest.approx(expected, rel=1e-12)


@pytest.mark.slow
def test_a_gate_that_sharpens_during_the_fit_leaves_the_basis(town):
    y = town.draw(10, kernel=lambda d: 0.6 * (d < 100), steps=4000)
    model, free = town.model(kernel=mj.SpeedGatedKernel(0.001, 120, 60)), ["kernel"]
    result = mj.fit(model, y, path="basis", free=free, stability_mode="off")
    assert result.converged
    assert result.parameters["max_travel_time_s"] == pytest.approx(100, abs=5)
    exact = mj.fit(result.model, y, path="tiles", free=free, stability_mode="off")
    assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("path", ["basis", "tiles"])
def test_a_free_gate_is_at_least_as_likely_as_the_true_one(town, path):
    def gate(d):
        return 0.6 * (d < 100)

    options = {"stability_mode": "off"}
    for seed in range(8):
        y = town.draw(seed, kernel=gate, steps=4000)
        model = town.model(kernel=mj.SpeedGatedKernel(0.001, 120, 60))
        free = mj.fit(model, y, path=path, free=["kernel"], **options)
        true = mj.fit(town.model(kernel=gate), y, **options)
        assert free.converged
        assert free.log_likelihood > true.log_likelihood - 0.05


@pytest.mark.slow
def test_a_neural_kernel_finds_a_bump_and_loses_nothing_on_an_exponential(town):
    def bump(d):
        return 0.1 + np.exp(-(((d - 120) / 35) ** 2))

    def held_out_gain(**truth):
        y = town.draw(11, steps=6000, **truth)
        fits = [
            mj.fit(town.model(kernel=kernel), y[:, :3000], stability_mode="off")
            for kernel in (mj.NeuralKernel(KEY), None)
        ]
        assert all(fit.converged for fit in fits)
        neural, plain = (np.asarray(mj.poisson_logpmf(y, f.model.intensity(y))) for f in fits)
        gains = (neural - plain)[:, 3000:].sum(0)
        return fits[0].model, gains.sum() / (gains.std() * np.sqrt(len(gains)))

    model, z = held_out_gain(alpha=0.15, kernel=bump)
    d = np.linspace(0, 200, 41)
    assert z > 3
    np.testing.assert_allclose(model.alpha * np.asarray(model.kernel(d)), 0.15 * bump(d), atol=0.03)
    assert held_out_gain()[1] > -3


class Cauchy(eqx.Module):
    """A kernel from outside the package."""

    log_scale: jax.Array
    power: int = 2

    def __call__(self, d):
        return 1 / (1 + (d / jnp.exp(self.log_scale)) ** self.power)


@pytest.mark.slow
def test_a_users_kernel_is_trained_forecast_with_saved_and_loaded(town, tmp_path):
    y = town.draw(12, kernel=lambda d: 1 / (1 + (d / 40) ** 2))
    model = town.model(kernel=Cauchy(jnp.array(5.0)))
    result = mj.fit(model, y, optimizer=optax.adam(0.1), optimizer_steps=5)
    assert_near_truth(result, alpha=town.alpha, log_scale=np.log(40))
    mj.save_model(result, path := tmp_path / "own.motac")
    expected = mj.forecast_mean(result.model, y, 3)
    rebuilt = mj.load_model(path, kernel=Cauchy(jnp.array(0.0)))
    assert rebuilt.model.kernel.log_scale == result.model.kernel.log_scale
    for saved in mj.load_model(path), rebuilt:
        np.testing.assert_allclose(mj.forecast_mean(saved.model, saved.history, 3), expected, 1e-5)
    with pytest.raises(mj.InputError, match="does not give the saved weights"):
        mj.load_model(path, kernel=Cauchy(jnp.array(0.0), power=1))
    with pytest.raises(mj.InputError, match="same class and size"):
        mj.load_model(path, kernel=mj.ExponentialKernel())


@pytest.mark.slow
def test_a_plain_function_with_mu_held(town):
    model = town.model(mu=town.mu, kernel=lambda d: jnp.exp(-0.015 * d))
    result = mj.fit(model, town.y, fixed="mu")
    np.testing.assert_array_equal(result.model.mu, town.mu)
    assert_near_truth(result, alpha=town.alpha)
    assert result.n_parameters == 1
    with pytest.raises(mj.InputError, match="impossible under this model"):
        mj.fit(town.model(mu=0, kernel=model.kernel), town.y, fixed="mu")


@pytest.mark.slow
def test_a_single_cell():
    d, rng = np.zeros((1, 1)), np.random.default_rng(0)
    y = reference.simulate(d, [1.0], 0.5, np.exp, reference.LAGS, 2000, rng)
    result = mj.fit(mj.RoadHawkes(mj.Substrate.from_travel_times(d), lags=reference.LAGS), y)
    assert_near_truth(result, alpha=0.5)
    assert "No cell has a neighbour" in " ".join(result.findings)


@pytest.mark.slow
def test_every_part_at_once(town, tmp_path):
    axis, rng = mj.TimeAxis("2024-01-01"), np.random.default_rng(0)
    counts = mj.Counts(town.draw(13, kappa=2.0), town.substrate, axis, np.arange(400) % 50 > 0)
    baseline = mj.Baseline(
        calendar=("weekday", "annual"),
        per_cell={"lit": rng.normal(size=24)},
        per_cell_step={"crowd": rng.normal(size=(24, 403))},
        exposure=rng.uniform(0.8, 1.2, 24),
    )
    model = town.model(
        kernel=mj.NeuralKernel(KEY, monotone=True),
        lags=mj.GeometricLags(n_lags=5),
        family=mj.NegativeBinomial(per_cell=True),
        baseline=baseline,
    )
    options = {"mu_ridge": 1, "mu_laplacian": 5, "stability_mode": "reject", "shrink_mu": True}
    result = mj.fit(model, counts, burn_in=5, fixed=["annual"], **options)
    assert result.converged
    assert result.parameters["annual.sin"] == 0
    with jax.enable_x64(True):
        assert result.model.log_likelihood(counts, burn_in=5) == pytest.approx(
            result.log_likelihood
        )
    mj.save_model(result, tmp_path / "all.motac")
    loaded = mj.load_model(tmp_path / "all.motac").model
    np.testing.assert_array_equal(loaded.simulate(50, key=KEY), result.model.simulate(50, key=KEY))
    ahead = [
        mj.forecast_probabilistic_horizon(m, counts, 3, key=KEY) for m in (loaded, result.model)
    ]
    np.testing.assert_array_equal(ahead[0].rates, ahead[1].rates)
