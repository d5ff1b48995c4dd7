"""Sampled forecasts on the city workload, against a NumPy and SciPy loop."""

import jax

import motac_jax as mj
from benchmarks import baseline, workloads
from benchmarks.harness import Row, median_time


def run() -> list[Row]:
    """In JAX's default precision, which is float32 unless the user turned float64 on."""
    city, key = workloads.city(), jax.random.key(0)
    model, w = city.model(true=True), city.alpha * workloads.weights(city.d, workloads.BETA)
    ours = median_time(lambda: mj.forecast_probabilistic_horizon(model, city.y, 14, key=key), 3)
    theirs = median_time(
        lambda: baseline.sample_paths(w, city.mu, workloads.LAGS, city.y, 14, 200), 3
    )
    detail = f"{ours:.2f} s against {theirs:.2f} s"
    return [Row("200 sampled paths of 14 steps", theirs / ours, "× its speed", 0.75, detail=detail)]
