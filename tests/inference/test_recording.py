"""Missed events and false records, against a plain loop."""

import jax
import numpy as np
import pytest

import motac_jax as mj
from motac_jax.hawkes.parts.recording import scaled_up
from motac_jax.inference.results.result import record_of
from tests import reference
from tests.reference import LAGS

KEY = jax.random.key(0)
BY_STEP = np.where(np.arange(400) < 200, 0.5, 0.9)
BY_BOTH = np.random.default_rng(0).uniform(0.3, 1, (24, 400))
RATES = [(0.7, 0.0), (1.0, 0.05), (BY_STEP, 0.1), (BY_BOTH, np.linspace(0, 0.2, 24)[:, None])]


def loop(town, model, z, p, c):
    """λ, and the history ŷ."""
    p, c, y = np.broadcast_to(p, z.shape), np.broadcast_to(c, z.shape), np.zeros(z.shape)
    w, rates = np.exp(-model.kernel.beta * town.d), np.zeros(z.shape)
    for t in range(z.shape[1]):
        h = sum(g * y[:, t - lag] for lag, g in enumerate(LAGS, 1) if lag <= t) + 0 * y[:, 0]
        rates[:, t] = rate = model.mu + model.alpha * w @ h
        true = p[:, t] * rate
        y[:, t] = z[:, t] * true / np.maximum(true + c[:, t], 1e-300) + (1 - p[:, t]) * rate
    return rates, y


def recorded(y, p, c):
    rng = np.random.default_rng(1)
    return rng.binomial(y, p) + rng.poisson(c, y.shape)


@pytest.mark.parametrize(("p", "c"), RATES)
def test_the_likelihood_is_the_loops(town, p, c, float64):
    model, z = town.truth(), recorded(town.y, p, c)
    rates = loop(town, model, z, p, c)[0]
    expected = reference.log_probabilities(z, p * rates + c).sum()
    likelihood = mj.Likelihood(model, z, detection_probability=p, false_positive_rate=c)
    own = town.truth(recording=mj.Recording(p, c))
    for found in likelihood(model), own.log_likelihood(z), mj.Likelihood(model, z)(own):
        assert found == pytest.approx(expected, rel=1e-11)
    np.testing.assert_allclose(own.intensity(z), rates, rtol=1e-11)


def test_the_likelihood_has_a_gradient_in_the_chance_of_detection(town, float64):
    def value(p):
        return town.truth(recording=mj.Recording(p, 0.02)).log_likelihood(town.y)

    slope = (value(0.7 + 1e-6) - value(0.7 - 1e-6)) / 2e-6
    assert float(jax.grad(value)(0.7)) == pytest.approx(float(slope), rel=1e-5)


def test_a_chance_of_zero_is_a_gap(town, float64):
    seen = np.arange(400) % 9 > 1
    found = town.truth(recording=mj.Recording(seen)).log_likelihood(town.y)
    assert found == pytest.approx(town.log_likelihood(town.truth(), town.y, observed=seen))


def test_forecasts_of_true_and_of_recorded_events_after_late_reports(town, float64):
    share = np.r_[np.ones(397), 0.7, 0.4, 0.15]
    z = recorded(town.y, 0.6 * share, 0.1 * share)
    counts = mj.Counts(z, town.substrate, completeness=share)
    model, coming = town.truth(recording=mj.Recording(0.6, 0.1)), np.r_[share, 0, 0]
    true = loop(town, model, np.c_[z, np.zeros((24, 2))], 0.6 * coming, 0.1 * coming)[0][:, 400:]
    for of, expected in ("true", true), ("recorded", 0.6 * true + 0.1):
        np.testing.assert_allclose(mj.forecast_mean(model, counts, 2, of=of), expected)
        found = mj.HawkesForecaster(model, n_paths=2000).forecast(counts, 2, key=KEY, of=of)
        np.testing.assert_allclose(found.mean, expected)
        assert found.of == of
        for paths in found.samples, found.rates:
            assert paths.sum((1, 2)).mean() == pytest.approx(expected.sum(), rel=0.03)


