"""Holidays from a file that lists dates."""

import os
import re
from pathlib import Path
from typing import Any

import polars as pl

from motac_jax.reading.formats.files import lines_of
from motac_jax.reading.formats.sources import naming_files, open_table
from motac_jax.reading.time.columns import time_columns
from motac_jax.reading.time.dates import possible_dates
from motac_jax.reading.time.timestamps import TimeReader
from motac_jax.support.archives import unpack
from motac_jax.support.errors import InputError

_IN_DIGITS = re.compile(r"(?<![\d/.-])(?:\d{1,4}([-/.])\d\d?\1\d{1,4}|\d{8})(?!\d)")
_MOST_WORDS = 5  # of a date, as in "25 de dezembro de 2024"
_REMEDY = "give one date like 2024-12-25 on each line"


def read_holidays(source: Any, *, date_order: str | None = None) -> tuple[str, ...]:
    """Read a list of dates, for `bin_events(holidays=...)`.

    Each line or row holds one date, in any form that `read_events` reads, and may name the holiday
    beside it. A header, titles, blank lines and comments after `#` are passed over.

    Args:
        source: A text, CSV, Excel, JSON or Parquet file, or a data frame.
        date_order: "dmy", "mdy" or "ymd", if no date settles it.

    Returns:
        The distinct dates as ISO 8601 text, ascending.
    """
    is_path = isinstance(source, str | os.PathLike)
    with naming_files([Path(source).name] if is_path else []):
        listed = _listed_dates(Path(source)) if is_path else []
        columns = [pl.Series(listed)] if listed else _date_columns(source, date_order)
        reader = TimeReader(date_order)
        times = reader.read(columns)
        if times.has_nulls() or reader.month_only:
            value = columns[0][times.is_null().arg_max() or 0]
            raise InputError(f"the holiday {value!r} is not a date; {_REMEDY}")
    return tuple(times.dt.date().unique().sort().cast(pl.String))


def _listed_dates(path: Path) -> list[str]:
    """The dates in a file's lines. A list seldom has the header that a table is found by."""
    with unpack(path) as files:
        lines = [line for file in files for line in lines_of(file)]
    texts = [text for line in lines if (text := line.partition("#")[0].strip())]
    found: list[str] = []
    for text in texts:
        dates = _dates_in(text)
        is_broken = found and not dates and re.search(r"\d", text) and not _is_title(text)
        if is_broken or (len(dates) > 1 and len(texts) > 1):
            amount = "several dates" if dates else "no date"
            raise InputError(f"the line {text[:80]!r} holds {amount}; {_REMEDY}")
        found += dates
    return found


def _is_title(text: str) -> bool:
    """Whether the only number is a year, as in "Holidays 2025"."""
    return bool(re.fullmatch(r"\D*\d{4}\D*", text)) and not possible_dates(text)


def _dates_in(line: str) -> list[str]:
    """The dates in digits, or else the first run of words that spells one."""
    if in_digits := [match[0] for match in _IN_DIGITS.finditer(line)]:
        return in_digits
    words = re.findall(r"\w+", line)
    for first in range(len(words)):
        for last in range(min(first + _MOST_WORDS, len(words)), first + 2, -1):
            days = possible_dates(text := " ".join(words[first:last])).values()
            if any(not day.month_only for day in days):
                return [text]
    return []


def _date_columns(source: Any, date_order: str | None) -> list[pl.Series]:
    try:
        table = open_table(source)
    except InputError as error:
        raise InputError(f"no date was found among the holidays; {_REMEDY}") from error
    if not (names := time_columns(table, None, date_order)):
        raise InputError(f"no date was found among the holidays; {_REMEDY}")
    frame = table.load(names, ())
    return [frame[name] for name in names]
