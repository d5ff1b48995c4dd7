"""From a file or frame of polygons to named areas."""

import codecs
import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from motac_jax.substrate import repairs
from motac_jax.substrate.areas import Areas
from motac_jax.substrate.readers import files, kml, wkt
from motac_jax.substrate.readers.degrees import in_degrees, metres_per_unit, on_globe, transformed
from motac_jax.substrate.readers.layers import Layer, has_finite_points
from motac_jax.substrate.values import counted
from motac_jax.support import progress
from motac_jax.support.archives import Member
from motac_jax.support.errors import DataWarning, InputError
from motac_jax.support.gis import read_features
from motac_jax.support.labels import as_label, folded, listing
from motac_jax.support.limits import check_limit

_GUESSED = "The areas' file is not UTF-8, so its encoding was guessed; check any accents in names."
_FORMATS = "GeoJSON, TopoJSON, GeoPackage, Shapefile, FlatGeobuf, GeoParquet, KML or WKT CSV"
_STRAY_SHARE = 0.01  # of the features; with more off the globe, the coordinate system is wrong
_LONGEST_EDGE_M = 200  # which strays about 1 mm from its course when it is redrawn in degrees


def read_areas(
    source: Any, id: str | None, *, layer: str | None, crs: Any, noun: str = "area"
) -> tuple[Areas, tuple[str, ...]]:
    """The areas in the source's order, and notes. One `DataWarning` lists what was repaired.

    Messages name the options after `noun`, as `--area-id` and `--areas-crs`.
    """
    progress.advance(f"Reading {noun}s")
    found = _open(source, layer, noun)
    try:
        areas, notes, alerts = _repaired(found, id, found.crs if crs is None else crs, noun)
    except shapely.errors.ShapelyError as error:
        raise InputError(
            f"the {noun}s' outlines cannot be repaired ({str(error).strip()[:120]}); mend them in "
            "a GIS, as with ogr2ogr -makevalid"
        ) from None
    if alerts:
        warnings.warn(" ".join(alerts), DataWarning, stacklevel=3)
    return areas, (*notes, *alerts)


def _repaired(
    found: Layer, id: str | None, crs: Any, noun: str
) -> tuple[Areas, list[str], list[str]]:
    """The areas, notes on them, and what the user should check."""
    id_option, crs_option = f"id= (--{noun}-id)", f"crs= (--{noun}s-crs)"
    sound = np.where(has_finite_points(found.shapes), found.shapes, np.array(None))
    parts, row = repairs.polygons_in(sound)
    if not len(parts):
        raise InputError(
            "the areas hold no readable polygon; give their outlines, not points or lines"
        )
    columns = {str(name): _labels(values) for name, values in found.columns.items()}
    notes = [note for note in found.notes if note != _GUESSED]
    alerts = [_GUESSED] * (_GUESSED in found.notes)
    names = _names(columns, id, len(found.shapes), alerts, id_option)
    if len(strays := _strays(parts, row, crs, noun, crs_option)):
        alerts.append(f"Left out, for a point that is off the globe: {listing(names[strays], 6)}.")
    kept = ~np.isin(row, strays)
    parts, row = _in_degrees(parts[kept], crs, noun, crs_option), row[kept]
    shapes, invalid = repairs.valid_shapes(parts, row, len(names))
    if invalid.any():
        alerts.append(f"Repaired the invalid rings of {listing(names[invalid], 6)}.")
    if (empty := shapely.is_empty(shapes)).all():
        raise InputError("no polygon of the areas has any surface; check their coordinates")
    if len(lacking := np.setdiff1d(np.flatnonzero(empty), strays)):
        alerts.append(
            f"Left out {counted(len(lacking), 'feature')} with no polygon: "
            f"{listing(names[lacking], 6)}."
        )
    rows, shapes = _merged(names, shapes, np.flatnonzero(~empty), alerts, id_option)
    check_limit("cells", len(rows), "use fewer areas")
    shapes = repairs.without_overlaps(shapes, names[rows], notes, alerts)
    others = {name: tuple(values[rows]) for name, values in columns.items()}
    others = {name: values for name, values in others.items() if len(set(values)) == len(rows)}
    areas = Areas.of(names[rows], shapes, id=None if id is None else str(id), other_ids=others)
    return areas, notes, alerts


def _open(source: Any, layer: str | None, noun: str) -> Layer:
    if isinstance(source, str | os.PathLike):
        option = f"layer= (--{noun}s-layer)"
        reader = files.Reader(
            noun, _FORMATS, option, _own_reader, _read_layer, _is_text, (_GUESSED,)
        )
        return reader.read(Path(source).expanduser(), layer)
    if not (hasattr(source, "geometry") and hasattr(source, "crs")):
        raise InputError(
            f"{noun}s must be a file name or a GeoPandas frame, not {type(source).__name__}"
        )
    found = Layer.of_frame(source, lambda names: (n for n in names if n != source.geometry.name))
    levels = (name for name in source.index.names if name is not None)
    index = {name: source.index.get_level_values(name).tolist() for name in levels}
    return replace(found, columns=index | found.columns)


def _own_reader(file: Member) -> Callable[[Path], Layer] | None:
    if file.head.startswith(b"PAR1"):
        return partial(Layer.of_geoparquet, holding="areas", pick=list)
    opening = files.opening(file)
    if opening.startswith(b"<") and b"<kml" in opening:
        return kml.read_kml
    return wkt.read_wkt_table if _is_wkt_table(file) else None


