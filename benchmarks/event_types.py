"""Chicago's four offences, fitted together and each alone, as the command line cuts them up."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import motac_jax as mj
from benchmarks.harness import Row, data_file

_HOLDOUT, _BLOCK_STEPS = 182, 6


@dataclass(frozen=True)
class Alone:
    """The default forecaster without `takes_types`, so that a backtest fits each type alone."""

    model: mj.HawkesForecaster = field(default_factory=mj.HawkesForecaster)

    def fit(self, past: mj.Counts) -> "Alone":
        return Alone(self.model.fit(past))

    def forecast(self, past: mj.Counts, horizon: int, *, key: Any) -> mj.Forecast:
        return self.model.forecast(past, horizon, key=key)


def _counts() -> mj.Counts:
    with warnings.catch_warnings(action="ignore", category=mj.DataWarning):
        events = mj.read_events(data_file("skill/chicago_crime.csv.gz"), type="type")
        known = events.time < events.end.astype("M8[D]") + 1 - _HOLDOUT
        cells = mj.Substrate.from_points(events.lon[known], events.lat[known], cell_size_m=500)
        return mj.bin_events(events, cells)


def run() -> list[Row]:
    """No type may lose by the others, and assaults, the rarest, must gain."""
    models, rows = {"together": mj.HawkesForecaster(), "alone": Alone()}, []
    result = mj.backtest(_counts(), models, holdout=_HOLDOUT, block_steps=_BLOCK_STEPS)
    for name, own in result.types.items():
        lead = own.comparisons.filter(model="together", reference="alone", score="gain_per_event")
        gain, low, high = lead.select("improvement", "low", "high").row(0)
        work, detail = f"{name} with the others, over alone", f"{low:.4f} to {high:.4f}"
        least = 0.005 if name == "ASSAULT" else 0
        rows.append(Row(work, gain, "nats per event", least, detail=detail))
    return rows
