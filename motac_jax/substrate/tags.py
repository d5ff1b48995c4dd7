"""What OpenStreetMap tags say about who may use a road, in which direction, and how fast."""

import math
import re
from collections.abc import Iterable
from enum import IntEnum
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
    *("bridleway", "corridor", "crossing", "cycleway", "elevator", "escalator", "footway"),
    *("ladder", "path", "pedestrian", "platform", "service", "sidewalk", "steps", "track"),
    "traffic_island",
}
_CLOSED = {
    *("abandoned", "demolished", "destroyed", "dismantled", "disused", "razed", "removed"),
    *("construction", "no", "planned", "proposed"),
    *("bus_guideway", "bus_stop", "busway", "emergency_bay", "escape", "raceway", "rest_area"),
    *("services", "street_lamp", "toll_gantry", "via_ferrata"),
}
_HIGHWAYS = (TYPICAL_KMH.keys() | _PATHS | _CLOSED) - {"no"}
_OTHER_FEATURES = (
    *("waterway", "railway", "aerialway", "aeroway", "barrier", "man_made", "boundary"),
    *("power", "natural"),
)
_ACCESS = {"drive": ("motorcar", "motor_vehicle", "vehicle", "access"), "walk": ("foot", "access")}
_DENIED = {"no", "private", "agricultural", "forestry", "emergency", "military", "psv", "bus"}
_GRANTED = {"yes", "designated", "permissive", "destination", "customers", "official"}
_WALLS = {"wall", "city_wall", "retaining_wall", "fence", "hedge"}
_SOLID = {
    "walk": _WALLS,
    "drive": {
        *_WALLS,
        *("barrier_board", "block", "bollard", "bus_trap", "cable_barrier", "chain", "debris"),
        *("cycle_barrier", "ditch", "full-height_turnstile", "guard_rail", "horse_stile"),
        *("jersey_barrier", "kissing_gate", "log", "motorcycle_barrier", "planter", "rope"),
        *("stile", "sump_buster", "tank_trap", "turnstile", "wicket_gate", "yes"),
    },
}

ONEWAY_KEYS = ("oneway:motorcar", "oneway:motor_vehicle", "oneway:vehicle", "oneway")
"""The keys that give a car's direction, the most specific first."""

KEYS = {
    *("highway", "junction", "area", "layer", "bridge", "tunnel", "motorroad", "locked"),
    *("maxspeed", "maxspeed:forward", "maxspeed:backward", "speed_kph", "speed_kmh"),
    *("route", "ferry", "duration"),
    *ONEWAY_KEYS,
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
_MPH_COUNTRIES = {"gb", "uk", "gg", "im", "je", "us", "pr"}
_UNIT_SECONDS = {"d": 86400, "h": 3600, "m": 60, "s": 1}
_MAX_KMH = 300  # larger numbers are codes for "unknown"


class Use(IntEnum):
    """What a line is to a traveller. A `RAMP` serves only to get to a ferry."""

    NONE = 0
    ROAD = 1
    FERRY = 2
    RAMP = 3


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
        usual = ""
        if zone := re.match(r"([a-z]{2})(-\w+)?:(zone[:_ ]?)?", value):
            value, usual = value[zone.end() :], "mph" * (zone[1] in _MPH_COUNTRIES)
        if match := re.fullmatch(r"(\d+(?:[.,]\d+)?)\s*(km/h|kmh|kph|mph|knots|)", value):
            speeds.append(float(match[1].replace(",", ".")) * _UNIT_KMH[match[2] or usual])
        elif value in _NAMED_KMH:
            speeds.append(_NAMED_KMH[value])
    speeds = [speed for speed in speeds if 0 < speed <= _MAX_KMH]
    return sum(speeds) / len(speeds) if speeds else math.nan


def stated_speed(tags: dict[str, str], heading: str) -> float:
    """The km/h that the tags give for driving "forward" or "backward", or NaN."""
    keys = ("speed_kmh", "speed_kph", f"maxspeed:{heading}", "maxspeed")
    speeds = (parse_speed(tags[key]) for key in keys if key in tags)
    return next((speed for speed in speeds if speed > 0), math.nan)


def stated_seconds(tags: dict[str, str]) -> float:
    """A ferry's `duration`: the mean of the values that it lists, or NaN if none is a time."""
    text = re.sub(r"(?<=[a-z]),", " ", tags.get("duration", ""))
    times = [seconds for seconds in map(_parse_duration, _values(text)) if seconds > 0]
    return sum(times) / len(times) if times else math.nan


def _parse_duration(text: str) -> float:
    """Seconds in `5`, `0:05`, `00:05:00`, `PT5M`, `5 min` or `1h30`; NaN for anything else."""
    number, text = r"\d+(?:\.\d+)?", text.replace(",", ".")
    if clock := re.fullmatch(rf"(\d+):(\d\d?)(?::({number}))?(?: ?h)?", text):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3] or 0)
    text = re.sub(r"^p(\d+d)?t?", r"\1", text)
    units = r"d(?:ays?)?|h(?:ours?|rs?)?|m(?:in(?:ute)?s?)?|s(?:ec(?:ond)?s?)?"
    if not re.fullmatch(rf"(?:{number} *(?:{units})\.? *)*(?:{number})?", text):
        return math.nan
    parts = re.findall(rf"({number}) *([dhms]?)", text)
    return sum(float(amount) * _UNIT_SECONDS[unit or "m"] for amount, unit in parts)


