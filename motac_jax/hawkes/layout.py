"""A substrate's neighbours, arranged for fast products. NumPy, once per substrate."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from motac_jax.hawkes.reach import reach_of
from motac_jax.substrate.derived import derived
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import Array, with_fields
from motac_jax.support.errors import InputError
from motac_jax.support.padding import bucket

NO_ROUTE = -1.0
"""The travel time that marks padding."""

_TILE_CELLS = 32
_ONE_TILE_UP_TO = 160
_LANDMARKS = 4
_NARROW = 32  # padding to this many neighbours more is never worth a hub


class Hubs(eqx.Module):
    """The few cells with so many neighbours that padding every row to their number would be dense.

    In the rest of a layout, a hub has only itself as a source.

    Attributes:
        cells: `(hubs,)`.
        seconds: From every other cell, `(cells, hubs)`.
    """

    cells: Array
    seconds: Array


class Neighbours(eqx.Module):
    """Each receiver's sources and travel times, padded to `(cells, most neighbours)`, and hubs."""

    sources: Array
    seconds: Array
    hubs: Hubs | None


class Tiles(eqx.Module):
    """Groups of nearby receivers, each with a dense block of times from all its sources.

    Nearby cells share most of their sources, so a block is about a third full, and a matrix product
    on it beats gathering single entries several times over.

    Attributes:
        cells: The receivers, `(tiles, size)`; padding is the number of cells.
        sources: `(tiles, sources)`.
        seconds: `(tiles, sources, size)`.
        hubs: The receivers that are held apart, if there are any.
    """

    cells: Array
    sources: Array
    seconds: Array
    hubs: Hubs | None


def most_neighbours(substrate: Substrate) -> int:
    """The largest number of sources that a cell has."""
    return int(np.diff(substrate.indptr).max())


def padded_neighbours(substrate: Substrate) -> int:
    """How many travel times `Neighbours` holds for each cell, with its padding and hubs."""
    degrees = np.diff(substrate.indptr)
    hubs = _hub_cells(degrees)
    return int(np.delete(degrees, hubs).max()) + len(hubs)


def _hub_cells(degrees: np.ndarray) -> np.ndarray:
    """The cells to hold apart as hubs, given each one's number of neighbours.

    A hub costs one number for every cell. There are none unless that about halves the padded rows.
    """
    widths = np.sort(degrees)[::-1] + np.arange(len(degrees))
    best = widths.argmin()
    pays = widths[0] > 2 * widths[best] + _NARROW
    return np.flatnonzero(pays & (degrees > widths[best] - best))


def _without_hubs(substrate: Substrate) -> tuple[sparse.csr_array, Hubs | None]:
    """The travel times, less those that the hubs hold."""
    times, n = _matrix(substrate, substrate.seconds), substrate.n_cells
    if not len(cells := _hub_cells(np.diff(substrate.indptr))):
        return times, None
    receivers, sources = substrate.receivers, substrate.sources
    theirs = np.isin(receivers, cells) & (receivers != sources)
    seconds = np.full((n, len(cells)), NO_ROUTE)
    seconds[sources[theirs], np.searchsorted(cells, receivers[theirs])] = times.data[theirs]
    indptr = np.r_[0, np.cumsum(~theirs)][substrate.indptr]
    rest = sparse.csr_array((times.data[~theirs], sources[~theirs], indptr), shape=(n, n))
    return rest, Hubs(cells.astype(np.int32), seconds)


@derived
def neighbours_of(substrate: Substrate) -> Neighbours:
    """The substrate as padded rows."""
    times, hubs = _without_hubs(substrate)
    degrees = np.diff(times.indptr)
    used = np.arange(degrees.max()) < degrees[:, None]
    sources = np.repeat(np.arange(substrate.n_cells, dtype=np.int32)[:, None], used.shape[1], 1)
    seconds = np.full(used.shape, NO_ROUTE)
    sources[used], seconds[used] = times.indices, times.data
    return Neighbours(sources, seconds, hubs)


