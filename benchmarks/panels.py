"""Eight real panels on which forecasts are compared, and Berlin's weekly infections."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import motac_jax as mj
from benchmarks.harness import data_file


@dataclass(frozen=True)
class Panel:
    """A file of events, how it is cut up, and how many last steps are held out."""

    file: str
    holdout: int
    grid: dict[str, Any] = field(default_factory=lambda: {"cell_size_m": 500})
    step: str = "1d"
    start: str | None = None

    def counts(self) -> mj.Counts:
        """On the cells with an event before the test period. Events elsewhere are left out."""
        with warnings.catch_warnings(action="ignore", category=mj.DataWarning):
            events = mj.read_events(data_file(self.file), start=self.start)
            lattice = mj.Substrate.from_points(events.lon, events.lat, **self.grid)
            training = mj.bin_events(events, lattice, self.step, snap_m=0).values[
                :, : -self.holdout
            ]
            kept = training.any(1)[lattice.locate(events.lon, events.lat)]
            # A lattice in metres is anchored by its bounds, and one in degrees by itself.
            grid = self.grid | ({} if "cell_degrees" in self.grid else {"bbox": lattice.bbox})
            cells = mj.Substrate.from_points(events.lon[kept], events.lat[kept], **grid)
            return mj.bin_events(events, cells, self.step, snap_m=0)


def _degrees(size: float, cutoff_s: float) -> dict[str, float]:
    return {"cell_degrees": size, "cutoff_s": cutoff_s}


PANELS = {
    "Porto Alegre crashes": Panel("porto_alegre/events.csv", 365, {"cell_size_m": 250}),
    "Chicago assaults": Panel(
        "exports/chicago_aggravated_assaults.csv.gz", 365, start="2015-01-01"
    ),
    "Chicago crime": Panel("skill/chicago_crime.csv.gz", 182),
    "New York vehicle theft": Panel("skill/new_york_vehicle_theft.csv.gz", 365),
    "Pittsburgh violence": Panel("pittsburgh/events.csv.gz", 730),
    "Iraq attacks": Panel("skill/iraq_attacks.csv.gz", 120, _degrees(0.1, 6000)),
    "Taiwan dengue": Panel("skill/taiwan_dengue.csv.gz", 104, _degrees(0.02, 1200), "1w"),
    "San Jacinto earthquakes": Panel(
        "skill/san_jacinto_earthquakes.csv.gz", 730, _degrees(0.05, 3000)
    ),
}


def berlin(disease: str) -> mj.Counts:
    """Weekly cases in 12 districts, at a distance of `log(1 + borders between them)`."""
    cases, borders = (
        np.loadtxt(data_file(f"berlin/{name}.csv"), delimiter=",", skiprows=1)
        for name in (disease, "adjacency_order")
    )
    districts = mj.Substrate.from_travel_times(np.log1p(borders))
    return mj.Counts(cases.T, districts, mj.TimeAxis("2011-01-03", "1w"))


def mean_gain(result: mj.BacktestResult, model: str) -> float:
    """Nats per event over `cell-mean`, with the model's means scored as Poisson."""
    own, base = (result.scores.filter(model=m).row(0, named=True) for m in (model, "cell-mean"))
    return (base["mpd"] - own["mpd"]) / 2 * own["n"] / own["events"]
