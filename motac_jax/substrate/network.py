"""From tagged lines to straight segments with a travel time in each direction."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from motac_jax.substrate import earth, tags
from motac_jax.substrate.barriers import cut_at_barriers
from motac_jax.substrate.ferries import crossings
from motac_jax.substrate.lines import UNITS_PER_DEGREE, Lines, distinct
from motac_jax.substrate.segments import Segments
from motac_jax.substrate.streets import IMPORTANCE, RoadNames
from motac_jax.substrate.tags import Use
from motac_jax.substrate.values import counted
from motac_jax.support import progress
from motac_jax.support.errors import InputError

_CLASSES = list(tags.TYPICAL_KMH)
_SLOW_KMH = 15.0  # of a ferry that states no duration, and on the service roads to it
_MIN_STATED_SHARE = 0.1  # below this, the stated limits are the exceptions, such as school zones


@dataclass(frozen=True)
class Network:
    """Nodes joined by straight segments, each pair at most once, in the order of their lines.

    After the roads' segments, `ends` and `seconds` go on with the links that ferries make.

    Attributes:
        points: `(nodes, 2)` longitudes and latitudes.
        ends: `(2, segments)` first and second node.
        seconds: `(2, segments)` times from first to second and back; `inf` against a one-way.
        metres: Each road segment's length.
        motorway: Whether each road segment is part of a motorway.
        names: What each road segment is called.
        notes: What was left out or imputed.
    """

    points: np.ndarray
    ends: np.ndarray
    seconds: np.ndarray
    metres: np.ndarray
    motorway: np.ndarray
    names: RoadNames
    notes: tuple[str, ...]

    def drawing(self, segments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `segments` chained into polylines: int32 vertices, and where each line starts."""
        first, second = self.ends[:, segments]
        starts = np.flatnonzero(np.r_[True, first[1:] != second[:-1]])
        points = self.points[np.insert(second, starts, first[starts])]
        return np.rint(points * UNITS_PER_DEGREE).astype(np.int32), starts + np.arange(len(starts))


class _Rules(NamedTuple):
    """What the tags say, for each line."""

    use: np.ndarray
    direction: np.ndarray
    road_class: np.ndarray
    unclear_oneway: np.ndarray
    duration_s: np.ndarray
    forward_kmh: np.ndarray
    backward_kmh: np.ndarray


def road_network(lines: Lines, profile: str, speed_kmh: float | None) -> Network:
    """The network of the `lines`, in degrees and with junctions, that `profile` may use."""
    progress.advance("Joining roads")
    rules = _rules(lines, profile)
    is_road, is_ferry = rules.use == Use.ROAD, rules.use == Use.FERRY
    if not is_road.any():
        hint = "; for footpaths pass profile='walk' (--profile walk)" if profile == "drive" else ""
        raise InputError(f"no road to {profile} on among {counted(len(is_road), 'line')}{hint}")

    line = lines.line_of_vertex
    vertex = np.flatnonzero((rules.use != Use.NONE if is_ferry.any() else is_road)[line])
    points, node = _nodes(lines, vertex)
    line = line[vertex]
    joined = np.flatnonzero((line[1:] == line[:-1]) & (node[1:] != node[:-1]))
    ends, line = np.stack([node[joined], node[joined + 1]]), line[joined]
    metres = earth.lengths_m(points[ends[0]], points[ends[1]])
    if not metres[is_road[line]].any():
        raise InputError("the roads have no length; check the file's coordinates")
    drawn = np.bincount(line, metres, len(is_road))

    notes = list(lines.notes)
    if closed := int((~is_road & ~is_ferry).sum()):
        notes.append(f"Left out {closed:,} of {len(is_road):,} lines as not roads to {profile} on.")
    seconds = _line_seconds(lines, rules, drawn, profile, speed_kmh, notes)
    share = np.divide(metres, drawn[line], out=np.ones_like(metres), where=drawn[line] > 0)
    points, ends, n_cuts = cut_at_barriers(points, ends, lines.barriers, profile)
    if n_cuts:
        notes.append(f"No route passes {counted(n_cuts, 'barrier')}, such as bollards and gates.")
    segments = Segments(ends, seconds[:, line] * np.maximum(share, 1e-300))  # 0 × inf would be NaN

    road = np.flatnonzero(is_road[line])
    kept, links = (segments if len(road) == len(line) else segments.only(road)).merged()
    road, on_road = road[kept], np.zeros(len(points), dtype=bool)
    on_road[links.ends] = True
    if is_ferry.any():
        ferries, ramps = (segments.only(rules.use[line] == use) for use in (Use.FERRY, Use.RAMP))
        links = links.plus(by_ferry := crossings(ferries, ramps, on_road))
        notes.append(_describe_ferries(by_ferry, rules.duration_s[is_ferry]))
    motorway = np.array([name.startswith("motorway") for name in _CLASSES])[rules.road_class]
    importance = np.array([IMPORTANCE.get(name, 1) for name in _CLASSES])[rules.road_class]
    names = RoadNames.of(lines.names, importance, line[road])
    ends = (on_road.cumsum() - 1)[links.ends]
    return Network(
        points[on_road],
        ends,
        links.seconds,
        metres[road],
        motorway[line[road]],
        names,
        tuple(notes),
    )


