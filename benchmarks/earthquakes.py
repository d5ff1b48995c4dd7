"""The walk-forward test of the EarthquakeNet paper: 3° cells, weekly steps, 2018 to 2023."""

import numpy as np

from benchmarks.harness import Row, data_file, in_fresh_process, timed
from motac_jax.data.binning import bin_events
from motac_jax.data.counts import Counts
from motac_jax.evaluation.backtesting import backtest
from motac_jax.models.earthquakes.earthquake_net import EarthquakeNet
from motac_jax.models.earthquakes.glm import GLMForecaster
from motac_jax.models.forecaster import Forecaster
from motac_jax.models.hawkes import HawkesForecaster
from motac_jax.reading.events import read_events
from motac_jax.substrate.substrate import Substrate

YEARS = range(2018, 2024)
SEEDS = range(5)


def central_asia() -> Counts:
    """The paper's panel, from the USGS catalogue."""
    events = read_events(data_file("earthquakes/usgs_central_asia.csv"))
    cells = Substrate.from_points(events.lon, events.lat, cell_degrees=3, bbox=(65, 38, 85, 45))
    return bin_events(events, cells, step="1w")


def mean_deviances(counts: Counts, models: dict[str, Forecaster]) -> dict[str, float]:
    """Each model's MPD, averaged over the test years."""
    return dict(backtest(counts, models, test_years=YEARS).scores.select("model", "mpd").rows())


def six_folds() -> float:
    """Seconds to backtest one network."""
    counts = central_asia()
    return timed(lambda: mean_deviances(counts, {"network": EarthquakeNet()}))[0]


def run() -> list[Row]:
    counts = central_asia()
    seconds, _ = in_fresh_process(six_folds)
    networks = {f"seed {seed}": EarthquakeNet(seed=seed) for seed in SEEDS}
    mpd = mean_deviances(counts, {"glm": GLMForecaster(), "hawkes": HawkesForecaster(), **networks})
    by_seed = [mpd[name] for name in networks]
    return [
        Row(
            "Earthquakes: six folds of earthquake-net",
            seconds,
            "s",
            at_most=10,
            detail="in a new process, with compilation, forecasts and scores",
        ),
        Row("Earthquakes: nb-glm", mpd["glm"], "MPD", at_least=0.5485, at_most=0.5495),
        Row(
            "Earthquakes: earthquake-net, mean of five seeds",
            float(np.mean(by_seed)),
            "MPD",
            at_most=0.502,
            detail=", ".join(f"{value:.4f}" for value in by_seed),
        ),
        Row(
            "Earthquakes: hawkes",
            mpd["hawkes"],
            "MPD",
            at_most=0.492,
            detail=f"cell-mean scores {mpd['cell-mean']:.4f}",
        ),
    ]