def _is_wkt_table(file: Member) -> bool:
    is_utf16 = file.head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if files.is_xml_or_json(file) or (b"\0" in file.head and not is_utf16):
        return False
    return bool(wkt.POLYGON.search(files.opening(file).decode("latin-1")))


def _is_text(file: Member) -> bool:
    return files.is_xml_or_json(file) or _is_wkt_table(file)


def _read_layer(members: list[Member], layer: str | None, option: str) -> Layer:
    found = read_features(members, "areas", layer=layer, option=option, with_ids=True)
    return Layer.of_features(found)


def _labels(values: list[Any]) -> np.ndarray:
    def label(value: Any) -> str:
        # A Shapefile that does not state its encoding is read as Latin-1, though most are UTF-8.
        with suppress(UnicodeError, AttributeError):
            value = value.encode("latin-1").decode()
        return as_label(value)

    return np.array(list(map(label, values)), dtype=object)


def _names(
    columns: dict[str, np.ndarray], id: Any, n_rows: int, alerts: list[str], option: str
) -> np.ndarray:
    """Each row's name. With no column to take it from, that is its number, counted from 1."""
    numbers = np.arange(1, n_rows + 1).astype(str).astype(object)
    columns = {name: values for name, values in columns.items() if any(values)}
    if id is None and not columns:
        return numbers
    alike = [name for name in columns if id is not None and folded(name) == folded(str(id))]
    if id not in alike and len(alike) != 1:
        problem = "the areas need names" if id is None else f"no column {id!r} names the areas"
        raise InputError(f"{problem}; {_candidates(columns, option)}")
    names = columns[id if id in alike else alike[0]].copy()
    if n_rows > 1 and len(set(names)) == 1:
        others = {name: values for name, values in columns.items() if name not in alike}
        remedy = _candidates(others, option)
        raise InputError(f"all the areas are called {names[0]!r} in {id!r}; {remedy}")
    if (blank := names == "").any():
        names[blank] = "unnamed " + numbers[blank]
        alerts.append(
            f"Features with no {id!r} are named by their place in the file: "
            f"{listing(names[blank], 6)}."
        )
    return names


def _candidates(columns: dict[str, np.ndarray], option: str) -> str:
    """Which columns to offer as the id, those that tell most areas apart first."""
    if not columns:
        return f"leave {option} out to number them"

    def merit(name: str) -> tuple[bool, int, bool]:
        numbers = [value for value in columns[name][:20] if value.replace(".", "").isdigit()]
        return any("." in value for value in numbers), -len(set(columns[name])), bool(numbers)

    shown = [f"{n!r} (as {columns[n][0][:30]!r})" for n in sorted(columns, key=merit)]
    more = f" and {len(shown) - 20:,} more" * (len(shown) > 20)
    return f"give {option} one of {', '.join(shown[:20])}{more}"


def _strays(polygons: np.ndarray, row: np.ndarray, crs: Any, noun: str, option: str) -> np.ndarray:
    """The rows with a point that is off the globe, if they are so few as to be slips."""
    points, polygon = shapely.get_coordinates(polygons, return_index=True)
    off = np.unique(row[polygon[~on_globe(transformed(points, crs, noun, option))]])
    n_rows = len(np.unique(row))
    return off if len(off) <= max(n_rows > 2, _STRAY_SHARE * n_rows) else off[:0]


def _in_degrees(polygons: np.ndarray, crs: Any, noun: str, option: str) -> np.ndarray:
    unit = metres_per_unit(crs, noun, option)
    if unit:
        bounds = shapely.total_bounds(polygons)
        # An edge that is straight on the map is curved in degrees, so a long one needs more points.
        longest = max(_LONGEST_EDGE_M / unit, (bounds[2:] - bounds[:2]).max() / 2000)
        _, points, (rings, starts) = shapely.to_ragged_array(polygons, include_z=False)
        ring = np.repeat(np.arange(len(rings) - 1), np.diff(rings))
        # As lines, since a polygon would be repaired on the way, and without a word.
        lines = shapely.segmentize(shapely.linearrings(points, indices=ring), longest)
        polygons = shapely.polygons(lines, indices=np.repeat(range(len(polygons)), np.diff(starts)))
    return shapely.transform(polygons, lambda points: in_degrees(points, crs, noun, option))


def _merged(
    names: np.ndarray, shapes: np.ndarray, rows: np.ndarray, alerts: list[str], option: str
) -> tuple[np.ndarray, np.ndarray]:
    """The first of the `rows` with each name, and the union of the shapes that have it."""
    members: dict[str, list[int]] = {}
    for row in rows:
        members.setdefault(names[row], []).append(row)
    if repeated := [name for name, own in members.items() if len(own) > 1]:
        alerts.append(
            f"Features that share a name were joined as one area: {listing(repeated, 6)}; if they "
            f"are different areas, give {option} a column that tells them apart."
        )
    shapes = shapes.copy()
    for name in repeated:
        shapes[members[name][0]] = shapely.union_all(shapes[members[name]])
    first = np.array([own[0] for own in members.values()])
    return first, repairs.as_multipolygons(shapes[first])
