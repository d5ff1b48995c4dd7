"""Shortest times between many nodes of a road graph, up to a cutoff.

Two things keep the work local. Junctions that are no cell's anchor are first replaced by
shortcuts, which changes no shortest time. Then nearby cells are searched together, on only the
part of the graph that they can reach, so no array is ever cells by nodes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from motac_jax.substrate import earth
from motac_jax.substrate.matrices import check_edges, spread_sample
from motac_jax.support import progress

_CELLS_PER_TILE = 128
_MAX_DISTANCES = 2**23  # held at once
_MAX_ROUNDS = 30


class Graph(NamedTuple):
    """Directed arcs from `tails` to `heads` among `n_nodes` nodes."""

    tails: np.ndarray
    heads: np.ndarray
    seconds: np.ndarray
    n_nodes: int


def shortest_times(
    graph: Graph, anchors: np.ndarray, lon: np.ndarray, lat: np.ndarray, cutoff_s: float
) -> sparse.csr_array:
    """`d[j, k]`: the least seconds from `anchors[k]` to `anchors[j]`, where within the cutoff."""
    n = len(anchors)
    progress.advance("Finding travel times", 0, n)
    graph, anchors = _contract(graph, anchors, cutoff_s)
    # A search against the arcs gives one receiver's whole row, its sources already in order.
    reverse = sparse.csr_array(
        (graph.seconds, (graph.heads.astype(np.int32), graph.tails.astype(np.int32))),
        shape=(graph.n_nodes,) * 2,
    )

    def reached(nodes: np.ndarray) -> np.ndarray:
        return np.isfinite(dijkstra(reverse, indices=nodes, limit=cutoff_s, min_only=True))

    sample = anchors[spread_sample(n, 16)]
    check_edges(n * np.mean([reached(node)[anchors].sum() for node in sample]))

    rows, blocks, done, n_edges = [], [], 0, 0
    for tile in _tiles(earth.geocentric(lon, lat), np.arange(n)):
        inside = reached(anchors[tile])
        nodes, sources = np.flatnonzero(inside), np.flatnonzero(inside[anchors]).astype(np.int32)
        local, columns = reverse[nodes][:, nodes], np.searchsorted(nodes, anchors[sources])
        for part in np.array_split(
            tile, min(len(tile), 1 + len(tile) * len(nodes) // _MAX_DISTANCES)
        ):
            times = dijkstra(local, indices=np.searchsorted(nodes, anchors[part]), limit=cutoff_s)
            times = times.take(columns, axis=1)
            near = np.isfinite(times)
            indptr = np.r_[0, near.sum(axis=1).cumsum()].astype(np.int32)
            entries = times[near], np.broadcast_to(sources, near.shape)[near], indptr
            blocks.append(sparse.csr_array(entries, shape=(len(part), n)))
            n_edges += blocks[-1].nnz
        rows.append(tile)
        if n_edges > 10**7:
            check_edges(n_edges)
        progress.advance("Finding travel times", done := done + len(tile), n)
    return sparse.vstack(blocks, format="csr")[np.argsort(np.concatenate(rows))]


def _tiles(points: np.ndarray, cells: np.ndarray) -> Iterator[np.ndarray]:
    """Compact groups of cells, by halving along the longest side."""
    if len(cells) <= _CELLS_PER_TILE:
        yield cells
        return
    side = np.ptp(points[cells], axis=0).argmax()
    for half in np.array_split(cells[np.argsort(points[cells, side], kind="stable")], 2):
        yield from _tiles(points, half)


def _contract(graph: Graph, anchors: np.ndarray, cutoff_s: float) -> tuple[Graph, np.ndarray]:
    """A smaller graph with the same times between `anchors`, and their numbers in it."""
    graph, anchors = _tidy(graph, anchors, cutoff_s)
    for _ in range(_MAX_ROUNDS):
        tails, heads, seconds, n = graph
        n_in, n_out = np.bincount(heads, minlength=n), np.bincount(tails, minlength=n)
        # Bypassing a node adds an arc for each way through it, so take only the cheap ones, and
        # never two that touch. Scrambled ties let many nodes along one road go in the same round.
        added = n_in * n_out - n_in - n_out
        cost = added + np.arange(n) * 0.6180339887498949 % 1
        gone = added <= 15
        gone[anchors] = False
        both = np.flatnonzero(gone[tails] & gone[heads])
        gone[np.where(cost[tails[both]] > cost[heads[both]], tails[both], heads[both])] = False
        if gone.sum() <= 0.01 * n:
            break
        into = np.flatnonzero(gone[heads])
        ways = n_out[heads[into]]
        first_out = (n_out.cumsum() - n_out)[heads[into]]
        out = np.repeat(first_out - (ways.cumsum() - ways), ways) + np.arange(ways.sum())
        into, stay = np.repeat(into, ways), ~(gone[tails] | gone[heads])
        graph = Graph(
            np.r_[tails[stay], tails[into]],
            np.r_[heads[stay], heads[out]],
            np.r_[seconds[stay], seconds[into] + seconds[out]],
            n,
        )
        graph, anchors = _tidy(graph, anchors, cutoff_s)
    return graph, anchors


def _tidy(graph: Graph, anchors: np.ndarray, cutoff_s: float) -> tuple[Graph, np.ndarray]:
    """Keep the fastest useful arc of each pair, sorted by tail, and number the nodes anew."""
    tails, heads, seconds, n = graph
    useful = np.flatnonzero((tails != heads) & (seconds <= cutoff_s))
    pair = tails[useful] * n + heads[useful]
    order = np.argsort(pair, kind="stable")
    starts = np.flatnonzero(np.diff(pair[order], prepend=-1))
    order = useful[order]
    tails, heads = tails[order[starts]], heads[order[starts]]
    used = np.zeros(n, dtype=bool)
    used[tails] = used[heads] = used[anchors] = True
    number = used.cumsum() - 1
    fastest = np.minimum.reduceat(seconds[order], starts)
    return Graph(number[tails], number[heads], fastest, int(used.sum())), number[anchors]
