"""Cells and the travel times between them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from motac_jax.substrate import earth
from motac_jax.substrate.areas import Areas
from motac_jax.substrate.grid import Grid
from motac_jax.substrate.lines import UNITS_PER_DEGREE
from motac_jax.substrate.matrices import checked_matrix, median_speed_kmh, straight_line_matrix
from motac_jax.substrate.neighbours import linked
from motac_jax.substrate.places import distinct_names
from motac_jax.substrate.units import SECONDS, UNITS
from motac_jax.substrate.values import ByContent, check_number, counted, read_only
from motac_jax.support.errors import InputError
from motac_jax.support.labels import listing

_DEFAULT_SPEED_KMH = 30.0
_STRAIGHTENED = "Travel times are straight lines at"


@dataclass(frozen=True, eq=False, repr=False)
class Substrate(ByContent):
    """Cells and directed travel times. Build one with a `from_` method.

    Times are stored by receiver, in compressed rows. A substrate is immutable, and two with the
    same content are equal, so compiled JAX code is shared between them.

    Attributes:
        indptr: Receiver `j`'s neighbours are entries `indptr[j]:indptr[j + 1]`.
        sources: Each entry's source cell, ascending within a receiver.
        seconds: Each entry's travel time from source to receiver.
        cutoff_s: The longest travel time that makes a neighbour; `None` if none was set.
        lon: Each cell's centre in degrees, or `None`.
        lat: The latitudes that go with `lon`.
        grid: The lattice that the cells belong to, or `None`.
        cut_off: The cells with no route to, or none from, the main road network.
        road_points: `(vertices, 2)` longitudes and latitudes of the roads, in 10⁻⁷ degrees.
        road_starts: The first vertex of each road.
        notes: What was assumed, imputed or left out, in words.
        areas: The polygons that the cells are, with their `names` and Shapely `shapes`, or `None`.
        streets: Each cell's main street, or "" where it has none; empty if no road has a name.
            It is the name with the most length in the cell, where a tertiary road counts 2
            times, a secondary 4, a primary 8, and a trunk road or motorway 16.
        names: Each cell's name, for areas and named places; otherwise empty.
        unit: What `seconds` and `cutoff_s` count: "s" or, for named places, "km" or "borders".
    """

    indptr: np.ndarray
    sources: np.ndarray
    seconds: np.ndarray
    cutoff_s: float | None = None
    lon: np.ndarray | None = None
    lat: np.ndarray | None = None
    grid: Grid | None = None
    cut_off: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    road_points: np.ndarray = field(default_factory=lambda: np.empty((0, 2), np.int32))
    road_starts: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    notes: tuple[str, ...] = ()
    streets: tuple[str, ...] = ()
    areas: Areas | None = None
    names: tuple[str, ...] = ()
    unit: str = SECONDS

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.areas:
            object.__setattr__(self, "names", self.areas.names)

    @classmethod
    def from_roads(
        cls,
        source: Any,
        *,
        cell_size_m: float = 250,
        cutoff_s: float = 300,
        cell_degrees: float | None = None,
        bbox: Any = None,
        profile: str = "drive",
        layer: str | None = None,
        crs: Any = None,
        speed_kmh: float | None = None,
    ) -> "Substrate":
        """The cells that a road crosses, with the fastest times between them by road.

        Each cell is attached to the point nearest its centre on its best-connected road.

        Args:
            source: An OpenStreetMap (PBF, XML), GraphML, GeoJSON, GeoPackage, Shapefile or
                GeoParquet file, a NetworkX graph, or a GeoPandas frame of lines.
            cell_size_m: The side of a cell.
            cutoff_s: The longest travel time that makes two cells neighbours.
            cell_degrees: The side of a cell in degrees, in place of `cell_size_m`.
            bbox: West, south, east and north of the grid. Routes may leave it and come back.
            profile: "drive", or "walk", which adds paths and ignores one-way rules.
            layer: Which layer to read, in a file with several.
            crs: The roads' coordinate system, where the file's own is missing or wrong.
            speed_kmh: The speed on roads that state none, or the walking speed (5). By default
                such a road takes the median of its class in the file, or else a typical value.
        """
        from motac_jax.substrate.attachment import attach_cells
        from motac_jax.substrate.network import road_network
        from motac_jax.substrate.readers.sources import read_lines
        from motac_jax.substrate.routing import shortest_times
        from motac_jax.substrate.tags import check_profile

        cutoff_s = _check_cutoff(cutoff_s)
        speed_kmh = None if speed_kmh is None else _check_speed(speed_kmh)
        check_profile(profile)
        network = road_network(read_lines(source, layer=layer, crs=crs), profile, speed_kmh)
        lattice = Grid.covering(
            *network.points.T, cell_size_m=cell_size_m, cell_degrees=cell_degrees, bbox=bbox
        )
        cells = attach_cells(network, lattice)
        assert cells.grid
        lon, lat = cells.grid.centres()
        return cls._from_matrix(
            shortest_times(cells.graph, cells.anchors, lon, lat, cutoff_s),
            cutoff_s=cutoff_s,
            lon=lon,
            lat=lat,
            grid=cells.grid,
            notes=network.notes + cells.notes,
            **cells.fields(network),
        )

    @classmethod
    def from_areas(
        cls,
        source: Any,
        id: str | None = None,
        roads: Any = None,
        *,
        cutoff_s: float | None = None,
        layer: str | None = None,
        crs: Any = None,
        profile: str = "drive",
        speed_kmh: float | None = None,
        roads_layer: str | None = None,
        roads_crs: Any = None,
    ) -> "Substrate":
        """Your own polygons as cells, in the source's order, named in `names`.

        Invalid rings are repaired, features that share a name are joined, those with no polygon
        are left out, and where two areas overlap the smaller keeps what they share. One
        `DataWarning` lists all that. An area that others wholly cover is an error.

        Args:
            source: A GeoJSON, GeoPackage, Shapefile, FlatGeobuf, GeoParquet or KML file, or a CSV
                file with polygons as well-known text, which may be zipped; or a GeoPandas frame.
                It may be in any coordinate system.
            id: The column of names or codes. A source with no columns is numbered from 1.
            roads: As the source of `from_roads`. Each area is attached to the point nearest its
                centre on its best-connected road. With none, times are straight lines between
                centres, as they also are for an area that no road enters.
            cutoff_s: The longest travel time that makes two areas neighbours. By default it is
                the time in which the median area reaches about 20 others, and at least 300 s.
                That grows up to threefold to give the loneliest area a neighbour.
            layer: Which layer of `source` to read, in a file with several.
            crs: The areas' coordinate system, where the file's own is missing or wrong.
            profile: As for `from_roads`.
            speed_kmh: As for `from_roads`. In straight lines it is 30 by default, or 5 on foot.
            roads_layer: The `layer` of `from_roads`.
            roads_crs: The `crs` of `from_roads`.
        """
        from motac_jax.substrate.area_times import suitable_cutoff_s, times_by_road
        from motac_jax.substrate.network import road_network
        from motac_jax.substrate.readers.polygons import read_areas
        from motac_jax.substrate.readers.sources import read_lines

        cutoff_s = None if cutoff_s is None else _check_cutoff(cutoff_s)
        speed_kmh = None if speed_kmh is None else _check_speed(speed_kmh)
        usual_kmh = usual_speed_kmh(profile, speed_kmh)
        if roads is None and (roads_layer or roads_crs):
            raise InputError("roads_layer= and roads_crs= describe roads; give them with roads=")
        areas, notes = read_areas(source, id, layer=layer, crs=crs)
        lon, lat = areas.centres()
        if roads is None:
            limit_s = suitable_cutoff_s(lon, lat, usual_kmh) if cutoff_s is None else cutoff_s
            matrix = straight_line_matrix(lon, lat, cutoff_s=limit_s, speed_kmh=usual_kmh)
            fields: dict[str, Any] = {"cutoff_s": limit_s, "notes": _no_roads(usual_kmh)}
        else:
            lines = read_lines(roads, layer=roads_layer, crs=roads_crs, prefix="roads_")
            network = road_network(lines, profile, speed_kmh)
            matrix, fields = times_by_road(network, areas, lon, lat, cutoff_s, usual_kmh)
        fields["notes"] = notes + fields["notes"]
        if cutoff_s is None:
            fields["notes"] += (
                f"A cutoff of {fields['cutoff_s']:,.0f} s suits these areas, with "
                f"{matrix.nnz / len(lon) - 1:,.1f} neighbours each; cutoff_s= (--cutoff) sets "
                "another.",
            )
        return cls._from_matrix(matrix, lon=lon, lat=lat, areas=areas, **fields)

    @classmethod
    def from_names(
        cls, names: Any, neighbours: Any = None, *, cutoff_s: float | None = None
    ) -> "Substrate":
        """Places with names and no shapes, as cells in the order of their `names`.

        Args:
            names: A list that gives each place once, and keeps its order. Or a column with
                repeats, such as `events.area`, whose places are sorted. Spellings that differ
                only in case or spaces are one place.
            neighbours: Pairs of adjacent places, triples with the seconds from the first to the
                second, or what `read_neighbours` gives. A pair that is listed one way holds both
                ways. With none, events excite only their own place.
            cutoff_s: How far events reach, in the neighbours' own `unit`. By default that is 3
                borders, or as far as any time or distance that is given.
        """
        cutoff_s = None if cutoff_s is None else _check_cutoff(cutoff_s)
        names = distinct_names(names)
        matrix, fields = linked(names, neighbours, cutoff_s)
        substrate = cls(**_rows(matrix), names=names, **fields)
        if neighbours is None or not len(alone := substrate.isolated):
            return substrate
        note = f"Areas with no neighbour: {listing((names[cell] for cell in alone), 6)}."
        return replace(substrate, notes=(*substrate.notes, note))

    @classmethod
    def from_points(
        cls,
        lon: Any,
        lat: Any,
        *,
        cell_size_m: float = 250,
        cell_degrees: float | None = None,
        bbox: Any = None,
        cutoff_s: float = 300,
        speed_kmh: float = _DEFAULT_SPEED_KMH,
    ) -> "Substrate":
        """The cells that hold a point, with straight-line times between centres at `speed_kmh`.

        Points that are NaN or outside `bbox` make no cell. Other options are as in `from_roads`.
        """
        cutoff_s, speed_kmh = _check_cutoff(cutoff_s), _check_speed(speed_kmh)
        lon, lat = (values.ravel() for values in earth.as_coordinates(lon, lat))
        if not (known := np.isfinite(lon) & np.isfinite(lat)).all():
            lon, lat = lon[known], lat[known]
        if not len(lon):
            raise InputError("there is no point to lay a grid over; give some with coordinates")
        if bbox is None:
            _check_degrees(lon, lat)
        grid = Grid.covering(
            lon, lat, cell_size_m=cell_size_m, cell_degrees=cell_degrees, bbox=bbox
        )
        grid = grid.keeping(grid.keys_at(lon, lat))
        if not len(grid.keys):
            raise InputError(
                f"no point is inside bbox= (--bbox) {earth.describe(grid.bbox)}: they span "
                f"{earth.describe(earth.extent(lon, lat))}; give it as west,south,east,north"
            )
        lon, lat = grid.centres()
        return cls._from_matrix(
            straight_line_matrix(lon, lat, cutoff_s=cutoff_s, speed_kmh=speed_kmh),
            cutoff_s=cutoff_s,
            lon=lon,
            lat=lat,
            grid=grid,
            notes=_no_roads(speed_kmh),
        )

    @classmethod
    def from_travel_times(
        cls, d: Any, *, cutoff_s: float | None = None, lon: Any = None, lat: Any = None
    ) -> "Substrate":
        """From ready-made times. A cell is always its own neighbour, at 0 s.

        Args:
            d: `d[j, k]` in seconds from source `k` to receiver `j`. SciPy sparse, whose stored
                entries (zeros too) are the neighbours, or dense with `inf` for no route.
            cutoff_s: Leave out the times above this.
            lon: Each cell's centre, for maps and forecast tables.
            lat: The latitudes that go with `lon`.
        """
        cutoff_s = None if cutoff_s is None else _check_cutoff(cutoff_s)
        matrix = checked_matrix(d, np.inf if cutoff_s is None else cutoff_s)
        if lon is not None or lat is not None:
            if not np.shape(lon) == np.shape(lat) == matrix.shape[:1]:
                raise InputError(
                    f"lon= and lat= each need one value for each of the {matrix.shape[0]:,} "
                    f"cells, but have shapes {np.shape(lon)} and {np.shape(lat)}"
                )
            lon, lat = (values.copy() for values in earth.as_coordinates(lon, lat))
            _check_degrees(lon, lat)
        return cls(**_rows(matrix), cutoff_s=cutoff_s, lon=lon, lat=lat)

    @classmethod
    def _from_matrix(cls, matrix: sparse.csr_array, **fields: Any) -> "Substrate":
        """A substrate with a cutoff, and with notes on odd cells added to those in `fields`."""
        substrate = cls(**_rows(matrix), **fields)
        notes = substrate.notes + (substrate.grid.notes if substrate.grid else ())
        if alone := len(substrate.isolated):
            noun = noun_of(substrate)
            notes += (
                f"For {alone:,} of {counted(substrate.n_cells, noun)} no other {noun} is within "
                f"{substrate.cutoff_s:g} s, so only the {noun}'s own history affects it.",
            )
        return replace(substrate, notes=notes)

    def __repr__(self) -> str:
        size = ""
        if grid := self.grid:
            size = f" of {grid.cell_size_m:g} m" if grid.cell_size_m else f" of {grid.lon_step:g}°"
        reach = "" if self.cutoff_s is None else f" within {UNITS[self.unit].of(self.cutoff_s)}"
        each = f"{len(self.sources) / self.n_cells:,.1f} neighbours each"
        return f"Substrate({counted(self.n_cells, noun_of(self))}{size}, {each}{reach})"

    @property
    def n_cells(self) -> int:
        """The number of cells."""
        return len(self.indptr) - 1

    @property
    def receivers(self) -> np.ndarray:
        """Each entry's receiving cell."""
        return np.repeat(np.arange(self.n_cells, dtype=np.int32), np.diff(self.indptr))

    @cached_property
    def isolated(self) -> np.ndarray:
        """The cells that neither reach nor are reached by another within the cutoff."""
        alone = np.diff(self.indptr) == 1
        if alone.any():
            alone &= np.bincount(self.sources, minlength=self.n_cells) == 1
        return read_only(np.flatnonzero(alone))

    @property
    def bbox(self) -> earth.Bbox | None:
        """West, south, east, north of the cells or their centres; west > east across 180°."""
        if shapes := self.areas or self.grid:
            return shapes.bbox
        return None if self.lon is None or self.lat is None else earth.extent(self.lon, self.lat)

    @property
    def area_km2(self) -> np.ndarray:
        """Each cell's area."""
        if self.areas:
            return self.areas.area_km2
        west, south, east, north = self._grid_for("areas").boxes
        return (east - west) * earth.band_area_m2(south, north) / 1e6

    def travel_times(self) -> sparse.csr_array:
        """`d[j, k]` in seconds from source `k` to receiver `j`, with explicit zeros."""
        shape = (self.n_cells, self.n_cells)
        return sparse.csr_array((self.seconds, self.sources, self.indptr), shape=shape, copy=True)

    def adjacency(self, *, corners: bool = False) -> sparse.csr_array:
        """Symmetric 0/1 matrix of the cells that touch, with an empty diagonal.

        Cells touch along an edge or, with `corners`, at a corner too. Areas do so across a gap of
        up to 0.2% of the smaller one's width, and at most 2 m; a border shorter than ten such gaps
        is a corner. Cells with no shapes touch if either is the other's neighbour.
        """
        if shapes := self.areas or self.grid:
            return shapes.adjacency(corners=corners)
        links = self.travel_times()
        links.data = (self.receivers != self.sources).astype(np.float64)
        links = links.maximum(links.T).tocsr()
        links.eliminate_zeros()
        return links

    def locate(self, lon: Any, lat: Any, *, snap_m: float = 0.0) -> np.ndarray:
        """The cell that holds each point; -1 for a point in none, or NaN.

        A point on an edge belongs to the cell to its east or north, except on the outer
        edge of the grid or of the areas, where it belongs to the cell that it touches.

        Args:
            lon: Degrees, in arrays of one shape.
            lat: The latitudes that go with `lon`.
            snap_m: A point in no cell goes to the cell with the nearest edge, if that is within
                this many metres. A point outside an explicit `bbox` never does.
        """
        snap_m = check_number("snap_m", snap_m, at_least=0, finite=False)
        lon, lat = earth.as_coordinates(lon, lat)
        shape, lon, lat = lon.shape, lon.ravel(), lat.ravel()
        if self.areas:
            cells = self.areas.locate(lon, lat)
            if snap_m and len(off := np.flatnonzero(cells < 0)):
                cells[off] = self.areas.nearest(lon[off], lat[off], snap_m)
            return cells.reshape(shape)
        grid = self._grid_for("locating points")
        keys = grid.keys_at(lon, lat)
        cells = grid.cells_at(keys)
        if snap_m and len(off := np.flatnonzero(cells < 0)):
            from motac_jax.substrate.snapping import nearest_cells

            off = off[keys[off] >= 0] if grid.bounded else off
            cells[off] = nearest_cells(grid, lon[off], lat[off], snap_m)
        return cells.reshape(shape)

    def polygons(self) -> np.ndarray:
        """`(cells, 4, 2)` lon/lat corners, counter-clockwise from the south-west, on a grid."""
        if self.areas:
            raise InputError("areas have more than four corners; use substrate.areas.shapes")
        return self._grid_for("cell outlines").boxes.T[:, [[0, 1], [2, 1], [2, 3], [0, 3]]]

    def road_lines(self) -> list[np.ndarray]:
        """The roads on the grid as `(n, 2)` lon/lat polylines; empty with no roads."""
        return np.split(self.road_points / UNITS_PER_DEGREE, self.road_starts)[1:]

    def straight_line(self, speed_kmh: float | None = None) -> "Substrate":
        """The same cells and cutoff with straight-line times, to see what the roads add.

        The default speed is the median over neighbours of distance divided by travel time, so
        that the two substrates differ in the shape of their neighbourhoods and not in reach.
        """
        if self.lon is None or self.lat is None:
            raise InputError("straight lines need cell centres; give lon= and lat= with the times")
        if speed_kmh is None:
            speed_kmh = median_speed_kmh(self.travel_times(), self.lon, self.lat)
            speed_kmh = _DEFAULT_SPEED_KMH if speed_kmh is None else speed_kmh
        speed_kmh = _check_speed(speed_kmh)
        cutoff_s = float(self.seconds.max()) if self.cutoff_s is None else self.cutoff_s
        return self._from_matrix(
            straight_line_matrix(self.lon, self.lat, cutoff_s=cutoff_s, speed_kmh=speed_kmh),
            cutoff_s=cutoff_s,
            lon=self.lon,
            lat=self.lat,
            grid=self.grid,
            road_points=self.road_points,
            road_starts=self.road_starts,
            notes=(f"{_STRAIGHTENED} {speed_kmh:.3g} km/h.",),
            streets=self.streets,
            areas=self.areas,
            names=self.names,
        )

    def _grid_for(self, purpose: str) -> Grid:
        if self.grid is None:
            source = "names" if self.names else "travel times"
            raise InputError(
                f"a substrate made from {source} has no grid for {purpose}; "
                "build it with Substrate.from_roads, from_points or from_areas"
            )
        return self.grid


