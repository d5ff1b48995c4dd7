"""Choosing the reader for a source of roads, and bringing its lines to degrees."""

import ast
import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from motac_jax.substrate import earth
from motac_jax.substrate.lines import UNITS_PER_DEGREE, Lines
from motac_jax.substrate.readers import files, graphs, junctions, osm, tables
from motac_jax.support import progress
from motac_jax.support.errors import InputError
from motac_jax.support.gis import without_network


def read_lines(source: Any, *, layer: str | None, crs: Any) -> Lines:
    """The lines of a file, graph or frame, in longitude and latitude, with their junctions."""
    progress.advance("Reading roads")
    if isinstance(source, str | os.PathLike):
        lines = files.read_file(Path(source).expanduser(), layer)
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
    points = _in_degrees(np.r_[lines.points, np.reshape(list(lines.barriers), (-1, 2))], crs)
    places = map(tuple, points[n_vertices:].tolist())
    barriers = dict(zip(places, lines.barriers.values(), strict=True))
    lines = replace(lines, points=points[:n_vertices], barriers=barriers)
    return junctions.find_junctions(lines) if lines.nodes is None else lines


def _in_degrees(points: np.ndarray, crs: Any) -> np.ndarray:
    if not np.isfinite(points).all():
        raise InputError("some road coordinates are not numbers; repair or remove those lines")
    lon, lat = points.T
    if crs is not None and str(crs).lower() not in ("epsg:4326", "ogc:crs84"):
        lon, lat = _transform(lon, lat, crs)
    if not earth.are_degrees(lon, lat):
        (x0, y0), (x1, y1) = points.min(axis=0), points.max(axis=0)
        raise InputError(
            f"road coordinates from {x0:.8g}, {y0:.8g} to {x1:.8g}, {y1:.8g} are not on the globe "
            "as longitude and latitude; name their system with crs= (--roads-crs), like EPSG:32633"
        )
    return np.rint(np.stack([earth.wrap(lon), lat], axis=1) * UNITS_PER_DEGREE) / UNITS_PER_DEGREE


@without_network()
def _transform(x: np.ndarray, y: np.ndarray, crs: Any) -> tuple[np.ndarray, np.ndarray]:
    import pyproj

    try:
        if isinstance(crs, str) and crs.startswith("{'"):  # how old OSMnx saved it
            crs = ast.literal_eval(crs)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # on its "+init=epsg:4326"
            transformer = pyproj.Transformer.from_crs(pyproj.CRS(crs), 4326, always_xy=True)
    except (pyproj.exceptions.ProjError, ValueError, SyntaxError, TypeError):
        raise InputError(
            f"the roads' coordinate system {str(crs)[:60]!r} is not known; "
            "name it with crs= (--roads-crs), like EPSG:32633"
        ) from None
    return transformer.transform(x, y)
