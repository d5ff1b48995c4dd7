import jax
import numpy as np
import pytest

import motac_jax as mj
from tests import reference
from tests.reference import LAGS, exponential

KEY = jax.random.key(0)


def rates_of(town, y):
    return reference.intensity(town.d, y, town.mu, town.alpha, exponential(town.beta), LAGS)


@pytest.mark.parametrize("kappa", [None, 1.5])
def test_simulated_counts_scatter_around_the_intensity(town, kappa):
    model = town.truth(family=kappa and mj.NegativeBinomial(kappa))
    y = np.asarray(model.simulate(5000, key=KEY))
    rates = rates_of(town, y)
    residuals = (y - rates) / np.sqrt(rates + (rates**2 / kappa if kappa else 0))
    assert abs(residuals.mean()) < 4 / np.sqrt(y.size)
    assert residuals.var() == pytest.approx(1, abs=0.04)
    for lag in 1, 2, 3, 4:
        assert abs(np.corrcoef(residuals[:, lag:].ravel(), y[:, :-lag].ravel())[0, 1]) < 0.012


@pytest.mark.slow
def test_simulation_under_vmap_and_with_noise(town):
    model, keys = town.truth(), jax.random.split(KEY, 2)
    both = jax.jit(jax.vmap(lambda key: model.simulate(200, key=key)))(keys)
    latent, observed = model.simulate_observed(200, key=keys[1], detection_probability=0.5)
    np.testing.assert_array_equal(both[1], latent)
    assert (both[0] != both[1]).any()
    assert (observed <= latent).all()
    assert observed.sum() / latent.sum() == pytest.approx(0.5, abs=0.05)
    with pytest.raises(mj.InputError, match="at most 1"):
        model.simulate_observed(200, key=KEY, detection_probability=80)


@pytest.mark.slow
def test_an_explosion_is_an_error_and_never_an_overflow(town):
    model = town.truth(alpha=5.0)
    with pytest.raises(mj.ExplosiveError, match="branching bound"):
        model.simulate(200, key=KEY)
    with pytest.raises(mj.ExplosiveError, match="forecast is explosive"):
        mj.forecast_probabilistic_horizon(model, town.y, 60, key=KEY)
    traced = np.asarray(jax.jit(lambda key: model.simulate(200, key=key))(KEY))
    assert set(traced[:, -1]) == {-1}
    assert traced.min() == -1
    assert traced.max() < 2e7


@pytest.mark.parametrize("history", [0, 2, 50])
def test_the_mean_is_the_recursion_on_means(town, history):
    y = town.y[:, :history].astype(float)
    for _ in range(7):
        y = np.column_stack([y, rates_of(town, np.pad(y, ((0, 0), (0, 1))))[:, -1]])
    mean = mj.forecast_mean(town.truth(), town.y[:, :history], 7)
    np.testing.assert_allclose(mean, y[:, -7:], rtol=1e-5)


def test_paths_feed_back_their_own_counts(town):
    forecast = mj.forecast_probabilistic_horizon(town.truth(), town.y, 7, key=KEY, n_paths=4000)
    assert forecast.mean.shape == forecast.p_any.shape == (24, 7)
    for path in range(3):
        y = np.column_stack([town.y[:, -3:], forecast.samples[path]])
        np.testing.assert_allclose(forecast.rates[path], rates_of(town, y)[:, 3:], rtol=1e-5)
    errors = (forecast.samples.mean(0) - forecast.mean) / np.sqrt(forecast.variance / 4000)
    assert np.abs(errors).max() < 4.5
    np.testing.assert_allclose(forecast.p_any, (forecast.samples > 0).mean(0), atol=0.035)
    assert (forecast.variance[:, -1] > forecast.rates.mean(0)[:, -1]).all()


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "has_large"), [(0.1, False), (1.2, True)])
def test_draws_are_the_same_whether_or_not_small_counts_are_tried_first(town, alpha, has_large):
    model, y = town.truth(alpha=alpha), np.minimum(town.y, 1)

    def draws(key):
        ahead = mj.forecast_probabilistic_horizon(model, y, 12, key=key, n_paths=3)
        return ahead.samples, model.simulate(16, key=key)

    for eager, traced in zip(draws(KEY), jax.jit(draws)(KEY), strict=True):
        assert (eager.max() > 20) == has_large
        np.testing.assert_array_equal(eager, traced)


@pytest.mark.slow
def test_a_forecast_can_be_compiled_and_differentiated(town):
    def total(model):
        return (
            mj.forecast_probabilistic_horizon(model, town.y, 2, key=KEY, n_paths=2).mean[:, 0].sum()
        )

    gradient = jax.jit(jax.grad(total))(town.truth())
    excited = rates_of(town, np.pad(town.y, ((0, 0), (0, 1))))[:, -1] - town.mu
    assert gradient.alpha == pytest.approx(excited.sum() / town.alpha, rel=1e-5)


def test_a_job_that_cannot_fit_is_refused(town):
    with pytest.raises(mj.TooLargeError, match=r"GB.*lower n_paths"):
        mj.forecast_probabilistic_horizon(town.truth(), town.y, 1000, key=KEY, n_paths=10**9)
