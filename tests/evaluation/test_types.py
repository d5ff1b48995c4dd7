"""A backtest of counts with types scores each of them, and their total."""

import numpy as np
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import motac_jax as mj
from motac_jax.probability.forecast import total_of


@pytest.fixture(scope="module")
def counts(crimes):
    return crimes.counts(axis=mj.TimeAxis("2024-01-01")).window(0, 120)


@pytest.fixture(scope="module")
def result(counts):
    return mj.backtest(counts, {"last": mj.Persistence()}, holdout=10)


def test_a_model_of_one_type_scores_on_each_as_it_does_alone(counts, result):
    assert list(result.types) == list(counts.types)
    for name, own in counts.types.items():
        alone = mj.backtest(own, {"last": mj.Persistence()}, holdout=10)
        assert_frame_equal(result.types[name].scores, alone.scores)
        assert result.to_dict()["types"][name] == alone.to_dict()["models"]
    assert "types" not in alone.to_dict()


def test_the_total_is_scored_on_the_sum_of_the_types_forecasts(counts, result):
    rates = sum(mj.CellMean().fit(own.window(0, 110)).rates for own in counts.types.values())
    expected = -stats.poisson.logpmf(counts.values[:, 110:], rates[:, None]).mean()
    assert result.scores.filter(model="cell-mean")["log_score"].item() == pytest.approx(expected)
    assert "gain_per_event by type" in str(result)


def test_a_forecaster_that_takes_types_must_give_each(counts):
    class Flat:
        takes_types = True

        def fit(self, past):
            assert not past.types["theft"].values.flags.writeable
            return self

        def forecast(self, past, horizon, *, key):
            return mj.Forecast.from_mean(np.ones((past.n_cells, horizon)))

    with pytest.raises(mj.InputError, match="flat: the forecast has no type 'theft'"):
        mj.backtest(counts, {"flat": Flat()}, holdout=5)


def test_a_total_has_the_variance_and_the_chance_of_its_parts():
    mean = np.array([[0.5, 2.0], [0.0, 1.0]])
    parts = {"a": mj.Forecast.from_mean(mean, np.array(0.7)), "b": mj.Forecast.from_mean(3 * mean)}
    np.testing.assert_allclose(total_of(parts).variance, 4 * mean + mean**2 / 0.7)
    chances = {name: mj.Forecast(chance=own.p_any) for name, own in parts.items()}
    np.testing.assert_allclose(
        total_of(chances).p_any, 1 - (1 + mean / 0.7) ** -0.7 * np.exp(-3 * mean)
    )


@pytest.mark.slow
def test_hawkes_gains_from_the_types_that_lead(crimes):
    counts = crimes.counts(crimes.draw(1, 900))
    result = mj.backtest(counts, {"hawkes": mj.HawkesForecaster()}, holdout=300, refit_every=150)
    alone = mj.backtest(counts.types["assault"], {"hawkes": mj.HawkesForecaster()}, holdout=300)
    gains = [
        each.scores.filter(model="hawkes")["gain_per_event"].item()
        for each in (result.types["assault"], alone)
    ]
    assert gains[0] > gains[1] + 0.01
    described = result.to_dict()
    assert described["models"]["hawkes"]["last_fit"]["offspring"]["assault"]["theft"]["low"] > 0
    assert described["types"]["assault"]["hawkes"]["last_fit"]["parameters"]["beta"] > 0
    ahead = mj.backtest(counts, result.fitted, holdout=12, horizon=3, stride=3)
    assert ahead.types["theft"].scores_by("horizon")["log_score"].is_finite().all()
