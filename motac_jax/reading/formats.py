"""Opening a file or a data frame as a `Table`. Files are known by content, not by name."""

import json
import logging
import os
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from motac_jax.reading import names
from motac_jax.reading.delimited import read_delimited
from motac_jax.reading.encodings import to_utf8
from motac_jax.reading.table import (
    GEOMETRY,
    HEADER_SEARCH_ROWS,
    MALFORMED,
    SAMPLE_ROWS,
    Table,
    find_header,
)
from motac_jax.support.archives import ZIP_MARK, Member, check_size, unpack
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError

_OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"
_TABLE_SUFFIXES = {".csv", ".tsv", ".xlsx", ".xls", ".parquet", ".jsonl", ".geojson", ".json"}
_JSON_OPENING = re.compile(rb"\s*(?:(?://|```)[^\n]*\n\s*)*(?=\x1e?\{|\[\s*[{\]])")

# With no handler of its own, its remarks on empty columns would go to standard error.
logging.getLogger("fastexcel").addHandler(logging.NullHandler())


def open_table(
    source: Any,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    wanted: Collection[str] = (),
) -> Table:
    """The table in `source`; the column names in `wanted` help to find its header."""
    if isinstance(source, str | os.PathLike):
        table = _from_file(Path(source).expanduser(), encoding, sheet, wanted)
    elif isinstance(source, pl.DataFrame | pl.LazyFrame):
        table = Table.of(_tidy(source.lazy().collect()))
    elif hasattr(source, "iloc") and hasattr(source, "columns"):
        table = _from_pandas(source)
    else:
        raise InputError(
            f"a table is a file's path or a pandas or polars frame, not {type(source).__name__}"
        )
    if table.sample.is_empty():
        raise InputError("the table has no rows; it needs a header and at least one row below it")
    return table


def _from_file(
    path: Path, encoding: str | None, sheet: str | None, wanted: Collection[str]
) -> Table:
    with unpack(path) as files:
        data = _choose_file(files, sheet).read()
    if data.startswith(b"PAR1"):
        return _from_parquet(data)
    if data.startswith((ZIP_MARK, _OLD_EXCEL_MARK)):
        return _from_workbook(data, sheet, wanted)
    notes: list[str] = []
    data = to_utf8(data, encoding, wanted, notes)
    if not data or data.isspace():
        raise InputError(f"{path} is empty; give a table with a header and a row for each event")
    if opening := _JSON_OPENING.match(data):
        return _from_json(data[opening.end() :].rstrip().removesuffix(b"```"), notes)
    if data[:4096].lstrip().startswith(b"<"):
        raise InputError(f"{path} holds HTML or XML, not a table; export the events as CSV")
    return read_delimited(data, wanted, notes)


def _choose_file(files: list[Member], name: str | None) -> Member:
    tables = [file for file in files if file.suffix in _TABLE_SUFFIXES] or files
    chosen = [file for file in files if file.is_called(name)] or tables
    if len(chosen) != 1:
        raise InputError(
            f"the archive holds {len(tables)} tables, not one; give {option_name('sheet')} "
            f"one of {names.listing([file.name for file in tables])}"
        )
    return chosen[0]


