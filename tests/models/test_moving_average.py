from dataclasses import replace

import numpy as np
import pytest

import motac_jax as mj
from motac_jax.models.moving_average import one_step_means

STEPS = 120


@pytest.fixture(scope="module")
def counts(town):
    level = np.linspace(6, 2, STEPS) * np.resize([1, 1, 1, 1, 1.5, 0.6, 0.5], STEPS)
    y = np.random.default_rng(0).poisson(np.outer(town.mu, level))
    return mj.Counts(y, town.substrate, mj.TimeAxis("2024-01-01"), np.arange(STEPS) % 17 != 9)


@pytest.fixture(scope="module")
def fitted(counts):
    return mj.MovingAverage().fit(counts)


def test_each_average_is_its_formula(town, counts, fitted):
    prior, y = fitted.seasonal.level, counts.values[:, counts.mask]
    week = np.exp([0, *fitted.seasonal.effects.values()])
    factor, age = week[np.flatnonzero(counts.mask) % 7], np.arange(y.shape[1])[::-1]

    def average(memory):
        return y @ np.exp(-age / memory) / (factor @ np.exp(-age / memory))

    running = (prior.prior_shape + y.sum(1)) / (prior.prior_shape / prior.prior_mean + factor.sum())
    expected = running, average(64), None, running * average(16).sum() / running.sum()
    for weights, rates in zip(np.eye(4), expected, strict=True):
        found = replace(fitted, weights=weights).forecast(counts, 7).mean
        found = found / week[(STEPS + np.arange(7)) % 7][None]
        if rates is None:  # spreading moves events, and keeps their number
            np.testing.assert_allclose(found.sum(0), average(256).sum(), rtol=1e-6)
            assert found[:, 0].std() < average(256).std()
        else:
            np.testing.assert_allclose(found, np.outer(rates, np.ones(7)), rtol=1e-6)


def test_the_weights_are_the_likeliest_for_its_own_forecasts(counts, fitted):
    steps = np.flatnonzero(counts.mask)
    steps = steps[len(steps) // 4 :]

    def means(weights):
        model = replace(fitted, weights=weights)
        return np.hstack([model.forecast(counts.window(0, t), 1).mean for t in steps])

    best = means(fitted.weights)
    np.testing.assert_allclose(next(one_step_means(fitted, counts))[1], best, rtol=1e-10)
    slopes = np.array([((counts.values[:, steps] / best - 1) * means(w)).sum() for w in np.eye(4)])
    assert fitted.converged
    assert slopes.max() < 0.01
    assert np.abs(slopes[fitted.weights > 0.01]).max() < 0.01


@pytest.mark.slow
def test_it_converges_on_every_length_of_history(counts):
    for stop in range(1, STEPS):
        fitted = mj.MovingAverage().fit(past := counts.window(0, stop))
        assert fitted.converged
        assert fitted.forecast(past, 1).mean.min() > 0


@pytest.mark.slow
def test_it_converges_on_large_counts_whose_averages_are_nearly_alike(town):
    rng = np.random.default_rng(0)
    for _ in range(300):
        rates = np.outer(rng.gamma(1, 20, len(town.mu)), rng.gamma(100, 0.01, 100))
        assert mj.MovingAverage().fit(mj.Counts(rng.poisson(rates), town.substrate)).converged


def test_it_converges_on_chicago_by_week_and_type(shared_data):
    folder = shared_data / "skill"
    areas = mj.Substrate.from_areas(folder / "chicago_community_areas.gpkg", "COMMUNITY")
    events = mj.read_events(folder / "chicago_crime.csv.gz", type="type")
    with pytest.warns(mj.DataWarning, match="outside every area"):
        counts = mj.bin_events(events, areas, "1w")
    for own in counts.types.values():
        assert all(mj.MovingAverage().fit(own.window(0, n)).converged for n in (78, 105))
