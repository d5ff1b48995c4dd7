"""A lattice of meridians and parallels, and the cells of it that are kept."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from motac_jax.substrate import earth
from motac_jax.substrate.values import ByContent, check_number, read_only
from motac_jax.support.errors import InputError
from motac_jax.support.limits import check_limit, check_memory

FEWER_CELLS = "use larger cells (cell_size_m=, --cell-size) or a smaller area (bbox=, --bbox)"

# About 0.1 mm. A point this close below an edge is on it, so 0.3 / 0.1 falls in column 3.
_EDGE_DEGREES = 1e-9
_MAX_STRETCH = 0.15
_MAX_TABLE = 2**23
_CHUNK = 2**15  # points; the temporaries of one chunk stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Grid(ByContent):
    """Cells bounded by meridians and parallels, numbered row by row from the south-west.

    A cell holds its west and south edges. The grid's own east and north edges belong to the last
    column and row, which are cut short where the bounds are not a whole number of cells.

    Attributes:
        west, south, east, north: Bounds in degrees. Across the 180th meridian `east` exceeds 180.
        lon_step, lat_step: A cell's width and height in degrees.
        cell_size_m: The side of a cell at the grid's central latitude; `None` if set in degrees.
        cell_degrees: The side of a cell in degrees; `None` if set in metres.
        bounded: Whether the user chose the bounds, so that nothing beyond them may snap to a cell.
        keys: Each kept cell's place in the lattice, `row * n_columns + column`, ascending.
    """

    west: float
    south: float
    east: float
    north: float
    lon_step: float
    lat_step: float
    cell_size_m: float | None = None
    cell_degrees: float | None = None
    bounded: bool = False
    keys: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64), repr=False)

    @classmethod
    def covering(
        cls, lon: np.ndarray, lat: np.ndarray, *, cell_size_m: Any, cell_degrees: Any, bbox: Any
    ) -> "Grid":
        """A lattice, with no cell kept yet, over `bbox` or else over the points.

        It starts at the south-west corner of `bbox`. With none, degree cells start at multiples
        of their size and metre cells are centred on the points' extent.
        """
        bounded = bbox is not None
        west, south, east, north = earth.check_bbox(bbox) if bounded else earth.extent(lon, lat)
        low, high = np.array([west, south]), np.array([east + 360 * (east < west), north])
        if cell_degrees is None:
            cell_size_m = check_number("cell_size_m= (--cell-size)", cell_size_m, at_least=1)
            parallel = _true_parallel(south, north, np.array([south, north]) if bounded else lat)
            step = cell_size_m / np.array(earth.metres_per_degree(parallel))
        else:
            cell_degrees = check_number(
                "cell_degrees= (--cell-degrees)", cell_degrees, at_least=1e-5
            )
            cell_size_m, step = None, np.full(2, cell_degrees)
        if not bounded:
            if cell_degrees is None:
                size = (np.floor((high - low + 2 * _EDGE_DEGREES) / step) + 1) * step
                low = (low + high - size) / 2
                high = low + size
            else:
                low, high = np.floor((np.array([low, high]) + _EDGE_DEGREES) / step) * step
                low[1] -= step[1] * (low[1] >= 90)  # the pole is a north edge
                high = high + step
            if high[0] - low[0] >= 360 - _EDGE_DEGREES:
                low[0], high[0] = -180, 180
            low[1], high[1] = max(low[1], -90), min(high[1], 90)
        west, south, east, north, dx, dy = np.concatenate([low, high, step]).tolist()
        return cls(west, south, east, north, dx, dy, cell_size_m, cell_degrees, bounded)

    def keeping(self, keys: np.ndarray) -> "Grid":
        """The same lattice with the cells at `keys`, which may repeat or be -1."""
        if self._size <= _MAX_TABLE:
            kept = np.zeros(self._size + 1, dtype=bool)
            kept[keys] = True
            keys = np.flatnonzero(kept[:-1])
        else:
            keys = np.sort(keys[keys >= 0])
            keys = keys[np.diff(keys, prepend=-1) > 0]
        check_limit("cells", len(keys), FEWER_CELLS)
        return replace(self, keys=keys.astype(np.int64))

    @property
    def n_columns(self) -> int:
        """The lattice's width in cells."""
        return max(1, int(np.ceil((self.east - self.west - _EDGE_DEGREES) / self.lon_step)))

    @property
    def n_rows(self) -> int:
        """The lattice's height in cells."""
        return max(1, int(np.ceil((self.north - self.south - _EDGE_DEGREES) / self.lat_step)))

    @property
    def _size(self) -> int:
        return self.n_columns * self.n_rows

    @property
    def _round_the_world(self) -> bool:
        return self.east - self.west >= 360 - _EDGE_DEGREES

    @property
    def notes(self) -> tuple[str, ...]:
        """A sentence if cells set in metres are more than 2% from square somewhere."""
        widths = self.lon_step * earth.metres_per_degree(self.centres()[1])[0]
        if self.cell_size_m is None or np.abs(widths / self.cell_size_m - 1).max() <= 0.02:
            return ()
        return (
            f"Cells follow the meridians, so their width runs from {widths.min():,.0f} m to "
            f"{widths.max():,.0f} m; distances and areas allow for that.",
        )

    @property
    def bbox(self) -> earth.Bbox:
        """The bounds, with longitudes from -180 to 180."""
        if self._round_the_world:
            return -180.0, self.south, 180.0, self.north
        return float(earth.wrap(self.west)), self.south, float(earth.wrap(self.east)), self.north

    @cached_property
    def boxes(self) -> np.ndarray:
        """`(4, cells)`: each kept cell's west, south, east and north, centred within ±180°."""
        row, column = np.divmod(self.keys, self.n_columns)
        sides = np.array([[0], [1]])
        lon = np.minimum(self.west + (column + sides) * self.lon_step, self.east)
        lat = np.minimum(self.south + (row + sides) * self.lat_step, self.north)
        lon -= 360 * np.round(lon.mean(axis=0) / 360)
        return read_only(np.stack([lon[0], lat[0], lon[1], lat[1]]))

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        """The longitude and latitude of each kept cell's centre."""
        west, south, east, north = self.boxes
        return (west + east) / 2, (south + north) / 2

    def unwrap(self, lon: np.ndarray) -> np.ndarray:
        """Longitudes on the grid's side of the 180th meridian."""
        return earth.wrap(lon, (self.west + self.east) / 2)

    def unwrap_segments(self, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`(n, 2)` lon/lat segments on the grid's side of the 180th meridian, the short way."""
        lon = self.unwrap(start[:, 0])
        return np.c_[lon, start[:, 1]], np.c_[earth.wrap(end[:, 0], lon), end[:, 1]]

    def keys_at(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """The place in the lattice of each point of two flat arrays; -1 beyond the bounds."""
        keys = np.empty(len(lon), dtype=np.int64)
        width = self.east - self.west + 2 * _EDGE_DEGREES
        height = self.north - self.south + 2 * _EDGE_DEGREES
        for start in range(0, len(lon), _CHUNK):
            at = slice(start, start + _CHUNK)
            x, y = lon[at] - (self.west - _EDGE_DEGREES), lat[at] - (self.south - _EDGE_DEGREES)
            with np.errstate(invalid="ignore", over="ignore"):
                if not (x.min() >= 0 and x.max() < 360):
                    # Only real longitudes wrap: a lost decimal point must not land in a cell.
                    x = np.where((lon[at] >= -180) & (lon[at] <= 360), x % 360, np.nan)
                column = np.minimum(np.floor(x / self.lon_step), self.n_columns - 1)
                row = np.minimum(np.floor(y / self.lat_step), self.n_rows - 1)
                inside = (x <= width) & (y >= 0) & (y <= height)
                keys[at] = np.where(inside, row * self.n_columns + column, -1)
        return keys

    @cached_property
    def _table(self) -> np.ndarray:
        table = np.full(self._size + 1, -1, dtype=np.int32)  # the spare slot answers key -1
        table[self.keys] = np.arange(len(self.keys))
        return table

    def cells_at(self, keys: np.ndarray) -> np.ndarray:
        """The kept cell at each place in the lattice, or -1."""
        if self._size <= _MAX_TABLE:
            return self._table[keys]
        found = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[found] == keys, found, -1).astype(np.int32)

    def adjacency(self, *, corners: bool) -> sparse.csr_array:
        """Symmetric 0/1 matrix of the kept cells that share an edge or, if asked, a corner."""
        row, column = np.divmod(self.keys, self.n_columns)
        pairs = []
        for up, right in [(0, 1), (1, 0), (1, 1), (1, -1)][: 4 if corners else 2]:
            across = (column + right) % self.n_columns if self._round_the_world else column + right
            inside = (across >= 0) & (across < self.n_columns) & (row + up < self.n_rows)
            other = self.cells_at(np.where(inside, (row + up) * self.n_columns + across, -1))
            cell = np.flatnonzero((other >= 0) & (other != np.arange(len(other))))
            pairs += [(cell, other[cell]), (other[cell], cell)]
        first, second = np.concatenate(pairs, axis=1)
        links = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(len(row),) * 2)
        links.data[:] = 1
        return links

    def cut(self, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Cut straight segments, from `(n, 2)` unwrapped lon/lat `start` to `end`, at cell edges.

        Returns:
            For each piece within the bounds: its segment, the `(pieces, 2)` fractions of that
            segment at which it begins and ends, and its place in the lattice.
        """
        n = len(start)
        axes = [
            (self.west, self.east, self.lon_step, self.n_columns),
            (self.south, self.north, self.lat_step, self.n_rows),
        ]
        segments, fractions = [np.arange(n)] * 2, [np.zeros(n), np.ones(n)]
        for a, b, (low, high, step, count) in zip(start.T, end.T, axes, strict=True):
            first = np.maximum(np.ceil((np.minimum(a, b) - low) / step), 0)
            first = np.where(np.minimum(a, b) < high, first, count + 1)
            stop = np.where(
                np.maximum(a, b) > high, count + 1, np.ceil((np.maximum(a, b) - low) / step)
            )
            crossings = np.maximum(stop - first, 0).astype(np.int64) * (a != b)
            # Roads share cells, so only a count well beyond the limit proves too many cells.
            check_limit("cells", crossings.sum() / 2, FEWER_CELLS)
            check_memory("cutting the roads into cells", 400 * crossings.sum(), FEWER_CELLS)
            segment = np.repeat(np.arange(n), crossings)
            line = np.arange(len(segment)) + (first - crossings.cumsum() + crossings)[segment]
            edge = np.minimum(low + line * step, high)
            segments.append(segment)
            fractions.append(np.clip((edge - a[segment]) / (b - a)[segment], 0, 1))
        segment, fraction = np.concatenate(segments), np.concatenate(fractions)
        order = np.argsort(segment + fraction / 2, kind="stable")
        segment, fraction = segment[order], fraction[order]
        span = np.abs(end - start).max(axis=1)
        piece = np.flatnonzero(np.diff(fraction) * span[segment[1:]] > 10 * _EDGE_DEGREES)
        segment, ends = segment[piece], np.stack([fraction[piece], fraction[piece + 1]], axis=1)
        middle = start[segment] + ends.mean(axis=1, keepdims=True) * (end - start)[segment]
        keys = self.keys_at(*middle.T)
        return segment[keys >= 0], ends[keys >= 0], keys[keys >= 0]


def _true_parallel(south: float, north: float, lat: np.ndarray) -> float:
    """The latitude at which metre cells are exactly square, or an error if none will serve."""

    def stretch(at: Any, parallel: float) -> float:
        return np.abs(np.cos(np.radians(at)) / np.cos(np.radians(parallel)) - 1).max()

    if stretch([south, north], (south + north) / 2) <= 0.01:
        return (south + north) / 2
    # A few stray points far away must not bend the cells where the rest are.
    low, median, high = np.quantile(lat, [0.01, 0.5, 0.99])
    if stretch([low, high], median) > _MAX_STRETCH:
        raise InputError(
            f"cells in metres cannot stay square from latitude {low:.4g} to {high:.4g}; give "
            "their size in degrees (cell_degrees=, --cell-degrees) or a smaller bbox= (--bbox)"
        )
    return float(median)
