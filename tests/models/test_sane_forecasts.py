"""Forecasts stay near a level record, however short or empty, and after a change of level."""

import gc

import jax
import numpy as np
import pytest

import motac_jax as mj

AXIS, YEAR = mj.TimeAxis("2024-01-01"), 364
LATER = (0.5, 400), (0.01, 490), (10, 400)


@pytest.fixture
def room_for_programs():
    """Each compiled program maps memory, and Linux allows a process only so many maps."""
    jax.clear_caches()
    gc.collect()
    yield
    jax.clear_caches()
    gc.collect()


def weeks_ahead(town, y):
    """The fit, and its daily total in each of the next 52 weeks."""
    counts = mj.Counts(y, town.substrate, AXIS)
    result = mj.HawkesForecaster().reserve(512).fit(counts).result
    mean = np.asarray(mj.forecast_mean(result.model, counts, YEAR))
    return result, mean.sum(0).reshape(-1, 7).mean(1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::motac_jax.MotacWarning")
def test_no_level_record_has_a_forecast_that_doubles_within_a_year(town, room_for_programs):
    rng = np.random.default_rng(3)
    for _ in range(40):
        steps, rate = int(512 ** rng.random()), 10 ** rng.uniform(-2.5, 1.5)
        rates = rate * rng.gamma(shape := rng.choice([0.5, 3, 1e3]), 1 / shape, (24, 1))
        rates = rates * rng.lognormal(0, rng.choice([0, 0.2]), steps)
        y = rng.poisson(rates * rng.gamma(kappa := rng.choice([1, 1e6]), 1 / kappa, rates.shape))
        _, weeks = weeks_ahead(town, y)
        assert weeks.max() < 2 * min(weeks[0], max(y.sum(), 0.5) / steps), (steps, rate)


@pytest.mark.parametrize(
    ("before", "day"), [(0, 450), *(pytest.param(*x, marks=pytest.mark.slow) for x in LATER)]
)
def test_a_change_of_level_does_not_compound(town, before, day):
    level = np.where(np.arange(500) < day, before, 1)
    y = np.random.default_rng(0).poisson(50 * town.mu[:, None] * level)
    result, weeks = weeks_ahead(town, y)
    assert result.converged
    assert 0.9 < result.drift.growth < 1.001
    assert "so forecasts do not compound" in " ".join(result.findings)
    assert weeks[0] == pytest.approx(50 * town.mu.sum(), rel=0.2)
    assert weeks.max() < 1.5 * weeks[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::motac_jax.StabilityWarning")
def test_a_record_that_keeps_rising_may_go_on_and_says_so(town):
    y = np.random.default_rng(0).poisson(town.mu[:, None] * 1.05 ** np.arange(120))
    counts = mj.Counts(y, town.substrate)
    fitted = mj.HawkesForecaster().fit(counts)
    mean = fitted.forecast(counts, 10, key=jax.random.key(0)).mean.sum(0)
    assert mean[-1] == pytest.approx(town.mu.sum() * 1.05**129, rel=0.15)
    assert "forecasts keep growing" in " ".join(fitted.result.findings)


@pytest.mark.parametrize(
    ("steps", "stop", "share"), [(3, 3, 1), (14, 14, 1), (500, 0, 0), (500, 150, 0)]
)
def test_too_little_to_fit_gives_a_plain_forecast_that_says_so(town, steps, stop, share):
    y = np.random.default_rng(0).poisson(town.mu[:, None] * (np.arange(steps) < stop))
    result, weeks = weeks_ahead(town, y)
    np.testing.assert_allclose(weeks, share * y.sum() / steps, rtol=0.02, atol=0.03)
    assert "too little to fit" in " ".join(result.findings)


@pytest.mark.slow
def test_a_rare_type_is_plain_beside_a_common_one_and_is_fitted_once_it_can_be(town):
    rare = np.zeros_like(town.y)
    rare[3, [50, 250]] = 1
    both = {"common": mj.Counts(town.y, town.substrate), "rare": mj.Counts(rare, town.substrate)}
    fitted = mj.HawkesForecaster().fit(mj.Counts.of_types(both))
    notes = {k: " ".join(own["findings"]) for k, own in fitted.describe()["types"].items()}
    assert ["too little" in own for own in notes.values()] == [False, True]
    assert not fitted.model.alpha[1].any()
    refitted = fitted.fit(
        mj.Counts.of_types(both | {"rare": mj.Counts(town.draw(2), town.substrate)})
    )
    assert refitted.model.alpha[1, 1] == pytest.approx(town.alpha, rel=0.5)


def test_a_runaway_from_drift_names_drift(town):
    follows = [1.5 * (term == ("cell", "area", 1)) for term in mj.Drift.terms]
    with pytest.raises(mj.ExplosiveError, match=r"drift compounds.* sum to 1\.5") as error:
        mj.forecast_mean(town.truth(drift=mj.Drift(follows)), town.y, YEAR)
    assert "lower alpha" not in str(error.value)


@pytest.mark.slow
def test_a_cut_in_some_places_is_estimated_without_bias_under_drift(town):
    found = []
    for seed in range(16):
        rng = np.random.default_rng(seed)
        treated = np.outer(rng.permutation(24) < 6, np.arange(360) >= 240)
        level = np.exp(rng.normal(0, 0.02, 360).cumsum())
        y = rng.poisson(20 * town.mu[:, None] * level * 0.7**treated)
        model = town.model(baseline=mj.Baseline(per_cell_step={"cut": treated}))
        found.append(
            mj.HawkesForecaster(model).fit(mj.Counts(y, town.substrate)).result.estimates["cut"]
        )
    values, errors, low, high = np.transpose(found)
    assert abs(values.mean() - np.log(0.7)) < 3 * errors.mean() / 4
    assert ((low < np.log(0.7)) & (np.log(0.7) < high)).sum() >= 13
