"""OpenStreetMap PBF and XML."""

import functools
import html
import mmap
import re
from array import array
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from motac_jax.substrate.lines import UNITS_PER_DEGREE, Barriers, Lines, Tags
from motac_jax.substrate.streets import NAME_KEYS, road_name
from motac_jax.substrate.tags import KEYS, as_tags
from motac_jax.substrate.values import counted
from motac_jax.support.errors import InputError, UnreadableError

ALWAYS_DEGREES = object()
"""The coordinate system of these files, which no option overrides."""

_REMARK_BYTES = 2**16
_Label = tuple[Tags, str]
"""A way's tags and its name."""


def read_pbf(path: Path) -> Lines:
    """The roads of a PBF file."""
    return _read(path, "pbf")


def read_xml(path: Path) -> Lines:
    """The roads of an XML file."""
    _check_complete(path)
    return _read(path, "osm")


def _check_complete(path: Path) -> None:
    """A server that fails midway still closes the XML, and says so only in one last element."""
    with path.open("rb") as file:
        head = file.read(_REMARK_BYTES)
        file.seek(max(file.tell(), path.stat().st_size - _REMARK_BYTES))
        ends = (head + file.read()).replace(b"\0", b"").decode(errors="replace")
    for kind, text in re.findall(r"<(remark|error)>([^<]*)", ends):
        if kind == "error" or re.search(r"(?i)error|timed out|out of memory", text):
            said = " ".join(html.unescape(text).split())[:160].rstrip(".")
            raise InputError(
                f"the download of the roads is incomplete ({said}); fetch them again, with a "
                "longer [timeout:] or a smaller area"
            )


def _read(path: Path, form: str) -> Lines:
    import osmium

    try:
        vertices, sizes, labels, barriers = _read_elements(path, form)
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
    kept = [labels[index] for index in way[keep][first]]
    tags, names = [said for said, _ in kept], [name for _, name in kept]
    # Overpass's `out tags geom` gives positions without ids, so junctions come from the shapes.
    ids = nodes[keep] if nodes[keep].all() else None
    found = points[keep], run_sizes, tags, names, ALWAYS_DEGREES, ids
    return Lines(*found, barriers=barriers, notes=tuple(notes))


def _read_elements(path: Path, form: str) -> tuple[np.ndarray, list[int], list[_Label], Barriers]:
    """Each vertex's node id, x and y; each way's size and label; and the barriers."""
    import osmium

    def processor(kind: Any, *filters: Any) -> Any:
        elements = osmium.FileProcessor(osmium.io.File(str(path.resolve()), form), kind)
        return functools.reduce(osmium.FileProcessor.with_filter, filters, elements)

    wanted = osmium.filter.KeyFilter("highway", "route")
    if not any(True for _ in processor(osmium.osm.NODE)):
        vertices, sizes, labels, _ = _read_ways(processor(osmium.osm.WAY, wanted))
        return vertices, sizes, labels, {}

    # The nodes get a pass of their own, because Overpass writes them after the ways.
    index = osmium.index.create_map("flex_mem")
    positions = osmium.NodeLocationsForWays(index)
    positions.ignore_errors()
    barriers: Barriers = {
        (node.lon, node.lat): as_tags(islice(node.tags, len(node.tags)))
        for node in processor(osmium.osm.NODE, positions, osmium.filter.KeyFilter("barrier"))
        if node.location.valid()
    }
    vertices, sizes, labels, ids = _read_ways(processor(osmium.osm.WAY, wanted, positions))

    if len(drawn := np.flatnonzero(vertices[:, 0] < 0)):
        # Editors give new nodes negative ids, which the index does not hold.
        nodes = (node for node in processor(osmium.osm.NODE) if node.id < 0)
        new = {node.id: (node.location.x, node.location.y) for node in nodes}
        vertices[drawn, 1:] = [new.get(ref, (x, y)) for ref, x, y in vertices[drawn].tolist()]
    lost = np.abs(vertices[:, 2]) > 90 * UNITS_PER_DEGREE
    if lost.any() and _may_have_positions_in_ways(path, form):
        # Ways may carry their own positions, which the index overwrites even where it has none.
        way = np.repeat(ids, sizes)
        again = set(way[lost].tolist())
        ways = (each for each in processor(osmium.osm.WAY, wanted) if each.id in again)
        vertices[lost] = _read_ways(ways)[0][lost[np.isin(way, list(again))]]
    return vertices, sizes, labels, barriers


def _may_have_positions_in_ways(path: Path, form: str) -> bool:
    """A quick look, which spares an extract that is merely cut at its border a second pass."""
    import osmium

    if form == "pbf":
        header = osmium.FileProcessor(osmium.io.File(str(path.resolve()), form)).header
        return any(header.get(f"pbf_optional_feature_{n}") == "LocationsOnWays" for n in range(8))
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text:
        return b"\0" in text[:4] or re.search(rb"<nd\s[^>]*lat", text) is not None


def _read_ways(ways: Iterable[Any]) -> tuple[np.ndarray, list[int], list[_Label], list[int]]:
    """Of the roads and ferries: each vertex's node id, x and y, and their sizes, labels, ids."""
    flat, sizes, labels, ids = array("q"), [], [], []
    tags_of, name_of = functools.cache(as_tags), functools.cache(road_name)  # as most repeat
    for way in ways:
        # Stopping by count spares a C++ exception at the end of each list: half of all the time.
        given = dict(islice(tags := way.tags, len(tags)))
        said = tags_of(tuple([item for item in given.items() if item[0] in KEYS]))
        if "highway" in dict(said) or ("route", "ferry") in said:
            sizes.append(len(nodes := way.nodes))
            for index in range(sizes[-1]):
                place = (node := nodes[index]).location
                flat.extend((node.ref, place.x, place.y))
            labels.append((said, name_of(tuple(map(given.get, NAME_KEYS)))))
            ids.append(way.id)
    return np.array(flat, dtype=np.int64).reshape(-1, 3), sizes, labels, ids
