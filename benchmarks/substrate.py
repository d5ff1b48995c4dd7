"""A whole city's substrate from its road file, against NetworkX's Dijkstra alone."""

from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, Skipped, data_file, in_fresh_process, median_time, timed
from motac_jax.substrate.attachment import attach_cells
from motac_jax.substrate.network import road_network
from motac_jax.substrate.readers.sources import read_lines
from motac_jax.substrate.substrate import Substrate

CELL_SIZE_M, CUTOFF_S = 250, 300
EVERY = 10  # NetworkX takes minutes over all cells, so it is timed on every tenth


def build(path: Path) -> Substrate:
    """Read, join, grid and route."""
    return Substrate.from_roads(path, cell_size_m=CELL_SIZE_M, cutoff_s=CUTOFF_S)


def count_cells(path: Path) -> int:
    """Build, and send back only a number."""
    return build(path).n_cells


def networkx_seconds(path: Path, substrate: Substrate) -> float:
    """NetworkX's time for the searches only, on the file's edges split at the anchors."""
    try:
        import networkx as nx
    except ImportError:
        raise Skipped("networkx is not installed") from None
    assert substrate.grid is not None
    network = road_network(read_lines(path, layer=None, crs=None), "drive", None)
    cells = attach_cells(network, substrate.grid)
    tails, heads, seconds, _ = cells.graph
    slowest_first = np.argsort(-seconds)  # so that the fastest of parallel arcs is the one kept
    graph, anchors = nx.DiGraph(), cells.anchors.tolist()
    graph.add_nodes_from(anchors)
    graph.add_weighted_edges_from(
        zip(*(column[slowest_first].tolist() for column in (tails, heads, seconds)), strict=True)
    )
    ours, sources, spent = substrate.travel_times().tocsc(), range(0, len(anchors), EVERY), 0.0
    for source in sources:
        search = partial(nx.single_source_dijkstra_path_length, graph, anchors[source], CUTOFF_S)
        took, reach = timed(search)
        spent += took
        # The same searches check our times.
        theirs = [reach[anchor] for anchor in anchors if anchor in reach]
        np.testing.assert_allclose(ours[:, [source]].data, theirs, rtol=1e-9)
    return spent * len(anchors) / len(sources)


def run() -> list[Row]:
    """Speed and peak memory on Wuhan's roads."""
    path = data_file("roads/wuhan.parquet")
    _, peak_gb = in_fresh_process(count_cells, path)
    substrate = build(path)
    ours, theirs = median_time(lambda: build(path), 3), networkx_seconds(path, substrate)
    size = f"{substrate.n_cells:,} cells, {len(substrate.seconds):,} pairs"
    return [
        Row(
            "Wuhan substrate, file to travel times, against NetworkX's Dijkstra alone",
            theirs / ours,
            "× faster",
            at_least=10,
            detail=f"{ours:.2f} s against {theirs:.0f} s, scaled from every {EVERY}th cell",
        ),
        Row("Wuhan substrate, peak memory", peak_gb, "GB", at_most=2, detail=size),
    ]
