"""Ferry routes as direct links between roads, so that open water gets no cell."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from motac_jax.substrate.segments import Segments

_LANDINGS_AT_ONCE = 64


def crossings(ferries: Segments, ramps: Segments, on_road: np.ndarray) -> Segments:
    """One link for each pair of road nodes that ferries join, with the least time each way.

    Args:
        ferries: The ferry routes.
        ramps: The service roads. Each landing that is on no road gets to the nearest by these.
        on_road: Whether each node is on a road.
    """
    routes = ferries.plus(_approaches(np.unique(ferries.ends), ramps, on_road))
    nodes, graph = _graph(routes)
    landings = np.flatnonzero(on_road[nodes])
    times = np.empty((len(landings), len(landings)))
    for start in range(0, len(landings), _LANDINGS_AT_ONCE):
        some = slice(start, start + _LANDINGS_AT_ONCE)
        times[some] = dijkstra(graph, indices=landings[some])[:, landings]
    a, b = np.nonzero(np.triu(np.isfinite(times) | np.isfinite(times.T), 1))
    return Segments(nodes[landings[np.stack([a, b])]], np.stack([times[a, b], times[b, a]]))


def _approaches(stops: np.ndarray, ramps: Segments, on_road: np.ndarray) -> Segments:
    """A link from each of the nodes `stops` that is on a ramp to the nearest node of a road."""
    nodes, graph = _graph(ramps)
    if not on_road[nodes].any():
        return ramps.only(np.empty(0, int))
    seconds, _, nearest = dijkstra(
        graph,
        directed=False,
        indices=np.flatnonzero(on_road[nodes]),
        min_only=True,
        return_predecessors=True,
    )
    served = np.isin(nodes, stops) & ~on_road[nodes] & np.isfinite(seconds)
    ends = np.stack([nodes[served], nodes[nearest[served]]])
    return Segments(ends, np.tile(seconds[served], (2, 1)))


def _graph(segments: Segments) -> tuple[np.ndarray, sparse.csr_array]:
    """The nodes of `segments`, and the seconds from each of them to the next."""
    _, (ends, seconds) = segments.merged()
    nodes, ends = np.unique(ends, return_inverse=True)
    ends, allowed = ends.reshape(2, -1).astype(np.int32), np.isfinite(seconds)
    arcs = ends[allowed], ends[::-1][allowed]
    return nodes, sparse.csr_array((seconds[allowed], arcs), shape=(len(nodes),) * 2)
