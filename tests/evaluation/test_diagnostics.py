import warnings

import numpy as np
import pytest
from scipy import signal, sparse, stats

from motac_jax.evaluation import diagnostics
from motac_jax.evaluation.bootstrap import block_bootstrap
from motac_jax.probability.forecast import Forecast


@pytest.fixture(scope="module")
def bursty():
    """Means, and negative binomial counts around them with κ = 1.5."""
    rng = np.random.default_rng(4)
    mean = rng.gamma(1, 2, (200, 25))
    return mean, rng.negative_binomial(1.5, 1.5 / (1.5 + mean))


def test_the_pit_is_uniform_only_for_the_right_family(bursty):
    mean, y = bursty
    right, wrong = (diagnostics.randomized_pit(Forecast.from_mean(mean, k), y) for k in (1.5, None))
    assert stats.kstest(right.ravel(), "uniform").pvalue > 0.01
    assert stats.kstest(wrong.ravel(), "uniform").pvalue < 1e-10
    histogram = np.histogram(wrong, 10, (0, 1))[0]
    np.testing.assert_array_equal(diagnostics.pit_histogram(wrong), histogram)
    assert diagnostics.pit_l1(histogram) == pytest.approx(np.abs(histogram / 5000 - 0.1).mean())


def test_residuals_and_alerts_match_scipy(bursty):
    mean, y = bursty
    forecast, truth = Forecast.from_mean(mean, 1.5), stats.nbinom(1.5, 1.5 / (1.5 + mean))
    np.testing.assert_allclose(diagnostics.pearson_residuals(forecast, y), (y - mean) / truth.std())
    np.testing.assert_array_equal(diagnostics.quantile_alerts(forecast, y), y > truth.ppf(0.95))


@pytest.mark.parametrize("trend", [0, 0.15, 1])
def test_morans_i_matches_esda_with_an_island(trend):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import esda
        import libpysal

        queen = libpysal.weights.lat2W(6, 7, rook=False).sparse
        adjacency = sparse.block_diag([queen, [[0]]], format="csr")
        adjacency.eliminate_zeros()
        values = np.random.default_rng(5).normal(size=43) + trend * (np.arange(43) // 7)
        weights = libpysal.weights.WSP(adjacency).to_W(silence_warnings=True)
        np.random.seed(0)  # esda draws from the global generator
        expected = esda.Moran(values, weights, permutations=1999)
    found = diagnostics.morans_i(values, adjacency, permutations=1999)
    assert found.statistic == pytest.approx(expected.I)
    assert found.p_value == pytest.approx(np.mean(expected.sim >= expected.I), abs=0.05)
    assert found.z_score == pytest.approx(expected.z_sim, rel=0.1, abs=0.1)
    assert found.p_value >= 1 / 2000


def test_morans_i_is_undefined_without_neighbours_or_variation():
    assert np.isnan(diagnostics.morans_i([1, 2], np.zeros((2, 2))).statistic)
    assert np.isnan(diagnostics.morans_i([1, 1], 1 - np.eye(2)).p_value)


def test_the_likelihood_ratio_p_value_is_halved_and_never_underflows():
    test = diagnostics.likelihood_ratio_test(-3662.927, -3252.821)
    assert test.statistic == pytest.approx(820.212)
    assert test.log10_p_value == pytest.approx(np.log10(stats.chi2.sf(820.212, 1) / 2))
    huge = diagnostics.likelihood_ratio_test(-1e6, 0)
    tail = -1e6 - np.log(2 * np.pi * 2e6) / 2  # the leading term of the normal tail
    assert huge.log10_p_value == pytest.approx(tail / np.log(10), abs=1e-3)
    assert huge.p_value > 0
    assert diagnostics.likelihood_ratio_test(-5, -5.001).p_value == 1


def test_the_overdispersion_test_finds_the_best_dispersion(bursty):
    mean, y = (array.ravel() for array in bursty)
    alphas = np.linspace(0.5, 0.9, 201)
    profile = [stats.nbinom.logpmf(y, 1 / a, 1 / (1 + a * mean)).sum() for a in alphas]
    found = diagnostics.overdispersion_test(mean, y)
    gain = max(profile) - stats.poisson.logpmf(y, mean).sum()
    assert found.statistic == pytest.approx(2 * gain, abs=0.01)
    assert 1 / found.dispersion == pytest.approx(alphas[np.argmax(profile)], abs=0.002)
    steady = diagnostics.overdispersion_test(np.full(50, 3.0), np.full(50, 3))
    assert (steady.p_value, steady.dispersion) == (1, None)


def test_the_overdispersion_test_keeps_its_level():
    rng = np.random.default_rng(6)
    mean = rng.gamma(2, 1, 500)
    p = np.array(
        [diagnostics.overdispersion_test(mean, rng.poisson(mean)).p_value for _ in range(300)]
    )
    assert stats.binomtest(int((p < 0.1).sum()), 300, 0.1).pvalue > 0.01


@pytest.mark.parametrize(("block", "least", "most"), [(12, 0.9, 0.98), (1, 0, 0.82)])
def test_blocks_are_what_makes_intervals_cover_in_a_correlated_series(block, least, most):
    noise = np.random.default_rng(7).normal(size=(300, 180))
    series = 1 + signal.lfilter([1], [1, -0.5], noise)
    found = [block_bootstrap(row, np.full(180, 2), block_steps=block) for row in series]
    assert least <= np.mean([each.low <= 0.5 <= each.high for each in found]) <= most


def test_too_few_blocks_give_no_interval():
    found = block_bootstrap([1, 2, 6], [1, 1, 1], block_steps=2)
    assert found.value == 3
    assert np.isnan(found.low)
