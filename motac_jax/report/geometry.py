"""Where cells and roads go on a map, and how their values are coloured."""

from dataclasses import dataclass

import numpy as np
from matplotlib import colors

from motac_jax.substrate import earth
from motac_jax.substrate.substrate import Substrate

RISK_COLOURS = "YlOrRd"


@dataclass(frozen=True, eq=False)
class Layout:
    """Cells and roads in degrees, unbroken across the 180th meridian.

    Attributes:
        boxes: Each cell's west, south, east and north, `(4, cells)`.
        roads: `(n, 2)` polylines.
        aspect: The length of a degree of latitude over that of a degree of longitude.
        is_geographic: False if the cells have no place, and are simply set out in rows.
    """

    boxes: np.ndarray
    roads: list[np.ndarray]
    aspect: float
    is_geographic: bool

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """West, south, east and north of all the cells."""
        return (*self.boxes[:2].min(1), *self.boxes[2:].max(1))


def layout_of(substrate: Substrate) -> Layout:
    """The substrate's own cells; failing that, squares at its centres; failing that, rows."""
    if substrate.lon is None or substrate.lat is None or substrate.bbox is None:
        row, column = np.divmod(np.arange(substrate.n_cells), int(np.ceil(substrate.n_cells**0.5)))
        return Layout(np.array([column, -row - 1, column + 1, -row], dtype=float), [], 1.0, False)
    west, south, east, north = substrate.bbox
    middle = (west + east) / 2 + 180 * (east < west)
    aspect = 1 / max(np.cos(np.radians((south + north) / 2)), 0.1)
    lon, lat = earth.wrap(substrate.lon, middle), substrate.lat
    if substrate.grid:
        boxes = substrate.grid.boxes + np.outer([1, 0, 1, 0], lon - substrate.lon)
    else:
        half = _spacing(np.c_[lon / aspect, lat]) / 2
        boxes = np.array([lon - half * aspect, lat - half, lon + half * aspect, lat + half])
    roads = [np.c_[earth.wrap(line[:, 0], middle), line[:, 1]] for line in substrate.road_lines()]
    return Layout(boxes, roads, float(aspect), True)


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
