"""Allowing for the reports that are still to come, in the completeness of the last steps."""

from dataclasses import replace

import numpy as np

from motac_jax.data.chain_ladder import Shares
from motac_jax.data.counts import Counts, completeness_of, span_of
from motac_jax.data.delays import Delays
from motac_jax.data.reports import Reports
from motac_jax.data.time_axis import TimeAxis, duration
from motac_jax.support.choices import option_name

_TICK = np.timedelta64(1, "us")
_NEGLIGIBLE = 0.015  # of a step's events
_THIN_TAIL, _SOON_DAYS, _LEAST_SOON = 0.1, 28, 4  # the last is in steps
_LEAST_SHARE = 1e-3  # above 0, so that a share can be divided out again
_NOTE = "the report dates "
_MOST_SHOWN = 7


def with_delays(counts: Counts, reports: Reports | None) -> Counts:
    """`counts` with the `delays` of these reports of its events."""
    if not (reports and counts.axis):
        return counts
    first = max(int(counts.axis.index(span_of(counts)[0])), 0)
    return replace(counts, delays=Delays.of(reports, counts.axis, first, counts.n_steps))


def joined_delays(
    old: Counts, newer: Counts, whole: np.ndarray, shared: list[int]
) -> Delays | None:
    """The delays of a history and an export on the same steps, once they are joined.

    An export with no report dates is taken to be as far behind its last step as the history was.

    Args:
        old: The history.
        newer: The export.
        whole: The steps whose counts are the export's.
        shared: Those to which it adds a part.
    """
    axis, ours, theirs = old.axis, old.delays, newer.delays
    assert axis
    steps = np.union1d(whole, shared).astype(int)
    if not (ours and len(ours.steps) and len(steps)):
        return theirs.of_steps(axis.times(whole)) if theirs and len(whole) else ours
    if not theirs:
        as_of = span_of(newer)[1] + max(ours.as_of.max() - span_of(old)[1], _TICK * 0)
        rows = steps if ours.are_versions else steps[:0]
        time, totals = axis.times(rows), newer.values[:, rows].sum(0, np.int64)
        version = Reports(
            "", time, np.full(len(rows), as_of - _TICK), totals, as_of, ours.are_versions
        )
        theirs = Delays.of(version, axis, steps[0], steps[-1] + 1)
    theirs = theirs.of_steps(axis.times(steps)).since(ours, axis.times(shared))
    return ours.followed_by(theirs, axis, adding=axis.times(shared))


def with_late_reports(counts: Counts) -> Counts:
    """`counts` with the shares that its `delays` show put on its completeness, and a note.

    A step is complete once under 1.5% of it is to come. In a long thin tail, it is complete once
    under 10% is to come, and under 1.5% within four weeks.
    """
    counts = without_late_reports(counts)
    delays, axis = counts.delays, counts.axis
    if not (delays and axis and len(delays.steps)):
        return counts
    triangle, at = delays.triangle(axis), axis.index(delays.steps)
    if (found := triangle.shares()) is None:
        note = f"{_NOTE}are too few to show the delays"
        return replace(counts, notes=(*counts.notes, note))
    rows, last = at - at[0], found.by_lag.shape[1] - 1
    age, soon = triangle.age[rows], max(int(_SOON_DAYS / axis.step_days), _LEAST_SOON)
    share, later = (found.by_lag[rows, lag.clip(0, last)] for lag in (age, age + soon))
    settled = (share > 1 - _NEGLIGIBLE) | ((share > 1 - _THIN_TAIL) & (later - share < _NEGLIGIBLE))
    share = np.where(age < 0, 0, np.where(settled, 1, share))

    completeness = completeness_of(counts).copy()
    # In the step that is still running, the share already allows for the time that is left.
    running = delays.as_of < axis.times(at + 1)
    covered = np.where(running, completeness[:, at].max(0), 1).clip(_LEAST_SHARE)
    factor = (share / covered).clip(_LEAST_SHARE, 1)
    completeness[:, at] *= factor
    fresh = delays.as_of == delays.as_of.max()
    notes = [_note(axis, share[fresh], found)]
    if stale := int((share[~fresh] < 1).sum()):
        notes.append(
            f"{_NOTE}show that {duration(axis, stale)} of the history still lack late reports, "
            "which the newer events do not go back to; export from an earlier date"
        )
    if 2 * last >= len(rows) and found.by_lag[-1, 2 * last // 3] < 1 - 3 * _NEGLIGIBLE:
        notes.append(
            f"{_NOTE}cannot show delays of over {duration(axis, last)} in so short a record, and "
            "more may be to come; use a longer one"
        )
    return replace(
        _with_completeness(counts, completeness),
        delays=replace(delays, share=factor, dispersion=found.dispersion[rows]),
        notes=(*counts.notes, *notes),
    )


def without_late_reports(counts: Counts) -> Counts:
    """`counts` with the completeness that it would have if all reports were in."""
    delays, axis = counts.delays, counts.axis
    notes = tuple(note for note in counts.notes if not note.startswith(_NOTE))
    if not (delays and axis and (delays.share < 1).any()):
        return replace(counts, notes=notes) if notes != counts.notes else counts
    completeness = completeness_of(counts).copy()
    completeness[:, axis.index(delays.steps)] /= delays.share
    return replace(
        _with_completeness(counts, completeness.round(9).clip(0, 1)),
        delays=replace(delays, share=np.ones(len(delays.steps))),
        notes=notes,
    )


def _with_completeness(counts: Counts, share: np.ndarray) -> Counts:
    return replace(counts, observed=None, completeness=share[0] if len(share) == 1 else share)


def _note(axis: TimeAxis, share: np.ndarray, found: Shares) -> str:
    if (share == 1).all():
        return f"{_NOTE}show that little or nothing is still to come"
    late = share[(share < 1).argmax() :]
    shares = "..., " * (len(late) > _MOST_SHOWN) + ", ".join(
        f"{x:.0%}" for x in late[-_MOST_SHOWN:]
    )
    return (
        f"{_NOTE}show that the counts of the last {duration(axis, len(late)).removeprefix('1 ')} "
        f"are incomplete ({shares} reported{', allowing for the weekday' * found.has_cycle}); "
        f"{option_name('reported')} none ignores them"
    )
