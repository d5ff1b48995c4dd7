"""What a user waits for: whole commands, against the whole process of a LightGBM backtest."""

import statistics
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

from benchmarks.harness import MANY_ROUNDS, Row, data_file, python_process

_RIVAL = """
from benchmarks.boosting import quick_backtest
from benchmarks.panels import PANELS
panel = PANELS["Porto Alegre crashes"]
print(quick_backtest(panel.counts(), panel.holdout))
"""


def _seconds(commands: list[list[Any]], cache: Path) -> float:
    return sum(python_process("-m", "motac_jax", *each, cache=cache)[0] for each in commands)


def run() -> list[Row]:
    """The jobs and the rival take turns, with empty caches. Then each job runs once more, warm."""
    events, roads = (
        data_file(f"porto_alegre/{x}").resolve() for x in ("events.csv", "poa.osm.pbf")
    )
    rivals, colds = [], defaultdict(list)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        jobs: dict[str, list[list[Any]]] = {
            "`fit` then `forecast` on Porto Alegre with roads": [
                ["fit", events, "--roads", roads, "--out", folder / "model.motac"],
                ["forecast", folder / "model.motac", "--out", folder / "forecast.csv"],
            ],
            "`backtest --holdout 365` on its events": [["backtest", events, "--holdout", 365]],
            "`demo`": [["demo", "--out", folder / "demo"]],
        }
        for turn in range(MANY_ROUNDS):
            rivals.append(python_process("-c", _RIVAL))
            caches = {work: folder / f"cache{turn}-{number}" for number, work in enumerate(jobs)}
            for work, commands in jobs.items():
                colds[work].append(_seconds(commands, caches[work]))
        times = {
            work: (statistics.median(colds[work]), _seconds(commands, caches[work]))
            for work, commands in jobs.items()
        }
    rival, gain = statistics.median(seconds for seconds, _ in rivals), float(rivals[0][1])
    against = f"against {rival:.1f} s for a gain of {gain:.3f}"
    return [
        Row(
            work,
            cold / rival,
            "LightGBM backtests",
            at_most=1,
            detail=f"{cold:.1f} s, or {warm:.1f} s with its compilation cached, {against}",
        )
        for work, (cold, warm) in times.items()
    ]