def follows_roads(substrate: Substrate) -> bool:
    """Whether the travel times are by road. `straight_line` keeps the roads only to draw them."""
    return len(substrate.road_starts) > 0 and not "".join(substrate.notes).startswith(_STRAIGHTENED)


def has_only_names(substrate: Substrate) -> bool:
    """Whether the cells are named places, with no shapes and no coordinates."""
    return bool(substrate.names) and substrate.lon is None


def has_no_geography(substrate: Substrate) -> bool:
    """Whether the cells are named places with no neighbours, so that a kernel plays no part."""
    return has_only_names(substrate) and len(substrate.sources) == substrate.n_cells


def noun_of(substrate: Substrate) -> str:
    """What to call one of the cells in a message."""
    return "area" if substrate.names else "cell"


def _no_roads(speed_kmh: float) -> tuple[str]:
    return (f"With no roads, travel times are straight lines at {speed_kmh:g} km/h.",)


def _rows(matrix: sparse.csr_array) -> dict[str, Any]:
    return {
        "indptr": matrix.indptr.astype(np.int64),
        "sources": matrix.indices.astype(np.int32, copy=False),
        "seconds": matrix.data,
    }


def _check_cutoff(cutoff_s: Any) -> float:
    return check_number("cutoff_s= (--cutoff)", cutoff_s, at_least=0, finite=False)


def usual_speed_kmh(profile: str, speed_kmh: float | None) -> float:
    """The speed in a straight line: the one given, or the profile's own. Both are checked."""
    from motac_jax.substrate.tags import WALKING_KMH, check_profile

    check_profile(profile)
    if speed_kmh is not None:
        return _check_speed(speed_kmh)
    return WALKING_KMH if profile == "walk" else _DEFAULT_SPEED_KMH


def _check_speed(speed_kmh: Any) -> float:
    return check_number("speed_kmh= (--speed)", speed_kmh, at_least=0.001)


def _check_degrees(lon: np.ndarray, lat: np.ndarray) -> None:
    if not earth.are_degrees(lon, lat):
        raise InputError(
            f"lon and lat must be degrees, but run from {lon.min():g} to {lon.max():g} and from "
            f"{lat.min():g} to {lat.max():g}; check their order, or convert projected coordinates"
        )
