"""The column that dates each event's report, and what it says of the export."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import polars as pl

from motac_jax.data.events import Resolution
from motac_jax.data.ledger import Ledger
from motac_jax.data.reports import Reports, is_unfinished, last_report_time
from motac_jax.reading import names
from motac_jax.reading.table import Table
from motac_jax.reading.time.timestamps import Detail, date_detail
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError

Reported = str | Literal[False] | None

_TICK, _DAY = np.timedelta64(1, "us"), np.timedelta64(1, "D")
_MOST_IMPOSSIBLE = 0.05


class NoReportColumnError(InputError):
    """The table lacks the column that was named for the dates of its reports."""


def given_columns(table: Table, reported: Reported) -> list[str]:
    """The column that `reported` names, or a date and a clock; none for False or "none"."""
    if reported is not None and reported is not False and not isinstance(reported, str):
        raise InputError(f"reported= is the name of a column, or False, not {reported!r}")
    if not reported or (reported.casefold() == "none" and reported not in table.sample.columns):
        return []
    try:
        return table.find_all(reported, "reported")
    except InputError as error:
        raise NoReportColumnError(f"{error}, or none") from None


def check_apart(time: Sequence[str], reported: Sequence[str]) -> None:
    """Refuse one column for both the event and its report."""
    if reported and list(time) == list(reported):
        raise InputError(
            f"a delay needs two dates, but {time[0]!r} is both {option_name('time')} and "
            f"{option_name('reported')}; name the event's own date, or leave one out"
        )


def named_for_reports(table: Table, time: Sequence[str]) -> list[str]:
    """The column of dates that is named for the report, unless the event's own `time` is."""

    def is_named(name: str) -> bool:
        words = {*names.words(name), names.key(name)}
        return bool(words & names.REPORT) and not words & names.FOLLOW_UP - {"to"}

    named = [] if any(map(is_named, time)) else list(filter(is_named, table.sample.columns))
    detail = {name: date_detail(table.sample[name], named=names.is_timely(name)) for name in named}
    return [name for name in named if detail[name] == max(Detail.DAY, *detail.values())][:1]


def known_by(reported: np.ndarray, resolution: Resolution) -> np.ndarray:
    """The last instant of each bare day or month."""
    if resolution == "time":
        return reported
    unit = "M" if resolution == "month" else "D"
    return (reported.astype(f"M8[{unit}]") + np.timedelta64(1, unit)).astype("M8[us]") - _TICK  # type: ignore[call-overload]


def are_plainly_reports(time: np.ndarray, reported: np.ndarray) -> bool:
    """Whether the dates follow their events, and are no copy of them nor the export's stamp."""
    dated = ~np.isnat(reported)
    days, events = reported[dated].astype("M8[D]"), time[dated].astype("M8[D]")
    if 2 * len(days) <= len(time) or np.mean(days < events) > _MOST_IMPOSSIBLE:
        return False
    is_bare = (reported[dated] + _TICK == days + _DAY).all()
    is_copy = not (days > events).any() and (is_bare or (reported == time)[dated].all())
    is_stamp = 2 * pl.Series(days).unique_counts().to_numpy().max() > len(days)
    return not (is_copy or is_stamp)


def reports_of(
    column: str,
    time: np.ndarray,
    reported: np.ndarray,
    count: np.ndarray | None,
    ledger: Ledger,
) -> Reports:
    """The reports of the rows in use. Those of all rows show when the export was made.

    Args:
        column: The name of the column of report dates.
        time: Each row's time, or the start of its period.
        reported: Each row's, from `known_by`; NaT if it has none.
        count: Each row's events, if it has a count.
        ledger: Receives the dates that cannot be used.
    """
    sound = reported.astype("M8[D]") >= time.astype("M8[D]")
    if not (rows := sound & ledger.keep).any():
        raise InputError(
            f"a report comes on or after its event, but column {column!r} has no such date; give "
            f"{option_name('reported')} the dates of the reports, or none"
        )
    as_of = last_report_time(reported[sound], time[rows].max())
    kept = "which count as events but tell nothing of the delays"
    faults = {
        "no readable report date": np.isnat(reported),
        "a report date before the event": ~sound & ~np.isnat(reported),
        "a report date far beyond the others": sound & (reported >= as_of),
    }
    for fault, found in faults.items():
        is_common = (found & ledger.keep).sum() > _MOST_IMPOSSIBLE * ledger.keep.sum()
        ledger.remark(f"rows with {fault}, {kept}", np.flatnonzero(found), alert=is_common)
    day = (as_of - _TICK).astype("M8[D]")
    if as_of == day + _DAY and time[rows].max() >= day and is_unfinished(reported[sound], day):
        as_of -= _DAY
        ledger.notes.append(f"{day} has few reports, so the export is taken to be from its start")
    own = None if count is None else count[rows].astype(np.int64)
    return Reports(column, time[rows], np.maximum(reported, time)[rows], own, as_of)
