"""Marking the counts that cannot be complete: outages, and last steps that are still coming in."""

from dataclasses import replace

import numpy as np

from motac_jax.data.counts import Counts, completeness_of
from motac_jax.data.coverage import Record
from motac_jax.data.low_ends import low_end
from motac_jax.data.outages import outages
from motac_jax.data.time_axis import TimeAxis
from motac_jax.substrate.values import counted
from motac_jax.support.labels import listing

_OVERRULE = "complete=True (--complete)"
_LONGEST_DELAY_DAYS, _LEAST_LATE_STEPS = 7, 3
_PROFILE_WEEKS, _LEAST_WEEKS = 52, 4
_LEAST_LOCAL = 3  # steps
_MOST_SHOWN = 7


def marked_incomplete(counts: Counts, settled: int = 0) -> Counts:
    """`counts` with its outages unobserved and any late last steps incomplete, each with a note.

    The first `settled` steps have been judged already, and are not again by themselves. Late
    steps are not guessed at where report dates have shown them.
    """
    if (axis := counts.axis) is None or not counts.n_events:
        return counts
    share, notes = completeness_of(counts), list(counts.notes)
    factor = calendar_factor(axis, *whole_area(counts.values, share))
    totals, exposure = whole_area(counts.values, share)
    silences = outages(totals, exposure * factor * _is_ordinary(axis, counts.n_steps))
    if stretches := [(a, b) for a, b in silences if b > settled]:
        share = share * ~_within(stretches, counts.n_steps)
        notes.append(_outage_note(f"at all {_spans(axis, stretches)}"))
    if len(counts.substrate.names) > 1:
        share = _with_local_outages(counts, share, factor, settled, notes)

    totals, exposure = whole_area(counts.values, share)
    steps = np.flatnonzero(exposure)
    longest = max(int(_LONGEST_DELAY_DAYS / axis.step_days), _LEAST_LATE_STEPS)
    longest = min(longest, int((steps >= settled).sum()))
    is_learnt = counts.delays and counts.delays.are_learnt
    if longest and not is_learnt and len(steps) * axis.step_days >= 7 * _LEAST_WEEKS:
        late = low_end(totals[steps], (exposure * factor)[steps], longest)
        if len(late):
            share = share.copy()
            share[:, steps[-len(late) :]] *= late
            notes.append(_late_note(axis, counts.n_steps - int(steps[-len(late)]), late))
    if len(notes) == len(counts.notes):
        return counts
    return replace(counts, completeness=share[0] if len(share) == 1 else share, notes=tuple(notes))


def whole_area(values: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each step's recorded events, and the share of the area's events that it would record."""
    if len(share) == 1:
        return values.sum(0, np.int64) * (share[0] > 0), share[0]
    known = values * (share > 0)
    rates = known.sum(1) / np.maximum(share.sum(1), 1)
    return known.sum(0, np.int64), rates @ share / (rates.sum() or 1)


def calendar_factor(axis: TimeAxis, totals: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Each step's length, times the weight of its place in the week over the last year."""
    steps, period = np.arange(len(totals)), 7 / axis.step_days
    if period < 2 or period % 1 > 1e-9 or len(totals) < 2 * period:
        return np.diff(axis.times(np.arange(len(totals) + 1))) / np.timedelta64(1, "D")
    phase, recent = steps % round(period), slice(-round(_PROFILE_WEEKS * period), None)
    events, time = (np.bincount(phase[recent], x[recent]) for x in (totals, exposure))
    return ((events + 0.5) / np.maximum(time, 1))[phase]


def _is_ordinary(axis: TimeAxis, n_steps: int) -> np.ndarray:
    """False for the steps with a holiday, whose silence is no outage."""
    if not axis.holidays or axis.step_days > 1:
        return np.ones(n_steps, bool)
    return axis.calendar(("holiday",), np.arange(n_steps))["holiday"] == 0


def _with_local_outages(
    counts: Counts, share: np.ndarray, factor: np.ndarray, settled: int, notes: list[str]
) -> np.ndarray:
    """One place's zeros are likelier to be true, so its silence must last, and must have ended."""
    assert counts.axis
    each, found = np.broadcast_to(share, counts.shape), {}
    factor = factor * _is_ordinary(counts.axis, counts.n_steps)
    for cell, (y, own) in enumerate(zip(counts.values, each, strict=True)):
        silences = outages(y * (own > 0), own * factor, among=counts.n_cells)
        silences = [(a, b) for a, b in silences if b >= settled]
        if stretches := [(a, b) for a, b in silences if b - a >= _LEAST_LOCAL and y[b:].any()]:
            found[cell] = stretches
    if not found:
        return share
    each, first = each.copy(), min(found)
    for cell, stretches in found.items():
        each[cell, _within(stretches, counts.n_steps)] = 0
    places = listing((counts.substrate.names[cell] for cell in found), 6)
    example = "as " * (len(found) > 1) + _spans(counts.axis, found[first])
    notes.append(_outage_note(f"in {places} {example}"))
    return each


def _within(stretches: list[tuple[int, int]], n_steps: int) -> np.ndarray:
    return np.isin(np.arange(n_steps), np.concatenate([np.arange(*each) for each in stretches]))


def _spans(axis: TimeAxis, stretches: list[tuple[int, int]]) -> str:
    (start, stop), more = map(shown, axis.times(stretches[0])), len(stretches) - 1
    return f"from {start} until {stop}" + f" and in {counted(more, 'other stretch')}" * bool(more)


def shown(time: np.datetime64 | np.ndarray) -> str:
    """A date, with the time of day unless it is midnight."""
    return str(time.astype("M8[m]")).removesuffix("T00:00").replace("T", " ")


def _outage_note(where: str) -> str:
    return (
        f"there is no event {where}, which chance cannot explain, so that is taken for an outage "
        f"and is unobserved; {_OVERRULE} takes it for zeros"
    )


def _late_note(axis: TimeAxis, n_steps: int, late: np.ndarray) -> str:
    shares = ", ".join(f"{each:.0%}" for each in late[-_MOST_SHOWN:])
    return (
        f"the counts of the last {axis.in_words(n_steps).removeprefix('1 ')} are lower than the "
        f"record's own variation can explain, so they are taken to be incomplete ({shares} "
        f"reported); if the fall is real, give {_OVERRULE}"
    )


def with_cut_ends(counts: Counts) -> Counts:
    """Counts with a log, with the `completeness` of a first or last step that it covers in part."""
    log, axis, share = counts.log, counts.axis, completeness_of(counts)
    if not (log and axis and len(log.time)) or counts.completeness is not None or len(share) > 1:
        return counts
    record, share = Record.of(log.time), share[0].copy()
    for step in axis.index(log.time[[0, -1]]):
        if not share[step]:
            share[step] = record.share_covered(*axis.times([step, step + 1]))
    return replace(counts, observed=None, completeness=share)
