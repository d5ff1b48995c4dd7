"""The walk-forward test of the EarthquakeNet paper: 3° cells, weekly steps, 2018 to 2023."""

import numpy as np

import motac_jax as mj
from benchmarks.harness import Row, data_file

YEARS = range(2018, 2024)
SEEDS = range(5)


def central_asia() -> mj.Counts:
    """The paper's panel, from the USGS catalogue."""
    events = mj.read_events(data_file("earthquakes/usgs_central_asia.csv"))
    cells = mj.Substrate.from_points(events.lon, events.lat, cell_degrees=3, bbox=(65, 38, 85, 45))
    return mj.bin_events(events, cells, step="1w")


def mean_deviances(counts: mj.Counts, models: dict[str, mj.Forecaster]) -> dict[str, float]:
    """Each model's MPD, averaged over the test years."""
    return dict(mj.backtest(counts, models, test_years=YEARS).scores.select("model", "mpd").rows())


def run() -> list[Row]:
    """The published scores are the targets, and `hawkes` must beat them."""
    counts = central_asia()
    networks = {f"seed {seed}": mj.EarthquakeNet(seed=seed) for seed in SEEDS}
    mpd = mean_deviances(
        counts, {"glm": mj.GLMForecaster(), "hawkes": mj.HawkesForecaster(), **networks}
    )
    by_seed = [mpd[name] for name in networks]
    return [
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
