"""Whole fits on the city workload. Each group runs in a new process, so nothing is compiled yet."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

import motac_jax as mj
from benchmarks import workloads
from benchmarks.baseline import Baseline, evaluation_seconds
from benchmarks.harness import Row, first_and_warm, in_fresh_process, several_a_turn, timed
from benchmarks.workloads import City


def _fit(city: City, parts: dict[str, Any] | None = None, **options: Any) -> tuple[float, Any]:
    """Seconds from the arrays to a converged result, the substrate included, and the result."""
    seconds, result = timed(lambda: mj.fit(city.model(**parts or {}), city.y, **options))
    if not result.converged:
        raise RuntimeError(f"a benchmark's fit did not converge: {result!r}")
    return seconds, result


def _warm(
    city: City, parts: Callable[[], dict[str, Any]] = dict, **options: Any
) -> tuple[float, Any]:
    """The quicker of two fits that follow a first."""
    return min([_fit(city, parts(), **options) for _ in range(3)][1:], key=lambda fit: fit[0])


def _city_fit(kappa: float | None, rows: int, columns: int, seed: int) -> float:
    city = workloads.city(rows, columns, dispersion=kappa, seed=seed)
    return _fit(city, {"family": kappa and mj.NegativeBinomial()})[0]


def _evaluation(kappa: float | None, seed: int) -> float:
    return evaluation_seconds(workloads.city(seed=seed), kappa)


def _of_the_city(kappa: float | None) -> list[list[float]]:
    return first_and_warm(partial(_city_fit, kappa, 100, 100), partial(_evaluation, kappa))


def _of_both_sizes() -> list[list[float]]:
    large, city = (partial(_city_fit, None, *size) for size in ((250, 400), (100, 100)))
    return first_and_warm(large, several_a_turn(city))


def _cold_rows() -> list[Row]:
    ((first, _), (second, unit)), peak = in_fresh_process(_of_the_city, None)
    ((nb_first, _), (nb_second, nb_unit)), _ = in_fresh_process(_of_the_city, 2.0)
    ((large, _), (large_second, beside)), large_peak = in_fresh_process(_of_both_sizes)
    each, big = "baseline evaluations", "100,000 cells by 1,000 steps"
    return [
        Row(
            "First Poisson fit, with set-up and compilation",
            first / unit,
            each,
            None,
            20,
            f"{first:.1f} s",
        ),
        Row("Second Poisson fit", second / unit, each, None, 5, f"{second:.2f} s"),
        Row("Peak memory of those, with the baseline", peak, "GB", None, 2),
        Row("First negative binomial fit", nb_first / nb_unit, each, None, 60, f"{nb_first:.1f} s"),
        Row("Second negative binomial fit", nb_second / nb_unit, each, detail=f"{nb_second:.1f} s"),
        Row(f"{big}, first fit", large / first, "× the city's", None, 12, f"{large:.1f} s"),
        Row(
            f"{big}, second fit",
            large_second / beside,
            "× the city's",
            None,
            12,
            f"{large_second:.1f} s",
        ),
        Row(f"{big}, peak memory", large_peak, "GB", None, 6),
    ]


def _warm_rows(city: City) -> list[Row]:
    plain, result = _warm(city)
    far = _fit(city, {"alpha": 0.1, "kernel": mj.ExponentialKernel(0.001)})[1]
    gap = abs(far.log_likelihood - result.log_likelihood)
    rows = [
        Row("Optimum from α = 0.1, β = 0.001, against the default start's", gap, "nats", None, 0.05)
    ]
    weekday = mj.Baseline(calendar="weekday", axis=mj.TimeAxis("2024-01-01"))
    variants: dict[str, tuple[Callable[[], dict[str, Any]], dict[str, Any], float | None]] = {
        "a neural kernel": (lambda: {"kernel": mj.NeuralKernel(jax.random.key(0))}, {}, 10),
        "fitted lags and a weekday term": (lambda: {"lags": None, "baseline": weekday}, {}, 10),
        "the Laplacian penalty": (dict, {"mu_laplacian": 10.0}, None),
        "shrinkage": (dict, {"shrink_mu": True}, None),
        "float32 products": (dict, {"precision": "float32"}, None),
    }
    for name, (parts, options, most) in variants.items():
        seconds, other = _warm(city, parts, **options)
        detail = f"{seconds:.2f} s against {plain:.2f} s; {other.iterations} evaluations"
        rows.append(
            Row(f"Warm fit with {name}", seconds / plain, "× the plain fit", None, most, detail)
        )
    error = max(abs(other.parameters[k] / value - 1) for k, value in result.parameters.items())
    return [
        *rows,
        Row("float32 against float64, largest change in α or β", error, "relative", None, 1e-3),
    ]


def _dense_row() -> Row:
    """The baseline is stopped after 30 iterations, still short, so the ratio is a lower bound."""
    city = workloads.city(mean_mu=2.7)
    ours, result = _fit(city)
    theirs, found = timed(lambda: Baseline(city.d, city.y, workloads.LAGS).fit(0.03, 0.02, 30))
    short = result.log_likelihood + found.fun
    detail = f"{ours:.1f} s with compilation; SciPy is {short:,.0f} nats short after {theirs:.0f} s"
    work = f"Fit of dense counts (mean {city.y.mean():.1f})"
    return Row(work, theirs / ours if short >= 0 else 0, "× faster, at least", 1, detail=detail)


def run() -> list[Row]:
    """Cold, warm and dense."""
    city = workloads.city()
    return [*_cold_rows(), *_warm_rows(city), _dense_row()]
