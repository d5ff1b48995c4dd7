"""A plain fit of a million cells by 365 steps, in a process of its own."""

import psutil

import motac_jax as mj
from benchmarks import workloads
from benchmarks.harness import Row, Skipped, in_fresh_process, timed

_MOST_GB = 20


def _fit() -> tuple[float, str, float]:
    """Seconds, the path, and the larger relative error of α and β."""
    city = workloads.city(1000, 1000, 365)
    seconds, result = timed(lambda: mj.fit(city.model(), city.y))
    if not result.converged:
        raise RuntimeError(f"a benchmark's fit did not converge: {result!r}")
    truth = {"alpha": city.alpha, "beta": workloads.BETA}
    return seconds, result.path, max(abs(result.parameters[k] / v - 1) for k, v in truth.items())


def run() -> list[Row]:
    """The peak includes the workload's own counts and travel times."""
    if psutil.virtual_memory().available < _MOST_GB * 1e9:
        raise Skipped(f"it needs {_MOST_GB} GB of free memory")
    (seconds, path, error), peak = in_fresh_process(_fit)
    detail = f"{seconds:.0f} s on the {path} path; α and β within {error:.0%} of the truth"
    return [Row("A million cells by 365 steps, peak memory", peak, "GB", None, _MOST_GB, detail)]
