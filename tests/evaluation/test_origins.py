"""A backtest follows our models step by step, and gets what `forecast` says of each history."""

from dataclasses import dataclass

import equinox as eqx
import numpy as np
import pytest

import motac_jax as mj
from motac_jax.data.counts import EventLog
from motac_jax.evaluation import backtesting, origins

STEPS, HOLDOUT = 70, 40
RNG = np.random.default_rng(0)
AXIS = mj.TimeAxis("2024-01-01")
DRIFT = mj.Drift(0.5 * RNG.dirichlet(np.ones(len(mj.Drift.terms))), period=7, local_cycle=0.6)
RAIN = RNG.normal(size=(24, STEPS))
OPEN = 1.0 * (np.arange(STEPS) % 13 != 8)[None]
WHOLE_STEPS = ~np.isin(np.arange(STEPS), [9, 29, 41, 42, 55])
OBSERVED = {
    "all": None,
    "whole steps": WHOLE_STEPS,
    "single cells": WHOLE_STEPS & ((RNG.random((24, STEPS)) < 0.9) | (np.arange(STEPS) == 0)),
}
BASELINES = {"cell-mean": mj.CellMean(), "seasonal-mean": mj.SeasonalMean()}
BASELINES["moving-average"] = mj.MovingAverage()


@dataclass(frozen=True)
class Asked:
    """Hides a forecaster's class, so that it is asked anew at every step."""

    model: object

    def fit(self, past):
        return Asked(self.model.fit(past))

    def forecast(self, past, horizon, *, key):
        return self.model.forecast(past, horizon, key=key)


class Given(Asked):
    """A Hawkes forecaster that keeps its values."""

    takes_types = True

    def fit(self, past):
        return self


class Followed(Given):
    def follow(self, past, steps):
        return self.model.follow(past, steps)


def assert_alike(counts, model, **options):
    hawkes = mj.HawkesForecaster(model)
    sides = {"h": Followed(hawkes)}, {"h": Given(hawkes)}
    sides[1].update({name: Asked(each) for name, each in BASELINES.items()})
    quick, slow = (mj.backtest(counts, each, holdout=HOLDOUT, **options) for each in sides)
    for one, other in (quick, slow), *zip(quick.types.values(), slow.types.values(), strict=True):
        found, expected = (
            each.scores_by("fold").sort("model", "fold").select("log_score", "rmse").to_numpy()
            for each in (one, other)
        )
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(found, expected, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("observed", OBSERVED.values(), ids=OBSERVED)
@pytest.mark.parametrize("drift", [None, DRIFT], ids=["steady", "drifting"])
def test_with_gaps_covariates_and_closed_days(town, drift, observed):
    tables = {"per_cell_step": {"rain": RAIN}, "exposure": OPEN, "axis": AXIS}
    effects = {"rain": 0.3, "weekday.sun": -0.5}
    baseline = mj.Baseline(calendar="weekday", coefficients=effects, **tables)
    model = town.truth(baseline=baseline, drift=drift, family=mj.NegativeBinomial(3.0))
    assert_alike(mj.Counts(town.y[:, :STEPS] * OPEN, town.substrate, AXIS, observed), model)


@pytest.mark.slow
def test_with_a_log_of_events_a_sliding_window_and_long_lags(town):
    y = town.y[:, :STEPS]
    step, cell = np.repeat(np.nonzero(y.T), y.T[y.T > 0], 1)
    log = EventLog(cell, AXIS.times(step).astype("M8[us]"))
    counts = mj.Counts(y, town.substrate, AXIS, WHOLE_STEPS, log)
    model = town.truth(drift=DRIFT, lags=mj.PowerLawLags(n_lags=25))
    assert_alike(counts, model, window=21, refit_every=15)


@pytest.mark.slow
@pytest.mark.parametrize("observed", OBSERVED.values(), ids=OBSERVED)
def test_with_types(crimes, observed):
    model = eqx.tree_at(lambda m: m._borrowed, crimes.truth(drift=DRIFT), np.full((3, 6), 0.05))
    assert_alike(crimes.counts(crimes.y[..., :STEPS], axis=AXIS, observed=observed), model)


def test_the_history_is_copied_only_for_sums_unless_a_subclass_asks_for_it(town, monkeypatch):
    class Doubled(mj.MovingAverage):
        def forecast(self, past, horizon, *, key=None):
            return mj.Forecast.from_mean(2 * super().forecast(past, horizon).mean)

    made, window = [], origins.shared_window
    monkeypatch.setattr(origins, "shared_window", lambda *x: made.append(x[2]) or window(*x))
    counts = mj.Counts(town.y[:, :STEPS], town.substrate, AXIS)
    backtesting.backtest(
        mj.Counts(np.tile(counts.values, 5), town.substrate, AXIS), holdout=4 * STEPS
    )
    assert (made[0], len(made)) == (STEPS, 60)
    scores = mj.backtest(counts, {"doubled": Doubled()}, holdout=HOLDOUT).scores
    expected = dict(scores.select("model", "expected").rows())
    assert expected["doubled"] == pytest.approx(2 * expected["moving-average"])
