"""Bringing a model's history up to date from a newer file."""

import numpy as np
from scipy import sparse

from motac_jax.data.counts import Counts, EventLog, check_shape
from motac_jax.data.coverage import Record
from motac_jax.errors import InputError
from motac_jax.limits import check_limit, check_memory
from motac_jax.time_axis import TimeAxis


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
    check_shape(newer.shape, old.n_cells)
    if newer.substrate.grid != old.substrate.grid:
        raise InputError("the histories are on different grids; bin both on the model's substrate")
    offset = old.axis.offset_of(newer.axis)
    if offset == 0 and newer.n_events:
        # Binned on the history's own axis, its empty steps up to its first event tell nothing.
        offset = int(newer.values.any(axis=0).argmax())
        source = newer.window(offset, newer.n_steps)
    else:
        source = newer
    axis = old.axis.shifted(min(offset, 0))
    starts = max(-offset, 0), max(offset, 0)
    spans = [
        slice(start, start + part.n_steps)
        for start, part in zip(starts, (old, source), strict=True)
    ]
    n_steps = max(span.stop for span in spans)
    check_limit("steps", n_steps, "check the dates of the newer events")
    check_memory("joining the histories", 6 * old.n_cells * n_steps, "check the newer dates")

    observed, covered = np.zeros((2, n_steps), dtype=bool)
    for part, span in zip((old, source), spans, strict=True):
        observed[span] |= part.mask
        covered[span] = True
    notes = list(newer.notes)
    if gap := int(np.count_nonzero(~covered)):
        notes.append(
            f"neither record covers the {axis.in_words(gap)} from "
            f"{axis.times(covered.argmin())}; they are marked unobserved"
        )
    # The one step, if there is one, in which a record stops part-way and the other takes over.
    seam = max(starts) if max(starts) == min(span.stop for span in spans) - 1 else None
    if old.log and source.log:
        log = _merge_logs(old.log, source.log, axis, old.n_cells)
        places = log.cell, axis.index(log.time)
        values = sparse.coo_array(
            (np.ones(len(log.cell), np.int32), places), (old.n_cells, n_steps)
        )
        if seam is not None and not observed[seam]:
            observed[seam] = _meet(old.log, source.log, axis, seam)
    else:
        log, values = None, np.zeros((old.n_cells, n_steps), dtype=np.int32)
        values[:, spans[0]] = old.values
        values[:, spans[1]] = np.maximum(values[:, spans[1]], source.values)
        if seam is not None and not observed[seam] and starts[0] != starts[1]:
            values[:, seam] = old.values[:, seam - starts[0]]
            values[:, seam] += source.values[:, seam - starts[1]]
    added = int(values.sum()) - old.n_events
    notes.append(
        f"{added:,} events were added to the history, "
        f"which held {source.n_events - added:,} of the newer ones already"
    )
    mask = None if observed.all() else observed
    return Counts(values, old.substrate, axis, mask, log, dict(newer.dropped), tuple(notes))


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


def _meet(old: EventLog, newer: EventLog, axis: TimeAxis, step: int) -> bool:
    """Whether two records that each hold part of `step` leave none of it out."""
    if not len(old.time) or not len(newer.time):
        return False
    early, late = sorted(map(_record, (old, newer)), key=lambda record: record.first)
    longer = max(early, late, key=lambda record: len(record.time))
    gaps = [
        (axis.times(step), early.first),
        (early.last, late.first),
        (max(early.last, late.last), axis.times(step + 1)),
    ]
    return all(longer.could_be_quiet(*gap) for gap in gaps)
