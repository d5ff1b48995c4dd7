"""Reading and binning a large CSV file, beside the time polars takes just to read it."""

import statistics
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
import psutil

from benchmarks.harness import MANY_ROUNDS, Row, in_fresh_process, timed
from motac_jax.data.binning import bin_events
from motac_jax.data.counts import Counts
from motac_jax.reading.events import read_events
from motac_jax.substrate.substrate import Substrate

SMALL, LARGE = 500_000, 5_000_000


def write_events(path: Path, rows: int, *, shuffled: bool) -> None:
    """Synthetic events over four years in a city 15 km across."""
    rng = np.random.default_rng(0)
    seconds = rng.integers(0, 1461 * 86_400, rows)
    time = np.datetime64("2020-01-01", "ms") + (seconds if shuffled else np.sort(seconds)).astype(
        "m8[s]"
    )
    columns = {
        "time": time,
        "lon": rng.uniform(-51.27, -51.12, rows),
        "lat": rng.uniform(-30.12, -29.99, rows),
        "type": pl.Series(["collision", "rollover", "pedestrian"]).gather(rng.integers(0, 3, rows)),
    }
    pl.DataFrame(columns).write_csv(path, datetime_format="%Y-%m-%d %H:%M:%S", float_precision=6)


def city() -> Substrate:
    """Cells of 250 m over the whole city."""
    lon, lat = np.meshgrid(np.linspace(-51.27, -51.12, 200), np.linspace(-30.12, -29.99, 200))
    return Substrate.from_points(lon.ravel(), lat.ravel(), cell_size_m=250, cutoff_s=60)


def read_and_bin(path: Path, substrate: Substrate) -> Counts:
    """The work that is measured."""
    return bin_events(read_events(path), substrate, "1d")


def read_with_polars(path: Path) -> pl.DataFrame:
    """The baseline, told the format: several times quicker than `try_parse_dates=True`."""
    time = pl.col("time").str.to_datetime("%Y-%m-%d %H:%M:%S", cache=False)
    return pl.scan_csv(path).with_columns(time).collect()


def compare(path: Path, rows: int) -> tuple[float, float]:
    """Median seconds of ours and of the baseline, taken in turns after one turn to warm up."""
    substrate, turns = city(), []
    for _ in range(1 + MANY_ROUNDS):
        ours, counts = timed(lambda: read_and_bin(path, substrate))
        assert counts.n_events == rows
        turns.append((ours, timed(lambda: read_with_polars(path))[0]))
    ours, baseline = map(statistics.median, zip(*turns[1:], strict=True))
    return ours, baseline


def resident_before_reading(path: Path) -> float:
    """Do the work once; return the GB in use before it, to take from the process's peak."""
    substrate = city()
    before = psutil.Process().memory_info().rss / 1e9
    read_and_bin(path, substrate)
    return before


def run() -> list[Row]:
    """Time against polars in both orders of rows, and growth in time and memory."""
    results, seconds, memory = [], {}, {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "events.csv"
        for rows, shuffled in ((LARGE, False), (LARGE, True), (SMALL, True)):
            write_events(path, rows, shuffled=shuffled)
            seconds[rows], baseline = compare(path, rows)
            if rows == LARGE:
                work = f"Read and bin {rows:,} rows, {'shuffled' if shuffled else 'in time order'}"
                detail = f"{seconds[rows]:.2f} s; polars reads them in {baseline:.2f} s"
                results.append(Row(work, seconds[rows] / baseline, "× polars", None, 3, detail))
            if shuffled:
                before, peak = in_fresh_process(resident_before_reading, path)
                memory[rows] = peak - before
    for what, figures, unit in (("time", seconds, "s"), ("memory", memory, "GB")):
        detail = f"{figures[SMALL]:.2f} {unit} for {SMALL:,} rows, {figures[LARGE]:.2f} {unit}"
        growth = figures[LARGE] / figures[SMALL]
        results.append(Row(f"Reading {what} for ten times the rows", growth, "×", None, 12, detail))
    return results
