"""Bringing a model's history up to date from a newer file."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from motac_jax.data.counts import Counts, EventLog, check_cells, seen_in
from motac_jax.data.coverage import Record
from motac_jax.data.time_axis import TimeAxis
from motac_jax.data.types import UNKNOWN, among, is_about_types
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError
from motac_jax.support.labels import factorized, listing
from motac_jax.support.limits import check_limit, check_memory


def merge_history(old: Counts, newer: Counts) -> Counts:
    """Join two records of the same cells, from the start of the earlier to the end of the later.

    In the time that both cover, from the later of their first events to the earlier of their
    last, each cell and step takes the events of the record that has more there, or of `newer` on
    a tie. All other events are kept. So a file that repeats the history adds nothing, and a step
    split between two files gets both parts. Steps that neither covers are marked unobserved.

    The result has the types of `old`. An event of any other type goes to "other", and is an error
    if there is no such type.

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
    if offset == 0 and newer.log:
        # Binned on the history's own axis, its empty steps up to its first event tell nothing.
        offset = int(newer.values.any(axis=0).argmax())
        newer = newer.window(offset, newer.n_steps)
    axis = old.axis.shifted(min(offset, 0))
    old_steps = slice(max(-offset, 0), max(-offset, 0) + old.n_steps)
    new_steps = slice(max(offset, 0), max(offset, 0) + newer.n_steps)
    shape = old.n_cells, max(old_steps.stop, new_steps.stop)
    remedy = "check the dates of the newer events"
    check_limit("steps", shape[1], remedy)
    check_memory("joining the histories", 6 * shape[0] * shape[1] * (1 + len(old.types)), remedy)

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

    if old.types:
        newer = _in_types_of(old, newer, notes)
    if old.log and newer.log and all(each.log for each in old.types.values()):
        log = _merge_logs(_typed_log(old), _typed_log(newer), axis, old.n_cells)
        merged = _of_log(log if old.types else replace(log, type=None), old, axis, shape[1])
        if len(old.log.time) and len(newer.log.time):
            early, late = sorted(map(_record, (old.log, newer.log)), key=lambda r: r.first)
            if split[seam := int(axis.index(late.first))]:
                observed[:, seam] = _fill_step(early, late, *axis.times([seam, seam + 1]))
    else:

        def placed(part: Counts, steps: slice) -> np.ndarray:
            values = np.zeros(shape, dtype=np.int32)
            values[:, steps] = part.values
            return values

        adding = bool(offset and np.count_nonzero(records == 2) == 1 and split.any())
        old_has_more = placed(old, old_steps) > placed(newer, new_steps)
        old_has_more[:, new_steps] &= ~seen_in(newer)
        old_has_more[:, old_steps] |= (
            seen_in(old) & ~_placed_mask(newer, new_steps, shape)[:, old_steps]
        )

        def joined(first: Counts, second: Counts) -> Counts:
            a, b = placed(first, old_steps), placed(second, new_steps)
            return Counts(a + b if adding else np.where(old_has_more, a, b), old.substrate, axis)

        types = {name: joined(each, newer.types[name]) for name, each in old.types.items()}
        merged = Counts.of_types(types) if types else joined(old, newer)
    added = merged.n_events - old.n_events
    notes.append(
        f"events added to the history: {added:,}; already in it: {newer.n_events - added:,}"
    )
    mask = None if observed.all() else observed[0] if rows == 1 else observed
    merged = replace(merged, population=old.population)
    return replace(merged, observed=mask, dropped=dropped, notes=tuple(notes))


def _placed_mask(part: Counts, steps: slice, shape: tuple[int, int]) -> np.ndarray:
    seen = np.zeros(shape, bool)
    seen[:, steps] = seen_in(part)
    return seen


def _in_types_of(old: Counts, newer: Counts, notes: list[str]) -> Counts:
    """`newer`, with each event in one of the types of `old`."""
    names = list(old.types)
    notes[:] = [note for note in notes if not is_about_types(note)]
    if newer.log and newer.log.type is not None and newer.axis:
        # Its own pooling, or its having one type only, has lost nothing here.
        labels, label = factorized(newer.log.type)
        number = among([each or UNKNOWN for each in labels], names, notes)[label]
        log = replace(newer.log, type=np.array(names, dtype=object)[number])
        return _of_log(log, old, newer.axis, newer.n_steps)
    if not newer.types:
        raise InputError(
            f"the history has types, {listing(names)}, and the newer events have none; read them "
            f"with {option_name('type')}"
        )
    values = np.zeros((len(names), *newer.shape), dtype=np.int32)
    for number, each in zip(
        among(list(newer.types), names, notes), newer.types.values(), strict=True
    ):
        values[number] += each.values
    return Counts.of_types(
        {n: Counts(y, old.substrate) for n, y in zip(names, values, strict=True)}
    )


def _typed_log(counts: Counts) -> EventLog:
    logs = {name: each.log for name, each in counts.types.items() if each.log}
    assert counts.log
    return EventLog.of_types(logs) if logs else counts.log


def _of_log(log: EventLog, like: Counts, axis: TimeAxis, n_steps: int) -> Counts:
    """The counts of a log, on the cells of `like` and in its types."""

    def counted(own: EventLog, **types: Any) -> Counts:
        entries = np.ones(len(own.cell), np.int32), (own.cell, axis.index(own.time))
        values = sparse.coo_array(entries, (like.n_cells, n_steps))
        return Counts(values, like.substrate, axis, log=own, **types)

    rows = {name: np.flatnonzero(log.type == name) for name in like.types}
    return counted(log, types={name: counted(log.only(own)) for name, own in rows.items()})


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
    both = EventLog.end_to_end([old, newer])
    cell, time = both.cell, both.time
    is_old = np.arange(len(time)) < len(old.time)
    keep = (time < start) | (time >= stop)
    shared = np.flatnonzero(~keep)
    _, slot = np.unique(axis.index(time[shared]) * n_cells + cell[shared], return_inverse=True)
    old_has_more = np.bincount(slot, weights=2 * is_old[shared] - 1) > 0
    keep[shared] = old_has_more[slot] == is_old[shared]
    rows = np.flatnonzero(keep)
    return both.only(rows[np.argsort(time[rows], kind="stable")])


def _fill_step(early: Record, late: Record, start: np.datetime64, stop: np.datetime64) -> bool:
    """Whether the two records between them leave out nothing of the step `[start, stop)`."""
    longer = max(early, late, key=lambda record: len(record.time))
    gaps = (start, early.first), (early.last, late.first), (max(early.last, late.last), stop)
    return all(longer.could_be_quiet(*gap) for gap in gaps)
