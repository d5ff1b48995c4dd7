"""The polygons of a KML file, as Google Earth and My Maps write them. No link is followed."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from motac_jax.substrate.readers.layers import Layer
from motac_jax.support.errors import UnreadableError


def read_kml(path: Path) -> Layer:
    """One row for each placemark, with its `name` and its extended data for columns."""
    import shapely

    try:
        marks = ElementTree.parse(path).findall(".//{*}Placemark")
        shapes = [
            shapely.GeometryCollection(list(map(_polygon, mark.findall(".//{*}Polygon"))))
            for mark in marks
        ]
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise UnreadableError(str(error)) from None
    rows = list(map(_columns, marks))
    names = dict.fromkeys(name for row in rows for name in row)
    return Layer(np.array(shapes, dtype=object), {n: [row.get(n) for row in rows] for n in names})


def _polygon(element: ElementTree.Element) -> Any:
    import shapely

    def rings(side: str) -> list[list[tuple[float, ...]]]:
        texts = (ring.text or "" for ring in element.findall(f"{{*}}{side}//{{*}}coordinates"))
        points = (re.sub(r"\s*,\s*", ",", text).split() for text in texts)
        return [[tuple(map(float, point.split(",")[:2])) for point in ring] for ring in points]

    return shapely.Polygon(rings("outerBoundaryIs")[0], rings("innerBoundaryIs"))


def _columns(mark: ElementTree.Element) -> dict[str | None, str | None]:
    row: dict[str | None, str | None] = {"name": mark.findtext("{*}name")}
    row |= {data.get("name"): data.findtext("{*}value") for data in mark.findall(".//{*}Data")}
    return row | {data.get("name"): data.text for data in mark.findall(".//{*}SimpleData")}
