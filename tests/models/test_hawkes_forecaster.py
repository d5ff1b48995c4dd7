import jax
import numpy as np
import pytest
from scipy import stats

import motac_jax as mj


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"drift": False, "path": "basis"}])
def test_refits_start_warm_and_do_not_recompile(town, compilations, options):
    sunday = np.arange(town.steps) % 7 == 6
    y = town.draw(0, factor=np.exp(-0.7 * sunday)) * (np.arange(24) < 23)[:, None]
    counts = mj.Counts(y, town.substrate, mj.TimeAxis("2024-01-01"))
    fitted = (
        mj.HawkesForecaster(**options, stability_mode="off").reserve(400).fit(counts.window(0, 300))
    )
    fitted.forecast(counts.window(0, 300), 1, key=jax.random.key(0))
    cold = fitted.result
    assert "lowest on Sundays" in " ".join(fitted.describe()["findings"])
    compilations.clear()
    for start, stop in (0, 305), (0, 400), (3, 400):
        past = counts.window(start, stop)
        fitted = fitted.fit(past)
        ahead = fitted.forecast(past, 1, key=jax.random.key(0))
        assert fitted.converged
        assert fitted.result.iterations < cold.iterations
        assert ahead.mean.min() > 1e-4  # the isolated cell has no event
    assert compilations == []
    with jax.enable_x64(True):
        assert fitted.model.log_likelihood(past) == pytest.approx(
            fitted.result.log_likelihood, 1e-12
        )


@pytest.mark.slow
def test_a_weekday_with_no_event_keeps_some_rate(town):
    y = town.draw(0, alpha=0)[:, :20] * (np.arange(20) % 7 != 6)
    counts = mj.Counts(y, town.substrate, mj.TimeAxis("2024-01-01"))
    fitted = mj.HawkesForecaster().fit(counts)
    assert -4 < fitted.result.parameters["weekday.sun"] < -1


def test_bad_use_is_explained(town):
    with pytest.raises(mj.InputError, match="no option 'ridge'"):
        mj.HawkesForecaster(ridge=1)
    with pytest.raises(mj.InputError, match="not fitted"):
        mj.HawkesForecaster().forecast(mj.Counts(town.y, town.substrate), 1, key=jax.random.key(0))


@pytest.mark.slow
def test_no_drift_is_the_shrunk_plain_fit(town):
    expected = mj.fit(town.model(), town.y, shrink_mu=True)
    fitted = mj.HawkesForecaster(town.model(), drift=False).fit(mj.Counts(town.y, town.substrate))
    assert (fitted.model.drift, fitted.result.drift) == (None, None)
    assert fitted.result.log_likelihood == expected.log_likelihood


def test_an_option_about_mu_turns_drift_off_and_says_so(town):
    fitted = mj.HawkesForecaster(town.model(), mu_ridge=1).fit(mj.Counts(town.y, town.substrate))
    assert fitted.model.drift is None
    assert "Drift is off, as mu_ridge needs" in fitted.result.findings[-1]


@pytest.mark.slow
def test_the_defaults_are_chosen_anew_at_each_fit_and_stated(town):
    season = np.exp(0.6 * np.sin(2 * np.pi * np.arange(1100) / 365.25))
    y = town.draw(0, steps=1100, factor=season, kappa=0.7)
    y[:, :400] = town.y
    counts = mj.Counts(y, town.substrate, mj.TimeAxis("2020-01-01"))
    early = mj.HawkesForecaster(stability_mode="off").fit(counts.window(0, 400))
    late = early.fit(counts.window(400, 1100))
    for fitted, family, calendar, words in (
        (early, "poisson", ["weekday"], "takes 1.5 years of data. Poisson counts were chosen"),
        (late, "negbin", ["weekday", "annual"], "show one. The negative binomial was chosen"),
    ):
        found = fitted.describe()
        assert (found["converged"], found["family"], found["calendar"]) == (True, family, calendar)
        assert words in " ".join(found["findings"])
    assert late.result.parameters["dispersion"] == pytest.approx(0.7, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("drift", [True, False])
def test_outbreaks_among_scattered_cases_keep_their_total(town, drift):
    rng, steps = np.random.default_rng(0), np.arange(town.steps)
    peaks = rng.integers(50, town.steps - 30, (town.n_cells, 1))
    outbreaks = 200 * np.exp(-(((steps - peaks) / 6) ** 2))
    counts = mj.Counts(rng.poisson(outbreaks + rng.gamma(0.1, 5, outbreaks.shape)), town.substrate)
    fitted = mj.HawkesForecaster(drift=drift, auto="family", stability_mode="off").fit(counts)
    for each in fitted, fitted.fit(counts):
        assert each.converged
        # With drift, the prior on the weights' sum keeps the negative binomial's own total.
        assert ("only the dispersion is from that fit" in " ".join(each.result.findings)) != drift
        assert each.model.intensity(counts).sum() == pytest.approx(counts.n_events, rel=0.1)
        kappa, rates = each.model.family.dispersion, np.float64(each.model.intensity(counts))
        expected = stats.nbinom.logpmf(counts.values, kappa, kappa / (kappa + rates)).sum()
        assert each.result.log_likelihood == pytest.approx(expected, rel=1e-5)
