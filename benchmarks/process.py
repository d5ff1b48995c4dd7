"""What a user waits for: whole commands, against the whole process of a LightGBM backtest."""

import json
import statistics
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import ROUNDS, Row, data_file, python_process
from benchmarks.panels import PANELS

_PANEL = PANELS["Porto Alegre crashes"]
_MOST_BACKTESTS = 1.0, 2.0, 3.8  # for each job in turn


def check_rival(report: dict[str, Any], y: np.ndarray) -> None:
    """Refuse a rival that paid for our imports, or whose counts are not the panel's, `y`."""
    if ours := sorted({"jax", "jaxlib", "motac_jax"}.intersection(report["packages"])):
        raise RuntimeError(f"the timed rival imported {', '.join(ours)}")
    if report["days"] != y.shape[1] or not np.array_equal(report["totals"], y.sum(1)):
        raise RuntimeError("the timed rival's cells or days are not those of the panel")


def _rival(events: Path, y: np.ndarray) -> tuple[float, float]:
    """Its seconds and its gain."""
    arguments = events, _PANEL.grid["cell_size_m"], _PANEL.holdout
    seconds, printed = python_process("-m", "benchmarks.analyst", *arguments)
    check_rival(report := json.loads(printed), y)
    return seconds, report["gain"]


def _seconds(commands: list[list[Any]], cache: Path) -> float:
    return sum(python_process("-m", "motac_jax", *each, cache=cache)[0] for each in commands)


def run() -> list[Row]:
    """The jobs and the rival take turns, with empty caches. Then each job runs once more, warm."""
    events, roads = (
        data_file(f"porto_alegre/{x}").resolve() for x in ("events.csv", "poa.osm.pbf")
    )
    y, rivals, colds = _PANEL.counts().values, [], defaultdict(list)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        jobs: dict[str, list[list[Any]]] = {
            "`fit --forecast` on Porto Alegre with roads": [
                ["fit", events, "--roads", roads, "--forecast", folder / "forecast.csv"]
            ],
            "`backtest --holdout 365` on its events": [["backtest", events, "--holdout", 365]],
            "`demo`": [["demo", "--out", folder / "demo"]],
        }
        for turn in range(ROUNDS):
            rivals.append(_rival(events, y))
            caches = {work: folder / f"cache{turn}-{number}" for number, work in enumerate(jobs)}
            for work, commands in jobs.items():
                colds[work].append(_seconds(commands, caches[work]))
        times = {
            work: (statistics.median(colds[work]), _seconds(commands, caches[work]))
            for work, commands in jobs.items()
        }
    rival, gain = statistics.median(seconds for seconds, _ in rivals), rivals[0][1]
    against = f"against {rival:.1f} s for a gain of {gain:.3f}"
    return [
        Row(
            work,
            cold / rival,
            "LightGBM backtests",
            at_most=most,
            detail=f"{cold:.1f} s, or {warm:.1f} s with its compilation cached, {against}",
        )
        for (work, (cold, warm)), most in zip(times.items(), _MOST_BACKTESTS, strict=True)
    ]
