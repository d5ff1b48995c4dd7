"""The default forecasters on steady counts that follow the calendar alone."""

import re

import jax
import numpy as np
import pandas as pd
import pytest

import motac_jax as mj

MODELS = {
    "hawkes": mj.HawkesForecaster(n_paths=2),
    "no-drift": mj.HawkesForecaster(n_paths=2, drift=False),
    "seasonal-mean": mj.SeasonalMean(),
    "moving-average": mj.MovingAverage(),
}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=list(MODELS))


def forecast_of(model, town, axis, rate, horizon):
    """The fit to all but the last steps of this rate, and its mean count in each of those."""
    y = np.random.default_rng(0).poisson(np.outer(town.mu / town.mu.mean(), rate[:-horizon]))
    fitted = model.fit(past := mj.Counts(y, town.substrate, axis))
    return fitted, np.asarray(fitted.forecast(past, horizon, key=jax.random.key(0)).mean).mean(0)


@pytest.mark.slow
@each_model
def test_weekend_nights_are_busy(town, model):
    week = 50 * np.array([[6, 3, 1]] * 4 + [[6, 3, 4], [2, 3, 4], [2, 3, 1]]).ravel()
    axis = mj.TimeAxis("2024-01-01T06:00", "8h")
    fitted, mean = forecast_of(model, town, axis, np.tile(week, 30), 21)
    np.testing.assert_allclose(mean, week, rtol=0.04)  # four standard errors of the quietest
    if isinstance(model, mj.HawkesForecaster):
        assert re.search("quietest on .* from 22:00", " ".join(fitted.result.findings))


@pytest.mark.slow
@each_model
def test_february_is_short(town, model):
    rate = 1000.0 * pd.period_range("2020-01", "2025-03", freq="M").days_in_month.to_numpy()
    _, mean = forecast_of(model, town, mj.TimeAxis("2020-01-01", "1mo"), rate, 3)
    np.testing.assert_allclose(mean, [31_000, 28_000, 31_000], rtol=0.005)


@pytest.mark.slow
@each_model
def test_a_coming_holiday_is_as_quiet_as_past_ones(town, model):
    days = pd.date_range("2024-01-01", periods=300)
    off = days[8::29]
    rate = np.where(days.isin(off), 100.0, 200.0)
    fitted, mean = forecast_of(model, town, mj.TimeAxis("2024-01-01", "1d", off), rate, 7)
    assert rate[-7:].min() == 100
    np.testing.assert_allclose(mean, rate[-7:], rtol=0.04)
    if isinstance(model, mj.HawkesForecaster):
        said = re.search(r"On holidays the \w+ is ([\d.]+) times", " ".join(fitted.result.findings))
        assert float(said[1]) == pytest.approx(0.5, abs=0.025)


def test_a_fit_says_when_it_has_seen_no_holiday(town):
    axis = mj.TimeAxis("2024-01-01", "1w", ["2025-12-25"])
    fitted, _ = forecast_of(MODELS["no-drift"], town, axis, np.full(60, 5.0), 2)
    assert any("No holiday falls" in finding for finding in fitted.result.findings)
