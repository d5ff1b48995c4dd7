"""μ and the exposure shape the map that a drift starts from."""

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from scipy import optimize, sparse, stats

import motac_jax as mj
from motac_jax.probability.shrinkage import gamma_prior

AREA = np.random.default_rng(0).uniform(0.5, 2, 24)


def only(*term, **prior):
    return mj.Drift([1.0 * (each == term) for each in mj.Drift.terms], **prior)


def test_a_cell_goes_from_its_start_to_its_own_counts(town, float64):
    drift = only("cell", None, None, prior_events=3, prior_rate=0.5)
    model = town.truth(alpha=0, drift=drift, baseline=mj.Baseline(exposure=AREA))
    start, steps = town.mu * AREA / (town.mu * AREA).mean(), np.arange(50)
    seen = np.cumsum(town.y[:, :50], 1) - town.y[:, :50]
    expected = (3 * start[:, None] + seen) / (3 / 0.5 + steps)
    np.testing.assert_allclose(model.intensity(town.y[:, :50]), expected, rtol=1e-12)


@pytest.mark.parametrize("n_cells", [10, 3000])
def test_the_first_rate_does_not_grow_with_the_grid(n_cells):
    cells = mj.Substrate.from_travel_times(sparse.eye_array(n_cells, format="csr") * 0)
    model = mj.RoadHawkes(cells, drift=only("unexcited", None, None, prior_rate=0.2))
    np.testing.assert_allclose(model.intensity(np.zeros((n_cells, 1))), 0.2, rtol=0.06)


def test_any_level_mu_is_the_same_start_and_a_mu_of_zero_still_learns(town):
    y = town.y[:, :50]
    level = [town.model(mu=mu, drift=mj.Drift()).intensity(y) for mu in (0.1, 0, 1e-30, 7)]
    np.testing.assert_allclose(level[1:], level[:1] * np.ones((3, 1, 1)), rtol=1e-5)
    model = town.model(mu=np.arange(24) % 2, alpha=0, drift=only("cell", None, None))
    np.testing.assert_allclose(model.intensity(y)[::2, -1], y[::2, :-1].sum(1) / 59, atol=1e-5)


def test_the_prior_with_shares_is_the_likeliest():
    rng = np.random.default_rng(0)
    shares, steps = rng.uniform(0.1, 2, 300), rng.integers(20, 60, 300)
    totals = rng.poisson(rng.gamma(4 * shares, 0.3 / 4) * steps)

    def loss(x):
        shape, mean = np.exp(x)
        return -stats.nbinom.logpmf(totals, shape * shares, shape / (shape + mean * steps)).sum()

    expected = np.exp(optimize.minimize(loss, [0, 0]).x)
    np.testing.assert_allclose(gamma_prior(totals, steps, shares), expected, rtol=1e-4)


def test_a_fit_keeps_its_start_through_a_refit_and_a_file(town, tmp_path, float64):
    result = mj.fit(town.model(mu=AREA, drift=mj.Drift()), town.y)
    assert np.corrcoef(result.model.mu, town.mu)[0, 1] > 0.8
    mj.save_model(result, tmp_path / "model.motac")
    loaded = mj.load_model(tmp_path / "model.motac").model
    for model in loaded, mj.fit(loaded, town.y).model:
        np.testing.assert_array_equal(model.drift.start[0], AREA)
    assert float(loaded.log_likelihood(town.y)) == pytest.approx(result.log_likelihood, rel=1e-10)
    assert town.model(mu=town.mu, drift=loaded.drift).drift.start is None


def test_a_grid_that_is_cut_down_keeps_its_cells_start():
    grid = mj.Substrate.from_points(np.linspace(0, 0.1, 9), np.zeros(9))
    start, model = (1.0 + np.arange(grid.n_cells), 1.0), mj.RoadHawkes(grid, drift=mj.Drift())
    model = eqx.tree_at(lambda m: m.drift.start, model, start, is_leaf=lambda x: x is None)
    some = mj.HawkesForecaster(model).on_cells(np.array([1, 4])).model
    np.testing.assert_array_equal(some.drift.start, [[2, 5], [1, 1]])


def test_a_forecaster_that_adds_drift_does_not_read_a_fitted_mu(town):
    """In a backtest, that μ would tell of the steps that are held out."""
    counts = mj.Counts(town.y, town.substrate)
    told, level = (mj.HawkesForecaster(town.model(mu=mu)).fit(counts) for mu in (town.mu, 0.1))
    assert told.result.log_likelihood == pytest.approx(level.result.log_likelihood, rel=1e-12)


def test_a_bad_start_is_explained(town):
    model = town.model(drift=mj.Drift())
    for start, message in (town.mu, "a pair"), ((-1, 1), "non-negative"), ((AREA[:3], 1), "24"):
        broken = eqx.tree_at(lambda m: m.drift.start, model, start, is_leaf=lambda x: x is None)
        with pytest.raises(mj.InputError, match=message):
            broken.intensity(town.y)


@pytest.mark.slow
@pytest.mark.parametrize("slot", ["mu", "exposure"])
def test_features_forecast_cells_with_little_history(slot):
    rng = np.random.default_rng(0)
    cells = mj.Substrate.from_travel_times(sparse.eye_array(400, format="csr") * 0)
    x, true = rng.normal(size=(400, 3)), np.array([0.8, -0.5, 0])
    rates = 0.05 * np.exp(x @ true)
    y = rng.poisson(rates[:, None], (400, 30))
    drift = only("cell", None, None, prior_events=10, prior_rate=y.mean())

    def model(slopes):
        own = jax.numpy.exp(x @ slopes)
        parts = {"mu": own} if slot == "mu" else {"baseline": mj.Baseline(exposure=own)}
        return mj.RoadHawkes(cells, alpha=0, drift=drift, **parts)

    slopes, adam = np.zeros(3), optax.adam(0.05)
    state, likelihood = adam.init(slopes), mj.Likelihood(model(slopes), y)
    gradient = jax.jit(jax.grad(lambda slopes, likelihood: -likelihood(model(slopes))))
    for _ in range(100):
        change, state = adam.update(gradient(slopes, likelihood), state)
        slopes = slopes + change
    np.testing.assert_allclose(slopes, true, atol=0.15)
    errors = [
        np.abs(mj.forecast_mean(model(s), y, 1)[:, 0] - rates).mean() for s in (slopes, 0 * true)
    ]
    assert errors[0] < errors[1] / 3
