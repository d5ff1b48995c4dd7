"""Closing a road: the travel times between the same cells when routes must go round it."""

import difflib
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from scipy import sparse

from motac_jax.substrate import earth
from motac_jax.substrate.area_times import times_by_road
from motac_jax.substrate.attachment import attach_cells
from motac_jax.substrate.network import Network, road_network
from motac_jax.substrate.readers.sources import read_lines
from motac_jax.substrate.routing import shortest_times
from motac_jax.substrate.substrate import Substrate, follows_roads, usual_speed_kmh
from motac_jax.support.errors import InputError
from motac_jax.support.labels import listing, matches


def close_road(
    substrate: Substrate,
    roads: Any,
    *,
    name: str | None = None,
    line: Any = None,
    profile: str = "drive",
    layer: str | None = None,
    crs: Any = None,
    speed_kmh: float | None = None,
) -> np.ndarray:
    """The travel times with a road closed both ways, for `with_travel_times` or `what_if`.

    There is one for each entry of `substrate.seconds`. It is `inf` where no way round is within the
    cutoff. A cell that stood on the closed road is reached by its other roads, and never sooner.

    Args:
        substrate: Cells or areas that were built from `roads`.
        roads: The source of `Substrate.from_roads`.
        name: The road to close, along its whole length. Case and accents do not matter.
        line: Or a barrier, as `[(lon, lat), (lon, lat), ...]` or a Shapely line or polygon. It
            closes every stretch of road that it meets.
        profile: This and the rest are as they were given to `Substrate.from_roads`.
        layer: The roads' layer.
        crs: The roads' coordinate system.
        speed_kmh: The speed on roads that state none.
    """
    if (name is None) == (line is None):
        raise InputError("say which road to close, with either name= or line=")
    if not follows_roads(substrate):
        raise InputError("these cells' travel times do not follow roads; build them from roads")
    usual_kmh = usual_speed_kmh(profile, speed_kmh)
    network = road_network(read_lines(roads, layer=layer, crs=crs), profile, speed_kmh)
    seconds = network.seconds.copy()
    seconds[:, _met(network, line) if name is None else _named(network, name)] = np.inf
    if not np.allclose(_times(substrate, network, usual_kmh), substrate.seconds, 1e-3, 0.01):
        raise InputError(
            "these roads do not give the cells' travel times; pass the file, profile= and "
            "speed_kmh= that the cells were built from"
        )
    rerouted = _times(substrate, replace(network, seconds=seconds), usual_kmh)
    return np.where(rerouted > substrate.seconds + 0.01, rerouted, substrate.seconds)


def _named(network: Network, name: str) -> np.ndarray:
    """The segments of the road with this name."""
    names, number = network.names.names, network.names.number
    used = np.unique(number[number > 0])
    known = [names[n] for n in used]
    if len(found := matches([name], known)[0]):
        return np.flatnonzero(np.isin(number, used[found]))
    near = [x for x in known if name.casefold() in x.casefold()]
    near = near or difflib.get_close_matches(name, known)
    remedy = f"perhaps {listing(near, 6)}" if near else "close it with line= instead"
    raise InputError(f"no road is named {name!r}; {remedy}")


def _met(network: Network, line: Any) -> np.ndarray:
    """The segments, ferries' among them, that meet a shape in degrees."""
    try:
        shape = line if isinstance(line, shapely.Geometry) else shapely.LineString(line)
    except (TypeError, ValueError, shapely.errors.ShapelyError) as error:
        raise InputError("line is two or more points, as [(lon, lat), (lon, lat)]") from error
    ends = network.points[network.ends.T]
    ends[..., 0] = earth.wrap(ends[..., 0], shape.bounds[0])
    if not len(found := np.flatnonzero(shapely.intersects(shape, shapely.linestrings(ends)))):
        raise InputError(
            "the line meets no road; draw it across one, as (lon, lat) in degrees. The roads span "
            f"{earth.describe(earth.extent(*network.points.T))} (W,S,E,N)"
        )
    return found


def _times(substrate: Substrate, network: Network, usual_kmh: float) -> np.ndarray:
    """The time of each of the substrate's entries on this network; `inf` where it has no route."""
    grid, lon, lat, cutoff_s = substrate.grid, substrate.lon, substrate.lat, substrate.cutoff_s
    assert lon is not None
    assert lat is not None
    assert cutoff_s is not None
    times: sparse.csr_array
    if substrate.areas is not None:
        times, _ = times_by_road(network, substrate.areas, lon, lat, cutoff_s, usual_kmh)
    else:
        assert grid is not None
        cells = attach_cells(network, grid)
        if cells.grid != grid:
            return np.full(len(substrate.seconds), np.inf)
        times = shortest_times(cells.graph, cells.anchors, lon, lat, cutoff_s)
    # Entries are numbered from 1, since a time of 0 could not be told from no route.
    numbers = sparse.csr_array((1 + np.arange(times.nnz), times.indices, times.indptr), times.shape)
    return np.r_[np.inf, times.data][numbers[substrate.receivers, substrate.sources]]
