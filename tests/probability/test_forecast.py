import numpy as np
import pytest
from scipy import special, stats

from motac_jax.probability import forecast as module
from motac_jax.probability.forecast import Forecast
from motac_jax.support.errors import InputError, UnsupportedError

SHAPE = (5, 3)


@pytest.fixture(params=[(p, s, k) for p in (1, 7) for s in (0.02, 3, 900) for k in (None, 0.4, 30)])
def case(request):
    """A forecast, each path's distribution in SciPy, and counts to ask about."""
    paths, scale, kappa = request.param
    rng = np.random.default_rng(0)
    rates = rng.gamma(2, scale / 2, (paths, *SHAPE))
    if kappa is None:
        each = stats.poisson(rates)
    else:
        kappa = kappa * rng.uniform(0.5, 2, (SHAPE[0], 1))
        each = stats.nbinom(kappa, kappa / (kappa + rates))
    y = each.rvs(random_state=rng)[0] + rng.integers(2, size=SHAPE)
    return Forecast(mean=rates.mean(0), rates=rates, dispersion=kappa), each, y


def test_probabilities_match_scipy(case):
    forecast, each, y = case
    log_p = special.logsumexp(each.logpmf(y), axis=0) - np.log(len(forecast.rates))
    np.testing.assert_allclose(forecast.log_prob(y), log_p, rtol=1e-9)
    np.testing.assert_allclose(forecast.cdf(y), each.cdf(y).mean(0), rtol=1e-9)
    np.testing.assert_allclose(forecast.p_any, each.sf(0).mean(0), rtol=1e-9)
    assert not forecast.cdf(-1).any()


def test_variance_includes_the_spread_between_paths(case):
    forecast, each, _ = case
    second_moment = (each.var() + each.mean() ** 2).mean(0)
    np.testing.assert_allclose(forecast.variance, second_moment - forecast.mean**2, rtol=1e-9)


def test_a_quantile_is_the_least_count_that_reaches_its_level(case):
    forecast, each, _ = case
    levels = [0.001, 0.05, 0.5, 0.95, 0.999999]
    for level, found in zip(levels, forecast.quantile(levels), strict=True):
        assert (each.cdf(found).mean(0) >= level).all()
        assert (each.cdf(found - 1).mean(0) < level).all()


def test_chunks_do_not_change_the_answers(case, monkeypatch):
    forecast, _, y = case
    whole = forecast.log_prob(y), forecast.quantile(0.9), forecast.variance
    monkeypatch.setattr(module, "_CHUNK", 8)
    np.testing.assert_allclose(
        (forecast.log_prob(y), forecast.quantile(0.9), forecast.variance), whole
    )


@pytest.mark.parametrize("kappa", [1e6, 1e9, 1e12])
def test_a_huge_dispersion_is_poisson(kappa):
    y = np.arange(8)[:, None]
    forecast = Forecast.from_mean(np.full((8, 1), 2, np.float32), np.float32(kappa))
    np.testing.assert_allclose(forecast.log_prob(y), stats.poisson.logpmf(y, 2), atol=2e-5)
    np.testing.assert_allclose(forecast.cdf(y), stats.poisson.cdf(y, 2), atol=2e-5)


@pytest.mark.parametrize("kappa", [None, 2.0])
def test_a_rate_of_zero_is_certain_of_zero(kappa):
    forecast = Forecast.from_mean(np.zeros((2, 1)), kappa)
    assert forecast.log_prob([[0], [1]]).ravel().tolist() == [0, -np.inf]
    assert not forecast.quantile(0.999).any()
    assert (forecast.cdf(0) == 1).all()


def test_a_count_that_no_path_sampled_is_still_possible():
    rates = np.array([0.0, 0.1]).reshape(2, 1, 1)
    found = Forecast(mean=rates.mean(0), rates=rates).log_prob(400)
    np.testing.assert_allclose(found, stats.poisson.logpmf(400, 0.1) - np.log(2))


def test_partial_forecasts_refuse_what_they_do_not_know():
    chance = Forecast(chance=np.full(SHAPE, 0.25))
    assert chance.shape == SHAPE
    assert (chance.p_any == 0.25).all()
    for forecast in (chance, Forecast(mean=np.ones(SHAPE))):
        with pytest.raises(UnsupportedError, match="no distribution"):
            forecast.quantile(0.5)


def test_a_percentage_is_not_a_level():
    with pytest.raises(InputError, match=r"95% is 0\.95"):
        Forecast.from_mean(np.ones(SHAPE)).quantile(95)


@pytest.mark.parametrize("kappa", [0.3, 20.0])
def test_quantiles_of_large_counts_on_scattered_paths_are_exact_in_any_order(kappa):
    rng = np.random.default_rng(0)
    rates = 10 ** rng.uniform(0, 5, (1, 30, 1)) * rng.lognormal(0, 1.5, (7, 30, 1))
    levels, each = rng.uniform(size=12), stats.nbinom(kappa, kappa / (kappa + rates))
    quantiles = Forecast(mean=rates.mean(0), rates=rates, dispersion=kappa).quantile(levels)
    for level, found in zip(levels, quantiles, strict=True):
        assert (each.cdf(found).mean(0) >= level).all()
        assert (each.cdf(found - 1).mean(0) < level).all()
