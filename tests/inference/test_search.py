"""What spares a fit its evaluations and its set-up does not change its answer."""

import equinox as eqx
import numpy as np
import pytest

import motac_jax as mj
from motac_jax.inference import problem
from motac_jax.inference.results.result import record_of
from motac_jax.inference.search.information import Information
from motac_jax.inference.solver import programs, schedule
from motac_jax.likelihood.scored import ScoredCounts
from motac_jax.support.arrays import with_fields


@pytest.fixture(scope="module")
def weekly(town):
    steps = 1500
    y = town.draw(0, steps=steps, factor=1 + 0.3 * (np.arange(steps) % 7 >= 5))
    model = town.model(drift=mj.Drift(), baseline=mj.Baseline(calendar="weekday"))
    counts = mj.Counts(y, town.substrate, mj.TimeAxis("2024-01-01"))
    return model, counts, record_of(mj.fit(model, counts, stability_mode="off"))


def test_a_search_with_drift_stops_within_a_hundredth_of_a_nat(weekly, monkeypatch):
    model, counts, usual = weekly
    monkeypatch.setattr(schedule, "_DRIFT_AIM", 1e-6)
    strict = record_of(mj.fit(model, counts, stability_mode="off"))
    assert usual.converged
    assert usual.solution.evaluations < strict.solution.evaluations
    assert usual.solution.value == pytest.approx(strict.solution.value, abs=0.01)


def test_the_first_guess_is_within_a_factor_of_the_measured_curvature(weekly, float64):
    model, counts, record = weekly
    fit = problem.Problem(model, counts, record.options)
    guess = Information(fit).at(record.solution.x, fit.background.inner_of(record.model))
    ratios = np.linalg.eigvals(guess @ record.uncertainty[0].covariance).real
    assert (np.abs(np.log(ratios)) < np.log(3)).all()


def test_a_short_first_step_still_corrects_the_whole_calendar(weekly, float64):
    model, counts, record = weekly
    fit = problem.Problem(model, counts, record.options)
    best, inner = record.solution.x, fit.background.inner_of(record.model)
    is_day = np.char.startswith(fit.coordinates.names, "baseline.")
    x = best + 0.4 * ~is_day + 0.1 * is_day
    there = programs.answer(fit.evaluation(fit.build(record.plan), x, inner))
    step = Information(fit).step(there, 0.01)
    assert np.abs(step[~is_day]).max() == pytest.approx(0.01)
    assert (x + step)[is_day] == pytest.approx(best[is_day], abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("drift", [False, True])
def test_a_refit_finds_neighbours_that_the_last_fit_saw_no_sign_of(town, drift):
    counts = mj.Counts(town.y, town.substrate)
    fresh = mj.HawkesForecaster(town.model(), drift=drift).fit(counts)
    narrow = eqx.tree_at(lambda model: model.kernel.beta, fresh.model, np.array(1.0))
    refit = with_fields(fresh, model=narrow).fit(counts)
    assert refit.converged
    assert refit.result.parameters == pytest.approx(fresh.result.parameters, rel=0.05)


def test_standard_errors_compile_nothing_more(town, compilations):
    result = mj.fit(town.model(lags=mj.GeometricLags(n_lags=5)), town.y)
    compilations.clear()
    assert len(result.standard_errors) == 3
    assert not any("solve" in name for name in compilations)


@pytest.mark.parametrize(
    "lags",
    [
        mj.GeometricLags(1e-3),
        pytest.param(mj.PowerLawLags(10.0, n_lags=14), marks=pytest.mark.slow),
        pytest.param(mj.FreeLags(1e-3 ** np.arange(14)), marks=pytest.mark.slow),
    ],
)
def test_a_fit_that_ends_without_excitation_tries_a_longer_memory(town, lags, monkeypatch):
    """Events fall on every seventh step, and more so in long spells, so the last few mislead."""
    steps = np.arange(town.steps)
    rates = (steps % 7 == 0) * (3 + 1.5 * (-1) ** (steps // 50))
    y = np.random.default_rng(0).poisson(rates, (24, town.steps))
    with monkeypatch.context() as without:
        without.setattr(type(lags), "starts", lambda *_: [])
        assert mj.fit(town.model(lags=lags), y).model.alpha == 0
    flat = mj.fit(town.model(lags=np.ones(14)), y, stability_mode="off")
    found = mj.fit(town.model(lags=lags), y, stability_mode="off")
    assert flat.model.alpha > 0
    assert found.converged
    assert found.log_likelihood > flat.log_likelihood - 1e-6


@pytest.mark.parametrize("kappa", [0.5, 4.0])
def test_the_overdispersion_by_moments_is_that_of_steady_counts(town, kappa):
    rng, means = np.random.default_rng(0), np.geomspace(0.2, 3, 24)[:, None]
    y = rng.negative_binomial(kappa, kappa / (kappa + means), (24, 8000))
    observed = rng.random(y.shape) < np.linspace(0.3, 1, 24)[:, None]
    data = ScoredCounts.of(town.model(), mj.Counts(y, town.substrate, observed=observed), 0)
    assert data.overdispersion == pytest.approx(1 / kappa, rel=0.1)
