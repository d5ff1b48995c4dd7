"""The family and the annual term are chosen when the counts have them, and seldom otherwise."""

import numpy as np
import pytest

import motac_jax as mj
from motac_jax.models.defaults import Scatter, annual_pattern

DAYS = np.arange(1100)


def counts(town, rng, level, kappa=None):
    mean = np.outer(2 * town.mu, level)
    y = rng.poisson(mean if kappa is None else rng.gamma(kappa, mean / kappa))
    return mj.Counts(y, town.substrate, mj.TimeAxis("2020-01-01"))


def wandering(rng):
    return np.exp(np.cumsum(rng.normal(0, 0.01, len(DAYS))))


@pytest.mark.parametrize("kappa", [None, 0.5, 3])
def test_overdispersion_is_told_from_a_wandering_level(town, kappa):
    for rng in map(np.random.default_rng, range(5)):
        found = Scatter.of(counts(town, rng, wandering(rng), kappa)).best_family().dispersion
        assert found == (kappa and pytest.approx(kappa, rel=0.25))


@pytest.mark.parametrize("kappa", [None, 3])
def test_steady_counts_are_judged_on_what_was_observed(town, kappa):
    rng = np.random.default_rng(0)
    y = counts(town, rng, np.ones(len(DAYS)), kappa).values
    seen = rng.random(y.shape) < 0.5
    past = mj.Counts(np.where(seen, y, 50), town.substrate, mj.TimeAxis("2020-01-01"), seen)
    scatter = Scatter.of(past)
    assert scatter.best_family().dispersion == (kappa and pytest.approx(kappa, rel=0.25))
    assert kappa or (scatter.times.sum(), scatter.times @ scatter.y) == (seen.sum(), y[seen].sum())


def test_a_season_is_told_from_a_wandering_level(town):
    rng, season = np.random.default_rng(0), np.exp(0.5 * np.sin(2 * np.pi * DAYS / 365.25))
    with_season, without = (
        sum(annual_pattern(counts(town, rng, factor * wandering(rng)))[0] for _ in range(50))
        for factor in (season, 1)
    )
    assert with_season >= 48
    assert without <= 5
    assert not annual_pattern(counts(town, rng, season[:500]))[0]


def test_under_two_years_one_wave_is_seldom_taken_for_a_season(town):
    rng, days, found = np.random.default_rng(0), DAYS[:680], []
    for _ in range(60):
        wave = 3 * np.exp(-(((days - rng.uniform(100, 580)) / 50) ** 2))
        level = np.exp(wave + np.cumsum(rng.normal(0, 0.03, len(days))))
        found.append(annual_pattern(counts(town, rng, level))[0])
    assert sum(found) <= 1
    steady = np.exp(0.5 * np.sin(2 * np.pi * days / 365.25))
    assert annual_pattern(counts(town, rng, 10 * steady))[0]
