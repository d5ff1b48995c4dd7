"""Coordinates as they are written: decimal, in degrees and minutes, or as points."""

import re

import numpy as np
import polars as pl

from motac_jax.reading import names
from motac_jax.reading.numbers import clean_text, to_numbers
from motac_jax.reading.table import GEOMETRY

POINT_ORDERS = ("lonlat", "latlon")

# In text from `clean_text`, the ordinal sign that often stands for ° has become the letter o.
_PART = r"(\d+(?:[.,]\d+)?)"
_SEXAGESIMAL = (
    rf"^([nsew+-])?\s*{_PART}\s*[°o]?\s*(?:{_PART}\s*['′’]\s*(?:{_PART}\s*[\"”'′]*)?)?\s*([nsew])?$"
)
_NUMBER = r"([+-]?\d+(?:\.\d+)?(?:e[+-]?\d+)?)"
_WKT = rf"^(?:srid=\d+;)?(?:multi)?point\s*[zm]*\s*[(\s]+{_NUMBER}\s+{_NUMBER}[^(),]*[)\s]+$"
_HEX_WKB = r"^(?:010[14]0000|00[02]000000[14])[0-9a-f]{32,}$"
_XYZ = rf"\s*{_NUMBER}\s*,\s*{_NUMBER}(?:\s*,\s*[\d.e+-]+)?\s*"
_GEOJSON = rf"""^\{{.*coordinates["']?\s*:[\s\[(]+{_XYZ}[\s\])]+(?:\}}|,\s*["'a-z])"""
_R_VECTOR = rf"^c\({_XYZ}\)$"
_LIST = rf"^\[\s*\[?{_XYZ}\]?\s*\]$"
_PAIR = r"(?:^|\()\s*([+-]?\d+\.\d+)°?\s*[,; ]\s*([+-]?\d+\.\d+)°?\s*\)?$"


def to_degrees(column: pl.Series, decimal: str | None = None) -> pl.Series:
    """Decimal degrees from numbers, `51.2 W` or `30°01'55"S`; null where unreadable."""
    numbers = to_numbers(column, decimal, small=True)
    if numbers.null_count() == column.null_count() or column.dtype != pl.String:
        return numbers
    rest = numbers.is_null().arg_true()
    fields = clean_text(column.gather(rest)).str.extract_groups(_SEXAGESIMAL).struct.unnest()
    before, *parts, after = fields.get_columns()
    degrees, minutes, seconds = (to_numbers(part, small=True) for part in parts)
    size = degrees + minutes.fill_null(0) / 60 + seconds.fill_null(0) / 3600
    negative = (before.fill_null("") + after.fill_null("")).str.contains("[sw-]")
    return numbers.scatter(rest, size * (1 - 2 * negative.cast(pl.Float64)))


def to_points(column: pl.Series, order: str | None = None) -> tuple[pl.Series, pl.Series]:
    """x and y of each value; null where there is no point.

    Args:
        column: WKB, WKT, GeoJSON, R's `c(x, y)`, `[x, y]` or `(lat, lon)`. A multipoint counts if
            it has one point.
        order: One of `POINT_ORDERS`, in place of the order that the form or the header gives.
    """
    if column.dtype == pl.Binary:
        return _from_wkb(column)[:: -1 if order == "latlon" else 1]  # type: ignore[return-value]
    if column.dtype in (pl.List, pl.Array) and column.dtype.inner.is_numeric():  # type: ignore[attr-defined]
        column = "[" + column.cast(pl.List(pl.String)).list.join(",") + "]"
    text, said = clean_text(column), order or _order_in_header(column.name)
    forms = [(pattern, order != "latlon") for pattern in (_WKT, _GEOJSON, _R_VECTOR)]
    forms += [(_LIST, said != "latlon")] + [(_PAIR, said == "lonlat")] * (column.name != GEOMETRY)
    x = y = text.clear(len(text)).cast(pl.Float64)
    for pattern, x_first in forms:
        if x.null_count() > text.null_count() and text.str.contains(pattern).any():
            fields = text.str.extract_groups(pattern).struct.unnest().cast(pl.Float64, strict=False)
            x, y = x.fill_null(fields[:, 1 - x_first]), y.fill_null(fields[:, int(x_first)])
    if x.null_count() > text.null_count() and text.str.contains(_HEX_WKB).any():
        binary = text.str.extract(_HEX_WKB, 0).str.decode("hex", strict=False)
        x, y = (a.fill_null(b) for a, b in zip((x, y), to_points(binary, order), strict=True))
    return x, y


def _from_wkb(column: pl.Series) -> tuple[pl.Series, pl.Series]:
    import shapely

    shapes = shapely.from_wkb(np.array(column.to_list(), dtype=object), on_invalid="ignore")
    alone = shapely.get_num_geometries(shapes) == 1
    alone &= shapely.get_type_id(shapes) == shapely.GeometryType.MULTIPOINT
    shapes[alone] = shapely.get_geometry(shapes[alone], 0)
    shapes[shapely.is_empty(shapes)] = None
    x, y = (pl.Series(f(shapes), nan_to_null=True) for f in (shapely.get_x, shapely.get_y))
    return x, y


def _order_in_header(name: str) -> str | None:
    """The order in a header such as `lat_lon` or `Position (lng, lat)`."""
    match = re.search(r"lat[a-z]*[^a-z]*l(?:on|ng)|l(?:on|ng)[a-z]*[^a-z]*lat", name.lower())
    said = match[0] if match else names.key(name)
    return {"lat": "latlon", "lon": "lonlat", "lng": "lonlat"}.get(said[:3])


def has_unstated_order(column: pl.Series) -> bool:
    """Whether the points are just two numbers, with nothing to say which is the longitude."""
    if column.name == GEOMETRY or column.dtype == pl.Binary or _order_in_header(column.name):
        return False
    text = clean_text(column.drop_nulls().head(500))
    return not text.str.contains("|".join((_WKT, _GEOJSON, _R_VECTOR, _HEX_WKB))).any()
