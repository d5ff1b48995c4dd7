"""Which cells the roads cross, and the point on a road that stands for each."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from motac_jax.substrate import earth
from motac_jax.substrate.areas import Areas
from motac_jax.substrate.grid import Grid
from motac_jax.substrate.network import Network
from motac_jax.substrate.routing import Graph
from motac_jax.substrate.values import counted
from motac_jax.support import progress
from motac_jax.support.errors import InputError

_AT_NODE_M = 0.01


@dataclass(frozen=True)
class Attachment:
    """Cells tied to a road graph.

    Attributes:
        served: The cells that a road enters.
        graph: The roads between junctions and anchors.
        anchors: The node of `graph` that stands for each of them.
        segments: The network's segments that lie in a cell.
        streets: Each cell's main street.
        cut_off: The cells whose anchor is not on the main network.
        notes: Those cells, in words.
        grid: The cells, if they are of a lattice.
    """

    served: np.ndarray
    graph: Graph
    anchors: np.ndarray
    segments: np.ndarray
    streets: tuple[str, ...]
    cut_off: np.ndarray
    notes: tuple[str, ...]
    grid: Grid | None = None

    def fields(self, network: Network) -> dict[str, Any]:
        """What a `Substrate` keeps of the roads."""
        points, starts = network.drawing(self.segments)
        drawing = {"road_points": points, "road_starts": starts}
        return drawing | {"streets": self.streets, "cut_off": self.cut_off}


def attach_cells(network: Network, lattice: Grid) -> Attachment:
    """Keep the cells of `lattice` that `network` crosses, and anchor each on one of its roads."""
    progress.advance("Laying the grid")
    roads = network.ends[:, : len(network.metres)]
    start, end = lattice.unwrap_segments(*network.points[roads])
    segment, fractions, keys = lattice.cut(start, end)
    if not len(keys):
        raise InputError(
            f"no road is inside bbox= (--bbox) {earth.describe(lattice.bbox)}: the roads span "
            f"{earth.describe(earth.extent(*network.points.T))}; give it as west,south,east,north"
        )
    grid = lattice.keeping(keys)
    cell, centres = grid.cells_at(keys), np.stack(grid.centres(), axis=1)
    return replace(_attach(network, end - start, segment, fractions, cell, centres), grid=grid)


def attach_areas(network: Network, areas: Areas, centres: np.ndarray) -> Attachment:
    """Anchor each of the areas that `network` enters on one of its roads."""
    progress.advance("Finding each area's roads")
    start, end = network.points[network.ends[:, : len(network.metres)]]
    end[:, 0] = earth.wrap(end[:, 0], start[:, 0])
    segment, fractions, cell = areas.cut(start, end)
    if not len(cell):
        raise InputError(
            f"no road is in any area: the areas span {earth.describe(areas.bbox)} and the roads "
            f"{earth.describe(earth.extent(*network.points.T))} (W,S,E,N); check both files and "
            "their coordinate systems, or leave the roads out"
        )
    return _attach(network, end - start, segment, fractions, cell, centres, areas.names)


def _attach(
    network: Network,
    spans: np.ndarray,
    segment: np.ndarray,
    fractions: np.ndarray,
    cell: np.ndarray,
    centres: np.ndarray,
    names: tuple[str, ...] = (),
) -> Attachment:
    """Anchor cells, given each segment's span in degrees and the pieces that cells cut them into.

    The anchor is the point nearest the cell's centre on the best road inside the cell: the best
    connected, so that a one-way dead end or a stray piece never cuts off a cell that has a way
    out, and then anything but a motorway, which passes through a cell without serving it.
    """
    scale = np.stack(earth.metres_per_degree(centres[:, 1]), axis=1)[cell]
    origin = network.points[network.ends[0, segment]] - centres[cell]
    origin[:, 0] = earth.wrap(origin[:, 0])
    origin, along = origin * scale, spans[segment] * scale
    fraction = np.clip(-_dot(origin, along) / _dot(along, along), *fractions.T)
    offset = origin + fraction[:, None] * along

    metres = network.metres[segment] * (fractions[:, 1] - fractions[:, 0])
    (_, linked), (component, round_trip) = _components(network, segment, metres)
    largest = component[_best_of_each(np.zeros_like(cell), [-round_trip, cell])]
    main = (component == largest) & (round_trip > 0)
    # Millimetres, and position as the last word, make the choice independent of file order.
    distance, (x, y) = np.sqrt(_dot(offset, offset)).round(3), offset.round(3).T
    best = _best_of_each(
        cell, [~main, -linked, -round_trip, network.motorway[segment], distance, y, x]
    )
    graph, anchors = _graph_through(network, segment[best], fraction[best])
    cut_off = cell[best][~main[best]].astype(np.int64)
    segments = segment[np.diff(segment, prepend=-1) > 0]
    streets = network.names.main_streets(segment, metres, cell, len(centres))
    notes = _describe(cut_off, len(centres), names)
    return Attachment(cell[best], graph, anchors, segments, streets, cut_off, notes)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)


def _components(
    network: Network, segment: np.ndarray, metres: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each piece's component and its length: first linked in any way, then by round trips."""
    allowed = np.isfinite(network.seconds)
    arcs = network.ends[allowed], network.ends[::-1][allowed]
    links = sparse.csr_array((np.ones(len(arcs[0])), arcs), shape=(len(network.points),) * 2)
    for connection in ("weak", "strong"):
        _, component = connected_components(links, connection=connection)
        first, second = component[network.ends[:, segment]]
        inside = first == second
        yield first, np.bincount(first, metres * inside).round(3)[first] * inside


