"""Bringing a history up to date from a newer export, which is the truth wherever it reaches."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from motac_jax.data import extent
from motac_jax.data.alignment import (
    aligned,
    by_step_if_alike,
    layers_of,
    typed_log,
    with_layers,
    with_log,
)
from motac_jax.data.completeness import marked_incomplete, shown
from motac_jax.data.counts import Counts, EventLog, completeness_of, span_of
from motac_jax.data.coverage import Record
from motac_jax.data.delays import Delays
from motac_jax.data.late_reports import joined_delays, with_late_reports, without_late_reports
from motac_jax.data.time_axis import TimeAxis
from motac_jax.substrate.values import counted
from motac_jax.support.choices import option_name

_TICK, _DAY = np.timedelta64(1, "us"), np.timedelta64(1, "D")
_NEGLIGIBLE_SHARE = 0.02
_LONG_EXPORT = 35 * _DAY  # has enough weeks of its own to show what is quiet
_BUSY = 10  # events in a step; a place with so many does not then have none
_OF_THE_EXPORT_ALONE = ("is partly recorded", "covers only in part", "areas with no row")


def merge_history(old: Counts, newer: Counts, *, complete: bool = False) -> Counts:
    """Join a newer export to a history. Within the time that it covers, the export is the truth.

    So corrections, moves and deletions count, and joining it twice changes nothing more. A list of
    events covers the time from its first event to its last, or the dates that it was limited to,
    less any thin lead-in of late reports and any silence too long for chance. A table of totals
    covers the counts that it gives. A step that is split between the two records gets both parts,
    and steps that neither covers are unobserved.

    The result has the types of `old`. An event of any other type goes to "other", and is an error
    if there is no such type. It has single events only if both records do. Unlike `update`, this
    does not refuse an export that looks like other data.

    Args:
        old: The history so far.
        newer: Counts on steps that line up with those of `old`, as from `bin_events` with
            `axis=old.axis`. Its `dropped` and `notes` carry on.
        complete: Take low last steps and silences as they are, and not as incomplete.
    """
    return finished(old, Join.of(old, newer).merged(), newer.n_events, complete=complete)


def finished(old: Counts, merged: Counts, n_given: int, *, complete: bool) -> Counts:
    """A merged history with its incomplete steps marked, and a note of how many events are new."""
    merged = with_late_reports(merged)
    if not complete:
        merged = marked_incomplete(merged, _settled(old, merged))
        ours, theirs = ((x.values, span_of(x), completeness_of(x) > 0) for x in (old, merged))
        is_guessed = not (merged.delays and merged.delays.are_learnt)
        if is_guessed and all(map(np.array_equal, ours, theirs)):  # nothing new, so no new verdict
            merged = replace(merged, observed=old.observed, completeness=old.completeness)
    added = max(merged.n_events - old.n_events, 0)
    note = f"events added to the history: {added:,}; already in it: {n_given - added:,}"
    return replace(merged, notes=(*merged.notes, note))


def _settled(old: Counts, merged: Counts) -> int:
    """The steps up to the last that was complete and has not risen since.

    Late reports only add events, so a count that is revised down is a correction and is complete.
    """
    assert old.axis
    assert merged.axis
    first = merged.axis.offset_of(old.axis)
    known = completeness_of(old) == 1
    rise = ((merged.values[:, first : first + old.n_steps] - old.values) * known).sum(0, np.int64)
    return first + 1 + int(np.flatnonzero(known.any(0) & (rise <= 0)).max(initial=-1))


@dataclass(frozen=True, eq=False)
class Join:
    """A history and a newer export, on the same steps and in the same types.

    Attributes:
        old: The history.
        newer: The export. Its completeness is 0 wherever it does not vouch for a count.
        first: The step at which the history began.
    """

    old: Counts
    newer: Counts
    first: int

    @classmethod
    def of(cls, old: Counts, newer: Counts) -> "Join":
        """Align the two, and find what the export covers."""
        own = old.axis
        old, newer = aligned(without_late_reports(old), without_late_reports(newer))
        assert own
        assert old.axis
        notes = [n for n in newer.notes if not any(part in n for part in _OF_THE_EXPORT_ALONE)]
        if newer.stated is not None and newer.stated.ndim == 2:
            newer = _as_totals_cover(old, newer)
        elif newer.log:
            newer = _as_events_cover(old, newer, notes)
        return cls(old, replace(newer, notes=tuple(notes)), old.axis.offset_of(own))

    @property
    def axis(self) -> TimeAxis:
        """The steps of both."""
        assert self.old.axis
        return self.old.axis

    @cached_property
    def edges(self) -> list[int]:
        """The steps that the export covers only a part of, by the clock."""
        start, end = span = span_of(self.newer)
        first, last = self.axis.index(span - np.array([0, 1]) * _TICK).tolist()
        cut = {first: start > self.axis.times(first)}
        cut[last] = cut.get(last, False) or end < self.axis.times(last + 1)
        return [step for step in cut if cut[step] and completeness_of(self.newer)[:, step].any()]

    @cached_property
    def replaced(self) -> np.ndarray:
        """`(1 or cells, steps)`, true where the export's count takes the place of the history's."""
        before, now = completeness_of(self.old), completeness_of(self.newer)
        replaced = (now > 0) & ((now >= before) | bool(self.newer.log))
        for step in self.edges:
            replaced[:, step] &= not self._beyond_export(step)
        return replaced

    @cached_property
    def _delays(self) -> Delays | None:
        shared = [step for step in self.edges if self._beyond_export(step)]
        return joined_delays(self.old, self.newer, np.flatnonzero(self.replaced.any(0)), shared)

    def with_late_reports(self) -> "Join":
        """The two with the shares that their delays show, which the joining itself leaves out."""
        newer = with_late_reports(replace(self.newer, delays=self._delays))
        return replace(self, old=with_late_reports(self.old), newer=newer) if self._delays else self

    def merged(self) -> Counts:
        """The joined record, from its first step with anything known to its last."""
        old, newer, notes = self.old, self.newer, list(self.newer.notes)
        share = np.where(self.replaced, completeness_of(newer), completeness_of(old))
        shared = [step for step in self.edges if self._beyond_export(step)]
        if (old_log := typed_log(old)) and (new_log := typed_log(newer)):
            merged = with_log(old, self._merged_log(old_log, new_log, shared))
        else:
            layers = np.where(self.replaced, layers_of(newer), layers_of(old))
            for step in shared:
                layers[..., step] = self._shared_step(step, notes)
            merged = with_layers(old, layers)
        for step in self.edges:
            share[:, step] = self._share_of(step, step in shared)
        self._bridge(share, notes)
        (a, b), (s, e) = span_of(old), span_of(newer)
        is_latest = newer.population is not None and e >= b
        merged = replace(merged, observed=None, completeness=by_step_if_alike(share), stated=None)
        first = min(self.first, int(self.axis.index(s)))
        merged = replace(merged, span=np.array([min(a, s), max(b, e)]), delays=self._delays)
        merged = merged.window(first, merged.n_steps) if first else merged
        if (last := old.n_steps - 1) in self.edges and share[:, last].max() < 1:
            notes.append(f"the last step, from {shown(self.axis.times(last))}, is partly recorded")
        people = newer.population if is_latest else old.population
        return replace(merged, population=people, dropped=dict(newer.dropped), notes=tuple(notes))

    def _within(self, counts: Counts, step: int) -> np.ndarray:
        """The part of a step that a record spans; of no length if it has nothing there."""
        start, stop = self.axis.times([step, step + 1]).astype("M8[us]")
        if not completeness_of(counts)[:, step].any() and not counts.values[:, step].any():
            return np.array([start, start])
        return np.clip(span_of(counts), start, stop)

    def _beyond_export(self, step: int) -> float:
        """The share of the history's time in a step that the export does not reach."""
        (a, b), (s, e) = self._within(self.old, step), self._within(self.newer, step)
        return 1 - max((min(b, e) - max(a, s)) / (b - a), 0.0) if a < b else 0.0

    def _merged_log(self, old: EventLog, newer: EventLog, shared: list[int]) -> EventLog:
        (start, end), step = span_of(self.newer), self.axis.index(old.time)
        if len(old.time) and Record.of(old.time).resolution == "day":
            start = start.astype("M8[D]")
        is_blank = (completeness_of(self.old) == 0) & (self.old.values == 0)
        taken, new_step = self.replaced | is_blank, self.axis.index(newer.time)
        gone = taken[old.cell, step]
        gone |= np.isin(step, shared) & (old.time >= start) & (old.time < end)
        come = taken[newer.cell, new_step] | np.isin(new_step, shared)
        parts = [old.only(np.flatnonzero(~gone)), newer.only(np.flatnonzero(come))]
        both = EventLog.end_to_end(parts)
        return both.only(np.argsort(both.time, kind="stable"))

    def _shared_step(self, step: int, notes: list[str]) -> np.ndarray:
        """`(types, cells)` in a step of which the history has a part that the export lacks.

        The history cannot be split within a step. So the export's events from beyond it are added,
        and for the time that both have, one of the two is taken whole.
        """
        old, new = (layers_of(x.window(step, step + 1))[..., 0] for x in (self.old, self.newer))
        if (beyond := self._beyond_export(step)) == 1:
            return old + new
        if not (log := typed_log(self.newer)):
            shares = (completeness_of(x)[:, step] for x in (self.newer, self.old))
            return np.where(np.greater(*shares), new, old)
        both = with_log(self.newer, log.between(*self._within(self.old, step)))
        again = layers_of(both.window(step, step + 1))[..., 0]
        if (n_missing := int(old.sum() - again.sum())) <= 0:
            return new
        start, stop = self.axis.times([step, step + 1])
        if beyond * (stop - start) < _DAY:
            lost = (self.old.values > self.newer.values)[:, self.replaced.any(0)].any()
            if extent.were_deleted(n_missing, beyond * old.sum(), bool(lost)):
                return new
        notes.append(
            f"the export covers only a part of the step from {shown(start)}, so the history's "
            f"events there were kept; if it covers all of it, give its dates with "
            f"{option_name('start')} and {option_name('end')}"
        )
        return old + new - again

    def _share_of(self, step: int, is_shared: bool) -> np.ndarray:
        """The completeness of one of the export's `edges`."""
        before, now = (completeness_of(x)[:, step] for x in (self.old, self.newer))
        if self.newer.stated is not None and self.newer.stated.ndim == 2:
            apart = self._beyond_export(step) == 1
            return np.round(before + now, 9).clip(0, 1) if apart else np.maximum(before, now)
        (a, b), (s, e) = self._within(self.old, step), self._within(self.newer, step)
        if not is_shared:
            a, b = s, e
        elif a <= s and e <= b:
            return before
        start, stop = self.axis.times([step, step + 1])
        gaps = (start, min(a, s)), (min(b, e), max(a, s)), (max(b, e), stop)
        missing = sum((q - p) / (stop - start) for p, q in gaps if self._is_missing(p, q, step))
        return np.array(1 - missing) if is_shared else np.where(now < 1, now, 1 - missing)

    @cached_property
    def _usual(self) -> np.ndarray:
        return extent.usual_totals(self.old)[0]

    def _is_missing(self, start: np.datetime64, stop: np.datetime64, step: int) -> bool:
        """Whether a time that neither record has is more likely unrecorded than quiet."""
        share = (stop - start) / (self.axis.times(step + 1) - self.axis.times(step))
        if share <= _NEGLIGIBLE_SHARE:
            return False
        if not (log := self.newer.log) or not len(log.time):
            return bool(share * self._usual[step] >= extent.TELLING)
        record, (opens, closes) = Record.of(log.time), span_of(self.newer)
        if stop == opens and self.newer.stated is not None:
            return True
        if start == closes and "after the end" in self.newer.dropped:
            return True
        if stop - start < _DAY or record.last - record.first >= _LONG_EXPORT:
            return not record.could_be_quiet(start, stop)
        return bool(share * self._usual[step] >= 2 * extent.TELLING)

    def _bridge(self, share: np.ndarray, notes: list[str]) -> None:
        """Take the steps between the records for zeros if events are that rare, or note them."""
        (a, b), (s, e) = span_of(self.old), span_of(self.newer)
        first, stop = int(self.axis.index(min(b, e) - _TICK)) + 1, int(self.axis.index(max(a, s)))
        if first >= stop:
            return
        is_open = self.newer.log and self.newer.stated is None
        if is_open and self._usual[first:stop].sum() < extent.TELLING / 2:
            share[:, first:stop] = 1
            return
        notes.append(
            f"neither record covers the {self.axis.in_words(stop - first)} from "
            f"{shown(self.axis.times(first))}, so that time is marked unobserved"
        )


