"""Fits of the model that the commands use: drift, fitted lags, a calendar and a chosen family."""

import statistics
from typing import Any

import jax

import motac_jax as mj
from benchmarks import workloads
from benchmarks.baseline import Baseline
from benchmarks.harness import Row, data_file, in_fresh_process, median_time, timed
from motac_jax.support.cores import n_cores

_MONDAY = mj.TimeAxis("2024-01-01")


def _seconds(counts: mj.Counts, model: Any = None, **options: Any) -> float:
    seconds, fitted = timed(
        lambda: mj.HawkesForecaster(model, auto=("family", "annual"), **options).fit(counts)
    )
    if not fitted.converged:
        raise RuntimeError(f"a benchmark's fit did not converge: {fitted!r}")
    return seconds


def _second_fit(rows: int, columns: int, **options: Any) -> float:
    """The median of three, each with new travel times and counts of the first's shape."""
    seconds = []
    for seed in range(4):
        city = workloads.city(rows, columns, seed=seed)
        counts = mj.Counts(city.y, mj.Substrate.from_travel_times(city.d), _MONDAY)
        seconds.append(_seconds(counts, **options))
    return statistics.median(seconds[1:])


def _with_a_device_for_each_core() -> float:
    jax.config.update("jax_num_cpu_devices", n_cores())
    return _second_fit(100, 100, devices=jax.devices("cpu"))


def _porto_alegre(lags: Any) -> float:
    events, roads = data_file("porto_alegre/events.csv"), data_file("porto_alegre/poa.osm.pbf")
    counts = mj.bin_events(mj.read_events(events), mj.Substrate.from_roads(roads))
    weekday = mj.Baseline(calendar="weekday")
    return _seconds(counts, mj.RoadHawkes(counts.substrate, lags=lags and lags(), baseline=weekday))


def run() -> list[Row]:
    """Each size, and each kind of lags, has a process of its own."""
    (short, _), (long, _) = (in_fresh_process(_porto_alegre, x) for x in (None, mj.PowerLawLags))
    city = workloads.city()
    baseline = Baseline(city.d, city.y, workloads.LAGS)
    unit = median_time(lambda: baseline(city.mu, city.alpha, workloads.BETA, None))
    split, _ = in_fresh_process(_with_a_device_for_each_core)
    (warm, _), (large, peak) = (in_fresh_process(_second_fit, *x) for x in ((100, 100), (250, 400)))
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
            split / unit,
            "baseline evaluations",
            detail=f"{split:.1f} s",
        ),
        Row(f"{big}, warm", large / warm, "× the city's", None, 12, f"{large:.0f} s"),
        Row(f"{big}, peak memory", peak, "GB", None, 6),
    ]
