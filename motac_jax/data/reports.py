"""When events were reported, and which stretch of reports an export holds."""

from dataclasses import dataclass

import numpy as np

_DAY = np.timedelta64(1, "D")
_RECENT_DAYS = 60  # with any report
_THIN_DAY = 0.05  # of the usual day's reports
_FAR_DAYS = 7
_LEAST_EXPECTED = 7  # a Poisson count with this mean is zero once in a thousand times
_LEAST_LEAD_IN = 10  # events
_RECENT_EVENTS, _RECENT = 200, 28 * _DAY


@dataclass(frozen=True, eq=False)
class Reports:
    """The events whose date of report is known. Its arrays have a value for each report.

    Attributes:
        column: The column of the dates of the reports.
        time: The event's time, or the date of its period, as `datetime64[us]`.
        reported: When it was reported. A bare date stands for the last instant of its day.
        count: The events in the report, negative for a correction; `None` if each is one.
        as_of: The export has the reports from before this time.
        are_versions: Whether these are the changes between versions of a table. The first version
            does not tell when its events were reported.
    """

    column: str
    time: np.ndarray
    reported: np.ndarray
    count: np.ndarray | None
    as_of: np.datetime64
    are_versions: bool = False

    def runs_on_from(self, end: np.datetime64 | np.ndarray) -> bool:
        """Whether delays explain why no event from after `end` has been reported yet.

        If they do not, the export was cut by the date of the event.
        """
        if end >= self.as_of or self.are_versions:
            return False
        at = max(len(self.time) - _RECENT_EVENTS, 0)
        start = max(min(np.partition(self.time, at)[at], end - _RECENT), self.time.min())
        recent = self.time >= start
        spare = (self.as_of - end) - (self.reported[recent] - self.time[recent])
        weights = 1 if self.count is None else self.count[recent]
        expected = (weights * (spare / max(end - start, _DAY)).clip(0)).sum()
        return bool(expected < _LEAST_EXPECTED)


def last_report_time(reported: np.ndarray, last_event: np.datetime64) -> np.datetime64:
    """Just after the last report, less the few that lie far beyond the others, as typos do."""
    days, rows = _by_day(reported)
    past = max(int(np.searchsorted(days, last_event.astype("M8[D]"), "right")), 1)
    usual = np.median(rows[:past][-_RECENT_DAYS:])
    stop = max(int(np.flatnonzero(rows >= _THIN_DAY * usual)[-1]) + 1, past)
    gaps, beyond = np.diff(days) // _DAY, rows[::-1].cumsum()[::-1]
    for day in range(past, stop):
        far = max(3 * gaps[: day - 1][-_RECENT_DAYS:].max(initial=0), _FAR_DAYS)
        if day > 2 and gaps[day - 1] > far and beyond[day] <= max(3, len(reported) / 50):
            stop = day
            break
    return reported[reported < days[stop - 1] + _DAY].max() + np.timedelta64(1, "us")


def is_unfinished(reported: np.ndarray, day: np.datetime64) -> bool:
    """Whether `day` has far fewer reports than its weekday has had, as in a morning's export."""
    days, rows = _by_day(reported)
    before = rows[np.isin(days, day - 7 * _DAY * np.arange(1, 5))]
    found, least = rows[days == day].sum(), before.min() if len(before) == 4 else 0
    return bool(found < min(least / 2, least - 3 * np.sqrt(least)))


def cut_by_report_date(
    time: np.ndarray, reported: np.ndarray, count: np.ndarray | None
) -> np.datetime64 | None:
    """The day of the first report, if the events before it are only a thin tail of late ones."""
    first = reported.min().astype("M8[D]").astype("M8[us]")
    weights = np.ones(len(time)) if count is None else count
    lead, span = weights[time < first].sum(), first - time.min()
    if lead < _LEAST_LEAD_IN or time.max() < first:
        return None
    # The first events of a whole record precede its first report too, but come at the full rate.
    early = weights[time < time.min() + span / 3].sum()
    after = min(max(span, 7 * _DAY), time.max() + _DAY - first)
    rate = weights[(time >= first) & (time < first + after)].sum() / (after / _DAY)
    is_thin = early < 0.35 * rate * max(span / 3 / _DAY, 1)
    return first if is_thin and span > _DAY and lead < weights.sum() - _LEAST_LEAD_IN else None


def _by_day(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct days, ascending, and how many of `times` each has."""
    day = times.astype("M8[D]")
    rows = np.bincount((day - day.min()).astype(np.int64))
    return day.min() + np.flatnonzero(rows) * _DAY, rows[rows > 0]
