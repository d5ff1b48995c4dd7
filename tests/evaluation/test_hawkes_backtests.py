"""Backtests whose answer is known: from the model that made the counts, or from other software."""

from dataclasses import dataclass

import jax
import numpy as np
import pytest
from scipy import stats

from motac_jax.data.binning import bin_events
from motac_jax.data.counts import Counts
from motac_jax.data.time_axis import TimeAxis
from motac_jax.evaluation.backtesting import backtest
from motac_jax.hawkes.model import RoadHawkes
from motac_jax.hawkes.parts.kernels import ExponentialKernel
from motac_jax.models.hawkes import HawkesForecaster
from motac_jax.probability.forecast import Forecast
from motac_jax.reading.events import read_events
from motac_jax.substrate.substrate import Substrate

CELLS, STEPS = 40, 700
GAP = np.abs(np.subtract.outer(np.arange(CELLS), np.arange(CELLS)))
ROW = Substrate.from_travel_times(np.where(GAP <= 1, 60.0 * GAP, np.inf))
MU = np.geomspace(0.2, 2, CELLS)
TRUTH = RoadHawkes(ROW, mu=MU, alpha=0.6, kernel=ExponentialKernel(beta=0.04), lags=[0.8, 0.2])


@dataclass(frozen=True)
class Truth:
    """The model that made the counts; with `plug_in`, Poisson around its multi-step means."""

    plug_in: bool = False

    def fit(self, past):
        return self

    def forecast(self, past, horizon, *, key):
        forecast = HawkesForecaster(TRUTH).forecast(past, horizon, key=key)
        return Forecast.from_mean(forecast.mean) if self.plug_in else forecast


@pytest.fixture(scope="module")
def excited():
    y = np.asarray(TRUTH.simulate(STEPS, key=jax.random.key(0)))
    return Counts(y, ROW, TimeAxis("2024-01-01"))


@pytest.fixture(scope="module")
def week_ahead(excited):
    models = {"truth": Truth(), "plug-in": Truth(plug_in=True)}
    return backtest(excited, models, holdout=420, horizon=7, stride=7)


@pytest.mark.slow
def test_the_true_models_pit_is_uniform(week_ahead):
    truth, average = (week_ahead.pit.filter(model=name)["count"] for name in ("truth", "cell-mean"))
    assert stats.chisquare(truth).pvalue > 0.01
    assert stats.chisquare(average).pvalue < 1e-6


@pytest.mark.slow
def test_the_true_models_intervals_cover_at_every_step_ahead(week_ahead):
    table = week_ahead.scores_by("horizon")
    truth = table.filter(model="truth")
    three_errors = 3 * np.sqrt(0.9 * 0.1 / truth["n"][0])
    np.testing.assert_allclose(truth["adjusted_coverage"], np.full(7, 0.9), atol=three_errors)
    assert (truth["coverage"] >= 0.9).all()
    assert table.filter(model="plug-in", horizon=7)["adjusted_coverage"].item() < 0.9 - three_errors


@pytest.mark.slow
def test_the_verdict_finds_excitation_only_where_there_is_some(excited):
    week = np.resize([1, 1, 1, 1, 1.4, 0.7, 0.6], STEPS)
    calm = Counts(np.random.default_rng(0).poisson(np.outer(3 * MU, week)), ROW, excited.axis)
    none, some = (
        backtest(counts, {"hawkes": HawkesForecaster()}, holdout=70).verdict
        for counts in (calm, excited)
    )
    assert none.excitation.size == "none"
    assert "shows no excitation" in str(none)
    assert "the weekday pattern" in none.details[-1]
    assert (some.excitation.size, some.calendar.value < 0.01) == ("clear", True)
    assert "excitation" in some.details[-1]


@pytest.mark.slow
def test_porto_alegres_fall_in_crashes_is_followed_and_not_called_contagion(shared_data, optimised):
    folder = shared_data / "porto_alegre"
    substrate = Substrate.from_roads(folder / "poa.osm.pbf")
    counts = bin_events(read_events(folder / "events.csv"), substrate)
    models = {"hawkes": HawkesForecaster(), "plain": HawkesForecaster(drift=False, shocks=False)}
    result = backtest(counts, models, holdout=365, compare_roads=False)
    verdict, scores = result.verdict, {row["model"]: row for row in result.scores.to_dicts()}
    assert (verdict.model, verdict.baseline) == ("hawkes", "moving-average")
    assert verdict.lead.high > 0
    assert verdict.calendar.value == pytest.approx(0.039, abs=0.001)
    assert scores["hawkes"]["expected"] == pytest.approx(scores["hawkes"]["events"], rel=0.1)
    assert scores["plain"]["gain_per_event"] == pytest.approx(0.058, abs=0.001)
    drifting, plain = (result.descriptions[name] for name in models)
    assert drifting["shares"]["background"] > plain["shares"]["background"]
    assert "α is within noise of 0" in " ".join(drifting["findings"])
    np.testing.assert_allclose(result.scores["hit_rate"], 0.276, atol=0.01)
    assert result.warnings == ()


@pytest.mark.slow
def test_the_shrunk_cell_mean_on_the_earthquakes(shared_data):
    events = read_events(shared_data / "earthquakes" / "usgs_central_asia.csv")
    substrate = Substrate.from_points(events.lon, events.lat, cell_degrees=3, bbox=(65, 38, 85, 45))
    result = backtest(bin_events(events, substrate, "1w"), test_years="2018-2023")
    assert result.scores["mpd"][0] == pytest.approx(0.504, abs=5e-4)
    assert "add a model" in result.verdict.headline
