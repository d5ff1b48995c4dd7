"""Real crashes and roads: the command line's fit, and a year of weekly refits."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import motac_jax as mj
from benchmarks.harness import Row, data_file, in_fresh_process, timed

_WEEKS = 52


def _refits(events: Path, roads: Path) -> tuple[float, float]:
    counts = mj.bin_events(mj.read_events(events), mj.Substrate.from_roads(roads))
    origin = counts.n_steps - 7 * _WEEKS
    forecaster = mj.HawkesForecaster().reserve(counts.n_steps)
    first, forecaster = timed(lambda: forecaster.fit(counts.window(0, origin)))
    rest = 0.0
    for week in range(1, _WEEKS + 1):
        past = counts.window(0, origin + 7 * week)
        seconds, forecaster = timed(lambda: forecaster.fit(past))  # noqa: B023
        rest += seconds if forecaster.converged else float("inf")
    return first, rest


def run() -> list[Row]:
    """The command runs twice, first with an empty compilation cache."""
    events, roads = data_file("porto_alegre/events.csv"), data_file("porto_alegre/poa.osm.pbf")
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "motac_jax", "fit", events, "--roads", roads, "--json"]
        command += ["--out", Path(folder) / "poa.motac"]
        env = os.environ | {"XDG_CACHE_HOME": folder}
        (cold, printed), (cached, _) = (
            timed(lambda: subprocess.check_output(command, env=env)) for _ in range(2)
        )
    fit = json.loads(printed)
    (first, rest), _ = in_fresh_process(_refits, events, roads)
    used = f"{fit['events'] / fit['rows']:.2%} of events used, converged: {fit['converged']}"
    return [
        Row("`motac-jax fit` on Porto Alegre", cold, "s", detail=used),
        Row("The same, with its compilation cached", cached, "s"),
        Row(
            f"{_WEEKS} weekly refits",
            rest / first,
            "first fits",
            None,
            15,
            f"{rest:.0f} s against {first:.1f} s",
        ),
    ]
