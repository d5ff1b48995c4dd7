"""Choosing the reader for a source of roads, and bringing its lines to degrees."""

import os
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from motac_jax.substrate import earth
from motac_jax.substrate.lines import UNITS_PER_DEGREE, Lines
from motac_jax.substrate.readers import files, graphs, junctions, osm, tables
from motac_jax.substrate.readers.degrees import in_degrees
from motac_jax.support import progress
from motac_jax.support.archives import Member
from motac_jax.support.errors import InputError


def read_lines(source: Any, *, layer: str | None, crs: Any, prefix: str = "") -> Lines:
    """The lines of a file, graph or frame, in longitude and latitude, with their junctions.

    Errors put the `prefix` before the Python names of `layer` and `crs`.
    """
    layer_option, crs_option = f"{prefix}layer= (--layer)", f"{prefix}crs= (--roads-crs)"
    progress.advance("Reading roads")
    if isinstance(source, str | os.PathLike):
        formats = "OpenStreetMap, GraphML, GeoJSON, TopoJSON, GeoPackage, Shapefile or GeoParquet"
        reader = files.Reader(
            "road", formats, layer_option, _own_reader, tables.read_layer, files.is_xml_or_json
        )
        lines = reader.read(Path(source).expanduser(), layer)
    elif hasattr(source, "is_directed"):
        lines = graphs.from_networkx(source)
    elif hasattr(source, "geometry") and hasattr(source, "crs"):
        lines = tables.from_frame(source)
    else:
        raise InputError(
            "roads must be a file name, a NetworkX graph or a GeoPandas frame, "
            f"not {type(source).__name__}"
        )
    if not len(lines.sizes):
        raise InputError("the roads hold no readable line; give a network, not points or areas")
    if lines.crs is osm.ALWAYS_DEGREES:
        crs = None
    elif crs is None:
        crs = lines.crs
    n_vertices = len(lines.points)
    points = np.r_[lines.points, np.reshape(list(lines.barriers), (-1, 2))]
    points = in_degrees(points, crs, "road", crs_option)
    points[:, 0] = earth.wrap(points[:, 0])
    points = np.rint(points * UNITS_PER_DEGREE) / UNITS_PER_DEGREE
    places = map(tuple, points[n_vertices:].tolist())
    barriers = dict(zip(places, lines.barriers.values(), strict=True))
    lines = replace(lines, points=points[:n_vertices], barriers=barriers)
    return junctions.find_junctions(lines) if lines.nodes is None else lines


def _own_reader(file: Member) -> Callable[[Path], Lines] | None:
    if b"OSMHeader" in file.head[:32]:
        return osm.read_pbf
    if file.head.startswith(b"PAR1"):
        return tables.read_geoparquet
    opening = files.opening(file)
    if opening.startswith(b"<") and (root := re.search(rb"<(graphml|osm)", opening)):
        return osm.read_xml if root[1] == b"osm" else graphs.read_graphml
    return None