def _tidy(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.rename(dict(zip(frame.columns, names.distinct(frame.columns), strict=True)))


def _from_parquet(data: bytes) -> Table:
    try:
        scan = pl.scan_parquet(data)
        n_rows, columns = scan.select(pl.len()).collect().item(), scan.collect_schema().names()
        check_size(24 * n_rows)  # a time and two coordinates at the least
        geo = json.loads(pl.read_parquet_metadata(data).get("geo", "{}"))
    except (pl.exceptions.PolarsError, OSError, json.JSONDecodeError) as error:
        raise _damaged("Parquet", error) from None
    renamed = dict(zip(columns, names.distinct(columns), strict=True))
    crs = None
    if geometry := geo.get("primary_column"):
        renamed[geometry], crs = GEOMETRY, geo["columns"][geometry].get("crs")
    scan = scan.rename(renamed)

    def collect(query: pl.LazyFrame) -> pl.DataFrame:
        try:
            return query.collect()
        except (pl.exceptions.PolarsError, OSError) as error:
            raise _damaged("Parquet", error) from None

    starts = range(0, n_rows, max(SAMPLE_ROWS, n_rows // 4))
    sample = pl.concat([scan.head(0), *(scan.slice(start, SAMPLE_ROWS) for start in starts)])
    return Table(
        collect(sample), lambda chosen, _: collect(scan.select(pl.selectors.by_name(chosen))), crs
    )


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
                f"{names.listing(book.sheet_names)}"
            )
        _, position, header = headers[best[0]]
        # Cells keep their types, unless a column mixes them and has to become text.
        frame = book.load_sheet(
            best[0], header_row=None, skip_rows=position + 1, schema_sample_rows=None
        ).to_polars()
    except fastexcel.FastExcelError as error:
        raise _damaged("Excel", error) from None
    frame = frame.rename(dict(zip(frame.columns, names.distinct(header), strict=False)))
    return Table.of(frame, notes=[f"read sheet {best[0]!r}"] * (len(book.sheet_names) > 1))


def _from_json(data: bytes, notes: list[str]) -> Table:
    """JSON Lines, a list of records, or an object that holds such a list, as GeoJSON does."""
    crs = None
    try:
        records = json.loads(data)
    except (ValueError, RecursionError) as error:
        records = [_record(line) for line in data.splitlines() if line.strip()]
        if 2 * records.count(None) > len(records):
            raise _damaged("JSON", error) from None
    if isinstance(records, dict):
        crs = dict(_flatten(records)).get("crs.properties.name")
        lists = [v for v in records.values() if v and isinstance(v, list) and type(v[0]) is dict]
        records = max(lists, key=len, default=[] if "features" in records else [records])
    rows = [dict(_flatten(r)) if isinstance(r, dict) else {MALFORMED: "yes"} for r in records]
    fields = dict.fromkeys(name for row in rows for name in row)
    columns = {name: [row.get(name) for row in rows] for name in fields}
    frame = pl.DataFrame(columns, schema=dict.fromkeys(fields, pl.String))
    return Table.of(frame, crs=crs, notes=notes)


def _record(line: bytes) -> Any:
    try:
        return json.loads(line.strip(b"\x1e, "))
    except (ValueError, RecursionError):
        return None


def _flatten(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str | None]]:
    """A record's fields as text; nested ones are named `outer.inner`."""
    for name, value in record.items():
        if not isinstance(value, dict):
            yield prefix + name.strip(), None if value is None else str(value)
        elif "coordinates" in value and "type" in value:
            point = str(value["coordinates"]).replace("'", "")  # numbers may be in quotes
            yield GEOMETRY if name == "geometry" else prefix + name, point
        elif name in ("properties", "attributes") and not prefix:
            yield from _flatten(value)
        else:
            yield from _flatten(value, f"{prefix}{name}.")


def _from_pandas(frame: Any) -> Table:
    """Columns go through NumPy one at a time, so pyarrow is not needed."""
    geometry = getattr(frame, "active_geometry_name", None)
    crs = frame.crs if geometry else None
    if any(frame.index.names) or frame.index.dtype.kind == "M":
        frame = frame.reset_index(allow_duplicates=True)
    header = names.distinct(map(str, frame.columns))
    if geometry:
        header[list(frame.columns).index(geometry)] = GEOMETRY

    def convert(rows: Any, columns: Sequence[str]) -> pl.DataFrame:
        return pl.DataFrame({c: _series(rows.iloc[:, header.index(c)]) for c in columns})

    sample = convert(frame.iloc[:: max(1, len(frame) // SAMPLE_ROWS)], header)
    return Table(sample, lambda columns, _: convert(frame, columns), crs)


def _series(column: Any) -> pl.Series:
    kind = column.dtype.kind
    if kind == "M" and hasattr(column.dt, "tz") and "date32" not in str(column.dtype):
        wall = column.dt.tz_localize(None).to_numpy("datetime64[us]")
        if column.dt.tz is None:
            return pl.Series(wall)
        utc = column.dt.tz_convert(None).to_numpy("datetime64[us]")
        return pl.DataFrame({"wall": wall, "offset": wall - utc}).to_struct()
    if kind == "m":
        return pl.Series(column.to_numpy("timedelta64[us]"))
    if kind in "iu" and not column.hasnans:
        return pl.Series(column.to_numpy(np.int64))
    if kind in "iuf":
        return pl.Series(column.to_numpy(np.float64, na_value=np.nan), nan_to_null=True)
    if column.dtype.name == "geometry":
        return pl.Series(column.to_wkb().tolist(), dtype=pl.Binary)
    values = zip(column.tolist(), column.isna().tolist(), strict=True)
    return pl.Series([None if blank else str(value) for value, blank in values], dtype=pl.String)


def _damaged(kind: str, error: Exception) -> InputError:
    reason = str(error).partition("\n")[0]
    return InputError(f"the file is not readable {kind} ({reason}); export it again")
