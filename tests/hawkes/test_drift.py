"""The drifting model equals its formulas, looks only backwards, and has an exact mean."""

import equinox as eqx
import jax
import numpy as np
import pytest

import motac_jax as mj
from tests import reference

KEY, STEPS = jax.random.key(0), 60
RNG = np.random.default_rng(0)
RAIN, CROWD = RNG.normal(size=STEPS + 7), RNG.normal(size=(24, STEPS + 7))
AREA = RNG.uniform(0.5, 2, 24)
WEIGHTS = 0.6 * RNG.dirichlet(np.ones(len(mj.Drift.terms)))
RECORDED = np.arange(STEPS) % 11 != 5


@pytest.fixture(scope="module")
def model(town):
    baseline = mj.Baseline(
        per_step={"rain": RAIN},
        per_cell_step={"crowd": CROWD},
        exposure=AREA,
        coefficients={"rain": 0.4, "crowd": -0.2},
    )
    drift = mj.Drift(WEIGHTS, prior_events=1.5, prior_rate=0.3, period=7, local_cycle=0.6)
    return town.truth(baseline=baseline, drift=drift)


@pytest.fixture(scope="module")
def counts(town):
    return mj.Counts(town.y[:, :STEPS], town.substrate, observed=RECORDED)


@pytest.fixture(scope="module")
def by_loop(town, model, counts):
    factors = np.exp(0.4 * RAIN[:STEPS]), AREA[:, None] * np.exp(-0.2 * CROWD[:, :STEPS])
    kernel = reference.exponential(town.beta)
    return reference.drifting_intensity(town.d, counts.values, model, kernel, *factors, RECORDED)


def test_the_scan_equals_a_plain_loop(model, counts, by_loop, float64):
    np.testing.assert_allclose(model.intensity(counts), by_loop, rtol=1e-11)


def test_a_forecast_of_any_length_of_history_equals_it_too(model, counts, by_loop, compilations):
    forecaster = mj.HawkesForecaster(model)
    for stop in range(1, STEPS):
        ahead = forecaster.forecast(counts.window(0, stop), 1, key=KEY)
        np.testing.assert_allclose(ahead.mean[:, 0], by_loop[:, stop], rtol=1e-11)
        if stop == 1:
            compilations.clear()
    assert compilations == ["jit(follow)"]  # for the first history with a gap


@pytest.mark.parametrize("term", [term for term in mj.Drift.terms if term[0] != "empty"], ids=str)
def test_a_cut_in_some_cells_moves_their_rate_by_its_size_and_no_other(town, term, float64):
    treated = np.outer(np.arange(24) % 3 == 0, np.arange(320) >= 200)
    baseline = mj.Baseline(per_cell_step={"cut": treated}, coefficients={"cut": np.log(0.5)})
    drift = mj.Drift([1.0 * (each == term) for each in mj.Drift.terms], prior_rate=100)
    y = np.where(treated, 50, 100)
    rates = town.model(alpha=0, baseline=baseline, drift=drift).intensity(y)
    np.testing.assert_allclose(rates[:, 199:], y[:, 199:], rtol=2e-3)


def test_later_counts_never_move_an_earlier_rate(model, counts, float64):
    y = counts.values.copy()
    y[:, 30:] += 5
    before, after = (
        model.intensity(mj.Counts(x, counts.substrate, observed=RECORDED))
        for x in (counts.values, y)
    )
    np.testing.assert_array_equal(before[:, :31], after[:, :31])
    assert (after[:, 31:] > before[:, 31:]).all()


@pytest.mark.slow
def test_the_mean_is_that_of_the_paths(model, counts):
    ahead = mj.forecast_probabilistic_horizon(model, counts, 7, key=KEY, n_paths=20_000)
    errors = ahead.rates.std(0)[:, 1:] / np.sqrt(20_000)
    assert np.abs((ahead.rates.mean(0, dtype=float) - ahead.mean)[:, 1:] / errors).max() < 4.5


@pytest.mark.slow
def test_a_simulation_wanders_around_the_plain_models_mean(town):
    model = town.truth(drift=mj.Drift(WEIGHTS))
    w = np.exp(-town.beta * town.d)
    stationary = np.linalg.solve(np.eye(24) - town.alpha * w, town.mu)
    draws = jax.vmap(lambda key: model.simulate(600, key=key))(jax.random.split(KEY, 64))
    means = np.asarray(draws)[..., 100:].mean(-1)
    assert np.abs((means.mean(0) - stationary) / (means.std(0) / 8)).max() < 4


@pytest.mark.slow
def test_gradients_and_traced_forecasts(model, counts, float64):
    def moved(step):
        drift = eqx.tree_at(lambda d: d.weights, model.drift, WEIGHTS * (1 + step))
        return eqx.tree_at(lambda m: (m.drift, m.alpha), model, (drift, model.alpha + step))

    def total(step):
        return mj.forecast_mean(moved(step), counts, 3).sum() + moved(step).log_likelihood(counts)

    slope = (total(np.array(1e-6)) - total(np.array(-1e-6))) / 2e-6
    assert jax.jit(jax.grad(total))(0.0) == pytest.approx(float(slope), rel=1e-6)
    traced = jax.jit(lambda m, y: mj.forecast_mean(m, y, 3))(model, counts.values)
    np.testing.assert_allclose(traced, mj.forecast_mean(model, counts.values, 3), rtol=1e-11)


def test_history_beyond_the_covariates_is_taken_as_average_with_a_warning(town, model):
    future = {"rain": [0.0], "crowd": np.zeros((24, 1))}
    with pytest.warns(mj.DataWarning, match="is not known for 13 steps of the history"):
        found = mj.HawkesForecaster(model).forecast(town.y[:, :80], 1, key=KEY, future=future)
    tables = {
        k: np.c_[v, np.repeat(v.mean(1)[:, None], 13, 1)]
        for k, v in model.baseline.covariates.items()
    }
    longer = eqx.tree_at(lambda m: m.baseline.covariates, model, tables)
    expected = mj.HawkesForecaster(longer).forecast(town.y[:, :80], 1, key=KEY, future=future)
    np.testing.assert_allclose(found.mean, expected.mean, rtol=1e-12)


def test_bad_drift_is_explained(town):
    with pytest.raises(mj.InputError, match="one for each of Drift"):
        mj.Drift([1.0])
    with pytest.raises(mj.InputError, match=r"Drift\(\) or None"):
        town.model(drift=True)
    with pytest.raises(mj.InputError, match="mu_ridge needs a fitted μ"):
        mj.fit(town.model(drift=mj.Drift()), town.y, mu_ridge=1)


@pytest.mark.slow
def test_one_step_on_the_host_equals_the_first_of_several(model, counts, float64):
    past, future = counts.window(0, STEPS - 5), {"rain": [2.0, 0.0]}
    forecaster = mj.HawkesForecaster(model)
    several = forecaster.forecast(past, 2, key=KEY, future=future).mean
    np.testing.assert_allclose(several, mj.forecast_mean(model, past, 2, future=future), 1e-11)
    one = forecaster.forecast(past, 1, key=KEY, future={"rain": [2.0]}).mean
    np.testing.assert_allclose(one, several[:, :1], 1e-11)
