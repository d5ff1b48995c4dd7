"""Opening one file as a `Table`. Files are known by content, not by name."""

import io
import re
from collections.abc import Collection, Sequence

import polars as pl

from motac_jax.reading import names
from motac_jax.reading.formats.delimited import read_delimited
from motac_jax.reading.formats.json_records import read_json
from motac_jax.reading.formats.parquet import read_parquet
from motac_jax.reading.formats.workbooks import read_workbook, workbook_lines
from motac_jax.reading.table import GEOMETRY, Table
from motac_jax.support.archives import ZIP_MARK, Member
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError, UnreadableError
from motac_jax.support.gis import gis_format, read_features
from motac_jax.support.text import detect_encoding, is_guess, to_utf8

_WINDOWS_END_OF_FILE = b"\x1a"  # `copy` adds it when it joins files
_OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"
# JSON that was pasted from a web page may start with a code fence or a comment.
_JSON_OPENING = re.compile(rb"\s*(?:(?://|```)[^\n]*\n\s*)*(?=\x1e?\{|\[\s*[{\]])")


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
    if needs_gdal(file):
        return _from_layer([file, *(f for f in beside if not gis_format(f))], sheet)
    data = file.read()
    if data.startswith(b"PAR1"):
        return read_parquet(data)
    if data.startswith((ZIP_MARK, _OLD_EXCEL_MARK)):
        return read_workbook(data, sheet, wanted)
    notes: list[str] = []
    data = _decoded(data, encoding, notes)
    if not data or data.isspace():
        return Table.of(pl.DataFrame())
    if opening := _JSON_OPENING.match(data):
        return read_json(data[opening.end() :].rstrip().removesuffix(b"```"), notes)
    if data[:4096].lstrip().startswith(b"<"):
        raise InputError(f"{file.name} holds HTML or XML, not a table; export the events as CSV")
    return read_delimited(data, wanted, notes)


def lines_of(file: Member) -> list[str]:
    """The lines of a text or the rows of a workbook, whole; none for another kind of table."""
    if needs_gdal(file) or (data := file.read()).startswith(b"PAR1"):
        return []
    if data.startswith((ZIP_MARK, _OLD_EXCEL_MARK)):
        return workbook_lines(data)
    return _decoded(data, None, []).decode().splitlines()


def needs_gdal(file: Member) -> bool:
    """Whether the file is a GeoPackage or a Shapefile. GeoJSON is read like any other JSON."""
    return gis_format(file) in ("GeoPackage", "Shapefile")


def _decoded(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """A text as UTF-8. If its `encoding` is not given and has to be guessed, `notes` say so."""
    option = option_name("encoding")
    if not encoding:
        if not (encoding := detect_encoding(io.BytesIO(data))):
            raise InputError(
                "the file is neither text nor a known kind of table; "
                "save it as CSV, Excel, Parquet, JSON Lines, GeoJSON, a GeoPackage or a Shapefile"
            )
        if is_guess(encoding):
            notes.append(f"not UTF-8, so read as {encoding}; {option} sets another")
    try:
        return to_utf8(data, encoding).removesuffix(_WINDOWS_END_OF_FILE)
    except UnreadableError as error:
        raise InputError(
            f"the text cannot be decoded ({error}); save it as UTF-8, or give {option} the "
            "right one, such as utf-8 or cp1252"
        ) from None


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
