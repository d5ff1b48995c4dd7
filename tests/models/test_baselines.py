import json
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from motac_jax.data.counts import Counts
from motac_jax.data.time_axis import TimeAxis
from motac_jax.models.baselines import CellMean, Persistence, SeasonalMean
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.errors import InputError

WEEK = np.array([1, 1.1, 0.9, 1.2, 1.6, 0.6, 0.4])


@pytest.fixture(scope="module")
def counts():
    """30 cells from a Wednesday, with a weekday pattern; cell 0 has no event."""
    rng = np.random.default_rng(1)
    rates = np.r_[0, rng.gamma(1.5, 0.5, 29)]
    y = rng.poisson(np.outer(rates, WEEK[(np.arange(200) + 2) % 7]))
    return Counts(y, Substrate.from_travel_times(np.zeros((30, 30))), TimeAxis("2024-01-03"))


def test_cell_mean_is_the_posterior_mean_under_the_best_gamma_prior(counts):
    totals = counts.values.sum(1)
    prior = sm.NegativeBinomial(totals, np.ones(30)).fit(disp=0, gtol=1e-7)
    shape, mean = 1 / prior.params[1], np.exp(prior.params[0]) / 200
    forecast = CellMean().fit(counts).forecast(counts, 2)
    np.testing.assert_allclose(
        forecast.mean[:, 1], (shape + totals) / (shape / mean + 200), rtol=1e-4
    )
    assert np.isfinite(forecast.log_prob(3)).all()


def test_weekday_effects_match_a_poisson_regression_with_cell_terms(counts):
    cell, step = np.indices((29, 200)).reshape(2, -1)
    design = np.c_[np.eye(7)[(step + 2) % 7, 1:], np.eye(29)[cell]]
    glm = sm.GLM(counts.values[1:].ravel(), design, family=sm.families.Poisson()).fit()
    effects = SeasonalMean().fit(counts).effects
    # The weak prior moves them by a small fraction of their standard error of 0.06.
    np.testing.assert_allclose(list(effects.values()), glm.params[:6], atol=2e-3)


def test_the_forecast_follows_the_dates_of_the_history(counts):
    fitted = SeasonalMean().fit(counts.window(0, 150))
    past = counts.window(11, 187)
    assert past.axis.times(past.n_steps).item().weekday() == 0
    totals = fitted.forecast(past, 7).mean.sum(0)
    np.testing.assert_allclose(totals / totals[0], np.exp([0, *fitted.effects.values()]))


@pytest.mark.parametrize("model", [CellMean(), SeasonalMean(), SeasonalMean(calendar="annual")])
def test_the_log_likelihood_is_complete_and_skips_unobserved_steps(counts, model):
    observed = np.arange(200) % 9 > 0
    fitted = model.fit(
        replace(counts, values=np.where(observed, counts.values, 99), observed=observed)
    )
    mean = fitted.forecast(counts.window(0, 0), 200).mean
    described = json.loads(json.dumps(fitted.describe(), allow_nan=False))
    assert described["converged"]
    assert described["log_likelihood"] == pytest.approx(
        stats.poisson.logpmf(counts.values, mean)[:, observed].sum()
    )
    assert mean[:, observed].sum() == pytest.approx(counts.values[:, observed].sum())


@pytest.mark.parametrize("axis", [None, TimeAxis("2024-01-01", "1w")])
def test_with_no_calendar_terms_the_seasonal_mean_is_the_cell_mean(counts, axis):
    counts = replace(counts, axis=axis)
    plain, seasonal = (m.fit(counts).forecast(counts, 3).mean for m in (CellMean(), SeasonalMean()))
    np.testing.assert_array_equal(plain, seasonal)


@pytest.mark.parametrize("step", ["1d", "1h"])
@pytest.mark.parametrize("events", [0, 1, 20_000])
def test_no_rate_is_zero_however_little_was_seen(counts, step, events):
    y = np.zeros((30, 9), int)
    y[4, 2] = events
    past = Counts(y, counts.substrate, TimeAxis("2024-01-01", step))
    fitted = SeasonalMean().fit(past)
    assert fitted.converged
    assert np.isfinite(fitted.forecast(past, 200).log_prob(1)).all()


def test_persistence_repeats_the_last_observed_step(counts):
    past = replace(counts, observed=np.arange(200) < 198)
    forecast = Persistence().fit(past).forecast(past, 2)
    np.testing.assert_array_equal(forecast.mean, counts.values[:, [197, 197]])
    assert forecast.rates is None


def test_misuse_is_explained(counts):
    with pytest.raises(InputError, match="not fitted"):
        SeasonalMean().forecast(counts, 1)
    with pytest.raises(InputError, match="needs dates"):
        SeasonalMean(calendar=("weekday",)).fit(replace(counts, axis=None))
    with pytest.raises(InputError, match="was wholly observed"):
        CellMean().fit(replace(counts, observed=np.zeros(200, bool)))
    with pytest.raises(InputError, match="takes Counts"):
        CellMean().fit(counts.values)
