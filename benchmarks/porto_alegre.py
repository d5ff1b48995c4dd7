"""Real crashes and roads: a year of weekly refits."""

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
    """The first fit includes compilation."""
    events, roads = data_file("porto_alegre/events.csv"), data_file("porto_alegre/poa.osm.pbf")
    (first, rest), _ = in_fresh_process(_refits, events, roads)
    return [
        Row(
            f"{_WEEKS} weekly refits",
            rest / first,
            "first fits",
            None,
            15,
            f"{rest:.0f} s against {first:.1f} s",
        ),
    ]
