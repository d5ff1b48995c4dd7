"""Shapes with their columns, from GeoParquet, CSV and GeoPandas, whatever they stand for."""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from motac_jax.support.errors import UnreadableError
from motac_jax.support.gis import Features
from motac_jax.support.text import detect_separator

Pick = Callable[[Iterable[Any]], Iterable[Any]]
"""Chooses the columns to read from the names of all."""

WKT_POLYGON = r"(?i)POLYGON\s*Z?M?\s*\(\s*\("

_GEOARROW = {
    "lines": {"linestring": "LineString", "multilinestring": "MultiLineString"},
    "areas": {"polygon": "Polygon", "multipolygon": "MultiPolygon"},
}


@dataclass(frozen=True)
class Layer:
    """A table of shapes.

    Attributes:
        shapes: Each row's Shapely geometry, or `None`.
        columns: The values of each column.
        crs: The coordinate system that the source states, in a form that pyproj reads.
        notes: What was chosen or passed over.
    """

    shapes: np.ndarray
    columns: dict[Any, list[Any]]
    crs: Any = None
    notes: tuple[str, ...] = ()

    @classmethod
    def of_features(cls, found: Features, on_invalid: str = "ignore") -> "Layer":
        """What GDAL read. `on_invalid` is as for `shapely.from_wkb`."""
        import shapely

        columns = {name: values.tolist() for name, values in found.columns.items()}
        shapes = shapely.from_wkb(found.wkb, on_invalid=on_invalid)
        return cls(shapes, columns, found.crs, found.notes)

    @classmethod
    def of_frame(cls, frame: Any, pick: Pick) -> "Layer":
        """A GeoPandas frame or series."""
        columns = {
            name: frame[name].astype(object).where(frame[name].notna(), None).tolist()
            for name in pick(getattr(frame, "columns", ()))
        }
        return cls(np.asarray(frame.geometry), columns, frame.crs)

    @classmethod
    def of_wkt_table(cls, path: Path) -> "Layer":
        """A CSV file with a column of polygons in well-known text, as open data portals export."""
        import polars as pl
        import shapely

        with path.open(encoding="utf-8-sig", errors="replace") as file:
            # The header alone, since a polygon's own commas far outnumber the separators.
            separator = detect_separator([file.readline()], ",;\t")
        try:
            table = pl.read_csv(path.read_bytes(), separator=separator, infer_schema=False)
        except pl.exceptions.PolarsError as error:
            raise UnreadableError(str(error).partition("\n")[0]) from None
        shaped = [column for column in table if column.str.contains(WKT_POLYGON).any()]
        if len(shaped) != 1:
            raise UnreadableError(f"it has {len(shaped)} columns of polygons, not one")
        shapes = shapely.from_wkt(shaped[0].to_numpy(), on_invalid="fix")
        return cls(shapes, table.drop(shaped[0].name).to_dict(as_series=False))

    @classmethod
    def of_geoparquet(cls, path: Path, holding: str, pick: Pick) -> "Layer":
        """A GeoParquet file of "lines" or "areas", as WKB or as GeoArrow."""
        import polars as pl
        import shapely

        try:
            with path.open("rb") as file:
                geo = json.loads(pl.read_parquet_metadata(file)["geo"])
            name = geo["primary_column"]
            about, frame = geo["columns"][name], pl.scan_parquet(path.resolve(), glob=False)
            wanted = list(pick(c for c in frame.collect_schema() if c not in geo["columns"]))
            table = frame.select(pl.selectors.by_name(name, *wanted)).collect()
        except (KeyError, ValueError):
            raise UnreadableError("it is Parquet with no GeoParquet metadata") from None
        except pl.exceptions.PolarsError as error:
            raise UnreadableError(str(error).partition("\n")[0]) from None
        rows = table[name].ext.storage().to_list()
        encoding = about.get("encoding", "WKB").lower()
        if encoding == "wkb":
            shapes = shapely.from_wkb(np.array(rows, dtype=object), on_invalid="ignore")
        elif kind := _GEOARROW[holding].get(encoding):
            described = ({"type": kind, "coordinates": _nested(row or [])} for row in rows)
            shapes = np.array(list(map(shapely.geometry.shape, described)))
        else:
            raise UnreadableError(f"it holds {encoding}s, not {holding}")
        return cls(shapes, {column: table[column].to_list() for column in wanted}, about.get("crs"))


def _nested(item: Any) -> Any:
    """GeoArrow's coordinates as GeoJSON's."""
    if isinstance(item, dict):
        return item["x"], item["y"]
    return [_nested(inner) for inner in item if inner]