def _rules(lines: Lines, profile: str) -> _Rules:
    kinds, kind = distinct(lines.tags)
    highway_in_use = any(map(tags.has_highway, kinds))
    rows = (
        (
            use := tags.use(line, profile, highway_in_use=highway_in_use),
            tags.direction(line),
            _CLASSES.index(tags.road_class(line)),
            not line.keys().isdisjoint(tags.ONEWAY_KEYS) and tags.stated_direction(line) is None,
            tags.stated_seconds(line) if use == Use.FERRY else np.nan,
            tags.stated_speed(line, "forward"),
            tags.stated_speed(line, "backward"),
        )
        for line in kinds
    )
    return _Rules(*(np.array(column)[kind] for column in zip(*rows, strict=True)))


def _line_seconds(
    lines: Lines,
    rules: _Rules,
    drawn: np.ndarray,
    profile: str,
    speed_kmh: float | None,
    notes: list[str],
) -> np.ndarray:
    """`(2, lines)`: the time along and against each whole line. What is assumed joins `notes`."""
    length, is_road = drawn, rules.use == Use.ROAD
    if lines.metres is not None:
        # A small difference is only another figure for the Earth; a large one is a hidden bend.
        length = np.where(np.abs(lines.metres - drawn) > 0.01 * drawn + 0.05, lines.metres, drawn)
    kmh, timed = np.stack([rules.forward_kmh, rules.backward_kmh]), rules.duration_s
    kmh[np.isnan(kmh) & ~is_road] = _SLOW_KMH
    if profile == "walk":
        allowed, kmh[:, is_road] = np.ones(kmh.shape, dtype=bool), speed_kmh or tags.WALKING_KMH
        notes.append(f"Walking is at {speed_kmh or tags.WALKING_KMH:g} km/h, in both directions.")
    else:
        allowed = np.stack([rules.direction >= 0, rules.direction <= 0])
        if lines.seconds is not None:
            timed = np.where(np.isnan(timed), lines.seconds, timed)
        untimed_m = allowed * drawn * is_road * np.isnan(timed)
        notes += _impute(kmh, untimed_m, rules.road_class, speed_kmh)
        if count := int((rules.unclear_oneway & is_road).sum()):
            notes.append(f"Ignored an unknown oneway value on {counted(count, 'line')}.")
    return np.where(allowed, np.where(np.isnan(timed), 3.6 * length / kmh, timed), np.inf)


def _describe_ferries(links: Segments, duration_s: np.ndarray) -> str:
    lines, landings = counted(len(duration_s), "ferry line"), len(np.unique(links.ends))
    if not landings:
        return f"Left out {lines} with no road at both ends."
    note = f"Linked {landings:,} landings by {lines}, with no time for waiting"
    if np.isnan(duration_s).any():
        note += f"; with no duration or speed stated, a ferry goes at {_SLOW_KMH:g} km/h"
    return note + "."


def _nodes(lines: Lines, vertex: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct nodes among the vertices `vertex`, and which of them each one is."""
    assert lines.nodes is not None
    _, node = np.unique(lines.nodes[vertex], return_inverse=True)
    points = np.empty((node.max() + 1, 2))
    points[node] = lines.points[vertex]
    return points, node


def _impute(
    kmh: np.ndarray, metres: np.ndarray, road_class: np.ndarray, speed_kmh: float | None
) -> list[str]:
    """Fill the NaNs of `kmh`, `(2, lines)`, in place and say how; `metres` weighs each entry."""
    missing, used = np.isnan(kmh), {}
    for index in np.unique(road_class):
        name, members = _CLASSES[index], road_class == index
        known = members & ~missing & (metres > 0)
        speed = speed_kmh or tags.TYPICAL_KMH[name]
        if not speed_kmh and metres[known].sum() > _MIN_STATED_SHARE * metres[:, members].sum():
            speed = np.quantile(kmh[known], 0.5, weights=metres[known], method="inverted_cdf")
        kmh[members & missing] = speed
        if (length := metres[members & missing].sum()) > 0:
            used[f"{name} {speed:.3g}"] = length
    if not used:
        return []
    common = ", ".join(sorted(used, key=used.__getitem__, reverse=True)[:4])
    how = f"by class, in km/h: {common}{' and so on' * (len(used) > 4)}"
    if speed_kmh or [label.split()[0] for label in used] == ["road"]:
        how = f"as {kmh[missing & (metres > 0)][0]:.3g} km/h"
    share = 100 * sum(used.values()) / metres.sum()
    return [f"{share:.3g}% of the road length states no speed, so it was imputed {how}."]
