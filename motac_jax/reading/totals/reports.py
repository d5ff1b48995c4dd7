"""Tables of totals with a date of report: a reporting triangle, or versions of the whole table."""

from dataclasses import replace

import numpy as np

from motac_jax.data.ledger import Ledger
from motac_jax.data.reports import Reports, cut_by_report_date
from motac_jax.reading import names
from motac_jax.reading.record.report_dates import reports_of
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError

_VERSION = names.keys("asof version issue vintage snapshot release datenstand")
_LEAST_PAIRS = 10


def settle_reports(
    column: str,
    slot: np.ndarray,
    start: np.ndarray,
    reported: np.ndarray,
    numbers: np.ndarray,
    blank: np.ndarray,
    repeats: str | None,
    ledger: Ledger,
) -> tuple[np.ndarray, Reports]:
    """Leave the last row of each slot in use. Returns each row's count so far, and the reports.

    Args:
        column: The name of the column of report dates.
        slot: A number for each row's period and series.
        start: When each row's period begins.
        reported: When each row was reported, or NaT.
        numbers: Each row's, which may be negative; NaN if it has none.
        blank: Whether each row's is blank, which in a triangle is no report.
        repeats: "sum" for a triangle and "last" for versions, if the user says which.
        ledger: The rows in use.
    """
    rows = np.flatnonzero(ledger.keep)
    rows = rows[np.lexsort((reported[rows].view(np.int64), slot[rows]))]
    y, opens = numbers[rows], np.diff(slot[rows], prepend=-1) != 0
    if repeats is None:
        repeats = "last" if _are_versions(column, y, opens, reported[rows]) else "sum"
    counts, change = np.full(len(slot), np.nan), np.zeros(len(slot))
    is_last = np.roll(opens, -1)
    if are_versions := repeats == "last":
        counts[rows] = y
        known = rows[y >= 0]
        is_first = np.diff(slot[known], prepend=-1) != 0
        change[known] = np.where(is_first, numbers[known], np.diff(numbers[known], prepend=0))
        note, reason = "versions of the table, and the latest is used", "replaced by a later row"
    else:
        change[rows] = np.nan_to_num(y)
        counts[rows[is_last]] = np.add.reduceat(np.where(blank[rows], 0, y), np.flatnonzero(opens))
        note, reason = "reports that are added up", "added to a later report"
    ledger.notes.append(
        f"the dates in {column!r} are of {note}; {option_name('repeats')} "
        f"{'sum' if are_versions else 'last'} if that is not so"
    )
    reports = reports_of(column, start, reported, change, ledger)
    if are_versions:  # a version is no typo, however long after the last it comes
        as_of = reported[~np.isnat(reported)].max() + np.timedelta64(1, "us")
        reports = replace(reports, as_of=as_of, are_versions=True)
    ledger.drop(np.isin(np.arange(len(slot)), rows[~is_last]), reason, fault=False)
    if not are_versions and (
        cut := cut_by_report_date(reports.time, reports.reported, reports.count)
    ):
        ledger.drop(start < cut, "before the first report", fault=False)
    return np.where(counts >= 0, counts, np.nan), reports


def _are_versions(column: str, y: np.ndarray, opens: np.ndarray, reported: np.ndarray) -> bool:
    """Versions mostly repeat a count and seldom lower it much, whereas late reports dwindle."""
    is_named = bool({names.key(column), *names.words(column)} & _VERSION)
    if opens.all():
        return is_named or len(np.unique(reported)) == 1
    before = np.roll(y, 1)
    pairs = ~opens & (before >= 2) & ~np.isnan(y)
    if pairs.sum() >= (1 if is_named else _LEAST_PAIRS):
        fell, same = (np.mean(each[pairs]) for each in (y < 0.75 * before, y == before))
        if fell <= 0.05 and (is_named or same >= 0.3):
            return True
        if fell >= 0.25 and not is_named:
            return False
    raise InputError(
        f"the rows of a place and period that differ in {column!r} may be new reports or new "
        f"versions of its count; give {option_name('repeats')} sum to add them up, or last to keep "
        "the latest"
    )
