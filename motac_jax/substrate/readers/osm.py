"""OpenStreetMap PBF and XML."""

from array import array
from itertools import islice
from pathlib import Path

import numpy as np

from motac_jax.substrate.lines import UNITS_PER_DEGREE, Lines, Tags
from motac_jax.substrate.tags import as_tags
from motac_jax.substrate.values import counted
from motac_jax.support.errors import UnreadableError

ALWAYS_DEGREES = object()
"""The coordinate system of these files, which no option overrides."""


def read_pbf(path: Path) -> Lines:
    """The roads of a PBF file."""
    return _read(path, "pbf")


def read_xml(path: Path) -> Lines:
    """The roads of an XML file."""
    return _read(path, "osm")


def _read(path: Path, form: str) -> Lines:
    import osmium

    try:
        vertices, sizes, tags = _read_ways(path, form)
    except (RuntimeError, ValueError, osmium.InvalidLocationError) as error:
        raise UnreadableError(str(error)) from None
    nodes, points = vertices[:, 0], vertices[:, 1:] / UNITS_PER_DEGREE

    # An extract cut at a border keeps ways whose outer nodes it lacks: break them at the gaps.
    known = np.abs(points[:, 1]) <= 90
    way = np.repeat(np.arange(len(sizes)), sizes)
    run = np.cumsum(~known | (np.diff(way, prepend=-1) > 0))
    keep = known & (np.bincount(run, known)[run] >= 2)
    _, first, run_sizes = np.unique(run[keep], return_index=True, return_counts=True)
    notes = []
    if broken := len(np.unique(way[~known])):
        if not keep.any():
            raise UnreadableError("its ways come without their nodes")
        notes.append(f"Broke {counted(broken, 'way')} at nodes that are not in the file.")
    tags = [tags[index] for index in way[keep][first]]
    return Lines(points[keep], run_sizes, tags, ALWAYS_DEGREES, nodes[keep], notes=tuple(notes))


def _read_ways(path: Path, form: str) -> tuple[np.ndarray, list[int], list[Tags]]:
    """Each vertex's node id, x and y, and each way's size and tags."""
    import osmium

    file = osmium.io.File(str(path.resolve()), form)
    ways = osmium.FileProcessor(file, osmium.osm.WAY)
    ways.with_filter(osmium.filter.KeyFilter("highway"))
    # With no nodes, the ways may carry their own positions. Otherwise the nodes get a pass of
    # their own, because Overpass writes them after the ways.
    if any(True for _ in osmium.FileProcessor(file, osmium.osm.NODE)):
        index = osmium.index.create_map("flex_mem")
        positions = osmium.NodeLocationsForWays(index)
        positions.ignore_errors()
        with osmium.io.Reader(file, osmium.osm.NODE) as reader:
            osmium.apply(reader, positions)
        ways.with_filter(positions)

    flat, sizes, tags = array("q"), [], []
    for way in ways:
        assert isinstance(way, osmium.osm.Way)
        # Stopping by count spares a C++ exception at the end of each list: half of all the time.
        for node in islice(way.nodes, size := len(way.nodes)):
            flat.extend((node.ref, node.x, node.y))
        sizes.append(size)
        tags.append(as_tags(islice(way.tags, len(way.tags))))
    vertices = np.array(flat, dtype=np.int64).reshape(-1, 3)

    if len(drawn := np.flatnonzero(vertices[:, 0] < 0)):
        # Editors give new nodes negative ids, which the index does not hold.
        new = {
            node.id: (node.location.x, node.location.y)
            for node in osmium.FileProcessor(file, osmium.osm.NODE)
            if isinstance(node, osmium.osm.Node) and node.id < 0
        }
        vertices[drawn, 1:] = [new.get(ref, (x, y)) for ref, x, y in vertices[drawn].tolist()]
    return vertices, sizes, tags
