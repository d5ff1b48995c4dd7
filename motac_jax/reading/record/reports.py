"""The reports of a list of events, through all of its sections."""

from contextlib import suppress

import numpy as np

from motac_jax.data.ledger import Ledger
from motac_jax.data.reports import Reports, cut_by_report_date
from motac_jax.reading.formats.sources import naming_files
from motac_jax.reading.record.report_dates import are_plainly_reports, known_by, reports_of
from motac_jax.reading.record.sections import Section
from motac_jax.reading.record.times import resolution_of, shared_order
from motac_jax.reading.time.timestamps import TimeReader
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError


def read_report_times(
    sections: list[Section],
    time: np.ndarray,
    readers: list[TimeReader],
    ledger: Ledger,
    *,
    is_given: bool,
) -> np.ndarray | None:
    """When each row was reported, or NaT; `None` if no column was given and none plainly suits.

    Args:
        sections: The record.
        time: Each row's time.
        readers: Those that read the times of each section.
        ledger: The rows in use.
        is_given: Whether the user named the column.
    """
    if not any(section.roles.reported for section in sections):
        return None
    reported = np.full(len(time), np.datetime64("NaT", "us"))
    for section, of_time in zip(sections, readers, strict=True):
        reader = TimeReader(of_time.date_order or shared_order(readers), of_time.timezone)
        with suppress(*[InputError] * (not is_given)), naming_files(section.label):
            if section.roles.reported and (own := reader.read(section.columns("reported"))).count():
                resolution = resolution_of(own.drop_nulls().to_numpy(), [reader])
                reported[section.rows] = known_by(own.to_numpy(), resolution)
    if not is_given and not are_plainly_reports(time[ledger.keep], reported[ledger.keep]):
        return None
    ledger.notes.append(
        f"dates of reports from {_column(sections)!r}"
        + f"; {option_name('reported')} names another column, or none" * (not is_given)
    )
    return reported


def drop_before_first_report(
    time: np.ndarray, reported: np.ndarray, count: np.ndarray | None, ledger: Ledger
) -> tuple[np.datetime64 | None, np.ndarray | None]:
    """If the export is cut by the date of the report: that date, and its rows with a report."""
    rows = ledger.keep & (reported >= time)
    own = None if count is None else count[rows]
    cut = cut_by_report_date(time[rows], reported[rows], own) if rows.any() else None
    if cut is None:
        return None, None
    ledger.drop(time < cut, "before the first report", fault=False)
    ledger.notes.append(
        f"the export has the reports from {cut.astype('M8[D]')} on, so the record starts then; "
        "the few earlier events only add to a history that lacks them"
    )
    return cut, rows


def reports_in(
    sections: list[Section],
    time: np.ndarray,
    reported: np.ndarray,
    count: np.ndarray | None,
    ledger: Ledger,
) -> Reports:
    """The reports of the rows in use."""
    return reports_of(_column(sections), time, reported, count, ledger)


def _column(sections: list[Section]) -> str:
    return ",".join(next(each.roles.reported for each in sections[::-1] if each.roles.reported))
