"""A sweep of 256 fits against a loop over the SciPy baseline, on the same data sets."""

import statistics

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import motac_jax as mj
from benchmarks import workloads
from benchmarks.baseline import Baseline
from benchmarks.harness import ROUNDS, Row, in_fresh_process, timed

_FITS, _STEPS = 256, 365
_EVERY = 8  # the loop's fits are independent, so it is timed on every eighth data set


def _compare() -> list[Row]:
    jax.config.update("jax_enable_x64", True)
    city, key = workloads.city(10, 10, 1, mean_mu=0.1), jax.random.key(0)
    model = city.model(true=True)

    def sweep() -> mj.Recovery:
        return mj.recover(model, steps=_STEPS, key=key, replicates=_FITS)

    first, found = timed(sweep)
    warm = statistics.median(timed(sweep)[0] for _ in range(ROUNDS))
    ours = found.replicates.filter(parameter="alpha")["log_likelihood"].to_numpy()

    keys = [jax.random.fold_in(key, i) for i in range(0, _FITS, _EVERY)]
    data = [np.asarray(model.simulate(_STEPS, key=own)) for own in keys]
    with threadpool_limits(1):  # on arrays this small, threads make the baseline far slower
        seconds, fits = timed(
            lambda: [Baseline(city.d, y, workloads.LAGS).fit(0.03, 0.02) for y in data]
        )
    loop, lead = seconds * _FITS / len(fits), ours[::_EVERY] + [fit.fun for fit in fits]

    work = f"Sweep of {_FITS} fits, 100 cells by {_STEPS} steps"
    against = f"{warm:.1f} s against {loop:.0f} s, scaled from {len(fits)} fits"
    mean = f"mean {lead.mean():.2g} over those {len(fits)}"
    return [
        Row(work, loop / warm, "× faster", 5, detail=against),
        Row(f"{work}, with compilation", loop / first, "× faster", 4, detail=f"{first:.1f} s"),
        Row("Its least lead in log-likelihood", lead.min(), "nats", -1e-6, detail=mean),
    ]


def run() -> list[Row]:
    """Our time also covers the simulations and standard errors, which the loop is spared."""
    return in_fresh_process(_compare)[0]
