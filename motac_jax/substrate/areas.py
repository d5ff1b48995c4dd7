"""Named polygons that serve as cells."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from motac_jax.substrate import earth
from motac_jax.substrate.lines import UNITS_PER_DEGREE
from motac_jax.substrate.values import ByContent, read_only

ID_OPTION = "id= (--area-id)"

# Neighbours in real files are drawn a little apart or across each other. A gap is closed up to
# this share of the smaller area's width, and at most this many metres.
_GAP_SHARE, _WIDEST_GAP_M = 0.002, 2.0
_LEAST_BORDER = 10  # gaps; a shorter border is a corner
_METRES_PER_DEGREE = np.radians(earth.MEAN_RADIUS_M)
_NUDGE_DEGREES = 1e-9, 1e-12  # east and north, about 0.1 mm
_SHORTEST_PIECE_DEGREES = 1e-8
_CHUNK = 2**17  # points held as geometries at once


@dataclass(frozen=True, eq=False, repr=False)
class Areas(ByContent):
    """Valid polygons that do not overlap, in degrees, cut where they cross the 180th meridian.

    Attributes:
        names: Each area's name or code, as text. No two are the same.
        points: `(vertices, 2)` longitudes and latitudes of all the rings, each closed.
        rings: Ring `i` is the points `rings[i]:rings[i + 1]`.
        polygons: Polygon `i` is the rings `polygons[i]:polygons[i + 1]`, its shell first.
        parts: Area `i` is the polygons `parts[i]:parts[i + 1]`.
        id: The column that the names came from, if any.
        other_ids: The source's other columns that tell the areas apart, to suggest when a table
            does not match `names`. They are not saved.
    """

    names: tuple[str, ...]
    points: np.ndarray
    rings: np.ndarray
    polygons: np.ndarray
    parts: np.ndarray
    id: str | None = None
    other_ids: dict[str, tuple[str, ...]] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, names: Sequence[str], shapes: np.ndarray, **others: Any) -> "Areas":
        """From Shapely shapes that are already valid, cut and free of overlaps."""
        import shapely

        polygons, area = shapely.get_parts(shapely.orient_polygons(shapes), return_index=True)
        _, points, offsets = shapely.to_ragged_array(shapely.multipolygons(polygons, indices=area))
        rings, polygons, parts = (each.astype(np.int64) for each in offsets)
        return cls(tuple(names), points, rings, polygons, parts, **others)

    def __repr__(self) -> str:
        return f"Areas({len(self.names):,} names, from {self.names[0]!r} to {self.names[-1]!r})"

    def check_format(self) -> None:
        """Refuse offsets that do not describe `points`, which compiled code would trust."""
        sizes = len(self.points), len(self.rings) - 1, len(self.polygons) - 1, len(self.names)
        levels = zip((self.rings, self.polygons, self.parts), sizes, (4, 1, 1), strict=False)
        if not (
            self.points.shape[1:] == (2,)
            and earth.are_degrees(*self.points.T)
            and len(self.parts) - 1 == len(set(self.names)) == sizes[3]
            and all(isinstance(name, str) for name in self.names)
            and all(o[0] == 0 and o[-1] == n and np.diff(o).min() >= step for o, n, step in levels)
        ):
            raise ValueError("the areas' rings do not fit together")

    @cached_property
    def shapes(self) -> np.ndarray:
        """Each area as a Shapely multipolygon."""
        import shapely

        offsets = self.rings.copy(), self.polygons.copy(), self.parts.copy()
        kind = shapely.GeometryType.MULTIPOLYGON
        return shapely.from_ragged_array(kind, self.points.copy(), offsets)

    @cached_property
    def rounded(self) -> "Areas":
        """The same to about 1 cm, as files are written. Plain rounding could make rings cross."""
        import shapely

        shapes = shapely.set_precision(self.shapes, 1 / UNITS_PER_DEGREE)
        return self.of(self.names, np.where(shapely.is_empty(shapes), self.shapes, shapes))

    @cached_property
    def bbox(self) -> earth.Bbox:
        """West, south, east, north; west > east across the 180th meridian."""
        starts = self.rings[self.polygons[:-1]]
        low, high = (side.reduceat(self.points, starts) for side in (np.minimum, np.maximum))
        order = low[:, 0].argsort()
        west, east = low[order, 0], np.maximum.accumulate(high[order, 0])
        widest = (west - np.r_[east[-1] - 360, east[:-1]]).argmax()  # the gap before each polygon
        south, north = low[:, 1].min(), high[:, 1].max()
        return float(west[widest]), float(south), float(east[widest - 1]), float(north)

    @cached_property
    def area_km2(self) -> np.ndarray:
        """Each area's surface on the ellipsoid, less its holes."""
        return read_only(surface_km2(self.shapes))

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        """Each area's centroid or, if that is not in it, the deepest point of its largest part."""
        import shapely

        parts, area = shapely.get_parts(self.shapes, return_index=True)
        weight, (lon, lat) = surface_km2(parts), shapely.get_coordinates(shapely.centroid(parts)).T
        largest = np.lexsort((weight, area))[self.parts[1:] - 1]
        lon = earth.wrap(lon, lon[largest][area])
        lon, lat = (np.bincount(area, weight * x) / np.bincount(area, weight) for x in (lon, lat))
        lon = earth.wrap(lon)
        outside = ~shapely.intersects_xy(self.shapes, lon, lat)
        radii = shapely.maximum_inscribed_circle(parts[largest[outside]])
        lon[outside], lat[outside] = shapely.get_coordinates(shapely.get_point(radii, 0)).T
        return lon, lat

    def locate(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """The area that holds each point of two flat arrays, or -1.

        As on a grid, a point on a border is in the area to its east or, failing that, its north.
        On the outer edge it is in the first area that it touches.
        """
        cells = np.full(len(lon), -1, dtype=np.int32)
        todo = np.flatnonzero(earth.on_globe(lon, lat))
        for east, north in (_NUDGE_DEGREES, (0, 0)):
            for start in range(0, len(todo), _CHUNK):
                at = todo[start : start + _CHUNK]
                cells[at] = self._first_at(earth.wrap(lon[at] + east), lat[at] + north)
            todo = todo[cells[todo] < 0]
        return cells

    def _first_at(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        import shapely

        tree, area = self._index
        point, part = tree.query(shapely.points(lon, lat))
        inside = shapely.intersects_xy(tree.geometries[part], lon[point], lat[point])
        first = np.full(len(lon), len(self.names))
        np.minimum.at(first, point[inside], area[part[inside]])
        return np.where(first < len(self.names), first, -1)

    @cached_property
    def _index(self) -> tuple[Any, np.ndarray]:
        """A search tree of the polygons, and the area of each."""
        import shapely

        parts, area = shapely.get_parts(self.shapes, return_index=True)
        shapely.prepare(parts)
        return shapely.STRtree(parts), area

    def nearest(self, lon: np.ndarray, lat: np.ndarray, within_m: float) -> np.ndarray:
        """For each point, the area whose border is nearest and at most `within_m` away, or -1."""
        import shapely

        cells = np.full(len(lon), -1, dtype=np.int32)
        known = np.flatnonzero(earth.on_globe(lon, lat))
        # Within a degree of latitude, one plane measures distance to about 1%, which serves to
        # find the border. Its distance is then measured at the point's own latitude.
        bands = np.floor(lat[known])
        for band in np.unique(bands):
            at = known[bands == band]
            scale = np.array(earth.metres_per_degree(min(np.median(lat[at]), 89.9)))
            tree, area = self._edges(scale, lat[at].min(), lat[at].max(), within_m)
            points = shapely.points(np.c_[earth.wrap(lon[at]), lat[at]] * scale)
            reach = 1.5 * within_m if np.isfinite(within_m) else None
            point, edge = tree.query_nearest(points, max_distance=reach, all_matches=False)
            lines = shapely.shortest_line(points[point], tree.geometries[edge])
            ends = shapely.get_coordinates(lines) / scale
            near = earth.lengths_m(ends[::2], ends[1::2]) <= within_m
            cells[at[point[near]]] = area[edge[near]]
        return cells

    def _edges(
        self, scale: np.ndarray, south: float, north: float, margin_m: float
    ) -> tuple[Any, np.ndarray]:
        """A search tree of the edges near some latitudes, in metres, and the area of each."""
        import shapely

        first = np.delete(np.arange(len(self.points)), self.rings[1:] - 1)
        lat, margin = self.points[[first, first + 1], 1], 1.5 * margin_m / scale[1]
        first = first[(lat.max(0) >= south - margin) & (lat.min(0) <= north + margin)]
        ends = self.points[np.c_[first, first + 1]]
        area = np.searchsorted(self.rings[self.polygons[self.parts]], first, "right") - 1
        beyond = np.abs(ends[:, :, 0]).max(1) >= 180 - 1.5 * margin_m / scale[0]
        again = ends[beyond] - np.sign(ends[beyond, :1, :1]) * [360, 0]
        lines = shapely.linestrings(np.r_[ends, again] * scale)
        return shapely.STRtree(lines), np.r_[area, area[beyond]]

    def cut(self, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Cut straight segments, from `(n, 2)` lon/lat `start` to `end`, at the areas' borders.

        Returns:
            For each piece in an area, in order of segment: its segment, the `(pieces, 2)`
            fractions of that at which it begins and ends, and its area. A piece along a border is
            in both areas.
        """
        import shapely

        (tree, area), lines = self._index, shapely.linestrings(np.stack([start, end], axis=1))
        part, segment = shapely.STRtree(lines).query(tree.geometries, "intersects")
        pieces, polygons = lines[segment], tree.geometries[part]
        crossing = ~shapely.contains_properly(polygons, pieces)
        pieces[crossing] = shapely.intersection(pieces[crossing], polygons[crossing])
        pieces, whole = shapely.get_parts(pieces, return_index=True)
        kept = np.flatnonzero(shapely.length(pieces) > _SHORTEST_PIECE_DEGREES)
        kept = kept[segment[whole[kept]].argsort(kind="stable")]
        segment, part = segment[whole[kept]], part[whole[kept]]
        ends = shapely.get_point(pieces[kept, None], [0, -1])
        fractions = shapely.line_locate_point(lines[segment, None], ends, normalized=True)
        return segment, np.sort(fractions, axis=1), area[part]

    def adjacency(self, *, corners: bool) -> sparse.csr_array:
        """Symmetric 0/1 matrix of the areas that share a border or, if asked, only a corner."""
        first, second, along_border = self._contacts
        first, second = (side[along_border | corners] for side in (first, second))
        entries = np.r_[first, second], np.r_[second, first]
        links = sparse.csr_array((np.ones(2 * len(first)), entries), shape=(len(self.names),) * 2)
        links.data[:] = 1
        return links

    @cached_property
    def _contacts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The areas of each pair of polygons that touch, and whether it is along a border."""
        import shapely

        parts, area = shapely.get_parts(self.shapes, return_index=True)
        at_180 = shapely.bounds(parts)[:, 0] == -180
        parts = np.r_[parts, shapely.transform(parts[at_180], lambda xy: xy + np.array([360, 0]))]
        area = np.r_[area, area[at_180]]
        gaps = np.minimum(_GAP_SHARE * 1e3 * np.sqrt(self.area_km2), _WIDEST_GAP_M)[area]
        gaps /= _METRES_PER_DEGREE
        a, b = shapely.STRtree(parts).query(parts, "dwithin", gaps)
        # Each pair is kept once, as found from the smaller area, whose gap applies.
        rank = self.area_km2.argsort(kind="stable").argsort()[area]
        a, b = a[rank[a] < rank[b]], b[rank[a] < rank[b]]
        margins = shapely.buffer(parts, gaps, quad_segs=2)
        shared = shapely.length(shapely.intersection(margins[a], shapely.boundary(parts)[b]))
        return area[a], area[b], shared > _LEAST_BORDER * gaps[a]


def surface_km2(shapes: np.ndarray) -> np.ndarray:
    """The area on the ellipsoid of Shapely shapes whose edges are straight in degrees."""
    import shapely

    def equal_area(points: np.ndarray) -> np.ndarray:
        lon, lat = points.T
        return np.c_[lon, earth.band_area_m2(np.zeros_like(lat), lat) / 1e6]

    return shapely.area(shapely.transform(shapely.segmentize(shapes, 0.05), equal_area))
