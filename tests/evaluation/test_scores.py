from itertools import permutations

import numpy as np
import pytest
import scoringrules
from scipy import stats
from sklearn import metrics

from motac_jax.evaluation import scores
from motac_jax.evaluation.hit_rate import hit_rate, predictive_accuracy_index
from motac_jax.probability.forecast import Forecast
from motac_jax.support.errors import InputError, UnsupportedError


def mixture(paths, scale, kappa, shape=(6, 2)):
    """A forecast, its paths' distributions in SciPy, and counts of which one is far out."""
    rng = np.random.default_rng(2)
    rates = rng.gamma(8, scale / 8, (paths, *shape))
    each = stats.poisson(rates) if kappa is None else stats.nbinom(kappa, kappa / (kappa + rates))
    y = each.rvs(random_state=rng).reshape(rates.shape)[0]
    y[0, 0], y[1, 0] = 0, 5 * scale + 40
    return Forecast(mean=rates.mean(0), rates=rates, dispersion=kappa), each, y


@pytest.mark.parametrize("scale", [0.01, 2, 12])
def test_closed_forms_match_scoringrules(scale):
    forecast, _, y = mixture(1, scale, None)
    expected = scoringrules.crps_poisson(y, forecast.mean)
    np.testing.assert_allclose(scores.crps(forecast, y), expected, atol=1e-8)
    expected = scoringrules.logs_poisson(y[2:], forecast.mean[2:])
    np.testing.assert_allclose(scores.log_score(forecast, y)[2:], expected)
    forecast, _, y = mixture(1, scale, 3.0)
    expected = scoringrules.crps_negbinom(y, 3.0, mu=forecast.mean)
    np.testing.assert_allclose(scores.crps(forecast, y), expected, atol=1e-8)


@pytest.mark.parametrize("paths", [1, 4])
@pytest.mark.parametrize(
    ("scale", "kappa", "rtol"),
    [
        (0.05, None, 0),
        (4, None, 0),
        (4, 0.3, 0),
        (2000, None, 1e-4),
        (150, 0.5, 1e-4),
        (2000, 40, 1e-4),
    ],
)
def test_crps_is_its_defining_sum(paths, scale, kappa, rtol):
    forecast, each, y = mixture(paths, scale, kappa, shape=(3, 1))
    k = np.arange(max(y.max(), each.ppf(1 - 1e-7).max()) + 1).reshape(-1, 1, 1)
    terms = (each.cdf(k[:, None]).mean(1) - (y <= k)) ** 2
    thresholds = [0, 1, int(scale) + 2, 10**6]
    expected = [terms[threshold:].sum(0) for threshold in thresholds]
    found = scores.crps(forecast, y, threshold=thresholds)
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=1e-8)


def test_weighted_crps_matches_scoringrules_on_an_ensemble_of_quantiles():
    forecast, each, y = mixture(1, 4, 2.0)
    members = each.ppf((np.arange(4000).reshape(-1, 1, 1) + 0.5) / 4000)
    expected = scoringrules.twcrps_ensemble(y, members, a=5, m_axis=0, estimator="qd")
    np.testing.assert_allclose(scores.crps(forecast, y, threshold=5), expected, atol=2e-3)


@pytest.mark.parametrize("case", [(1, 0.3, None), (5, 4, 0.7), (5, 2000, None)])
def test_the_jump_of_the_cdf_and_coverage_match_scipy(case):
    forecast, each, y = mixture(*case, shape=(60, 2))
    expected = each.cdf(y - 1).mean(0), each.cdf(y).mean(0)
    np.testing.assert_allclose(scores.cdf_jump(forecast, y), expected, atol=1e-10)
    low, high = forecast.quantile([0.25, 0.75])
    inside = scores.interval_coverage(forecast, y, level=0.5)
    np.testing.assert_array_equal(inside, (low <= y) & (y <= high))


@pytest.mark.parametrize("mean", [0.01, 1.3, 20])
def test_adjusted_coverage_averages_its_level_under_the_truth(mean):
    y = np.arange(100)[:, None]
    covered = scores.interval_coverage(Forecast.from_mean(np.full(y.shape, mean)), y, adjusted=True)
    assert np.sum(covered * stats.poisson.pmf(y, mean)) == pytest.approx(0.9)


def test_deviance_and_brier_match_scikit_learn():
    forecast, each, y = mixture(3, 0.8, 2.0, shape=(40, 1))
    expected = metrics.mean_poisson_deviance(y.ravel(), forecast.mean.ravel())
    assert scores.poisson_deviance(forecast.mean, y).mean() == pytest.approx(expected)
    expected = metrics.brier_score_loss(y.ravel() > 0, each.sf(0).mean(0).ravel())
    assert scores.brier_score(forecast, y).mean() == pytest.approx(expected)
    assert scores.poisson_deviance(0, 1) == pytest.approx(2 * (np.log(1e9) - 1))


def test_bad_arguments_are_explained():
    forecast, _, y = mixture(1, 1, None)
    with pytest.raises(InputError, match=r"shape \(2, 6\)"):
        scores.log_score(forecast, y.T)
    with pytest.raises(InputError, match="whole numbers"):
        scores.crps(forecast, y + 0.5)
    with pytest.raises(InputError, match="threshold"):
        scores.crps(forecast, y, threshold=0.5)
    with pytest.raises(UnsupportedError):
        scores.crps(Forecast(mean=forecast.mean), y)
    with pytest.raises(InputError, match=r"5% is 0\.05"):
        hit_rate(forecast.mean, y, area_share=5)


def test_tied_cells_score_the_average_over_every_order():
    risk, y = np.array([3, 1, 1, 1, 0, 3]), np.array([2, 5, 0, 1, 4, 0])
    orders = [sorted(order, key=lambda j: -risk[j]) for order in permutations(range(6))]
    expected = np.mean([np.cumsum(y[order]) for order in orders], axis=0) / y.sum()
    np.testing.assert_allclose(hit_rate(risk, y, area_share=np.arange(1, 7) / 6), expected)
    assert predictive_accuracy_index(np.ones(6), y, area_share=0.3) == pytest.approx(1)


def test_the_hit_rate_curve_is_a_weighted_roc_curve():
    rng = np.random.default_rng(3)
    area, density = rng.choice([1.0, 2, 4], 50), rng.integers(1, 9, 50)
    y = rng.poisson(area * density)
    shares, caught, _ = metrics.roc_curve(
        np.repeat([0, 1], 50), np.tile(density, 2), sample_weight=np.r_[area, y]
    )
    at = np.linspace(0.01, 1, 34)
    found = hit_rate(area * density, y, area_share=at, area=area)
    np.testing.assert_allclose(found, np.interp(at, shares, caught))
