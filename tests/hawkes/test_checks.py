"""What is put into a model, or read by its parts, is what is used; or else it is refused."""

import copy
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import motac_jax as mj
from tests import reference

KEY = jax.random.key(0)
SETTINGS = {"scale": 20.0}


def reads_a_setting(d):
    return jnp.exp(-d / SETTINGS["scale"])


class ReadsASetting(eqx.Module):
    def __call__(self, d):
        return reads_a_setting(d)


# The module's change has everything compiled anew, which the usual tests need not pay for.
@pytest.mark.parametrize(
    "kernel", [reads_a_setting, pytest.param(ReadsASetting(), marks=pytest.mark.slow)]
)
def test_a_new_model_has_the_present_values_of_what_its_kernel_reads(town, kernel, monkeypatch):
    for scale in 20.0, 70.0, 20.0:
        monkeypatch.setitem(SETTINGS, "scale", scale)
        expected = town.alpha * np.exp(-town.d / scale).sum(1).max()
        assert town.truth(kernel=kernel).branching_bound() == pytest.approx(expected, rel=1e-5)


def test_an_old_model_keeps_its_function_as_it_was(town, monkeypatch, compilations):
    old, same = (town.truth(kernel=reads_a_setting) for _ in range(2))
    saved, before = pickle.dumps(old), old.branching_bound()
    compilations.clear()
    assert same.branching_bound() == pickle.loads(saved).branching_bound() == before
    assert "branching_bound" not in str(compilations)
    monkeypatch.setitem(SETTINGS, "scale", 70.0)
    assert copy.deepcopy(old).kernel(np.array([20.0])) == pytest.approx(np.exp(-1))
    with pytest.raises(mj.InputError, match="now gives other weights"):
        pickle.loads(saved)


def test_plain_numbers_from_tree_at_are_fitted(town):
    def places(model):
        return model.alpha, model.mu, model.kernel.beta, model.lags

    model = eqx.tree_at(places, town.model(), (0.05, 1, 0.02, list(reference.LAGS)))
    found, expected = mj.fit(model, town.y), mj.fit(town.model(), town.y)
    assert found.parameters == pytest.approx(expected.parameters, rel=1e-4)
    assert found.n_parameters == 26
    assert "alpha" in str(found)


@pytest.mark.parametrize(
    ("where", "value", "message"),
    [
        (lambda m: m.alpha, -0.1, "alpha must be finite and non-negative"),
        (lambda m: m.mu, np.ones(3), "has 24 cells"),
        (lambda m: m.mu, np.ma.masked_equal(np.arange(24.0), 3), "masked"),
        (lambda m: m.kernel.beta, -1, "beta must be at least 0"),
        (lambda m: m.kernel.beta, np.nan, "beta must be a number"),
        (lambda m: m.kernel, lambda d: -d, "non-negative"),
        (lambda m: m.lags.decay, 1.5, "decay must be above 0 and at most 1"),
        (lambda m: m.family.dispersion, 0.0, "dispersion must be above 0"),
        (lambda m: m.baseline.exposure, -np.ones((24, 1)), "cannot be negative"),
        (lambda m: m.baseline.coefficients["lit"], np.inf, "lit must be finite"),
        (lambda m: m.drift.weights, np.ones(3), "27 terms"),
        (lambda m: m.drift.prior_rate, 0.0, "prior_rate must be above 0"),
    ],
)
def test_a_bad_value_from_tree_at_is_refused_at_every_door(town, where, value, message, tmp_path):
    baseline = mj.Baseline(per_cell={"lit": np.ones(24)}, exposure=np.ones(24))
    parts = {"lags": mj.GeometricLags(), "family": mj.NegativeBinomial(), "drift": mj.Drift()}
    model = eqx.tree_at(where, town.truth(baseline=baseline, **parts), value)
    for use in (
        lambda: model.log_likelihood(town.y),
        lambda: model.simulate(5, key=KEY),
        model.spectral_radius,
        lambda: mj.forecast_mean(model, town.y, 1),
        lambda: mj.fit(model, town.y),
        lambda: mj.Likelihood(model, town.y),
        lambda: mj.HawkesForecaster(model),
        lambda: mj.save_model(model, tmp_path / "bad.motac"),
    ):
        with pytest.raises(mj.InputError, match=message):
            use()


def test_counts_of_other_cells_are_refused_but_other_roads_are_not(tmp_path):
    lon, lat = -87.7 + 0.01 * np.arange(5), np.full(5, 41.8)
    here, there = (mj.Substrate.from_points(lon + shift, lat) for shift in (0, 100))
    model, y = mj.RoadHawkes(here), np.ones((5, 3), int)
    for use in (
        model.log_likelihood,
        lambda counts: mj.fit(model, counts),
        lambda counts: mj.save_model(model, tmp_path / "m.motac", history=counts),
    ):
        with pytest.raises(mj.InputError, match=r"of other cells.*12\.3"):
            use(mj.Counts(y, there))
    mj.save_model(model, tmp_path / "m.motac", history=mj.Counts(y, here.straight_line(5)))
    np.testing.assert_array_equal(mj.load_model(tmp_path / "m.motac").history, y)


def test_a_saved_kernel_serves_other_roads_only_within_its_table(town, tmp_path):
    mj.save_model(town.truth(kernel=lambda d: jnp.exp(-d / 120)), tmp_path / "own.motac")
    loaded, seconds = mj.load_model(tmp_path / "own.motac").model, town.substrate.seconds
    expected = town.alpha * np.exp(-0.9 * town.d / 120).sum(1).max()
    assert loaded.with_travel_times(0.9 * seconds).branching_bound() == pytest.approx(
        expected, 1e-5
    )
    with pytest.raises(mj.InputError, match="does not cover a travel time"):
        loaded.with_travel_times(3 * seconds)


@pytest.mark.slow
def test_a_large_stable_rate_is_not_explosive(town):
    model = town.truth(mu=1e8, alpha=0)
    y = np.asarray(model.simulate(400, key=KEY))
    assert np.mean((y - 1e8) ** 2) / 1e8 == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(mj.forecast_mean(town.truth(mu=1e12, alpha=0), y, 3), 1e12)
    with pytest.raises(mj.TooLargeError, match="stable"):
        town.truth(mu=1e10).simulate(400, key=KEY)


def test_a_covariate_that_overflows_is_named(town):
    baseline = mj.Baseline(per_step={"year": np.full(400, 2020)}, coefficients={"year": 0.05})
    with pytest.raises(mj.InputError, match="'year' times its coefficient reaches 101"):
        town.truth(baseline=baseline).log_likelihood(town.y)


def test_masked_covariates_are_not_used():
    rain = np.ma.masked_values([1.0, -999.0, 3.0], -999.0)
    with pytest.warns(mj.DataWarning, match="1 masked"):
        assert mj.Baseline(per_step={"rain": rain}).covariates["rain"].tolist() == [[1, 2, 3]]
    with pytest.raises(mj.InputError, match="1 masked"):
        mj.Baseline(exposure=rain)
