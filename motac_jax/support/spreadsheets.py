"""CSV that a spreadsheet shows as it was written: with no formula run, and its accents intact."""

from pathlib import Path
from typing import Any

import polars as pl

TIME_FORMAT = "%Y-%m-%dT%H:%M:%S"

_FORMULA = r"^ *[-=+@\t\r]"
_TEXT = pl.selectors.string(include_categorical=True) | pl.selectors.enum()


def is_formula(texts: pl.Series) -> pl.Series:
    """Whether a spreadsheet would run each text, if it found it in a CSV file."""
    return texts.str.contains(_FORMULA)


def with_plain_text(table: pl.DataFrame) -> pl.DataFrame:
    """`table` with its categories as text."""
    return table.with_columns(_TEXT.cast(pl.String))


def write_csv(table: pl.DataFrame, path: Path, **options: Any) -> None:
    """Write UTF-8, with an apostrophe before any text or header that starts like a formula.

    Excel takes a file for UTF-8 only if it has a byte-order mark. ASCII needs none and gets none,
    since some programs take the mark for part of the first column's name.
    """
    table, header = with_plain_text(table), pl.Series(table.columns, dtype=pl.String)
    texts = [column for column in table if column.dtype == pl.String]
    accents = any(each.str.contains("[^[:ascii:]]").any() for each in (header, *texts))
    table = table.with_columns(map(_inert, texts))
    table.columns = _inert(header).to_list()
    table.write_csv(path, include_bom=accents, datetime_format=TIME_FORMAT, **options)


def _inert(texts: pl.Series) -> pl.Series:
    return texts.str.replace(_FORMULA, "'$0")
