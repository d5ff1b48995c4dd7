from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import optimize

from motac_jax.models.etas import fit_etas_em, run_em
from motac_jax.models.etas_forecast import ETASForecaster, count_moments, simulate_etas
from motac_jax.models.timeline import timeline
from motac_jax.support.errors import ConvergenceWarning, ExplosiveError, InputError
from tests.reference import pairwise_step

MU = np.array([0.5, 0.2, 0.05, 0.0])


def simulate(seed, duration=200, omega=0.7):
    return simulate_etas(MU, 0.5, omega, duration=duration, key=jax.random.key(seed))


def direct(times, cells, mu, theta, omega, windows):
    """The log-likelihood of the observed `windows`, and each event's intensity."""
    delay = times[:, None] - times
    linked = (cells[:, None] == cells) & (delay > 0)
    intensity = mu[cells] + theta * omega * np.sum(linked * np.exp(-omega * abs(delay)), axis=1)
    total = 0
    for start, stop in windows:
        still, after = (np.exp(-omega * np.maximum(edge - times, 0)) for edge in (start, stop))
        total += np.log(intensity[(times >= start) & (times <= stop)]).sum()
        total -= mu.sum() * (stop - start) + theta * np.sum(still - after)
    return total, intensity


@pytest.mark.parametrize("decimals", [9, 0], ids=["distinct", "tied"])
@pytest.mark.parametrize("seed", range(3))
def test_one_step_is_the_pairwise_sum(seed, decimals):
    rng = np.random.default_rng(seed)
    times, cells = simulate(seed)
    shuffled = rng.permutation(len(times))
    times, cells = times[shuffled].round(decimals), cells[shuffled]
    start = rng.uniform(0.05, 1, 4), rng.uniform(0.1, 0.9), rng.uniform(0.1, 3)
    with pytest.warns(ConvergenceWarning):
        fit = fit_etas_em(times, cells, duration=200, n_cells=4, start=start, max_iterations=1)
    expected = pairwise_step([times[cells == cell] for cell in range(4)], 200, *start)
    np.testing.assert_allclose(np.r_[fit.mu, fit.theta, fit.omega], np.hstack(expected), 1e-11)
    log_likelihood, intensity = direct(times, cells, *expected, [(0, 200)])
    assert (fit.n_iterations, fit.converged) == (1, False)
    assert fit.log_likelihood == pytest.approx(log_likelihood, rel=1e-11)
    np.testing.assert_allclose(fit.background, fit.mu[cells] / intensity, 1e-10)


def test_the_fit_is_a_fixed_point_of_the_plain_updates():
    times, cells = simulate(0)
    fit = fit_etas_em(times, cells, duration=200, n_cells=4)
    again = pairwise_step([times[cells == c] for c in range(4)], 200, fit.mu, fit.theta, fit.omega)
    np.testing.assert_allclose(np.r_[fit.mu, fit.theta, fit.omega], np.hstack(again), 1e-4)
    assert fit.mu[3] == 0


@pytest.mark.parametrize("seed", range(6))
def test_the_corrected_likelihood_never_falls(seed):
    times, cells = simulate(seed, omega=0.05)
    fit = fit_etas_em(times, cells, 200, 4, end_correction=True)
    assert np.diff(fit.log_likelihoods).min() > -1e-9
    assert fit.log_likelihood > fit_etas_em(times, cells, 200, 4).log_likelihood


def test_the_corrected_fit_is_the_maximum_even_with_gaps(counts_of):
    times, cells = simulate(1)
    observed = np.ones(200, bool)
    observed[:5] = observed[60:90] = observed[195:] = False
    line = timeline(counts_of(times, cells, 4, 200, observed=observed))
    fit = run_em(line, 4, end_correction=True)

    def loss(x):
        return -direct(times, cells, np.exp(x[:3]), *np.exp(x[3:]), [(5, 60), (90, 195)])[0]

    best = optimize.minimize(loss, np.log([*MU[:3], 0.5, 0.7]))
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    np.testing.assert_allclose([*fit.mu[:3], fit.theta, fit.omega], np.exp(best.x), 2e-3)


