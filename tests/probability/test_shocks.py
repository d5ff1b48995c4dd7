"""Shared shocks have a mean of 1, are found where they are, and are not found elsewhere."""

import numpy as np
import pytest
from scipy import stats

import motac_jax as mj
from motac_jax.probability.distributions import NegativeBinomialCounts, PoissonCounts
from motac_jax.probability.shock_fit import StepTotals, correlated, fit_shocks
from motac_jax.probability.shocks import acting, marginal


def totals_of(y, means):
    means = np.broadcast_to(means, y.shape)
    return StepTotals(y.sum(0).astype(float), means.sum(0), (means**2).sum(0))


def factor(rng, size, steps):
    return rng.lognormal(-(size**2) / 2, size, steps)


def test_the_factors_are_lognormal_with_a_mean_of_1():
    shocks = mj.Shocks(0.3, 0.2, 0.1, correlation=0.4)
    common, own = np.random.default_rng(0).normal(size=(2, 2, 5, 20_000))
    whole = np.prod(shocks.factors(common, own), 0)
    for step, variance in enumerate(shocks.variance(5)):
        size = np.sqrt(0.3**2 + 0.2**2 + step * 0.1**2)
        truth = stats.lognorm(size, scale=np.exp(-(size**2) / 2))
        assert (truth.mean(), truth.var()) == pytest.approx((1, variance))
        assert stats.kstest(whole[step], truth.cdf).pvalue > 1e-3


@pytest.mark.parametrize(("kappa", "expected"), [(None, 1 / np.expm1(0.04)), (2.0, 2.0)])
def test_a_fitted_family_is_not_widened_twice(kappa, expected):
    family = PoissonCounts() if kappa is None else NegativeBinomialCounts(np.array(kappa))
    assert marginal(mj.Shocks(0.2), family, 3).kappa == pytest.approx(np.full((1, 3), expected))
    assert marginal(mj.Shocks(), family, 3) is family


@pytest.mark.parametrize("size", [0.05, 0.4])
def test_a_passing_shock_is_measured(size):
    rng = np.random.default_rng(0)
    y = rng.poisson(20 * factor(rng, size, 1500), (30, 1500))
    found = fit_shocks(totals_of(y, 20.0), PoissonCounts())
    assert found.passing == pytest.approx(size, rel=0.08)
    assert found.lasting < size / 4


def test_a_level_that_stays_wrong_is_a_lasting_shock():
    rng = np.random.default_rng(0)
    y = rng.poisson(20 * factor(rng, 0.2, 40).repeat(300), (3, 12_000))
    found = fit_shocks(totals_of(y, 20.0), PoissonCounts())
    assert found.lasting == pytest.approx(0.2, rel=0.3)
    assert found.passing < 0.06


@pytest.mark.parametrize("kappa", [None, 0.5])
def test_independent_cells_seldom_show_a_shock(kappa):
    rng, found = np.random.default_rng(0), 0
    means = rng.gamma(1, 2, (30, 1))
    family = PoissonCounts() if kappa is None else NegativeBinomialCounts(np.array(kappa))
    for _ in range(40):
        own = np.ones((30, 200)) if kappa is None else rng.gamma(kappa, 1 / kappa, (30, 200))
        found += acting(fit_shocks(totals_of(rng.poisson(means * own), means), family)) is not None
    assert found <= 6  # at 5%, more would come once in 300


@pytest.mark.parametrize("correlation", [0.0, 0.5, 1.0])
def test_the_correlation_between_types_is_measured(correlation):
    rng = np.random.default_rng(0)
    z = np.sqrt([correlation, 1 - correlation, 1 - correlation])[:, None] * rng.normal(
        size=(3, 4000)
    )
    sizes, means = (0.1, 0.2), (300.0, 50.0)
    totals = [
        totals_of(rng.poisson(mean * np.exp(size * (z[0] + own) - size**2 / 2))[None], mean)
        for size, mean, own in zip(sizes, means, z[1:], strict=True)
    ]
    found = correlated([mj.Shocks(size) for size in sizes], totals)
    assert [own.correlation for own in found] == pytest.approx([correlation] * 2, abs=0.08)


def test_bad_sizes_are_refused(town):
    with pytest.raises(mj.InputError, match="passing must be finite and non-negative"):
        mj.Shocks(-0.1)
    with pytest.raises(mj.InputError, match="correlation is at most 1"):
        mj.Shocks(correlation=2)
    with pytest.raises(mj.InputError, match=r"shocks is Shocks\(\) or None"):
        town.model(shocks=0.1)
