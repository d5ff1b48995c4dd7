"""The peak memory of fits and forecasts, over the estimate by which a job is refused."""

import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

import motac_jax as mj
from benchmarks import workloads
from benchmarks.harness import Row, Skipped, in_fresh_process

_SIDE = 100
_FACTOR = 1.5


def _status(name: str) -> float:
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{name}:")[1].split()[0])


def _counts(share: float, steps: int) -> mj.Counts:
    """Synthetic counts on the city's grid, of which this share is above zero."""
    rng = np.random.default_rng(0)
    cells = mj.Substrate.from_travel_times(workloads.grid_times(_SIDE, _SIDE, rng))
    rows = [rng.poisson(-np.log1p(-share), steps).astype(np.int16) for _ in range(cells.n_cells)]
    return mj.Counts(np.stack(rows), cells, mj.TimeAxis("2024-01-01"))


def _growth_and_estimate(
    share: float, steps: int, parts: dict[str, Any], horizon: int | None
) -> tuple[float, float]:
    """A fit has its peak in the first step of its search, so it takes no other."""
    counts = _counts(share, steps)
    model = mj.RoadHawkes(counts.substrate, baseline=mj.Baseline(calendar="weekday"), **parts)
    Path("/proc/self/clear_refs").write_text("5")  # which forgets the peak so far
    before = _status("VmRSS")
    with mock.patch("motac_jax.support.hardware.check_memory") as check, warnings.catch_warnings():
        warnings.simplefilter("ignore", mj.ConvergenceWarning)
        if horizon is None:
            mj.fit(model, counts, max_iterations=1, path="auto" if model.drift else "tiles")
        else:
            mj.HawkesForecaster(model).forecast(counts, horizon, key=jax.random.key(0))
    return _status("VmHWM") - before, max(call.args[1] for call in check.call_args_list)


def _row(work: str, share: float, steps: int, horizon: int | None = None, **parts: Any) -> Row:
    (peak, estimate), _ = in_fresh_process(_growth_and_estimate, share, steps, parts, horizon)
    detail = f"{peak / 1e9:.2f} GB against {estimate / 1e9:.2f} GB"
    return Row(work, peak / estimate, "× its estimate", 1 / _FACTOR, _FACTOR, detail)


def run() -> list[Row]:
    """On 10,000 cells. The peak is what a job adds to a process that holds the counts."""
    if not Path("/proc/self/clear_refs").exists():
        raise Skipped("this needs Linux's /proc")
    drift, negbin = mj.Drift(mj.Drift().weights / 2), mj.NegativeBinomial()
    models: dict[str, dict[str, Any]] = {
        "the plain model": {},
        "drift": {"drift": drift},
        "drift, overdispersed": {"drift": drift, "family": negbin},
    }
    rows = [
        _row(f"A fit of {name}, {share:.0%} above zero", share, 1000, **parts)
        for name, parts in models.items()
        for share in (0.03, 0.25, 0.75)
    ]
    return [
        *rows,
        _row("A forecast of 1 step from 3,650, with drift", 0.03, 3650, 1, drift=drift),
        _row("A forecast of 28 steps from 1,000", 0.25, 1000, 28),
        _row("The same with drift, overdispersed", 0.25, 1000, 28, drift=drift, family=negbin),
    ]
