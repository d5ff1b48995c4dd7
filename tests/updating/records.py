"""A synthetic record of events, exports of it, and its counts by an independent tally."""

import numpy as np
import pandas as pd

import motac_jax as mj
from motac_jax.data.counts import without_log

CELLS = mj.Substrate.from_points(10.5 + np.arange(8), [50.5] * 8, cell_degrees=1)
MONDAY = pd.Timestamp("2024-01-01")
DAY = pd.Timedelta(days=1)


def record(per_day=40, days=84, seed=0, dates_only=False):
    rng, n = np.random.default_rng(seed), int(per_day * days)
    time = MONDAY + pd.to_timedelta(np.sort(rng.choice(days * 86400, n, replace=False)), "s")
    time = time.delete(0).insert(0, MONDAY)
    return pd.DataFrame(
        {
            "time": time.floor("D") if dates_only else time,
            "lon": 10.1 + rng.integers(0, 8, n) + 0.8 * rng.random(n),
            "lat": 50.1 + 0.8 * rng.random(n),
            "kind": rng.choice(["theft", "arson"], n, p=[0.75, 0.25]),
        }
    )


def days(rows, first, stop):
    return rows[(rows["time"] >= MONDAY + first * DAY) & (rows["time"] < MONDAY + stop * DAY)]


def tally(rows, step_days=1):
    step = ((rows["time"] - MONDAY) // (step_days * DAY)).to_numpy()
    y = np.zeros((8, step.max() + 1), int)
    np.add.at(y, ((rows["lon"] - 10).astype(int), step), 1)
    return y


def binned(rows, step="1d", log=False, **reading):
    counts = mj.bin_events(mj.read_events(rows, **reading), CELLS, step, steps_from="2024-01-01")
    return counts if log else without_log(counts)


def merged(old, rows, **reading):
    newer = mj.bin_events(mj.read_events(rows, **reading), CELLS, axis=old.axis)
    return mj.merge_history(old, newer)


def saved(history, forecaster=None):
    return mj.SavedModel((forecaster or mj.Persistence()).fit(history), history, {})
