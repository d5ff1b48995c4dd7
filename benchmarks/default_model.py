"""Fits of the model that the commands use: drift, fitted lags, a calendar and a chosen family."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import motac_jax as mj
from benchmarks import workloads
from benchmarks.baseline import evaluation_seconds
from benchmarks.harness import (
    ROUNDS,
    Row,
    data_file,
    first_and_warm,
    in_fresh_process,
    several_a_turn,
    timed,
)
from motac_jax.support.cores import n_cores

_MONDAY = mj.TimeAxis("2024-01-01")
_FIRST_FITS = 3 * ROUNDS  # as the time of one moves by a fifth


def _seconds(counts: mj.Counts, model: Any = None, **options: Any) -> float:
    seconds, fitted = timed(
        lambda: mj.HawkesForecaster(model, auto=("family", "annual"), **options).fit(counts)
    )
    if not fitted.converged:
        raise RuntimeError(f"a benchmark's fit did not converge: {fitted!r}")
    return seconds


def _city_fit(rows: int, columns: int, seed: int, **options: Any) -> float:
    city = workloads.city(rows, columns, seed=seed)
    return _seconds(mj.Counts(city.y, mj.Substrate.from_travel_times(city.d), _MONDAY), **options)


def _warm(*fits: Callable[[int], float]) -> list[float]:
    """A baseline evaluation of the city, and each of the fits when warm."""
    city = workloads.city()
    return first_and_warm(lambda _: evaluation_seconds(city), *fits)[1]


def _of_both_sizes() -> list[float]:
    return _warm(several_a_turn(partial(_city_fit, 100, 100)), partial(_city_fit, 250, 400))


def _with_a_device_for_each_core() -> list[float]:
    jax.config.update("jax_num_cpu_devices", n_cores())
    return _warm(partial(_city_fit, 100, 100, devices=jax.devices("cpu")))


def _porto_alegre(lags: Any) -> float:
    events, roads = data_file("porto_alegre/events.csv"), data_file("porto_alegre/poa.osm.pbf")
    counts = mj.bin_events(mj.read_events(events), mj.Substrate.from_roads(roads))
    weekday = mj.Baseline(calendar="weekday")
    return _seconds(counts, mj.RoadHawkes(counts.substrate, lags=lags and lags(), baseline=weekday))


def run() -> list[Row]:
    """Each first fit has a process of its own."""
    kinds = None, mj.PowerLawLags
    firsts = [[in_fresh_process(_porto_alegre, x)[0] for x in kinds] for _ in range(_FIRST_FITS)]
    short, long = np.median(firsts, 0)
    (split_unit, split), _ = in_fresh_process(_with_a_device_for_each_core)
    (unit, warm, large), peak = in_fresh_process(_of_both_sizes)
    power_law, big = "First fit with power-law lags on Porto Alegre", "Default fit of 100,000 cells"
    return [
        Row(power_law, long / short, "× the default's", None, 1.5, f"{long:.1f} s, {short:.1f} s"),
        Row(
            "Warm default fit of the city",
            warm / unit,
            "baseline evaluations",
            None,
            6,
            f"{warm:.1f} s",
        ),
        Row(
            f"The same over {n_cores()} CPU devices",
            split / split_unit,
            "baseline evaluations",
            detail=f"{split:.1f} s",
        ),
        Row(f"{big}, warm", large / warm, "× the city's", None, 12, f"{large:.0f} s"),
        Row(f"{big}, peak memory", peak, "GB", None, 6),
    ]
