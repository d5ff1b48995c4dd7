"""NetworkX graphs and GraphML files, as OSMnx makes them."""

import functools
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from motac_jax.substrate.lines import Lines
from motac_jax.substrate.streets import NAME_KEYS, road_name
from motac_jax.substrate.tags import ONEWAY_KEYS, as_tags
from motac_jax.support.errors import InputError, UnreadableError

_Edge = tuple[Any, Any, Mapping[str, Any]]
_POSITION_KEYS = (
    ("x", "y"),
    *((lon, lat) for lon in ("lon", "lng", "long", "longitude") for lat in ("lat", "latitude")),
    ("easting", "northing"),
)


def from_networkx(graph: Any) -> Lines:
    """One line for each edge of a NetworkX graph of any kind."""
    return _lines(graph.nodes, graph.edges(data=True), graph.is_directed(), graph.graph.get("crs"))


def read_graphml(path: Path) -> Lines:
    """One line for each edge of a GraphML file."""
    names: dict[str | None, str] = {}
    defaults: dict[str, dict[str, Any]] = {"node": {}, "edge": {}, "graph": {}}
    nodes, edges, directed, crs = {}, [], True, None
    try:
        with path.open("rb") as file:
            for _, element in ElementTree.iterparse(file):
                kind = element.tag.rpartition("}")[2]
                if kind == "key":
                    key = element.get("id", "")
                    name = names[key] = element.get("attr.name", key)
                    if default := element.findtext("{*}default"):
                        defaults.get(element.get("for", ""), {})[name] = default
                elif kind in defaults:
                    data = {names.get(item.get("key"), ""): item.text for item in element}
                    data = defaults[kind] | data
                    if kind == "node":
                        nodes[element.get("id")] = data
                    elif kind == "edge":
                        edges.append((element.get("source"), element.get("target"), data))
                    else:
                        directed, crs = element.get("edgedefault") != "undirected", data.get("crs")
                    element.clear()
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise UnreadableError(str(error)) from None
    return _lines(nodes, edges, directed, crs)


def _lines(nodes: Mapping[Any, Any], edges: Iterable[_Edge], directed: bool, crs: Any) -> Lines:
    numbers = {node: number for number, node in enumerate(nodes)}
    position = functools.cache(lambda node: _position(nodes, node))
    bends: dict[tuple[float, ...], int] = {}
    points, labels, sizes, tags, names, stated = [], [], [], [], [], []
    for u, v, data in edges:
        fixed = {ONEWAY_KEYS[0]: "yes"} if directed else {}
        if not directed and str(data.get("from")) == str(v):
            u, v = v, u
        elif not directed and str(data.get("from")) != str(u):
            fixed = {ONEWAY_KEYS[0]: "no"}  # nothing says which way a one-way street would run
        start, end = position(u), position(v)
        inner = _bends(data.get("geometry"), start, end)
        # Opposite edges of one street share their bends; edges between other nodes never do.
        pair = sorted((numbers[u], numbers[v]))
        shared = (bends.setdefault((*pair, *point), len(numbers) + len(bends)) for point in inner)
        points += [start, *inner, end]
        labels += [numbers[u], *shared, numbers[v]]
        sizes.append(len(inner) + 2)
        tags.append(as_tags({**data, **fixed}.items()))
        names.append(road_name(map(data.get, NAME_KEYS)))
        stated.append([_amount(data.get(key)) for key in ("length", "travel_time")])
    metres, seconds = np.reshape(stated, (-1, 2)).T
    marked = ((node, as_tags(data.items())) for node, data in nodes.items() if "barrier" in data)
    barriers = {(*position(node),): said for node, said in marked if "barrier" in dict(said)}
    arrays = np.array(points), np.array(sizes)
    return Lines(*arrays, tags, names, crs, np.array(labels), metres, seconds, barriers)


def _position(nodes: Mapping[Any, Any], node: Any) -> list[float]:
    given = nodes.get(node, {})
    data = {str(key).strip().lower(): value for key, value in given.items()} | dict(given)
    for keys in _POSITION_KEYS:
        try:
            return [float(data[key]) for key in keys]
        except (KeyError, TypeError, ValueError):
            continue
    raise InputError(
        f"node {node!r} has no position; give every node numbers x and y, or lon and lat"
    )


def _bends(geometry: Any, start: list[float], end: list[float]) -> list[list[float]]:
    """The inner vertices of an edge's geometry, in order from `start` to `end`."""
    if geometry is None:
        return []
    import shapely

    try:
        shape = shapely.from_wkt(geometry) if isinstance(geometry, str) else geometry
        points = shapely.get_coordinates(shape).tolist()
    except (shapely.errors.ShapelyError, TypeError):
        raise InputError(
            f"the edge geometry {str(geometry)[:40]!r} is not a line; give a LineString or its WKT"
        ) from None
    if points and math.dist(points[0], end) < math.dist(points[0], start):
        points.reverse()
    return points[1:-1]


def _amount(value: Any) -> float:
    try:
        return float(value) if 0 <= float(value) < math.inf else math.nan
    except (TypeError, ValueError):
        return math.nan
