"""Late reports of a history's events, from an export that is cut by the date of the report."""

from dataclasses import replace

import numpy as np

from motac_jax.data.alignment import aligned, layers_of, padded, typed_log, with_layers, with_log
from motac_jax.data.counts import Counts, EventLog, completeness_of, span_of
from motac_jax.data.delays import Delays
from motac_jax.data.events import Events
from motac_jax.data.late_reports import without_late_reports
from motac_jax.data.reports import Reports

_LONGEST_QUIET = np.timedelta64(4, "D")  # with no report, as over a long weekend
_TICK = np.timedelta64(1, "us")


def seam_of(history: Counts, export: Events) -> np.datetime64 | None:
    """When the export's own record takes over from the history and its late reports.

    That is the first edge of a step from its first report on, as a history cannot be split within
    a step. `None` if it is not cut by report date, or if the reports between the two are missing.
    """
    delays, axis, cut = history.delays, history.axis, export.period[0]
    if not (export.with_lead_in and delays and len(delays.steps) and axis and cut is not None):
        return None
    if cut > delays.as_of[-1] + _LONGEST_QUIET:
        return None
    edge = np.datetime64(str(axis.times(axis.index(cut - _TICK) + 1)), "us")
    return edge if edge <= export.end else cut


def unheard_of(history: Counts, export: Events, seam: np.datetime64) -> Events | None:
    """The export's events from before the `seam` that were reported since the history was made."""
    events, delays = export.with_lead_in, history.delays
    assert events
    assert events.reports
    assert delays
    own = (np.searchsorted(delays.steps, events.time, "right") - 1).clip(0)
    rows = (events.time >= span_of(history)[0]) & (events.time < seam)
    if not (rows := rows & (events.reports.reported >= delays.as_of[own])).any():
        return None
    late, reported = events.only(rows), events.reports.reported[rows]
    reports = replace(events.reports, time=late.time, reported=reported, count=late.count)
    return replace(late, reports=reports)


def with_earlier(history: Counts, late: Counts, reports: Reports, cut: np.datetime64) -> Counts:
    """`history` with more events, and with all of its reports up to those of their export.

    Args:
        history: With its `delays`.
        late: The counts of the events from `unheard_of`.
        reports: Their reports.
        cut: From `seam_of`.
    """
    old, late = aligned(without_late_reports(history), late)
    assert old.axis
    n_steps = max(old.n_steps, int(old.axis.index(cut - _TICK)) + 1)
    old, late = (padded(each, old.axis, n_steps) for each in (old, late))
    axis, delays, (start, end) = old.axis, old.delays, span_of(history)
    assert axis
    assert delays
    if (ours := typed_log(old)) and (theirs := typed_log(late)):
        log = EventLog.end_to_end([ours, theirs])
        merged = with_log(old, log.only(log.time.argsort(kind="stable")))
    else:
        merged = with_layers(old, layers_of(old) + layers_of(late))
    share, whole = completeness_of(old).copy(), int(axis.index(cut))
    if end < cut:  # the history had no report of that time, so these are all of its events
        share[:, int(axis.index(end)) :] = 1
        share[:, whole:] = (cut - axis.times(whole)) / np.diff(axis.times([whole, whole + 1]))
    added = Delays.of(reports, axis, 0, int(axis.index(cut - _TICK)) + 1)
    # The step that holds the cut has more to come from the export's own record.
    as_of = np.where(added.steps < axis.times(whole), added.as_of, delays.as_of[-1])
    is_behind = np.isin(added.steps, delays.steps[delays.as_of < delays.as_of[-1]])
    added = replace(added, as_of=as_of).of_steps(added.steps[~is_behind])
    return replace(
        merged,
        observed=None,
        completeness=share[0] if len(share) == 1 else share,
        span=np.array([start, max(end, cut)]),
        delays=delays.followed_by(added, axis, adding=added.steps),
    )
