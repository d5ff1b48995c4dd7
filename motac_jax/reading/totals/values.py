"""The counts of a table of totals: numbers, blanks, marks of suppression, and running totals."""

from typing import NamedTuple

import numpy as np
import polars as pl

from motac_jax.data.ledger import Ledger
from motac_jax.reading import names
from motac_jax.reading.numbers import clean_text, to_numbers
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError

_WHOLE = r"^(\d+([.,]0+)?|\d([.,]\d+)?e\+?\d+|[1-9]\d{0,2}([.,\s'’]\d{3})+)$"
_GROUPED = r"^[1-9]\d{0,2}([.,]\d{3})+$"
_SUPPRESSED = r"^([<≤]=? ?\d+|\W+)$"
_DASH = r"^\s*[-–—]\s*$"
_RUNNING = names.keys("cum cumul cumulative cumulated acumulado acumulados kumulativ kumuliert ytd")
_LEAST_RISES, _LEAST_PERIODS = 8, 4


class Values(NamedTuple):
    """Each row's count, NaN where it has none; and whether it is a `blank` or a `dash`."""

    counts: np.ndarray
    blank: np.ndarray
    dash: np.ndarray


def holds_counts(sample: pl.Series) -> bool:
    """Whether a column has whole numbers, beside which are few values but marks of suppression."""
    text = clean_text(sample).drop_nulls()
    whole = text.str.contains(_WHOLE)
    others = ~whole & ~is_suppressed(text) & (text.str.len_chars() > 1)
    return bool(whole.any() and 5 * others.sum() <= whole.sum())


def is_suppressed(column: pl.Series) -> pl.Series:
    """Whether each value is a mark such as `<5` or `*`; null where it is blank."""
    return clean_text(column).str.contains(_SUPPRESSED)


def whole_numbers(column: pl.Series, decimal: str | None) -> pl.Series:
    """Numbers with no footnote's mark. Among whole numbers, `1.234` and `1,234` are thousands."""
    if column.dtype != pl.String:
        return to_numbers(column, decimal)
    text = clean_text(column).str.replace(r"(\d) ?[*†‡]+$", "$1")
    grouped = text.str.contains(_GROUPED)
    plain = text.str.contains(r"^\d+$")
    if decimal is None and plain.any() and not (text.str.contains(r"^\d*[.,]\d") & ~grouped).any():
        text = text.str.replace_all("[.,]", "").zip_with(grouped.fill_null(False), text)
    return to_numbers(text.alias(column.name), decimal)


def read_values(column: pl.Series, decimal: str | None) -> Values:
    """The counts of a column. Text such as `<5`, and a negative number, are no count."""
    counts = whole_numbers(column, decimal).to_numpy()
    written = clean_text(column)
    dash = column.cast(pl.String, strict=False).str.contains(_DASH).fill_null(False).to_numpy()
    counts = np.where((counts >= 0) & (counts < 2**31), counts, np.nan)
    return Values(counts, written.is_null().to_numpy() & ~dash, dash)


def check_whole(column: pl.Series, counts: np.ndarray, rows: np.ndarray) -> None:
    """Refuse `rows` that hold a fraction, as rates do, or no number at all."""
    faulty = rows & (np.nan_to_num(counts) % 1 != 0)
    if faulty.any() or np.isnan(counts[rows]).all():
        row = int((faulty if faulty.any() else rows).argmax())
        where = column.name.strip() if column.name[0] == " " else f"column {column.name!r}"
        raise InputError(
            f"{where} holds {column[row]!r}, which is not a count; give {option_name('count')} a "
            f"column of whole numbers, or give the decimal mark as {option_name('decimal')}"
        )


def _pairs(series: np.ndarray, period: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The `known` rows in order of series and period."""
    rows = np.flatnonzero(known)
    return rows[np.lexsort((period[rows], series[rows]))]


def check_not_cumulative(
    name: str, counts: np.ndarray, series: np.ndarray, period: np.ndarray, days: np.ndarray
) -> None:
    """Refuse counts that hardly ever fall within a year, as running totals do not."""
    rows = _pairs(series, period, ~np.isnan(counts))
    years = days[rows].astype("M8[Y]").astype(np.int64)
    change = np.diff(counts[rows])[(np.diff(series[rows]) == 0) & (np.diff(years) == 0)]
    if not len(change):  # a table of years
        change = np.diff(counts[rows])[np.diff(series[rows]) == 0]
    rises, falls = (change > 0).sum(), (change < 0).sum()
    rising = rises >= max(_LEAST_RISES, 15 * falls) and len(np.unique(period)) >= _LEAST_PERIODS
    if rising or set(names.words(name)) & _RUNNING:
        raise InputError(
            f"the counts look like running totals, with {rises:,} rises and {falls:,} falls; give "
            "cumulative=True (--cumulative) to take their differences, or cumulative=False "
            "(--no-cumulative) to use them as they are"
        )


def differences(
    counts: np.ndarray, series: np.ndarray, period: np.ndarray, ledger: Ledger
) -> np.ndarray:
    """Each period's own count from running totals; NaN where those do not tell it.

    Totals may start again, as each year, which shows in most series falling by half at once. The
    first of a series is its own count unless it is far above the next few.
    """
    if len(np.unique(period)) < 2:
        raise InputError("running totals of one date have no differences; give the one before too")
    rows = _pairs(series, period, ~np.isnan(counts))
    y, when, first = counts[rows], period[rows], np.diff(series[rows], prepend=-1) != 0
    before = np.where(first, 0, np.roll(y, 1))
    fell, could = (np.bincount(when, x & ~first) for x in (2 * y < before, before > 0))
    own = np.where(((2 * fell > could) & (fell > 0))[when] & (y <= before), y, y - before)
    own[(own < 0) | (~first & (np.diff(when, prepend=0) != 1))] = np.nan
    ends = np.r_[np.flatnonzero(first)[1:], len(rows)]
    for start, stop in zip(np.flatnonzero(first), ends, strict=True):
        if own[start] > 2 * np.nan_to_num(own[start + 1 : stop][:4]).max(initial=0) + 10:
            own[start] = np.nan
    ledger.notes.append(
        "the counts are differences of running totals; unobserved, as a total fell, followed a "
        f"gap or began high: {np.isnan(own).sum():,}"
    )
    found = np.full(len(counts), np.nan)
    found[rows] = own
    return found
