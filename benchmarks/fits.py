"""Whole fits of the plain model on the city. Each family has a process, with nothing compiled."""

from typing import Any

import motac_jax as mj
from benchmarks import workloads
from benchmarks.baseline import evaluation_timer
from benchmarks.harness import Row, first_and_warm, in_fresh_process, timed
from benchmarks.workloads import City


def _fit(city: City, parts: dict[str, Any] | None = None, **options: Any) -> tuple[float, Any]:
    """Seconds from the arrays to a converged result, the substrate included, and the result."""
    seconds, result = timed(lambda: mj.fit(city.model(**parts or {}), city.y, **options))
    if not result.converged:
        raise RuntimeError(f"a benchmark's fit did not converge: {result!r}")
    return seconds, result


def _timings(kappa: float | None) -> list[list[float]]:
    """Fits of new data in turn with evaluations of the baseline."""
    evaluation = evaluation_timer(workloads.city(), kappa)

    def fit(seed: int) -> float:
        city = workloads.city(dispersion=kappa, seed=seed)
        return _fit(city, {"family": kappa and mj.NegativeBinomial()})[0]

    return first_and_warm(fit, lambda _: evaluation())


def _speed_rows() -> list[Row]:
    ((first, _), (second, unit)), peak = in_fresh_process(_timings, None)
    ((nb_first, _), (nb_second, nb_unit)), _ = in_fresh_process(_timings, 2.0)

    def row(work: str, seconds: float, unit: float, at_most: float | None) -> Row:
        return Row(work, seconds / unit, "baseline evaluations", None, at_most, f"{seconds:.2f} s")

    return [
        row("First Poisson fit, with set-up and compilation", first, unit, 20),
        row("Second Poisson fit", second, unit, 5),
        Row("Peak memory of those, with the baseline", peak, "GB", None, 2),
        row("First negative binomial fit", nb_first, nb_unit, 60),
        row("Second negative binomial fit", nb_second, nb_unit, None),
    ]


def _accuracy_rows(city: City) -> list[Row]:
    usual = _fit(city)[1]
    far = _fit(city, {"alpha": 0.1, "kernel": mj.ExponentialKernel(0.001)})[1]
    single = _fit(city, precision="float32")[1]
    gap = abs(far.log_likelihood - usual.log_likelihood)
    error = max(abs(single.parameters[k] / value - 1) for k, value in usual.parameters.items())
    return [
        Row(
            "Optimum from α = 0.1, β = 0.001, against the default start's", gap, "nats", None, 0.05
        ),
        Row("float32 against float64, largest change in α or β", error, "relative", None, 1e-3),
    ]


def run() -> list[Row]:
    """Speed, and that neither a far start nor float32 moves the answer."""
    return [*_speed_rows(), *_accuracy_rows(workloads.city())]
