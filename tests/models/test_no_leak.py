"""No built-in forecaster's backtest depends on what came after the step that it forecast."""

from dataclasses import dataclass, field

import numpy as np
import pytest

from motac_jax.evaluation.backtesting import backtest
from motac_jax.models.forecaster import Forecaster
from motac_jax.models.registry import MODEL_NAMES, make_forecaster

CHANGED_FROM = 192


@dataclass(frozen=True)
class Recorded:
    model: Forecaster
    forecasts: list = field(default_factory=list)

    def fit(self, past):
        return Recorded(self.model.fit(past), self.forecasts)

    def forecast(self, past, horizon, *, key):
        forecast = self.model.forecast(past, horizon, key=key)
        parts = (forecast.mean, forecast.chance, forecast.dispersion)
        self.forecasts.append(np.concatenate([np.ravel(p) for p in parts if p is not None]))
        return forecast


@pytest.fixture(scope="module")
def other_future(catalogue, counts_of):
    """The same events up to `CHANGED_FROM`, and then a swarm of large ones in every cell."""
    log, axis = catalogue.log, catalogue.axis
    kept = log.time < axis.times(CHANGED_FROM)
    days = (log.time[kept] - axis.times(0)) / np.timedelta64(1, "D")
    swarm = np.linspace(7 * CHANGED_FROM, 7 * CHANGED_FROM + 20, 18)
    cells, magnitude = (
        np.r_[log.cell[kept], np.arange(18) % 6],
        np.r_[log.magnitude[kept], [6] * 18],
    )
    return counts_of(np.r_[days, swarm], cells, 6, 200, magnitude=magnitude, step="1w")


@pytest.mark.parametrize("name", MODEL_NAMES)
def test_changing_the_future_leaves_the_forecast_unchanged(name, catalogue, other_future):
    before, after = (Recorded(make_forecaster(name)) for _ in range(2))
    for counts, model in ((catalogue, before), (other_future, after)):
        backtest(counts.window(0, 194), {"recorded": model}, holdout=4)
    # Steps 190 to 192 are forecast before the change, and step 193 after it.
    np.testing.assert_array_equal(before.forecasts[:3], after.forecasts[:3])
    reacts = not np.array_equal(before.forecasts[3], after.forecasts[3])
    assert reacts == (name not in ("cell-mean", "seasonal-mean"))
