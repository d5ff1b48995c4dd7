"""GeoJSON and TopoJSON, with every property as it is written. No link is followed.

GDAL is not used for these. It renumbers ids that repeat, takes codes for dates, rounds long whole
numbers, and fetches a `crs` that is a link.
"""

import json
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from motac_jax.support.errors import UnreadableError

_BETWEEN_TEXTS = re.compile(r"[\s\x1e\x1a]*")
_LINES_AND_AREAS = ("linestring", "multilinestring", "polygon", "multipolygon")
_GEOMETRIES = (*_LINES_AND_AREAS, "point", "multipoint", "geometrycollection")
_OBJECTS = (*_GEOMETRIES, "feature", "featurecollection", "topology")
_MALFORMED = (ValueError, TypeError, LookupError, OverflowError, shapely.errors.ShapelyError)


@dataclass(frozen=True)
class Feature:
    """One row: its Shapely `shape`, or `None` if it has no readable one, and what it says of it."""

    shape: Any
    properties: dict[str, Any]
    id: Any = None


@dataclass(frozen=True)
class Document:
    """The content of one file.

    Attributes:
        layers: The features of each of a topology's objects. GeoJSON has one layer, called "".
        crs: The member `crs`, as it is written, or `None`.
        is_one_page: Whether a server says that it has more features than it sent.
    """

    layers: dict[str, list[Feature]]
    crs: Any
    is_one_page: bool


def parse(content: bytes) -> Document:
    """A topology, a collection, one feature or geometry, or a sequence of those, in UTF-8."""
    systems: list[Any] = []

    def compacted(member: dict[str, Any]) -> Any:
        # Coordinates as lists take ten times the memory, so each shape is made once it is parsed.
        if (kind := _kind(member)) in _OBJECTS:
            systems.extend(value for key, value in member.items() if value and key.lower() == "crs")
        return shape_of(member) if kind in _LINES_AND_AREAS and "coordinates" in member else member

    try:
        texts = list(_texts(content.decode("utf-8-sig"), compacted))
        if len(texts) == 1 and _kind(texts[0]) == "topology":
            layers = _layers_of_topology(texts[0])
        else:
            layers = {"": [feature for text in texts for feature in _features(text)]}
    except (json.JSONDecodeError, UnicodeError, RecursionError) as error:
        raise UnreadableError(f"its JSON is truncated or damaged: {error}") from None
    except UnreadableError:
        raise
    except (*_MALFORMED, AttributeError):
        raise UnreadableError("it is not laid out as GeoJSON or TopoJSON") from None
    about = [each for text in texts[:1] if type(text) is dict for each in (text, _properties(text))]
    is_one_page = any(each.get("exceededTransferLimit") is True for each in about)
    return Document(layers, systems[-1] if systems else None, is_one_page)


def crs_name(crs: Any) -> str | None:
    """What a `crs` says without a request: a name, or the code in `.../ref/epsg/2263/proj4/`."""
    stated = _properties(crs) if isinstance(crs, dict) else {"name": crs}
    if name := stated.get("name") or stated.get("urn"):
        return str(name)
    if _kind(crs) == "epsg" and "code" in stated:
        return f"EPSG:{stated['code']}"
    code = re.search(r"(?i)\b(epsg|esri)(?:/0/|[/:.]+)(?:io/)?(\d{4,6})\b", str(stated))
    return f"{code[1].upper()}:{code[2]}" if code else None


def _positions(line: Any) -> np.ndarray:
    """`(n, 2)` numbers, less any heights."""
    return np.array([(point[0], point[1]) for point in line], dtype=np.float64).reshape(-1, 2)


def shape_of(
    geometry: Any, key: str = "coordinates", line: Callable[[Any], np.ndarray] = _positions
) -> Any:
    """A geometry object as Shapely's, or `None` if it is malformed.

    An open ring is closed. One of too few points is filled out, and so is left to be repaired.

    Args:
        geometry: The object.
        key: Its member that holds the lines or rings.
        line: Gives the `(n, 2)` points of one line or ring.
    """

    def ring(points: np.ndarray) -> Any:
        return shapely.linearrings(
            points[[0, 1 % len(points), 0, 0]] if len(points) < 3 else points
        )

    def polygon(rings: Any) -> Any:
        shell, *holes = (ring(points) for points in map(line, rings) if len(points))
        return shapely.polygons(shell, holes or None)

    if isinstance(geometry, shapely.Geometry):
        return geometry
    try:
        with np.errstate(invalid="ignore"):
            match _kind(geometry):
                case "point":
                    return shapely.points(_positions([geometry["coordinates"]])[0])
                case "multipoint":
                    return shapely.multipoints(_positions(geometry["coordinates"]))
                case "linestring":
                    return shapely.linestrings(line(geometry[key]))
                case "multilinestring":
                    return shapely.MultiLineString(
                        [p for p in map(line, geometry[key]) if len(p) > 1]
                    )
                case "polygon":
                    return polygon(geometry[key])
                case "multipolygon":
                    return shapely.MultiPolygon([polygon(p) for p in geometry[key] if any(p)])
                case "geometrycollection":
                    parts = (shape_of(part, key, line) for part in geometry["geometries"])
                    return shapely.GeometryCollection([part for part in parts if part is not None])
    except _MALFORMED:
        pass
    return None


def _texts(content: str, hook: Callable[[dict[str, Any]], Any]) -> Iterator[Any]:
    """Each JSON value: one, or many that follow line ends or record separators."""
    decoder, at = json.JSONDecoder(object_hook=hook, strict=False), 0
    while (at := _BETWEEN_TEXTS.match(content, at).end()) < len(content):  # type: ignore[union-attr]
        text, at = decoder.raw_decode(content, at)
        yield text


def _kind(member: Any) -> str:
    kind = member.get("type") if isinstance(member, dict) else None
    return kind.lower() if isinstance(kind, str) else ""


def _properties(member: dict[str, Any]) -> dict[str, Any]:
    properties = member.get("properties")
    return properties if isinstance(properties, dict) else {}


def _features(text: Any) -> list[Feature]:
    if _kind(text) in _GEOMETRIES or not isinstance(text, dict):
        return [Feature(shape_of(text), {})]
    if _kind(text) not in ("feature", "featurecollection"):
        raise UnreadableError("it is JSON, but not GeoJSON or TopoJSON")
    members = [text] if _kind(text) == "feature" else text["features"]
    members = (each if isinstance(each, dict) else {"geometry": each} for each in members)
    return [Feature(shape_of(m.get("geometry")), _properties(m), m.get("id")) for m in members]


def _layers_of_topology(topology: dict[str, Any]) -> dict[str, list[Feature]]:
    transform = topology.get("transform")

    def placed(points: np.ndarray) -> np.ndarray:
        return points * transform["scale"] + transform["translate"] if transform else points

    def arc(number: int) -> np.ndarray:
        """Quantized arcs hold steps, not positions. The arc ~i is the arc i reversed."""
        points = _positions(topology["arcs"][max(number, ~number)])
        return placed(points.cumsum(0) if transform else points)[:: 1 if number >= 0 else -1]

    def line(numbers: list[int]) -> np.ndarray:
        """Each arc begins where the one before it ends."""
        return np.concatenate([arc(number)[bool(i) :] for i, number in enumerate(numbers)])

    def feature(member: dict[str, Any]) -> Feature:
        shape = shape_of(member, "arcs", line)
        if _kind(member).endswith("point"):
            shape = shapely.transform(shape, placed)
        return Feature(shape, _properties(member), member.get("id"))

    return {
        name: list(map(feature, member.get("geometries", [member])))
        for name, member in topology["objects"].items()
    }
