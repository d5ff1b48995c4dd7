"""Synthetic tables of totals, and the counts that they should give."""

import numpy as np
import pandas as pd

import motac_jax as mj

NAMES = ["Ashby", "Brook", "Cole", "Dunmore"]
MONDAYS = pd.date_range("2020-06-01", periods=60, freq="7D")
Y = np.random.default_rng(0).poisson([[30], [20], [25], [18]], (4, 60))
OPTIONS = {"area": "district", "count": "cases"}


def long(y=Y, dates=MONDAYS, names=NAMES, **columns):
    """A row for each area and period. Other columns have a value for each period."""
    columns = columns or {"date": list(dates)[: y.shape[1]]}
    table = pd.DataFrame({name: np.repeat(list(own), len(y)) for name, own in columns.items()})
    return table.assign(district=np.tile(names, y.shape[1]), cases=y.T.ravel())


def counts_of(table, step=None, **options):
    events = mj.read_events(table, **options)
    return mj.bin_events(events, mj.Substrate.from_names(events.area), step)


def read(table, step=None, **options):
    return counts_of(table, step, **(OPTIONS | options))


def unseen(counts):
    """The cell and step of each count that is not observed."""
    seen = np.broadcast_to(True if counts.observed is None else counts.observed, counts.shape)
    return [tuple(each) for each in np.argwhere(~seen).tolist()]


def assert_whole(counts, y=Y, start="2020-06-01", step="1w"):
    np.testing.assert_array_equal(counts, y)
    assert (counts.axis.start[:10], counts.axis.step, unseen(counts)) == (start, step, [])
