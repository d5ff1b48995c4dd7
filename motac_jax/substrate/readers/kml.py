"""The polygons of a KML file, as Google Earth and My Maps write them. No link is followed."""

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from motac_jax.substrate.readers.layers import Layer
from motac_jax.support.errors import UnreadableError
from motac_jax.support.geojson import shape_of


def read_kml(path: Path) -> Layer:
    """One row for each placemark, with its `name` and its extended data for columns."""
    try:
        marks = ElementTree.parse(path).findall(".//{*}Placemark")
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise UnreadableError(str(error)) from None
    polygons = (list(map(_rings, mark.findall(".//{*}Polygon"))) for mark in marks)
    shapes = [shape_of({"type": "MultiPolygon", "coordinates": each}) for each in polygons]
    rows = list(map(_columns, marks))
    names = dict.fromkeys(name for row in rows for name in row)
    return Layer(np.array(shapes, dtype=object), {n: [row.get(n) for row in rows] for n in names})


def _rings(polygon: ElementTree.Element) -> list[list[list[str]]]:
    """The points of the shell and then of each hole."""
    shell = polygon.findall("{*}outerBoundaryIs//{*}coordinates")[:1]
    rings = shell and shell + polygon.findall("{*}innerBoundaryIs//{*}coordinates")
    texts = (re.sub(r"\s*,\s*", ",", ring.text or "") for ring in rings)
    return [[point.split(",") for point in text.split()] for text in texts]


def _columns(mark: ElementTree.Element) -> dict[str | None, str | None]:
    row: dict[str | None, str | None] = {"name": mark.findtext("{*}name")}
    row |= {data.get("name"): data.findtext("{*}value") for data in mark.findall(".//{*}Data")}
    return row | {data.get("name"): data.text for data in mark.findall(".//{*}SimpleData")}
