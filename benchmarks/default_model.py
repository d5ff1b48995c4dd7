"""Fits of the model that the commands use: drift, fitted lags, a calendar and a chosen family."""

import statistics

import motac_jax as mj
from benchmarks import workloads
from benchmarks.baseline import evaluation_timer
from benchmarks.harness import ROUNDS, Row, in_fresh_process, timed

_CITY, _LARGE = (100, 100), (250, 400)


def _fit_seconds(size: tuple[int, ...], seed: int, dispersion: float | None = None) -> float:
    city = workloads.city(*size, dispersion=dispersion, seed=seed)
    counts = mj.Counts(city.y, mj.Substrate.from_travel_times(city.d), mj.TimeAxis("2024-01-01"))
    seconds, fitted = timed(lambda: mj.HawkesForecaster().fit(counts))
    if not fitted.converged:
        raise RuntimeError(f"a benchmark's fit did not converge: {fitted!r}")
    if isinstance(fitted.model.family, mj.Poisson) != (dispersion is None):
        raise RuntimeError(f"a benchmark's fit chose the wrong family: {fitted!r}")
    return seconds


def _timings() -> tuple[float, float, float]:
    """A baseline evaluation of the city, and a warm fit of each size.

    The large fit outlasts the machine's slow spells, so it is timed once, amid the short ones.
    """
    evaluation = evaluation_timer(workloads.city(*_CITY))
    for size in _CITY, _LARGE:
        _fit_seconds(size, 0)
    short = [(evaluation(), _fit_seconds(_CITY, 1))]
    large = _fit_seconds(_LARGE, 1)
    short += [(evaluation(), _fit_seconds(_CITY, seed)) for seed in range(2, 1 + ROUNDS)]
    unit, city = map(statistics.median, zip(*short, strict=True))
    return unit, city, large


def run() -> list[Row]:
    """A warm fit has new data, of a shape that the process has fitted before."""
    (unit, city, large), peak = in_fresh_process(_timings)
    seconds, most = in_fresh_process(_fit_seconds, (*_CITY, 3650), 0, 0.5)
    decade = "Default fit of 10,000 overdispersed cells by 3,650 days"
    warm, big = "Warm default fit of the city", "Default fit of 100,000 cells"
    return [
        Row(warm, city / unit, "baseline evaluations", None, 9, f"{city:.1f} s"),
        Row(f"{big}, warm", large / city, "× the city's", None, 12, f"{large:.0f} s"),
        Row(f"{big}, peak memory", peak, "GB", None, 6),
        Row(f"{decade}, peak memory", most, "GB", None, 5, f"{seconds:.0f} s"),
    ]
