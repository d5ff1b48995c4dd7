"""The true shape of each cell, for grids and areas alike."""

from itertools import pairwise

import numpy as np

from motac_jax.substrate import earth
from motac_jax.substrate.lines import DECIMALS
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.errors import InputError

Polygon = list[np.ndarray]
"""Closed `(n, 2)` lon/lat rings: the shell, counter-clockwise, and then any holes, clockwise."""


def outlines(substrate: Substrate) -> list[list[Polygon]]:
    """Each cell's polygons. One that lies across the 180th meridian is cut there, as in RFC 7946.

    Raises:
        InputError: If the substrate was made from travel times, and so has no shapes.
    """
    if areas := substrate.areas:
        areas = areas.rounded
        rings = np.split(areas.points, areas.rings[1:-1])
        polygons = [rings[first:stop] for first, stop in pairwise(areas.polygons)]
        return [polygons[first:stop] for first, stop in pairwise(areas.parts)]
    boxes = substrate.polygons()[:, [0, 1, 2, 3, 0]]
    cells = [[[ring]] for ring in boxes]
    for cell in np.flatnonzero(np.abs(boxes[:, :, 0]).max(1) > 180 + 1e-9):
        turns = (0, -360) if boxes[cell, 0, 0] >= -180 else (360, 0)
        pieces = (boxes[cell] + (turn, 0) for turn in turns)
        cells[cell] = [[piece.clip((-180, -90), (180, 90))] for piece in pieces]
    return cells


def cell_shapes(substrate: Substrate) -> np.ndarray:
    """Each cell's `outlines` as one Shapely shape, to about 1 cm; or with none, its centre."""
    import shapely

    def shape(polygons: list[Polygon]) -> shapely.Geometry:
        parts = [shapely.Polygon(shell, holes) for shell, *holes in polygons]
        return parts[0] if len(parts) == 1 else shapely.MultiPolygon(parts)

    if substrate.grid or substrate.areas:
        shapes = np.array(list(map(shape, outlines(substrate))))
    elif substrate.lon is not None and substrate.lat is not None:
        shapes = shapely.points(earth.wrap(substrate.lon), substrate.lat)
    elif substrate.names:
        raise InputError(
            "these areas have names and no shapes, so cannot be GeoJSON or a GeoPackage; write "
            ".csv, .parquet or .xlsx, or fit with their shapes (--areas, Substrate.from_areas)"
        )
    else:
        raise InputError(
            "these cells have no coordinates, so cannot be GeoJSON or a GeoPackage; write CSV, "
            "Parquet or Excel"
        )
    return shapely.transform(shapes, lambda points: points.round(DECIMALS))
