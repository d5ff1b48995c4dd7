"""Shapes with their columns, from GIS files, GeoParquet and GeoPandas, whatever they stand for."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from motac_jax.support.errors import UnreadableError
from motac_jax.support.gis import Features, Pick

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
    def of_features(cls, found: Features) -> "Layer":
        """A layer of a GIS file."""
        import shapely

        columns = {name: values.tolist() for name, values in found.columns.items()}
        return cls(parsed(shapely.from_wkb, found.wkb), columns, found.crs, found.notes)

    @classmethod
    def of_frame(cls, frame: Any, pick: Pick) -> "Layer":
        """A GeoPandas frame or series."""
        columns = {
            name: frame[name].astype(object).where(frame[name].notna(), None).tolist()
            for name in pick(getattr(frame, "columns", ()))
        }
        return cls(np.asarray(frame.geometry), columns, frame.crs)

    @classmethod
    def of_geoparquet(cls, path: Path, holding: str, pick: Pick) -> "Layer":
        """A GeoParquet file of "lines" or "areas", as WKB or as GeoArrow."""
        import polars as pl
        import shapely

        from motac_jax.support.geojson import shape_of

        try:
            with path.open("rb") as file:
                geo = json.loads(pl.read_parquet_metadata(file)["geo"])
            name = geo["primary_column"]
            about, frame = geo["columns"][name], pl.scan_parquet(path.resolve(), glob=False)
            wanted = list(pick([c for c in frame.collect_schema() if c not in geo["columns"]]))
            frame = frame.select(pl.selectors.by_name(name, *wanted))
            # Python has no date for the year 0, which databases write for "unknown".
            table = frame.with_columns(pl.selectors.date().cast(pl.String)).collect()
        except (KeyError, ValueError):
            raise UnreadableError("it is Parquet with no GeoParquet metadata") from None
        except pl.exceptions.PolarsError as error:
            raise UnreadableError(str(error).partition("\n")[0]) from None
        rows = table[name].ext.storage().to_list()
        encoding = about.get("encoding", "WKB").lower()
        if encoding == "wkb":
            shapes = parsed(shapely.from_wkb, rows)
        elif kind := _GEOARROW[holding].get(encoding):
            described = ({"type": kind, "coordinates": _nested(row or [])} for row in rows)
            shapes = np.fromiter(map(shape_of, described), dtype=object)
        else:
            raise UnreadableError(f"it holds {encoding}s, not {holding}")
        return cls(shapes, {column: table[column].to_list() for column in wanted}, about.get("crs"))


def parsed(parse: Callable[..., Any], values: Any) -> np.ndarray:
    """WKB or WKT as shapes, with open rings closed, and `None` for each that Shapely refuses."""
    values = np.asarray(values, dtype=object)
    try:
        with np.errstate(invalid="ignore", over="ignore"):
            return parse(values, on_invalid="fix")
    except (NotImplementedError, TypeError):  # a curve, or a value that is not text or bytes
        if len(values) == 1:
            return np.array([None])
        return np.concatenate([parsed(parse, half) for half in np.array_split(values, 2)])


def has_finite_points(shapes: np.ndarray) -> np.ndarray:
    """Whether all of each shape's coordinates are numbers."""
    import shapely

    points, row = shapely.get_coordinates(shapes, return_index=True)
    return np.bincount(row[~np.isfinite(points).all(axis=1)], minlength=len(shapes)) == 0


def _nested(item: Any) -> Any:
    """GeoArrow's coordinates as GeoJSON's."""
    if isinstance(item, dict):
        return item["x"], item["y"]
    return [_nested(inner) for inner in item if inner]
