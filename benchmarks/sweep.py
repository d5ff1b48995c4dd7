"""A sweep of 256 fits against a loop over the SciPy baseline, on the same data sets."""

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import motac_jax as mj
from benchmarks import workloads
from benchmarks.baseline import Baseline
from benchmarks.harness import ROUNDS, Row, in_fresh_process, timed
from motac_jax.support.arrays import in_float64

_FITS, _STEPS = 256, 365
_CHUNK = 4  # by default a CPU takes fits of this size one at a time


def _city() -> workloads.City:
    return workloads.city(10, 10, 1, mean_mu=0.1)


@in_float64
def _sweeps(chunk_size: int | None) -> tuple[float, float, np.ndarray]:
    """The seconds of a first and a second sweep, and each fit's log-likelihood."""
    model, options = _city().model(true=True), {"replicates": _FITS, "chunk_size": chunk_size}
    (first, _), (warm, found) = (
        timed(lambda: mj.recover(model, steps=_STEPS, key=jax.random.key(0), **options))
        for _ in range(2)
    )
    return first, warm, found.replicates.filter(parameter="alpha")["log_likelihood"].to_numpy()


@in_float64
def run() -> list[Row]:
    """Our time also covers the simulations and standard errors, which the loop is spared."""
    rounds = [[in_fresh_process(_sweeps, n)[0] for n in (None, _CHUNK)] for _ in range(ROUNDS)]
    (first, warm), (vmapped, _) = np.median([[each[:2] for each in own] for own in rounds], 0)
    ours = rounds[0][0][2]
    city, key = _city(), jax.random.key(0)
    model = city.model(true=True)
    data = [
        np.asarray(model.simulate(_STEPS, key=jax.random.fold_in(key, i))) for i in range(_FITS)
    ]
    with threadpool_limits(1):  # on arrays this small, threads make the baseline far slower
        loop, fits = timed(
            lambda: [Baseline(city.d, y, workloads.LAGS).fit(0.03, 0.02) for y in data]
        )
    lead = ours + [fit.fun for fit in fits]
    work = f"Sweep of {_FITS} fits, 100 cells by {_STEPS} steps"
    return [
        Row(work, loop / warm, "× faster", 5, detail=f"{warm:.1f} s against {loop:.0f} s"),
        Row(f"{work}, with compilation", loop / first, "× faster", 8, detail=f"{first:.1f} s"),
        Row(
            f"The same, vmapped {_CHUNK} at a time",
            loop / vmapped,
            "× faster",
            8,
            detail=f"{vmapped:.1f} s",
        ),
        Row(
            "Its least lead in log-likelihood",
            lead.min(),
            "nats",
            -1e-6,
            detail=f"mean {lead.mean():.2g}",
        ),
    ]
