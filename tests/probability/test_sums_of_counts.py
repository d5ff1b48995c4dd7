"""Sums of a forecast's counts over groups of cells and spans of steps."""

from functools import reduce

import numpy as np
import pytest
from scipy import stats

from motac_jax.probability.forecast import Forecast, total_of
from motac_jax.probability.sums import membership, sum_draws, sum_quantiles, summed

ALL, LEVELS = slice(None), (0.05, 0.5, 0.95)
RANKS = [19, 199, 379]  # of the levels, among 400 paths


def shocked(seed):
    """Counts that share a shock, which their `rates` know nothing of."""
    rng = np.random.default_rng(seed)
    samples = rng.poisson(np.full((400, 30, 4), 3) * rng.gamma(2, 1 / 2, (400, 1, 1)))
    return Forecast(np.full((30, 4), 3.0), np.full((1, 30, 4), 3.0), np.array(2.0), samples)


def test_sums_are_those_of_each_group_and_span():
    values, labels = np.random.default_rng(0).poisson(60, (2, 5, 6)), np.array([2, 0, -1, 0, 2])
    spans = [slice(0, 4), slice(4, 6), ALL]
    found = summed(values.astype(np.int8), membership(labels, 3), spans)
    for (path, group, span), total in np.ndenumerate(found):
        assert total == values[path, labels == group, spans[span]].sum()
    assert summed(values[0] / 2, None, [ALL]).tolist() == [[values[0].sum() / 2]]


@pytest.mark.parametrize("dispersion", [None, np.array(2.0)])
def test_several_counts_follow_the_paths_and_one_keeps_its_marginal(dispersion):
    shared = shocked(0)
    forecast = Forecast(shared.mean, shared.rates, dispersion, shared.samples)
    groups, spans = np.array([np.arange(30) < 20, np.arange(30) == 7]), [ALL, slice(2, 3)]
    found = sum_quantiles(forecast, LEVELS, groups, spans)
    for group, span in (0, 0), (0, 1), (1, 0):
        totals = shared.samples[:, groups[group], spans[span]].sum((1, 2))
        np.testing.assert_array_equal(found[:, group, span], np.sort(totals)[RANKS])
    marginal = stats.poisson(3) if dispersion is None else stats.nbinom(2, 2 / 5)
    np.testing.assert_array_equal(found[:, 1, 1], marginal.ppf(LEVELS))


def test_one_place_and_step_of_several_types_follows_the_paths():
    one = shocked(1)
    found = sum_quantiles(total_of({"a": one, "b": one}), LEVELS, np.eye(30), [slice(0, 1)])
    np.testing.assert_array_equal(found[..., 0], 2 * np.sort(one.samples[..., 0], 0)[RANKS])


@pytest.mark.parametrize("seed", range(4))
def test_with_no_paths_the_counts_are_independent(seed):
    rng = np.random.default_rng(seed)
    mean, kappa = rng.exponential(0.3, (150, 2)), rng.uniform(0.2, 5, (150, 1))
    mean[0], kappa[0], mean[1] = 15, 0.3, 0  # one wild cell, and an empty one
    groups = np.array([np.arange(150) >= first for first in (0, 1, 140, 149, 150)])
    poisson = sum_quantiles(Forecast.from_mean(mean), LEVELS, groups, [ALL])[..., 0].T
    negbin = sum_quantiles(Forecast.from_mean(mean, kappa), LEVELS, groups, [ALL])[..., 0].T
    each = stats.nbinom.pmf(np.arange(400)[:, None, None], kappa, kappa / (kappa + mean))
    for group, exact, drawn in zip(groups[:-1], poisson, negbin, strict=False):
        np.testing.assert_array_equal(exact, stats.poisson.ppf(LEVELS, mean[group].sum()))
        masses = each[:, group].reshape(400, -1).T
        cdf = np.r_[0, reduce(lambda a, b: np.convolve(a, b)[:400], masses).cumsum()]
        assert np.all(cdf[drawn + 1] > np.subtract(LEVELS, 0.01))
        assert np.all(cdf[drawn] < np.add(LEVELS, 0.01))
    assert poisson[-1].tolist() == negbin[-1].tolist() == [0, 0, 0]


@pytest.mark.parametrize(("mean", "kappa"), [(1, 2), (0.01, 0.1), (3e4, 50), (40, 1e12)])
def test_negative_binomials_of_one_scale_add_up_exactly(mean, kappa):
    forecast, levels = Forecast.from_mean(np.full((9, 2), mean), kappa), (0.001, *LEVELS, 0.999)
    expected = stats.nbinom.ppf(levels, 18 * kappa, kappa / (kappa + mean))
    np.testing.assert_array_equal(sum_quantiles(forecast, levels, None, [ALL]).ravel(), expected)


def test_a_sum_too_wide_to_compute_is_drawn():
    mean, kappa = np.array([[4e6], [4e6]]), 0.5
    found = sum_quantiles(Forecast.from_mean(mean, kappa), LEVELS, None, [ALL]).ravel()
    np.testing.assert_allclose(stats.nbinom.cdf(found, 1, 1 / (1 + 8e6)), LEVELS, atol=0.02)


def test_draws_with_no_samples_mix_the_paths():
    rates = np.array([1.0, 50.0])[:, None, None] * np.ones((2, 4, 3))
    draws = sum_draws(Forecast(rates.mean(0), rates), None, [ALL]).ravel()
    assert (draws > 200).mean() == 0.5
    assert draws[draws > 200].var() == pytest.approx(600, rel=0.1)
    found = sum_quantiles(Forecast(rates.mean(0), rates, 5.0), [0.3, 0.8], None, [ALL]).ravel()
    np.testing.assert_array_equal(found, stats.nbinom.ppf(0.6, 60, [5 / 6, 5 / 55]))


def test_a_mean_alone_has_no_distribution():
    assert sum_quantiles(Forecast(np.ones((2, 2))), LEVELS, None, [ALL]) is None
    assert sum_draws(Forecast(np.ones((2, 2))), None, [ALL]) is None