def test_simulated_parameters_are_recovered():
    mu = np.linspace(0.02, 0.3, 100)
    times, cells = simulate_etas(mu, 0.4, 2.0, duration=2000, key=jax.random.key(0))
    fit = fit_etas_em(times, cells, duration=2000, n_cells=100)
    np.testing.assert_allclose([fit.theta, fit.omega, fit.mu.sum()], [0.4, 2, mu.sum()], 0.05)


def test_the_unit_of_time_does_not_matter():
    times, cells = simulate(2)
    days, seconds = (fit_etas_em(times * unit, cells, 200 * unit, 4) for unit in (1, 86_400))
    np.testing.assert_allclose(
        [seconds.theta, seconds.omega * 86_400], [days.theta, days.omega], 1e-3
    )


@pytest.mark.parametrize("end_correction", [False, True])
@pytest.mark.parametrize(("times", "cells"), [([3.0], [0]), ([2, 2, 2], [1, 1, 1])])
def test_events_with_no_possible_parent_are_background(times, cells, end_correction):
    fit = fit_etas_em(times, cells, 10, 4, end_correction=end_correction)
    assert fit.theta == pytest.approx(0, abs=1e-5)
    assert np.isfinite(fit.omega)
    np.testing.assert_allclose(fit.mu, np.bincount(cells, minlength=4) / 10)


def test_moments_of_future_counts_match_simulation():
    n = 200_000
    times, cells = simulate_etas(np.full(n, 0.3), 0.6, 1.5, duration=4.5, key=jax.random.key(0))
    old = times < 1
    decayed = np.bincount(cells[old], np.exp(-1.5 * (1 - times[old])), n)
    mean, variance = count_moments(np.full(n, 0.3), 0.6, 1.5, decayed, np.array([1, 2.5]))
    counts = np.histogram2d(cells, times, [np.arange(n + 1), [1, 2, 4.5]])[0]
    for group in (decayed == 0, decayed > 0):
        error = (counts - mean)[group]
        for excess in (error, error**2 - variance[group]):
            assert np.all(abs(excess.mean(0)) < 4 * excess.std(0) / np.sqrt(group.sum()))


def test_a_far_forecast_is_the_stationary_rate_in_each_month(counts_of):
    past = counts_of([0.5], [0], 1, 1)
    past = replace(past, axis=replace(past.axis, start="2020-01-01", step="1mo"))
    forecast = ETASForecaster(mu=np.array([0.2]), theta=0.5, omega=2.0).forecast(past, 4)
    np.testing.assert_allclose(forecast.mean[0, 1:], 0.4 * np.array([31, 30, 31]), 1e-9)
    assert np.all(forecast.variance > 3 * forecast.mean)


def test_date_only_times_are_spread_over_their_day(counts_of):
    times, cells = simulate(3, duration=700, omega=0.5)
    exact, dated = (
        ETASForecaster().fit(counts_of(t, cells, 4, 100, step="1w")) for t in (times, times // 1)
    )
    assert "only to the day" in dated.notes[0]
    assert not exact.notes
    np.testing.assert_allclose([dated.theta, dated.omega], [exact.theta, exact.omega], 0.15)


def test_a_trend_is_not_passed_off_as_excitation(catalogue):
    rising = np.random.default_rng(0).poisson(np.linspace(0.01, 2, 200), (6, 200))
    model = ETASForecaster().fit(replace(catalogue, values=rising, log=None))
    assert "slow drift" in " ".join(model.describe()["findings"])


def test_explosions_are_refused(catalogue):
    with pytest.raises(ExplosiveError, match="shorten the horizon"):
        ETASForecaster(mu=np.ones(6), theta=2.0).forecast(catalogue, 500)
    with pytest.raises(ExplosiveError, match="below 1"):
        simulate_etas([1.0], 1.0, 1.0, duration=5, key=jax.random.key(0))


@pytest.mark.parametrize(
    ("times", "cells", "message"),
    [
        ([], [], "at least one"),
        ([1, 2], [0], "same events"),
        ([11.0], [0], "from 0 to duration=10"),
        ([np.nan], [0], "one is nan"),
        ([1], [-1], "one is -1"),
        ([1], [4], "from 0 to 3"),
        ([1], [0.5], "whole-number"),
        (np.array(["2020-01-01"], "datetime64[D]"), [0], "for dates"),
    ],
)
def test_bad_events_are_named(times, cells, message):
    with pytest.raises(InputError, match=message):
        fit_etas_em(times, cells, duration=10, n_cells=4)
