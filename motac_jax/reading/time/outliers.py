"""Dates that do not belong to the record: a few strays, or a thin lead-in of late reports."""

from dataclasses import dataclass

import numpy as np

from motac_jax.data.ledger import Ledger
from motac_jax.reading.time.clocks import DAY_US
from motac_jax.reading.time.period import Period
from motac_jax.support.choices import option_name

_WEEK = 7
_THIN = 0.1  # of the record's own rate
_MOST_LATE = 0.25  # of all events
_LEAST_MISSING = 50  # events that the lead-in would hold at the record's rate
_TELLING = 30  # events that show a rate


@dataclass(frozen=True)
class _Days:
    """The days with a row, ascending and counted from 1970, and the rows and events of each."""

    day: np.ndarray
    rows: np.ndarray
    events: np.ndarray

    @classmethod
    def of(cls, time: np.ndarray, count: np.ndarray | None) -> "_Days":
        day = time.view(np.int64) // DAY_US
        origin = day.min()
        day -= origin
        rows = np.bincount(day)
        events = rows if count is None else np.bincount(day, count)
        return cls(np.flatnonzero(rows) + origin, rows[rows > 0], events[rows > 0])

    def __getitem__(self, at: slice) -> "_Days":
        return _Days(self.day[at], self.rows[at], self.events[at])


def drop_outlying_dates(
    time: np.ndarray, count: np.ndarray | None, period: Period, ledger: Ledger
) -> None:
    """Drop the few dates far from the rest, and a thin lead-in of late reports before the record.

    Only an end of the record that `period` leaves open is trimmed. `time` and any `count` have a
    value for each row of the `ledger`.
    """
    days = _Days.of(ledger.kept(time), None if count is None else ledger.kept(count))
    if days.rows.sum() < 4:
        return
    early = 0 if period[0] is not None else _strays_at_end(-days.day[::-1], days.rows[::-1])
    late = 0 if period[1] is not None else _strays_at_end(days.day, days.rows)
    dates = days.day.astype("M8[D]")
    if early:
        _drop_strays(time < dates[early], dates[0], "start", ledger)
    if late:
        _drop_strays(time >= dates[-late], dates[-1], "end", ledger)
    thin, sure = _lead_in(days[early : len(dates) - late])
    if not thin:
        return
    opening, start = dates[early + thin], option_name("start")
    # A row of zero says that the record was running.
    stated = count is not None and ((count == 0) & (time < opening) & ledger.keep).any()
    if sure and period[0] is None and not stated:
        ledger.drop(time < opening, "thin lead-in")
        ledger.alert(
            f"the record starts on {opening}, after a thin lead-in that looks like late reports, "
            f"which is not fitted or scored; {start} {dates[early]} keeps it"
        )
    else:
        ledger.notes.append(
            f"events are rare before {opening}; if that lead-in is of late reports, and was not a "
            f"quiet time, {start} {opening} leaves it out"
        )


def _drop_strays(rows: np.ndarray, farthest: np.datetime64, option: str, ledger: Ledger) -> None:
    ledger.drop(rows, "stray date")
    ledger.alert(
        f"dates far from the rest, such as {farthest}, were left out; "
        f"{option_name(option)} {farthest} keeps them"
    )


def _strays_at_end(days: np.ndarray, rows: np.ndarray) -> int:
    """How many of the last of the ascending, distinct `days` are strays."""
    total = rows.sum()
    edge = max(1, total // 10)
    first, last = np.searchsorted(rows.cumsum(), [edge + 1, total - edge])
    gaps = np.diff(days)
    longest = gaps[first:last].max(initial=0)
    far = max(31 if total >= 100 else 365, 5 * longest, (days[last] - days[first]) / 10)
    for gap in last + np.flatnonzero(gaps[last:] > far):
        beyond = rows[gap + 1 :]
        if len(beyond) <= 3 or beyond.sum() <= total / 100:
            return len(beyond)
    return 0


def _lead_in(days: _Days) -> tuple[int, bool]:
    """How many of the first days are thin, and whether they have the shape of late reports.

    An export of "the last 30 days" is cut by the date of the report, so a few events are older.
    Its rate soon reaches a level that it then keeps. An outbreak climbs, and aftershocks fade.
    """
    if len(days.day) < 4:
        return 0, False
    # A row stands for the time until the next, which is a week or a month if dates are that coarse.
    edges = np.append(days.day, days.day[-1] + np.diff(days.day).min())
    total = np.append(0, days.events.cumsum())
    before, after = total[1:-1], total[-1] - total[1:-1]
    lead, body = edges[1:-1] - edges[0], edges[-1] - edges[1:-1]
    # The likeliest single change in a Poisson rate
    fit = sum(n * np.log(np.maximum(n, 1) / span) for n, span in ((before, lead), (after, body)))
    at = int(np.argmax(fit))
    rate, start = after[at] / body[at], edges[at + 1]
    long_enough = min(lead[at], body[at]) >= _WEEK and len(days.day) - at > 3
    thin = before[at] <= min(_THIN * rate * lead[at], _MOST_LATE * total[-1])
    if not (long_enough and thin and rate * lead[at] >= _LEAST_MISSING and after[at] >= _TELLING):
        return 0, False

    def between(*times: float) -> np.ndarray:
        return np.diff(np.interp(times, edges, total))

    quarters = between(*np.linspace(start, edges[-1], 5))
    width = min(max(_WEEK, _TELLING / rate), body[at] / 2)
    just_before, just_after = between(start - width, start, start + width)
    steady = quarters.max() <= 3 * quarters.min() and just_after <= 3 * rate * width
    # The more even the level, the less sudden the rise to it need be.
    even = quarters[1:].max() <= 1.25 * quarters[1:].min()
    sure = steady and (even or just_before <= just_after / 4)
    # The last days before the cut have the most late reports, and may have passed for the record.
    first = slice(at + 1, at + 4)
    usual = rate * np.diff(edges)[first] * sure
    short = days.events[first] < np.minimum(usual / 2, usual - 4 * np.sqrt(usual))
    return at + 1 + int(short.cumprod().sum()), bool(sure)
