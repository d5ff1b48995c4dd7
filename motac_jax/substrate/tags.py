"""What OpenStreetMap tags say about who may use a road, in which direction, and how fast."""

import math
import re
from collections.abc import Iterable
from typing import Any

from motac_jax.substrate.lines import Tags
from motac_jax.support.errors import InputError

WALKING_KMH = 5.0
TYPICAL_KMH = {
    "motorway": 100.0,
    "trunk": 80.0,
    "motorway_link": 60.0,
    "primary": 60.0,
    "trunk_link": 50.0,
    "secondary": 50.0,
    "primary_link": 40.0,
    "secondary_link": 40.0,
    "tertiary": 40.0,
    "tertiary_link": 30.0,
    "unclassified": 30.0,
    "residential": 30.0,
    "road": 30.0,
    "living_street": 10.0,
}
"""The drivable classes, fastest first. A line of no known class is a "road"."""

_MOTORWAYS = {"motorway", "motorway_link"}
_PATHS = {
    *("bridleway", "corridor", "cycleway", "elevator", "footway", "path", "pedestrian"),
    *("platform", "service", "steps", "track"),
}
_CLOSED = {
    *("abandoned", "bus_guideway", "bus_stop", "busway", "construction", "disused"),
    *("emergency_bay", "escape", "no", "planned", "proposed", "raceway", "razed"),
    *("rest_area", "services", "via_ferrata"),
}
_OTHER_FEATURES = ("waterway", "railway", "aerialway", "barrier", "man_made", "boundary", "power")
_ACCESS = {"drive": ("motorcar", "motor_vehicle", "vehicle", "access"), "walk": ("foot", "access")}
_DENIED = {"no", "private", "agricultural", "forestry", "emergency", "psv", "bus"}

KEYS = {
    *("highway", "oneway", "junction", "area", "layer", "bridge", "tunnel"),
    *("maxspeed", "maxspeed:forward", "maxspeed:backward", "speed_kph", "speed_kmh"),
    *_ACCESS["drive"],
    "foot",
    *_OTHER_FEATURES,
}
"""Every key that is read."""

_DIRECTIONS = {
    **dict.fromkeys(("yes", "true", "1", "1.0", "y", "t", "ft", "forward"), 1),
    **dict.fromkeys(("-1", "-1.0", "reverse", "tf", "backward"), -1),
    **dict.fromkeys(("no", "false", "0", "0.0", "n", "f", "b", "both"), 0),
    **dict.fromkeys(("reversible", "alternating"), 0),
}
_NAMED_KMH = {
    "none": 130.0,
    "walk": WALKING_KMH,
    "living_street": 10.0,
    "bicycle_road": 30.0,
    "urban": 50.0,
    "rural": 90.0,
    "nsl_single": 96.6,
    "trunk": 100.0,
    "nsl_dual": 112.7,
    "motorway": 120.0,
}
_UNIT_KMH = {"": 1, "km/h": 1, "kmh": 1, "kph": 1, "mph": 1.609344, "knots": 1.852}
_MAX_KMH = 300  # larger numbers are codes for "unknown"


def check_profile(profile: str) -> None:
    """Refuse an unknown way of travelling."""
    if profile not in _ACCESS:
        raise InputError(f"profile= (--profile) must be drive or walk, not {profile!r}")


def as_tags(items: Iterable[tuple[str, Any]]) -> Tags:
    """The keys that are read, with their values as lower-case text, less the blank ones."""
    texts = ((k, str(v).strip().lower()) for k, v in items if k in KEYS and v is not None)
    return tuple((key, text) for key, text in texts if text not in ("", "nan", "<na>"))


def _values(text: str) -> list[str]:
    """The parts of `50;70`, `70|100` or `['30', '50']`."""
    separators = r"[;|,]|['\"]\s+['\"]" if text.startswith(("[", "(")) else r"[;|]|,(?!\d\b)"
    parts = (part.strip("[]()'\" ") for part in re.split(separators, text))
    return [part for part in parts if part]


def parse_speed(text: str) -> float:
    """A `maxspeed` in km/h: the mean of the values that it lists, or NaN if none is a speed."""
    speeds = []
    for value in _values(text):
        value = re.sub(r"^[a-z]{2}(-\w+)?:(zone:?)?", "", value)
        if match := re.fullmatch(r"(\d+(?:[.,]\d+)?)\s*(km/h|kmh|kph|mph|knots|)", value):
            speeds.append(float(match[1].replace(",", ".")) * _UNIT_KMH[match[2]])
        elif value in _NAMED_KMH:
            speeds.append(_NAMED_KMH[value])
    speeds = [speed for speed in speeds if 0 < speed <= _MAX_KMH]
    return sum(speeds) / len(speeds) if speeds else math.nan


def stated_speed(tags: dict[str, str], heading: str) -> float:
    """The km/h that the tags give for driving "forward" or "backward", or NaN."""
    keys = ("speed_kmh", "speed_kph", f"maxspeed:{heading}", "maxspeed")
    speeds = (parse_speed(tags[key]) for key in keys if key in tags)
    return next((speed for speed in speeds if speed > 0), math.nan)


def road_class(tags: dict[str, str]) -> str:
    """The line's drivable class; the slowest, if it was merged from several."""
    classes = _values(tags.get("highway", ""))
    return next((name for name in reversed(TYPICAL_KMH) if name in classes), "road")


def is_open(tags: dict[str, str], profile: str) -> bool:
    """Whether the public may drive, or walk, the whole line."""
    classes = set(_values(tags.get("highway", "")))
    if classes & _CLOSED or (not classes and any(key in tags for key in _OTHER_FEATURES)):
        return False
    access = next((_values(tags[key]) for key in _ACCESS[profile] if key in tags), [])
    if access and set(access) <= _DENIED:
        return False
    if profile == "walk":
        return "foot" in tags or not classes & _MOTORWAYS
    if classes & TYPICAL_KMH.keys():
        classes.discard("service")
    return not classes & _PATHS and tags.get("area") != "yes"


def stated_direction(tags: dict[str, str]) -> int | None:
    """What `oneway` says: 1 along the line, -1 against it, 0 both; `None` if nothing clear."""
    stated = {_DIRECTIONS.get(value) for value in _values(tags.get("oneway", ""))}
    one_way = stated - {0, None}
    return one_way.pop() if len(one_way) == 1 else 0 if stated == {0} else None


def direction(tags: dict[str, str]) -> int:
    """As `stated_direction`, with roundabouts and motorways one-way unless it says otherwise."""
    if (stated := stated_direction(tags)) is not None:
        return stated
    circles = {"roundabout", "circular"} & set(_values(tags.get("junction", "")))
    return int(bool(circles) or road_class(tags) in _MOTORWAYS)


def level(tags: dict[str, str]) -> int:
    """The line's `layer`; failing that 1 for a bridge, -1 for a tunnel, and otherwise 0."""
    if (layer := re.fullmatch(r"([+-]?\d)(\.0)?", tags.get("layer", ""))) and int(layer[1]):
        return int(layer[1])
    raised, sunk = (_DIRECTIONS.get(tags.get(key, "no")) != 0 for key in ("bridge", "tunnel"))
    return raised - sunk
