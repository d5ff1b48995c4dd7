"""Opening one file as a `Table`. Files are known by content, not by name."""

import logging
import re
from collections.abc import Collection, Sequence

import polars as pl

from motac_jax.reading import names
from motac_jax.reading.delimited import read_delimited
from motac_jax.reading.encodings import to_utf8
from motac_jax.reading.json_records import read_json
from motac_jax.reading.parquet import read_parquet
from motac_jax.reading.table import (
    GEOMETRY,
    HEADER_SEARCH_ROWS,
    Table,
    damaged,
    find_header,
)
from motac_jax.support.archives import ZIP_MARK, Member
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError
from motac_jax.support.gis import gis_format, read_features
from motac_jax.support.labels import listing

_OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"
_JSON_OPENING = re.compile(rb"\s*(?:(?://|```)[^\n]*\n\s*)*(?=\x1e?\{|\[\s*[{\]])")

# With no handler of its own, its remarks on empty columns would go to standard error.
logging.getLogger("fastexcel").addHandler(logging.NullHandler())


def open_file(
    file: Member,
    beside: Sequence[Member],
    encoding: str | None,
    sheet: str | None,
    wanted: Collection[str],
) -> Table:
    """The table in `file`.

    Args:
        file: What to read.
        beside: The files that came with it, among which are the parts of a Shapefile.
        encoding: The encoding of a text, if the user gave it.
        sheet: The sheet of a workbook or the layer of a GeoPackage, if the user gave it.
        wanted: Column names that the user gave, which help to find the header.
    """
    if is_layered(file):
        return _from_layer([file, *(f for f in beside if not gis_format(f))], sheet)
    data = file.read()
    if data.startswith(b"PAR1"):
        return read_parquet(data)
    if data.startswith((ZIP_MARK, _OLD_EXCEL_MARK)):
        return _from_workbook(data, sheet, wanted)
    notes: list[str] = []
    data = to_utf8(data, encoding, wanted, notes)
    if not data or data.isspace():
        return Table.of(pl.DataFrame())
    if opening := _JSON_OPENING.match(data):
        return read_json(data[opening.end() :].rstrip().removesuffix(b"```"), notes)
    if data[:4096].lstrip().startswith(b"<"):
        raise InputError(f"{file.name} holds HTML or XML, not a table; export the events as CSV")
    return read_delimited(data, wanted, notes)


def is_layered(file: Member) -> bool:
    """Whether GDAL reads the file. GeoJSON is read as the JSON that it is."""
    return gis_format(file) in ("GeoPackage", "Shapefile")


def _from_layer(files: Sequence[Member], layer: str | None) -> Table:
    found = read_features(files, "points", layer=layer, option=option_name("sheet"))
    columns = {
        name: pl.Series(values.tolist(), strict=False)
        if values.dtype == object
        else pl.Series(values, nan_to_null=True)
        for name, values in zip(names.distinct(found.columns), found.columns.values(), strict=True)
    }
    frame = pl.DataFrame(columns | {GEOMETRY: pl.Series(found.wkb.tolist(), dtype=pl.Binary)})
    return Table.of(frame, crs=found.crs, notes=found.notes)


def _from_workbook(data: bytes, sheet: str | None, wanted: Collection[str]) -> Table:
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
                headers[name] = score, position, rows[position]
        most = max((score for score, _, _ in headers.values()), default=0)
        best = [name for name, (score, _, _) in headers.items() if score == most]
        if len(best) != 1 or sheet not in (None, *best):
            raise InputError(
                f"cannot tell which sheet holds the table; give {option_name('sheet')} one of "
                f"{listing(book.sheet_names)}"
            )
        _, position, header = headers[best[0]]
        # Cells keep their types, unless a column mixes them and has to become text.
        frame = book.load_sheet(
            best[0], header_row=None, skip_rows=position + 1, schema_sample_rows=None
        ).to_polars()
    except fastexcel.FastExcelError as error:
        raise damaged("Excel", error) from None
    frame = frame.rename(dict(zip(frame.columns, names.distinct(header), strict=False)))
    return Table.of(frame, notes=[f"read sheet {best[0]!r}"] * (len(book.sheet_names) > 1))
