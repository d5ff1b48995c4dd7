"""Sampled forecasts and simulation on the city workload, against a NumPy and SciPy loop."""

import jax

import motac_jax as mj
from benchmarks import baseline, workloads
from benchmarks.harness import Row, median_time


def run() -> list[Row]:
    """In the session's precision, which is float32 unless the user turned float64 on."""
    city, key = workloads.city(), jax.random.key(0)
    model, w = city.model(true=True), city.alpha * workloads.weights(city.d, workloads.BETA)

    def row(work: str, ours: float, steps: int, n_paths: int, at_least: float | None) -> Row:
        arguments = w, city.mu, workloads.LAGS, city.y, steps, n_paths
        theirs = median_time(lambda: baseline.sample_paths(*arguments), 3)
        return Row(
            work, theirs / ours, "× faster", at_least, detail=f"{ours:.2f} s against {theirs:.2f} s"
        )

    forecast = median_time(lambda: mj.forecast_probabilistic_horizon(model, city.y, 14, key=key), 3)
    simulation = median_time(lambda: model.simulate(1000, key=key), 3)
    return [
        row("200 sampled paths of 14 steps", forecast, 14, 200, 1),
        row("One simulation of 1,000 steps", simulation, 1000, 1, None),
    ]
