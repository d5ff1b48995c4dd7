"""From events to counts per cell and step."""

from typing import Any

import numpy as np
from scipy import sparse

from motac_jax.data.counts import Counts, EventLog
from motac_jax.data.events import Events
from motac_jax.time_axis import TimeAxis


def bin_events(
    events: Events,
    substrate: Any,
    step: str = "1d",
    *,
    snap_m: float | None = None,
    axis: TimeAxis | None = None,
) -> Counts:
    """Count events per cell and step."""
    axis = axis or TimeAxis.containing(events.start, step)
    cell = substrate.locate(events.lon, events.lat, snap_m=250.0 if snap_m is None else snap_m)
    index = axis.index(events.time)
    rows = np.flatnonzero((cell >= 0) & (index >= 0))
    rows = rows[np.argsort(events.time[rows], kind="stable")]
    shape = substrate.n_cells, int(index.max()) + 1
    values: Any = sparse.coo_array((np.ones(len(rows), int), (cell[rows], index[rows])), shape)
    magnitude = None if events.magnitude is None else events.magnitude[rows]
    lost = {"outside the grid": len(events) - len(rows)} if len(rows) < len(events) else {}
    log = EventLog(cell[rows], events.time[rows], magnitude)
    return Counts(values, substrate, axis, None, log, events.dropped | lost, events.notes)
