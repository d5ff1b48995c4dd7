"""Where cells and roads go on a map, and how their values are coloured."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colors

from motac_jax.substrate import earth
from motac_jax.substrate.outlines import outlines
from motac_jax.substrate.substrate import Substrate

RISK_COLOURS = "YlOrRd"
SIGNED_COLOURS = "RdBu_r"


@dataclass(frozen=True, eq=False)
class Layout:
    """Cells and roads in degrees, unbroken across the 180th meridian.

    Attributes:
        rings: Each cell's closed `(n, 2)` rings: shells counter-clockwise, and holes clockwise.
        centres: A point in each cell, `(cells, 2)`.
        bounds: West, south, east and north of all the cells.
        roads: `(n, 2)` polylines.
        aspect: The length of a degree of latitude over that of a degree of longitude.
        is_geographic: False if the cells have no place, and are simply set out in rows.
    """

    rings: Sequence[Sequence[np.ndarray]] | np.ndarray
    centres: np.ndarray
    bounds: tuple[float, float, float, float]
    roads: list[np.ndarray]
    aspect: float
    is_geographic: bool


def layout_of(substrate: Substrate) -> Layout:
    """The substrate's own cells; failing that, squares at its centres; failing that, rows."""
    if substrate.lon is None or substrate.lat is None or substrate.bbox is None:
        row, column = np.divmod(np.arange(substrate.n_cells), int(np.ceil(substrate.n_cells**0.5)))
        return _of_boxes(np.array([column, -row - 1, column + 1, -row], float), [], 1.0, False)
    west, south, east, north = substrate.bbox
    middle = (west + east) / 2 + 180 * (east < west)
    aspect = 1 / max(float(np.cos(np.radians((south + north) / 2))), 0.1)
    lon, lat = earth.wrap(substrate.lon, middle), substrate.lat
    roads = [np.c_[earth.wrap(line[:, 0], middle), line[:, 1]] for line in substrate.road_lines()]
    if substrate.areas:
        rings = [
            [_moved(ring, middle) for polygon in polygons for ring in polygon]
            for polygons in outlines(substrate)
        ]
        bounds = west, south, east + 360 * (east < west), north
        return Layout(rings, np.c_[lon, lat], bounds, roads, aspect, True)
    if substrate.grid:
        boxes = substrate.grid.boxes + np.outer([1, 0, 1, 0], lon - substrate.lon)
    else:
        half = _spacing(np.c_[lon / aspect, lat]) / 2
        boxes = np.array([lon - half * aspect, lat - half, lon + half * aspect, lat + half])
    return _of_boxes(boxes, roads, aspect, True)


def _moved(ring: np.ndarray, middle: float) -> np.ndarray:
    """`ring`, moved whole to the side of the 180th meridian where the map's `middle` is."""
    centre = (ring[:, 0].min() + ring[:, 0].max()) / 2
    return ring + np.array([earth.wrap(centre, middle) - centre, 0])


def _of_boxes(
    boxes: np.ndarray, roads: list[np.ndarray], aspect: float, is_geographic: bool
) -> Layout:
    """From each cell's west, south, east and north, `(4, cells)`."""
    rings = boxes.T[:, None, [[0, 1], [2, 1], [2, 3], [0, 3], [0, 1]]]
    bounds = (*boxes[:2].min(1), *boxes[2:].max(1))
    return Layout(rings, (boxes[:2] + boxes[2:]).T / 2, bounds, roads, aspect, is_geographic)


def risk_scale(values: np.ndarray) -> colors.Normalize:
    """A square-root scale from zero, since a few cells hold most of the risk."""
    return colors.PowerNorm(0.5, vmin=0, vmax=float(np.nanmax(values, initial=0)) or 1)


def _spacing(points: np.ndarray) -> float:
    """The usual distance to the nearest other point."""
    from scipy.spatial import KDTree

    points = np.unique(points, axis=0)
    if len(points) < 2:
        return 0.01
    return float(np.median(KDTree(points).query(points, k=2, p=np.inf)[0][:, 1]))