def _best_of_each(group: np.ndarray, costs: list[np.ndarray]) -> np.ndarray:
    """The member of each group with the least first cost, ties going to the next cost."""
    members, n_groups = np.arange(len(group)), group.max() + 1
    for cost in costs:
        least, cost = np.full(n_groups, np.inf), cost[members].astype(np.float64)
        np.minimum.at(least, group[members], cost)
        members = members[cost == least[group[members]]]
    return members[np.unique(group[members], return_index=True)[1]]


def _graph_through(
    network: Network, segment: np.ndarray, fraction: np.ndarray
) -> tuple[Graph, np.ndarray]:
    """The road graph with a node at each `fraction` of each `segment`, and those nodes."""
    n_nodes, n_segments = len(network.points), network.ends.shape[1]
    nearest_end = np.rint(fraction).astype(np.int64)
    anchors = network.ends[nearest_end, segment]
    new = np.flatnonzero(np.abs(fraction - nearest_end) * network.metres[segment] > _AT_NODE_M)
    new = new[np.lexsort((fraction[new], segment[new]))]
    anchors[new] = n_nodes + np.arange(len(new))

    at = segment[new]
    first = np.insert(network.ends[0], at + 1, anchors[new])
    second = np.insert(network.ends[1], at, anchors[new])
    share = np.insert(np.ones(n_segments), at, fraction[new])
    share -= np.insert(np.zeros(n_segments), at + 1, fraction[new])
    whole = np.insert(np.arange(n_segments), at, at)
    seconds = network.seconds[:, whole] * np.maximum(share, 1e-300)  # 0 × inf would be NaN

    # Most nodes are only bends in a road: sum the times across them.
    bend = np.bincount(np.r_[first, second]) == 2
    bend[anchors] = False
    starts = np.flatnonzero(np.r_[True, (first[1:] != second[:-1]) | ~bend[first[1:]]])
    ends = np.stack([first[starts], second[np.r_[starts[1:], len(first)] - 1]])
    seconds = np.add.reduceat(seconds, starts, axis=1)
    allowed = np.isfinite(seconds)
    return Graph(ends[allowed], ends[::-1][allowed], seconds[allowed], len(bend)), anchors


def _describe(cut_off: np.ndarray, n_cells: int, names: tuple[str, ...]) -> tuple[str, ...]:
    if not len(cut_off):
        return ()
    several, noun = len(cut_off) > 1, "area" if names else "cell"
    listed = ", ".join(repr(names[cell]) if names else str(cell) for cell in cut_off[:8])
    listed += " and others" * (len(cut_off) > 8)
    note = (
        f"{len(cut_off):,} of {counted(n_cells, noun)} {'are' if several else 'is'} cut off, "
        f"with no route to the main road network or none back ({noun}{'s' * several} {listed})."
    )
    if 2 * len(cut_off) > n_cells:
        note += " Lines that cross are joined only if they share a vertex."
    return (note,)