def road_class(tags: dict[str, str]) -> str:
    """The line's drivable class; the slowest, if it was merged from several."""
    classes = _values(tags.get("highway", ""))
    return next((name for name in reversed(TYPICAL_KMH) if name in classes), "road")


def has_highway(tags: dict[str, str]) -> bool:
    """Whether `highway` has one of OpenStreetMap's values, and not, say, a road's number."""
    return not _HIGHWAYS.isdisjoint(_values(tags.get("highway", "")))


def use(tags: dict[str, str], profile: str, *, highway_in_use: bool = False) -> Use:
    """What the whole line is to the public that drives, or walks.

    Where other lines of the source have a `highway`, one without it is not a road.
    """
    classes, access = set(_values(tags.get("highway", ""))), _access(tags, profile)
    if classes & _CLOSED or access is False:
        return Use.NONE
    if "ferry" in _values(tags.get("route", "")):
        # Most ferries take no cars, and those that do say so.
        for_cars = access or TYPICAL_KMH.keys() & {*classes, tags.get("ferry")}
        return Use.FERRY if profile == "walk" or for_cars else Use.NONE
    if not classes and (highway_in_use or any(key in tags for key in _OTHER_FEATURES)):
        return Use.NONE
    if profile == "walk":
        for_motors = classes & _MOTORWAYS or _is_yes(tags, "motorroad")
        return Use.NONE if for_motors and not ("foot" in tags and access) else Use.ROAD
    if classes & TYPICAL_KMH.keys():
        classes.discard("service")
    if tags.get("area") == "yes" or classes & _PATHS - {"service"}:
        return Use.NONE
    return Use.RAMP if "service" in classes else Use.ROAD


def blocks(tags: dict[str, str], profile: str) -> bool:
    """Whether a point with a `barrier` stops the public. Gates are open unless tagged otherwise."""
    access = _access(tags, profile)
    if _is_yes(tags, "locked") and not (access and profile == "walk" and "foot" in tags):
        return True
    if access is None:
        return not _SOLID[profile].isdisjoint(_values(tags.get("barrier", "")))
    return not access


def _access(tags: dict[str, str], profile: str) -> bool | None:
    """Whether the most specific access tag lets the public in; `None` if nothing clear."""
    values = set(next((_values(tags[key]) for key in _ACCESS[profile] if key in tags), ()))
    return True if values & _GRANTED else False if values and values <= _DENIED else None


def _is_yes(tags: dict[str, str], key: str) -> bool:
    return not {"yes", "true", "1", "1.0"}.isdisjoint(_values(tags.get(key, "")))


def stated_direction(tags: dict[str, str]) -> int | None:
    """What the tags say: 1 along the line, -1 against it, 0 both; `None` if nothing clear."""
    for key in ONEWAY_KEYS:
        stated = {_DIRECTIONS.get(value) for value in _values(tags.get(key, ""))}
        if len(one_way := stated - {0, None}) == 1:
            return one_way.pop()
        if stated == {0}:
            return 0
    return None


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