def _as_events_cover(old: Counts, newer: Counts, notes: list[str]) -> Counts:
    """A list of events, less its lead-in, and unobserved wherever it does not reach."""
    axis, log, (start, end) = newer.axis, typed_log(newer), span_of(newer)
    assert axis
    assert log
    is_open = newer.stated is None
    if is_open and (cut := extent.start_after_lead_in(old, log.time, span_of(newer))) > start:
        notes.append(
            f"the export is taken to start at {shown(cut)}; its "
            f"{counted(int((log.time < cut).sum()), 'event')} before that are too few to be all "
            f"there were, and were left out; {option_name('start')} {shown(start)[:10]} takes "
            "them as the truth"
        )
        start = cut
    steps, (first, last) = np.arange(newer.n_steps), axis.index(np.array([start, end - _TICK]))
    covered = (steps >= first) & (steps <= last)
    before, found = old.values.sum(0, np.int64), newer.values.sum(0, np.int64)
    if is_open:
        if (hole := extent.holes(before[covered], found[covered])).any():
            notes.append(
                f"the export has no event in {axis.in_words(hole.sum())}, the first from "
                f"{shown(axis.times(first + hole.argmax()))}, so the history was kept there; with "
                f"{option_name('start')} they are taken as zeros"
            )
            covered[first : last + 1] = ~hole
        ends_within = first < last and span_of(old)[1] > axis.times(last + 1)
        if ends_within and axis.step_days <= 1 and extent.falls_short(found[last], before[last]):
            covered[last], end = False, axis.times(last)
    log = log.only(np.flatnonzero((log.time >= start) & covered[axis.index(log.time)]))
    share = by_step_if_alike(completeness_of(newer) * covered)
    span = np.array([start, end], "M8[us]")
    return replace(with_log(newer, log), observed=None, completeness=share, span=span)


def _as_totals_cover(old: Counts, newer: Counts) -> Counts:
    """A table of totals, unobserved wherever a missing row is not plainly a zero.

    A missing row does not undo a large count, or any if its place has no row at all or if such rows
    would undo most of their step. Nor is it a new zero in a place that has been busy.
    """
    assert newer.stated is not None
    implied, seen = ~newer.stated, np.broadcast_to(completeness_of(old) > 0, old.shape)
    absent = implied.all(1, keepdims=True)
    confirmed = (np.minimum(old.values, newer.values) * ~implied).sum(0)
    undone = ((old.values * (implied & ~absent)).sum(0) > confirmed) | (old.values >= _BUSY)
    recent = np.flatnonzero(seen.any(0))[-2:]
    busy = (old.values[:, recent] >= _BUSY).all(1, keepdims=True)
    doubtful = implied & np.where(seen, absent | undone, absent & busy)
    share = by_step_if_alike(completeness_of(newer) * ~doubtful)
    return replace(newer, observed=None, completeness=share)
