"""Excel and OpenDocument workbooks."""

import logging
from collections.abc import Collection
from dataclasses import replace

from motac_jax.reading import names
from motac_jax.reading.table import HEADER_SEARCH_ROWS, Table, damaged, find_header
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError
from motac_jax.support.labels import listing

# With no handler of its own, its remarks on empty columns would go to standard error.
logging.getLogger("fastexcel").addHandler(logging.NullHandler())


def read_workbook(data: bytes, sheet: str | None, wanted: Collection[str]) -> Table:
    """The table in `sheet`, or else in the sheet whose header names most kinds of column.

    `wanted` are column names that the user gave, which help to find the header.
    """
    import fastexcel

    try:
        book = fastexcel.read_excel(data)
        headers = {}
        for name in [sheet] if sheet in book.sheet_names else book.sheet_names:
            top = book.load_sheet(
                name, header_row=None, skip_rows=0, n_rows=HEADER_SEARCH_ROWS, dtypes="string"
            )
            if rows := top.to_polars().rows():
                position, score = find_header(rows, wanted)
                headers[name] = score, position, rows[: position + 1]
        most = max((score for score, _, _ in headers.values()), default=0)
        best = [name for name, (score, _, _) in headers.items() if score == most]
        if len(best) != 1 or sheet not in (None, *best):
            raise InputError(
                f"cannot tell which sheet holds the table; give {option_name('sheet')} one of "
                f"{listing(book.sheet_names)}"
            )
        _, position, (*titles, header) = headers[best[0]]
        # Cells keep their types, unless a column mixes them and has to become text.
        frame = book.load_sheet(
            best[0], header_row=None, skip_rows=position + 1, schema_sample_rows=None
        ).to_polars()
    except fastexcel.FastExcelError as error:
        raise damaged("Excel", error) from None
    frame = frame.rename(dict(zip(frame.columns, names.distinct(header), strict=False)))
    table = Table.of(frame, notes=[f"read sheet {best[0]!r}"] * (len(book.sheet_names) > 1))
    return replace(table, title=" ".join([best[0], *(x for row in titles for x in row if x)]))


def workbook_lines(data: bytes) -> list[str]:
    """Every row of every sheet as text, with tabs between its cells."""
    import fastexcel

    try:
        book = fastexcel.read_excel(data)
        sheets = [book.load_sheet(x, header_row=None, dtypes="string") for x in book.sheet_names]
        return ["\t".join(c or "" for c in row) for x in sheets for row in x.to_polars().rows()]
    except fastexcel.FastExcelError as error:
        raise damaged("Excel", error) from None