@derived
def tiles_of(substrate: Substrate, at_least: int = 1) -> Tiles:
    """The substrate as dense blocks; as `at_least` that many, if it has the cells."""
    n = substrate.n_cells
    size = -(-n // at_least) if n <= _ONE_TILE_UP_TO else _TILE_CELLS
    n_tiles = -(-n // size)
    order, (times, hubs) = _nearby_order(substrate, size), _without_hubs(substrate)
    cells = np.append(order, np.full(n_tiles * size - n, n)).astype(np.int32).reshape(-1, size)
    rows = times[order]
    bounds = rows.indptr[np.minimum(np.arange(n_tiles + 1) * size, n)]
    shared = [np.unique(rows.indices[bounds[i] : bounds[i + 1]]) for i in range(n_tiles)]
    width = min(bucket(max(map(len, shared))), n)
    sources = np.empty((n_tiles, width), dtype=np.int32)
    seconds = np.full((n_tiles, width, size), NO_ROUTE)
    row = np.repeat((np.arange(n) % size).astype(np.int16), np.diff(rows.indptr))
    column = np.empty(n, dtype=np.int32)
    for i, own in enumerate(shared):
        at = slice(bounds[i], bounds[i + 1])
        sources[i, : len(own)], sources[i, len(own) :] = own, own[-1]
        column[own] = np.arange(len(own))
        seconds[i, column[rows.indices[at]], row[at]] = rows.data[at]
    return Tiles(cells, sources, seconds, hubs)


def _nearby_order(substrate: Substrate, size: int) -> np.ndarray:
    """An order of the cells in which each run of `size` is compact.

    A substrate need not have coordinates, so cells are placed by their travel times from a few
    far-apart landmarks, and then halved again and again along the widest direction.
    """
    n = substrate.n_cells
    if n <= _ONE_TILE_UP_TO:
        return np.arange(n)
    graph = _links(substrate)
    # The links run both ways already. Called undirected, they would be transposed for each search.
    _, piece = csgraph.connected_components(graph, connection="strong")
    last_of_piece = np.cumsum(np.bincount(piece)) - 1
    places, remoteness = [], -np.arange(n, dtype=np.float64)
    for i in range(_LANDMARKS):
        landmarks = np.lexsort((remoteness, piece))[last_of_piece]
        times = csgraph.dijkstra(graph, indices=landmarks, min_only=True)
        remoteness = np.minimum(remoteness, times) if i else times
        places.append(times)
    points = np.column_stack([*places, piece * 2 * np.max(places)])
    order, spans = np.arange(n), [(0, n)]
    while spans:
        start, stop = spans.pop()
        if stop - start > size:
            group = points[order[start:stop]]
            group -= group.mean(0)
            widest = np.linalg.eigh(group.T @ group)[1][:, -1]
            order[start:stop] = order[start:stop][np.argsort(group @ widest, kind="stable")]
            middle = start + -(-(stop - start) // size) // 2 * size
            spans += [(start, middle), (middle, stop)]
    return order


def _links(substrate: Substrate) -> sparse.csr_array:
    """Each pair's shorter time, scaled and above 0, both ways. Hubs would make all cells near."""
    reach = reach_of(substrate)
    # As speeds, a missing link is 0, which is what a sparse maximum takes it for.
    speeds = np.divide(substrate.seconds, reach.far, out=np.empty_like(substrate.seconds, "f4"))
    speeds += max(1e-3 * reach.near / reach.far, 1e-30)
    np.reciprocal(speeds, out=speeds)
    degrees = np.diff(substrate.indptr), np.bincount(substrate.sources)
    if len(hubs := np.union1d(*map(_hub_cells, degrees))):  # so they get no links
        speeds[np.isin(substrate.receivers, hubs) | np.isin(substrate.sources, hubs)] = 0
    one_way = _matrix(substrate, speeds)
    links = one_way.maximum(one_way.T)
    links.data = np.reciprocal(links.data, dtype=np.float64)
    return links


def _matrix(substrate: Substrate, entries: np.ndarray) -> sparse.csr_array:
    """A value for each of the substrate's entries, with no copy made."""
    shape, indptr = (substrate.n_cells,) * 2, substrate.indptr.astype(substrate.sources.dtype)
    return sparse.csr_array((entries, substrate.sources, indptr), shape=shape)


Layout = TypeVar("Layout", Neighbours, Tiles)


def retimed(
    arrange: Callable[[Substrate], Layout], substrate: Substrate, seconds: Array | None
) -> Layout:
    """`arrange(substrate)`, with traced `seconds` in place of the substrate's own, if given."""
    layout = arrange(substrate)
    if seconds is None:
        return layout
    n, hubs = np.int64(substrate.n_cells), layout.hubs
    pairs, cells = substrate.receivers * n + substrate.sources, np.arange(n)[:, None]

    def changed(part: Any, receivers: Array, sources: Array) -> Any:
        new = seconds[np.minimum(np.searchsorted(pairs, receivers * n + sources), len(pairs) - 1)]
        is_route = (part.seconds >= 0) & jnp.isfinite(new)
        return with_fields(part, seconds=jnp.where(is_route, new, NO_ROUTE))

    if hubs is not None:
        layout = with_fields(layout, hubs=changed(hubs, hubs.cells[None, :], cells))
    if isinstance(layout, Tiles):
        return changed(layout, layout.cells[:, None, :], layout.sources[:, :, None])
    return changed(layout, cells, layout.sources)


def with_seconds(substrate: Substrate, seconds: np.ndarray) -> Substrate:
    """The substrate with these times for its entries, less those that are infinite."""
    own = substrate.receivers == substrate.sources
    if (bad := ~(seconds >= 0) | (own & np.isinf(seconds))).any():
        raise InputError(
            f"travel times are 0 or more, or inf for no route between two cells, but entry "
            f"{bad.argmax()} is {seconds[bad][0]}"
        )
    kept = np.isfinite(seconds)
    indptr = np.r_[0, np.cumsum(kept)][substrate.indptr]
    return replace(substrate, indptr=indptr, sources=substrate.sources[kept], seconds=seconds[kept])


def spreading_bytes(substrate: Substrate) -> float:
    """About how many bytes the layouts take, with a kernel's weights on them."""
    return 72.0 * substrate.n_cells * padded_neighbours(substrate)
