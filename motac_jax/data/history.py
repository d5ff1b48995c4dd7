"""Bringing a model's history up to date from a newer file."""

from typing import Any

import numpy as np
from scipy import sparse

from motac_jax.data.counts import Counts, EventLog, check_cells, seen_in
from motac_jax.data.coverage import Record
from motac_jax.data.time_axis import TimeAxis
from motac_jax.support.errors import InputError
from motac_jax.support.limits import check_limit, check_memory


def merge_history(old: Counts, newer: Counts) -> Counts:
    """Join two records of the same cells, from the start of the earlier to the end of the later.

    In the time that both cover, from the later of their first events to the earlier of their
    last, each cell and step takes the events of the record that has more there, or of `newer` on
    a tie. All other events are kept. So a file that repeats the history adds nothing, and a step
    split between two files gets both parts. Steps that neither covers are marked unobserved.

    Args:
        old: The history so far.
        newer: Counts on steps that line up with those of `old`. Its `dropped` and `notes` carry on.
    """
    if old.axis is None or newer.axis is None:
        raise InputError("both histories need dates to be joined; make them with bin_events")
    if newer.n_cells == old.n_cells and newer.substrate.grid != old.substrate.grid:
        raise InputError("the histories are on different grids; bin both on the model's substrate")
    check_cells(newer.substrate, old.substrate)
    dropped, notes, offset = dict(newer.dropped), list(newer.notes), old.axis.offset_of(newer.axis)
    if offset == 0:
        # Binned on the history's own axis, its empty steps up to its first event tell nothing.
        offset = int(newer.values.any(axis=0).argmax())
        newer = newer.window(offset, newer.n_steps)
    axis = old.axis.shifted(min(offset, 0))
    old_steps = slice(max(-offset, 0), max(-offset, 0) + old.n_steps)
    new_steps = slice(max(offset, 0), max(offset, 0) + newer.n_steps)
    shape = old.n_cells, max(old_steps.stop, new_steps.stop)
    remedy = "check the dates of the newer events"
    check_limit("steps", shape[1], remedy)
    check_memory("joining the histories", 6 * shape[0] * shape[1], remedy)

    rows = max(len(seen_in(part)) for part in (old, newer))
    observed, records = np.zeros((rows, shape[1]), dtype=bool), np.zeros(shape[1], dtype=int)
    for part, steps in ((old, old_steps), (newer, new_steps)):
        observed[:, steps] |= seen_in(part)
        records[steps] += 1
    if gap := int(np.count_nonzero(records == 0)):
        notes.append(
            f"neither record covers the {axis.in_words(gap)} from "
            f"{axis.times(records.argmin()).astype('M8[D]')}, so that time is marked unobserved"
        )
    split = (records == 2) & ~observed.any(0)  # both hold a part of the step, neither all of it

    values: Any
    if old.log and newer.log:
        log = _merge_logs(old.log, newer.log, axis, old.n_cells)
        places = log.cell, axis.index(log.time)
        values = sparse.coo_array((np.ones(len(log.cell), np.int32), places), shape)
        if len(old.log.time) and len(newer.log.time):
            early, late = sorted(map(_record, (old.log, newer.log)), key=lambda r: r.first)
            if split[seam := int(axis.index(late.first))]:
                observed[:, seam] = _fill_step(early, late, *axis.times([seam, seam + 1]))
    else:
        log, values = None, np.zeros(shape, dtype=np.int32)
        values[:, old_steps] = old.values
        if offset and np.count_nonzero(records == 2) == 1 and split.any():
            values[:, new_steps] += newer.values
        else:
            values[:, new_steps] = np.maximum(values[:, new_steps], newer.values)
    added = int(values.sum()) - old.n_events
    notes.append(
        f"events added to the history: {added:,}; already in it: {newer.n_events - added:,}"
    )
    mask = None if observed.all() else observed[0] if rows == 1 else observed
    return Counts(values, old.substrate, axis, mask, log, dropped, tuple(notes))


def _record(log: EventLog) -> Record:
    dates_only = (log.time == log.time.astype("M8[D]")).all()
    return Record(log.time, "day" if dates_only else "time")


def _merge_logs(old: EventLog, newer: EventLog, axis: TimeAxis, n_cells: int) -> EventLog:
    if not len(old.time) or not len(newer.time):
        return old if len(old.time) else newer
    records = _record(old), _record(newer)
    start, stop = max(r.first for r in records), min(r.last for r in records)
    if any(record.resolution == "day" for record in records):
        start = start.astype("M8[D]")
        stop = (stop - np.timedelta64(1, "us")).astype("M8[D]") + np.timedelta64(1, "D")
    cell, time = np.concatenate([old.cell, newer.cell]), np.concatenate([old.time, newer.time])
    is_old = np.arange(len(time)) < len(old.time)
    keep = (time < start) | (time >= stop)
    shared = np.flatnonzero(~keep)
    _, slot = np.unique(axis.index(time[shared]) * n_cells + cell[shared], return_inverse=True)
    old_has_more = np.bincount(slot, weights=2 * is_old[shared] - 1) > 0
    keep[shared] = old_has_more[slot] == is_old[shared]
    rows = np.flatnonzero(keep)
    rows = rows[np.argsort(time[rows], kind="stable")]
    if old.magnitude is None and newer.magnitude is None:
        return EventLog(cell[rows], time[rows])
    marks = [
        np.full(len(log.time), np.nan) if log.magnitude is None else log.magnitude
        for log in (old, newer)
    ]
    return EventLog(cell[rows], time[rows], np.concatenate(marks)[rows])


def _fill_step(early: Record, late: Record, start: np.datetime64, stop: np.datetime64) -> bool:
    """Whether the two records between them leave out nothing of the step `[start, stop)`."""
    longer = max(early, late, key=lambda record: len(record.time))
    gaps = (start, early.first), (early.last, late.first), (max(early.last, late.last), stop)
    return all(longer.could_be_quiet(*gap) for gap in gaps)