def test_records_scaled_up_to_true_counts(town):
    counts = mj.Counts(recorded(town.y, 0.7, 0.05), town.substrate)
    found = scaled_up(counts, mj.Recording(0.7, 0.05)).values.sum(1)
    np.testing.assert_allclose(found, (counts.values.sum(1) - 20) / 0.7, atol=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"detection_probability": 70}, "at most 1, not 70.0; 80% is 0.8"),
        ({"false_positive_rate": -1}, "non-negative"),
        ({"detection_probability": np.ones(9)}, "given for 9 steps, but the counts have 400"),
        ({"detection_probability": np.ones((3, 400))}, "has 3 rows"),
        ({"detection_probability": 0}, "no step is left to score"),
    ],
)
def test_rates_that_cannot_be(town, options, message):
    with pytest.raises(mj.InputError, match=message):
        mj.fit(town.model(), town.y, **options)


@pytest.mark.slow
@pytest.mark.parametrize("kappa", [None, 3.0])
def test_the_fit_solves_its_equations_given_its_own_history(town, kappa, float64):
    p, c = RATES[-1]
    z = recorded(town.draw(3, kappa=kappa, factor=4.0), p, c)
    family = kappa and mj.NegativeBinomial(1.0)
    result = mj.fit(town.model(family=family), z, detection_probability=p, false_positive_rate=c)
    model, kappa = result.model, result.parameters.get("dispersion")
    rates = loop(town, model, z, p, c)[0]
    mean = p * rates + c
    assert result.converged
    assert result.log_likelihood == pytest.approx(reference.log_probabilities(z, mean, kappa).sum())
    weights = p / (mean + mean**2 / (kappa or np.inf))
    for slope in np.ones_like(rates), rates - model.mu[:, None]:  # along μ and along α
        score, information = ((z - mean) * weights * slope).sum(), (p * weights * slope**2).sum()
        assert abs(score) < 0.01 * np.sqrt(information)


@pytest.mark.slow
def test_the_default_forecaster_finds_the_true_level_and_follows_as_it_forecasts(town, tmp_path):
    y = np.stack([town.draw(seed, factor=6.0) for seed in (1, 2)])
    z, axis = recorded(y, 0.5, 0.2), mj.TimeAxis("2024-01-01")
    counts = mj.Counts.of_types(
        {k: mj.Counts(x, town.substrate, axis) for k, x in zip("ab", z, strict=True)}
    )
    given = mj.HawkesForecaster(detection_probability=0.5, false_positive_rate=0.2)
    result = mj.backtest(counts, {"hawkes": given}, holdout=20)
    fitted = result.fitted["hawkes"]
    assert fitted.converged
    mj.save_model(fitted, tmp_path / "m", history=counts)
    loaded = mj.load_model(tmp_path / "m").forecaster
    for of, events in ("true", y), ("recorded", z):
        mean = loaded.forecast(counts, 28, key=KEY, of=of).mean
        assert mean.mean() == pytest.approx(events.sum(0).mean(), rel=0.05)
    followed = result.steps.filter(model="hawkes")["expected"][-1]
    anew = fitted.forecast(counts.window(0, 399), 1, key=KEY).mean.sum()
    assert followed == pytest.approx(anew, rel=1e-5)


@pytest.mark.slow
def test_with_drift_the_expected_records_add_up(town):
    z = recorded(town.draw(3, kappa=3.0, factor=4.0), 0.6, 0.1)
    model = town.model(family=mj.NegativeBinomial(1.0), drift=mj.Drift())
    result = mj.fit(model, z, detection_probability=0.6, false_positive_rate=0.1)
    assert result.converged
    assert result.parameters["dispersion"] == pytest.approx(3, rel=0.5)
    record = record_of(result)
    expected = sum(record.expected.values()) + record.data.n_false
    assert expected == pytest.approx(z.sum(), rel=0.02)
