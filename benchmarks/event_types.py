"""Chicago's four offences, fitted together and each alone, as the command line cuts them up."""

import warnings
from dataclasses import replace

import numpy as np

import motac_jax as mj
from benchmarks.harness import Row, data_file, in_fresh_process, timed
from motac_jax.evaluation.bootstrap import block_bootstrap

_HOLDOUT, _BLOCK_STEPS = 182, 6


def _counts() -> mj.Counts:
    with warnings.catch_warnings(action="ignore", category=mj.DataWarning):
        events = mj.read_events(data_file("skill/chicago_crime.csv.gz"), type="type")
        known = events.time < events.end.astype("M8[D]") + 1 - _HOLDOUT
        cells = mj.Substrate.from_points(events.lon[known], events.lat[known], cell_size_m=500)
        return mj.bin_events(events, cells)


def _fit_seconds(pooled: bool) -> float:
    counts = _counts()
    past = (replace(counts, types={}) if pooled else counts).window(0, counts.n_steps - _HOLDOUT)
    seconds, fitted = timed(lambda: mj.HawkesForecaster().fit(past))
    return seconds if fitted.converged else float("nan")


def _daily_scores(counts: mj.Counts) -> dict[str | None, np.ndarray]:
    """The log probability of each held-out day's counts, by type."""
    first = counts.n_steps - _HOLDOUT
    fitted, scores = mj.HawkesForecaster().fit(counts.window(0, first)), {}
    for step in range(first, counts.n_steps):
        ahead = fitted.forecast(counts.window(0, step), 1, key=None)
        for name, own in (counts.types or {None: counts}).items():
            found = ahead.types.get(name, ahead).log_prob(own.values[:, step, None])
            scores.setdefault(name, []).append(found.sum())
    return {name: np.array(days) for name, days in scores.items()}


def run() -> list[Row]:
    """The gains come with block bootstrap intervals, and the times with compilation."""
    counts, rows = _counts(), []
    together = _daily_scores(counts)
    for name, own in counts.types.items():
        lead, events = together[name] - _daily_scores(own)[None], own.values[:, -_HOLDOUT:].sum(0)
        gain = block_bootstrap(lead, events, block_steps=_BLOCK_STEPS, seed=0)
        work, detail = f"{name} with the others, over alone", f"{gain.low:.4f} to {gain.high:.4f}"
        # No type may do worse beyond noise, and assaults must gain.
        least = 0.005 if name == "ASSAULT" else gain.value - gain.high
        rows.append(Row(work, gain.value, "nats per event", least, detail=detail))
    (typed, _), (pooled, _) = (in_fresh_process(_fit_seconds, each) for each in (False, True))
    detail = f"{typed:.0f} s against {pooled:.0f} s"
    return [*rows, Row("Fit of four types", typed / pooled, "× the pooled fit", None, 6, detail)]
