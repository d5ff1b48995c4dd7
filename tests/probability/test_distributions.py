import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import stats

import motac_jax as mj
from motac_jax.hawkes.simulation import observe
from motac_jax.probability.distributions import with_dispersion


def test_log_probabilities_match_scipy(float64):
    rng = np.random.default_rng(0)
    y, mean, kappa = (
        rng.poisson(5, 500),
        10 ** rng.uniform(-3, 2, 500),
        10 ** rng.uniform(-2, 4, 500),
    )
    np.testing.assert_allclose(mj.poisson_logpmf(y, mean), stats.poisson.logpmf(y, mean), 1e-12)
    expected = stats.nbinom.logpmf(y, kappa, kappa / (kappa + mean))
    np.testing.assert_allclose(mj.negbin_logpmf(y, mean, kappa), expected, 1e-9, 1e-10)


@pytest.mark.parametrize("kappa", [1e6, 1e9, 1e15])
def test_the_poisson_limit_survives_float32(kappa):
    assert mj.negbin_logpmf(3, 2.0, kappa) == pytest.approx(stats.poisson.logpmf(3, 2), abs=1e-5)


def test_a_mean_of_zero():
    assert mj.poisson_logpmf(0, 0.0) == mj.negbin_logpmf(0, 0.0, 2.0) == 0
    assert mj.poisson_logpmf(1, 0.0) == mj.negbin_logpmf(1, 0.0, 2.0) == -np.inf
    assert jax.grad(lambda mean: mj.poisson_logpmf(0, mean))(0.0) == -1


@pytest.mark.parametrize(
    "kappas", [None, pytest.param(np.array([0.05, 0.5, 3, 1e7, 2, 0.7]), marks=pytest.mark.slow)]
)
def test_samples_follow_their_distribution(kappas):
    means, n = np.array([0.02, 0.7, 4, 11.5, 13, 400], np.float32), 50_000
    column = None if kappas is None else kappas[:, None]
    draws = eqx.filter_jit(with_dispersion(column).sample)(
        jax.random.key(0), np.repeat(means[:, None], n, 1)
    )
    for i, (mean, row) in enumerate(zip(means.astype(float), np.asarray(draws), strict=True)):
        law = stats.poisson(mean)
        if kappas is not None:
            law = stats.nbinom(kappas[i], kappas[i] / (kappas[i] + mean))
        counts = np.arange(row.max() + 1)
        gap = np.abs(np.bincount(row).cumsum() / n - law.cdf(counts)).max()
        assert gap < stats.kstwo.isf(1e-4, n)


def test_observation_noise_thins_and_adds():
    seen = np.asarray(observe(jax.random.key(0), np.full(40_000, 10), 0.7, 0.5))
    assert seen.mean() == pytest.approx(7.5, abs=0.04)
    assert seen.var() == pytest.approx(10 * 0.7 * 0.3 + 0.5, rel=0.04)


def test_float32_keeps_its_digits_from_small_counts_to_huge_ones():
    rng = np.random.default_rng(0)
    mean, kappa = np.float32(10 ** rng.uniform([-6, -3], [6.5, 7], (4000, 2))).T
    y = np.r_[rng.poisson(mean[:2000]), np.rint(10 ** rng.uniform(-1, 6, 2000))]
    wide, k = mean.astype(float), kappa.astype(float)
    for found, expected in (
        (mj.poisson_logpmf(y, mean), stats.poisson.logpmf(y, wide)),
        (mj.negbin_logpmf(y, mean, kappa), stats.nbinom.logpmf(y, k, k / (k + wide))),
    ):
        np.testing.assert_allclose(found, expected, rtol=2e-5, atol=2e-5)
