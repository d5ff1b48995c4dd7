"""A CSV file with a column of polygons in well-known text, as open data portals export."""

import csv
import io
import re
from itertools import islice
from pathlib import Path

import shapely

from motac_jax.substrate.readers.layers import Layer, parsed
from motac_jax.support.errors import UnreadableError
from motac_jax.support.text import detect_separator, to_utf8

POLYGON = re.compile(r"(?i)POLYGON\s*Z?M?\s*\(\s*\(")

_POINTS = re.compile(r"\([-+\d\s.,()eE]*\)")
_SRID = re.compile(r"(?i)^\s*SRID=(\d+);")
_NO_POLYGON = re.compile(r"(?i)|n/?a|nan|null|none|-|.* empty|.*\(\s*[-\d(].*\s[-\d].*\)")
_SAMPLE_ROWS = 50


def read_wkt_table(path: Path) -> Layer:
    """The table in a UTF-8 file, below any titles, and less its empty rows."""
    rows = [row for row in _rows(to_utf8(path.read_bytes(), "utf-8").decode()) if any(row)]
    found = [(i, j) for i, row in enumerate(rows) for j, c in enumerate(row) if POLYGON.search(c)]
    if not found:
        raise UnreadableError("it has no column of polygons")
    first, column = found[0]
    # A title fills few cells, and a row with no polygon has no name in the polygons' column.
    above = [i for i in range(first) if not _NO_POLYGON.fullmatch(_cell(rows[i], column))]
    if not above:
        raise UnreadableError("it has no header that names its column of polygons")
    top = max(reversed(above), key=lambda i: sum(map(bool, rows[i])))
    header, body = rows[top], [row for row in rows[top + 1 :] if row != rows[top]]
    if len(shaped := {j for i, j in found if not any(rows[i][len(header) :])}) > 1:
        raise UnreadableError(f"it has {len(shaped)} columns of polygons, not one")
    # A row that is longer than the header has had its fields pushed along.
    texts = ["" if any(row[len(header) :]) else _cell(row, column) for row in body]
    columns: dict[str, list[str]] = {}
    for position, name in enumerate(header):
        if position != column:
            name = name if name and name not in columns else f"column {position + 1}"
            columns[name] = [_cell(row, position) for row in body]
    srid = _SRID.match(rows[first][column])  # as PostGIS writes it
    shapes = parsed(shapely.from_wkt, [_SRID.sub("", text) for text in texts])
    return Layer(shapes, columns, f"EPSG:{srid[1]}" if srid else None)


def _rows(text: str) -> list[list[str]]:
    # A polygon's own commas far outnumber the separators.
    sample = islice(filter(POLYGON.search, io.StringIO(text)), _SAMPLE_ROWS)
    separator = detect_separator((_POINTS.sub("", line) for line in sample), ",;\t|")
    limit = csv.field_size_limit(2**31 - 1)
    try:
        lines = io.StringIO(text.removesuffix("\x1a"))
        rows = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        return [[cell.strip() for cell in row] for row in rows]
    except csv.Error as error:
        raise UnreadableError(str(error)) from None
    finally:
        csv.field_size_limit(limit)


def _cell(row: list[str], position: int) -> str:
    return row[position] if position < len(row) else ""
