"""Making polygons fit to be cells: valid, cut at the 180th meridian, and free of overlaps."""

from typing import Any

import numpy as np
import shapely

from motac_jax.substrate.areas import surface_km2
from motac_jax.substrate.values import counted
from motac_jax.support.errors import InputError
from motac_jax.support.labels import listing

_SLIVER = 0.01  # of an area
_SPECK_DEGREES_2 = 1e-12  # about 0.01 m²


def polygons_in(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The polygons among any geometries and their parts, and which shape each is from."""
    parts, row = shapes.copy(), np.arange(len(shapes))
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts, whole = shapely.get_parts(parts, return_index=True)
        row = row[whole]
    kept = (shapely.get_type_id(parts) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(parts)
    return parts[kept], row[kept]


def as_multipolygons(shapes: np.ndarray) -> np.ndarray:
    """Each shape's polygons, less any specks, as one multipolygon, which may be empty."""
    parts, row = polygons_in(shapes)
    kept = shapely.area(parts) > _SPECK_DEGREES_2
    return _grouped(parts[kept], row[kept], len(shapes))


def _grouped(polygons: np.ndarray, row: np.ndarray, n_rows: int) -> np.ndarray:
    out = np.full(n_rows, shapely.MultiPolygon(), dtype=object)
    return shapely.multipolygons(polygons, indices=row, out=out) if len(row) else out


def valid_shapes(
    polygons: np.ndarray, row: np.ndarray, n_rows: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's polygons as a valid multipolygon within ±180°, and whether it needed repair.

    Repair keeps all that a shell encloses, less the holes, and joins parts that overlap.
    """
    west, _, east, _ = shapely.bounds(polygons).T
    polygons, beyond = polygons.copy(), (east - west > 180) | (east > 180) | (west < -180)
    polygons[beyond] = list(map(_unbroken, polygons[beyond]))
    invalid = ~shapely.is_valid(polygons)
    polygons[invalid] = _repaired(polygons[invalid])
    polygons[beyond] = list(map(_cut_at_180, polygons[beyond]))
    parts, whole = polygons_in(polygons)
    shapes = _grouped(parts, row[whole], n_rows)
    touching = ~shapely.is_valid(shapes)
    shapes[touching] = _repaired(shapes[touching])
    return as_multipolygons(shapes), np.bincount(row, invalid, n_rows) > 0


def _repaired(shapes: np.ndarray) -> np.ndarray:
    return shapely.make_valid(shapes, method="structure", keep_collapsed=False)


def _unbroken(polygon: Any) -> Any:
    """A polygon whose edges go the short way round, with longitudes that may pass 180°."""
    rings = []
    for ring in shapely.get_rings(polygon):
        lon, lat = shapely.get_coordinates(ring).T
        jumps = np.abs(np.diff(lon))
        # An edge of a whole turn runs along a parallel or a pole, and is as it should be.
        if (jumps[jumps > 180] < 360 - 1e-9).any():
            lon = lon - 360 * np.r_[0, np.round(np.diff(lon) / 360).cumsum()]
        if lon[0] != lon[-1]:  # it goes round a pole
            pole = np.copysign(90, lat.mean())
            lon, lat = np.r_[lon, lon[-1], lon[0]], np.r_[lat, pole, pole]
        rings.append(np.c_[lon, lat])
    middles = np.array([ring[:, 0].min() + ring[:, 0].max() for ring in rings]) / 2
    turns = np.round((middles - middles[0]) / 360)
    shell, *holes = (ring - (360 * turn, 0) for ring, turn in zip(rings, turns, strict=True))
    return shapely.Polygon(shell, holes)


def _cut_at_180(shape: Any) -> Any:
    pieces = []
    for turn in (-360, 0, 360):
        piece = shapely.intersection(shape, shapely.box(turn - 180, -90, turn + 180, 90))
        pieces.append(shapely.affinity.translate(piece, -turn))
    return shapely.GeometryCollection(pieces)


def without_overlaps(
    shapes: np.ndarray, names: np.ndarray, notes: list[str], alerts: list[str]
) -> np.ndarray:
    """Give what two areas share to the smaller, or if they are equal, to the first."""
    before = surface_km2(shapes)
    rank = before.astype(np.float32).argsort(kind="stable").argsort()
    loser, winner = shapely.STRtree(shapes).query(shapes, "intersects")
    loser, winner = loser[rank[loser] > rank[winner]], winner[rank[loser] > rank[winner]]
    overlap = ~shapely.touches(shapes[loser], shapes[winner])
    loser, winner = loser[overlap], winner[overlap]
    if not len(loser):
        return shapes
    shared = surface_km2(as_multipolygons(shapely.intersection(shapes[loser], shapes[winner])))
    trimmed = shapes.copy()
    for area, other in zip(loser, winner, strict=True):
        trimmed[area] = shapely.difference(trimmed[area], shapes[other])
    trimmed = as_multipolygons(trimmed)
    if (covered := surface_km2(trimmed) < _SLIVER * before).any():
        first = int(covered.argmax())
        raise InputError(
            f"areas must not cover one another, but {names[first]!r} is wholly covered by "
            f"{listing(names[winner[loser == first]], 4)} ({counted(int(covered.sum()), 'area')} "
            "like it in all); keep one level or one year of boundaries, and remove the rest"
        )
    large = shared > _SLIVER * before[winner]
    if slivers := int(np.count_nonzero(shared[~large])):
        notes.append(
            f"Slivers where areas overlap went to the smaller of each pair: {slivers:,}, with "
            f"{1e6 * shared[~large].sum():,.0f} m² in all."
        )
    if large.any():
        worst = (shared / before[winner]).argmax()
        alerts.append(
            f"Areas overlap in {counted(int(large.sum()), 'pair')}, as {names[loser[worst]]!r} "
            f"does {shared[worst] / before[winner[worst]]:.0%} of {names[winner[worst]]!r}; "
            "the smaller of each pair keeps what they share."
        )
    return trimmed
