"""Coordinates as they are written: decimal, in degrees and minutes, or as points."""

import numpy as np
import polars as pl

from motac_jax.reading import names
from motac_jax.reading.numbers import as_text, to_numbers
from motac_jax.reading.table import GEOMETRY

# In text from `as_text`, the ordinal sign that often stands for ° has become the letter o.
_PART = r"(\d+(?:[.,]\d+)?)"
_SEXAGESIMAL = (
    rf"^([nsew+-])?\s*{_PART}\s*[°o]?\s*(?:{_PART}\s*['′’]\s*(?:{_PART}\s*[\"”'′]*)?)?\s*([nsew])?$"
)
_NUMBER = r"([+-]?\d+(?:\.\d+)?(?:e[+-]?\d+)?)"
_WKT = rf"^(?:srid=\d+;)?point\s*[zm]*\s*\(\s*{_NUMBER}\s+{_NUMBER}[^()]*\)$"
_LIST = rf"^\[\s*{_NUMBER}\s*,\s*{_NUMBER}(?:\s*,\s*{_NUMBER})?\s*\]$"
_PAIR = r"(?:^|\()\s*([+-]?\d+\.\d+)°?\s*[,; ]\s*([+-]?\d+\.\d+)°?\s*\)?$"


def to_degrees(column: pl.Series, decimal: str | None = None) -> pl.Series:
    """Decimal degrees from numbers, `51.2 W` or `30°01'55"S`; null where unreadable."""
    numbers = to_numbers(column, decimal, small=True)
    if numbers.null_count() == column.null_count() or column.dtype != pl.String:
        return numbers
    rest = numbers.is_null().arg_true()
    fields = as_text(column.gather(rest)).str.extract_groups(_SEXAGESIMAL).struct.unnest()
    before, *parts, after = fields.get_columns()
    degrees, minutes, seconds = (to_numbers(part, small=True) for part in parts)
    size = degrees + minutes.fill_null(0) / 60 + seconds.fill_null(0) / 3600
    negative = (before.fill_null("") + after.fill_null("")).str.contains("[sw-]")
    return numbers.scatter(rest, size * (1 - 2 * negative.cast(pl.Float64)))


def to_points(column: pl.Series) -> tuple[pl.Series, pl.Series]:
    """x and y from WKB, `POINT (x y)`, `[x, y]` or `(lat, lon)`; null where there is no point.

    A header such as `lat_lon` or `lonlat` overrides the order of lists and pairs.
    """
    if column.dtype == pl.Binary:
        import shapely

        shapes = shapely.from_wkb(np.array(column.to_list(), dtype=object), on_invalid="ignore")
        shapes[shapely.is_empty(shapes)] = None
        x, y = (pl.Series(f(shapes), nan_to_null=True) for f in (shapely.get_x, shapely.get_y))
        return x, y
    if column.dtype in (pl.List, pl.Array) and column.dtype.inner.is_numeric():  # type: ignore[attr-defined]
        column = "[" + column.cast(pl.List(pl.String)).list.join(",") + "]"
    text, header = as_text(column), names.key(column.name)
    said = {"lat": False, "lon": True, "lng": True}.get(header[:3])
    x = y = text.clear(len(text)).cast(pl.Float64)
    for pattern, x_first in ((_WKT, True), (_LIST, said is not False), (_PAIR, said is True)):
        if x.null_count() > text.null_count() and (column.name != GEOMETRY or pattern != _PAIR):
            fields = text.str.extract_groups(pattern).struct.unnest().cast(pl.Float64, strict=False)
            x, y = x.fill_null(fields[:, 1 - x_first]), y.fill_null(fields[:, int(x_first)])
    return x, y
