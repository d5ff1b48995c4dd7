"""Tables of lines: GeoJSON, TopoJSON, GeoPackage, Shapefile, GeoParquet and GeoPandas frames."""

import functools
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from motac_jax.substrate.lines import Barriers, Lines, Tags
from motac_jax.substrate.readers.layers import Layer, has_finite_points
from motac_jax.substrate.streets import NAME_COLUMNS, road_name
from motac_jax.substrate.tags import KEYS, as_tags
from motac_jax.substrate.values import counted
from motac_jax.support.archives import Member
from motac_jax.support.gis import read_features

_COLUMN_KEYS = {
    # Shapefiles cut names to ten letters, and many tools write ":" as "_".
    **{key.replace(":", "_")[:cut]: key for key in sorted(KEYS) for cut in (10, None)},
    **{name: name for name in ("u", "v", "fclass", "other_tags", *NAME_COLUMNS)},
    "one_way": "oneway",
    "max_speed": "maxspeed",
}
_GEOFABRIK_ONEWAY = {"f": "yes", "t": "-1", "b": "no"}


def read_layer(files: list[Member], layer: str | None, option: str) -> Lines:
    """A layer of the GIS files among `files`; `layer` is needed if several hold lines."""
    found = read_features(files, "lines", layer=layer, option=option, columns=_wanted)
    return _lines(Layer.of_features(found))


def read_geoparquet(path: Path) -> Lines:
    """A GeoParquet file, its geometry as WKB or as GeoArrow lines."""
    return _lines(Layer.of_geoparquet(path, "lines", _wanted))


def from_frame(frame: Any) -> Lines:
    """A GeoPandas frame or series."""
    return _lines(Layer.of_frame(frame, _wanted))


def _wanted(names: Iterable[Any]) -> dict[Any, str]:
    """The columns that are read, each with the key that it stands for."""
    plain = {name: re.sub(r"[\s:]+", "_", str(name).strip().lower()) for name in names}
    return {name: _COLUMN_KEYS[form] for name, form in plain.items() if form in _COLUMN_KEYS}


def _lines(layer: Layer) -> Lines:
    import shapely

    shapes = np.where(has_finite_points(layer.shapes), layer.shapes, np.array(None))
    columns = {key: layer.columns[name] for name, key in _wanted(layer.columns).items()}
    names = _row_names(columns, len(shapes))
    tags = _row_tags({k: v for k, v in columns.items() if k not in NAME_COLUMNS}, len(shapes))
    parts, row = shapes.copy(), np.arange(len(shapes))
    for index in np.flatnonzero(shapely.get_num_geometries(shapes) > 1):
        if "duration" in dict(tags[index]):  # it is that of the whole route, not of each part
            parts[index] = shapely.line_merge(shapes[index])
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts, whole = shapely.get_parts(parts, return_index=True)
        row = row[whole]
    barriers: Barriers = {
        (parts[index].x, parts[index].y): tags[row[index]]
        for index in np.flatnonzero(shapely.get_type_id(parts) == shapely.GeometryType.POINT)
        if "barrier" in dict(tags[row[index]]) and not parts[index].is_empty
    }
    sizes = shapely.get_num_points(parts)  # 0 for anything but a line
    parts, row, sizes = parts[sizes >= 2], row[sizes >= 2], sizes[sizes >= 2]
    notes = list(layer.notes)
    if (skipped := len(shapes) - int(np.count_nonzero(np.bincount(row))) - len(barriers)) > 0:
        notes.append(f"Left out {counted(skipped, 'feature')} with no readable line.")
    rows = row.tolist()
    tags, names = [tags[index] for index in rows], [names[index] for index in rows]
    points = shapely.get_coordinates(parts)
    return Lines(points, sizes, tags, names, layer.crs, barriers=barriers, notes=tuple(notes))


def _row_names(columns: dict[str, list[Any]], n_rows: int) -> list[str]:
    found = [columns[key] for key in NAME_COLUMNS if key in columns]
    if "other_tags" in columns:
        found.append([re.findall(r'"ref"=>"([^"]*)"', str(v)) for v in columns["other_tags"]])
    return list(map(road_name, zip(*found, strict=True))) if found else [""] * n_rows


def _row_tags(columns: dict[str, list[Any]], n_rows: int) -> list[Tags]:
    tails, heads = columns.pop("u", None), columns.pop("v", None)
    if tails and heads and "oneway" not in columns:
        # The edge table of a directed graph lists each two-way street once in each direction.
        pairs = {(u, v) for u, v in zip(tails, heads, strict=True) if u != v}
        if sum((v, u) in pairs for u, v in pairs) > len(pairs) / 10:
            columns["oneway"] = ["yes"] * n_rows
    if "oneway" in columns and ("fclass" in columns or "B" in map(str, columns["oneway"])):
        columns["oneway"] = [_GEOFABRIK_ONEWAY.get(str(v).lower(), v) for v in columns["oneway"]]
    if "fclass" in columns:
        classes = [re.sub(r"_grade\d|^None$", "", str(v)) for v in columns.pop("fclass")]
        columns.setdefault("highway", classes)

    @functools.cache
    def tags_of(row: tuple[str, ...]) -> Tags:
        values = dict(zip(columns, row, strict=True))
        packed = re.findall(r'"([^"]*)"=>"([^"]*)"', values.get("other_tags", ""))
        return as_tags([*packed, *values.items()])

    texts = [["" if value is None else str(value) for value in v] for v in columns.values()]
    return list(map(tags_of, zip(*texts, strict=True))) if columns else [()] * n_rows
