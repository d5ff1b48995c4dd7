"""Any table as CSV, Parquet or Excel, or with a shape for each row as GeoJSON or a GeoPackage."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from motac_jax.storage.formats import TABLE_FORMATS, check_format, check_rows
from motac_jax.support.files import PathLike, atomic_path
from motac_jax.support.spreadsheets import TIME_FORMAT, with_plain_text, write_csv

_BYTES_AT_ONCE = 2**25


def write_table(table: pl.DataFrame, path: PathLike) -> None:
    """Write CSV, Parquet or Excel. In CSV, text that a spreadsheet would run gets a leading '."""
    suffix = check_format(path, TABLE_FORMATS)
    check_rows(path, len(table))
    write = {".csv": write_csv, ".parquet": pl.DataFrame.write_parquet, ".xlsx": _write_excel}
    with atomic_path(path) as scratch:
        write[suffix](table, scratch)  # type: ignore[operator]


def write_features(
    table: pl.DataFrame, shapes: np.ndarray, shape_of_row: np.ndarray, path: PathLike, layer: str
) -> None:
    """Write a GeoPackage if `path` ends in .gpkg, and otherwise GeoJSON.

    Args:
        table: The attributes.
        shapes: Shapely shapes in degrees, or `None` for no shape.
        shape_of_row: Each row's position in `shapes`.
        path: The file, which is replaced whole.
        layer: The name of a GeoPackage's layer.
    """
    with atomic_path(path) as scratch:
        if Path(path).suffix.lower() == ".gpkg":
            _write_geopackage(table, shapes, shape_of_row, scratch, layer)
        else:
            _write_geojson(table, shapes, shape_of_row, scratch)


def _write_excel(table: pl.DataFrame, path: Path) -> None:
    import xlsxwriter

    table = with_plain_text(table)
    formats: Any = {(pl.Float32, pl.Float64): "General", pl.Datetime: "yyyy-mm-dd hh:mm"}
    with path.open("wb") as file, xlsxwriter.Workbook(file, {"nan_inf_to_errors": True}) as book:
        sheet = book.add_worksheet()
        sheet.add_write_handler(str, _write_text)
        table.fill_nan(None).write_excel(
            book,
            sheet,
            dtype_formats=formats | {(pl.Int32, pl.Int64): "0"},
            column_widths={name: _pixels(table[name]) for name in table.columns},
            freeze_panes="A2",
        )


def _write_text(sheet: Any, row: int, column: int, text: str, *style: Any) -> int:
    """As it is. Unaided, XlsxWriter takes some text for a formula, a link or its own markup."""
    if text.startswith("<r>") and text.endswith("</r>"):
        return sheet.write_rich_string(row, column, text[0], text[1], text[2:])
    return sheet.write_string(row, column, text, *style)


def _pixels(column: pl.Series) -> int:
    """A width that shows a column's header and values. Excel shows ### for a date that is wider."""
    longest = 16 if column.dtype == pl.Datetime else 10
    if column.dtype == pl.String:
        longest = min(max(column.str.len_chars().drop_nulls().top_k(1), default=0), 50)
    return 8 * max(longest, len(column.name) + 2) + 10


def _write_geopackage(
    table: pl.DataFrame, shapes: np.ndarray, shape_of_row: np.ndarray, path: Path, layer: str
) -> None:
    import pyogrio
    import shapely

    are_points = (shapely.get_dimensions(shapes) <= 0).all()
    # GDAL reads much into a path, such as a "!" or a driver's prefix, so it is not given one.
    content = io.BytesIO()
    pyogrio.raw.write(
        content,
        shapely.to_wkb(shapes)[shape_of_row],
        [(each.fill_null(0) if each.dtype.is_numeric() else each).to_numpy() for each in table],
        table.columns,
        field_mask=[each.is_null().to_numpy() for each in table],
        layer=layer,
        driver="GPKG",
        geometry_type="Point" if are_points else "MultiPolygon",
        promote_to_multi=not are_points,
        crs="EPSG:4326",
    )
    path.write_bytes(content.getbuffer())


def _write_geojson(
    table: pl.DataFrame, shapes: np.ndarray, shape_of_row: np.ndarray, path: Path
) -> None:
    import shapely

    geometries = np.array([each or "null" for each in shapely.to_geojson(shapes)], dtype=object)
    table = table.with_columns(pl.col(pl.Datetime).dt.to_string(TIME_FORMAT))
    at_once = max(1, _BYTES_AT_ONCE // (200 + max(map(len, geometries))))
    with path.open("w", encoding="utf-8") as file:
        file.write('{"type":"FeatureCollection","features":[')
        for first in range(0, len(table), at_once):
            rows = slice(first, first + at_once)
            properties = table[rows].to_struct().struct.json_encode()
            features = (
                f'\n{{"type":"Feature","geometry":{geometry},"properties":{values}}}'
                for geometry, values in zip(geometries[shape_of_row[rows]], properties, strict=True)
            )
            file.write("," * bool(first) + ",".join(features))
        file.write("\n]}\n")
