"""From tagged lines to straight segments with a travel time in each direction."""

from dataclasses import dataclass

import numpy as np

from motac_jax.substrate import earth, tags
from motac_jax.substrate.lines import UNITS_PER_DEGREE, Lines, per_line
from motac_jax.substrate.values import counted
from motac_jax.support import progress
from motac_jax.support.errors import InputError

_CLASSES = list(tags.TYPICAL_KMH)
_MIN_STATED_SHARE = 0.1  # below this, the stated limits are the exceptions, such as school zones


@dataclass(frozen=True)
class Network:
    """Nodes joined by straight segments, each pair at most once, in the order of their lines.

    Attributes:
        points: `(nodes, 2)` longitudes and latitudes.
        ends: `(2, segments)` first and second node.
        seconds: `(2, segments)` times from first to second and back; `inf` against a one-way.
        metres: Each segment's length.
        motorway: Whether each segment is part of a motorway.
        notes: What was left out or imputed.
    """

    points: np.ndarray
    ends: np.ndarray
    seconds: np.ndarray
    metres: np.ndarray
    motorway: np.ndarray
    notes: tuple[str, ...]

    def drawing(self, segments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `segments` chained into polylines: int32 vertices, and where each line starts."""
        first, second = self.ends[:, segments]
        starts = np.flatnonzero(np.r_[True, first[1:] != second[:-1]])
        points = self.points[np.insert(second, starts, first[starts])]
        return np.rint(points * UNITS_PER_DEGREE).astype(np.int32), starts + np.arange(len(starts))


def road_network(lines: Lines, profile: str, speed_kmh: float | None) -> Network:
    """The network of the `lines`, in degrees and with junctions, that `profile` may use."""
    progress.advance("Joining roads")
    rules = per_line(lines.tags, lambda line: _rules(line, profile))
    usable, direction, road_class, unclear, *stated_kmh = rules.T
    if not usable.any():
        hint = "; for footpaths pass profile='walk' (--profile walk)" if profile == "drive" else ""
        raise InputError(f"no road to {profile} on among {counted(len(usable), 'line')}{hint}")

    line = lines.line_of_vertex
    vertex = np.flatnonzero(usable[line])
    points, node = _nodes(lines, vertex)
    line = line[vertex]
    joined = np.flatnonzero((line[1:] == line[:-1]) & (node[1:] != node[:-1]))
    ends, line = np.stack([node[joined], node[joined + 1]]), line[joined]
    metres = earth.lengths_m(points[ends[0]], points[ends[1]])
    if not metres.any():
        raise InputError("the roads have no length; check the file's coordinates")
    drawn = np.bincount(line, metres, len(usable))

    notes = list(lines.notes)
    if closed := int((usable == 0).sum()):
        notes.append(f"Left out {closed:,} of {len(usable):,} lines as not roads to {profile} on.")
    length = drawn
    if lines.metres is not None:
        # A small difference is only another figure for the Earth; a large one is a hidden bend.
        length = np.where(np.abs(lines.metres - drawn) > 0.01 * drawn + 0.05, lines.metres, drawn)
    if profile == "walk":
        seconds = np.tile(3.6 * length / (speed_kmh or tags.WALKING_KMH), (2, 1))
        notes.append(f"Walking is at {speed_kmh or tags.WALKING_KMH:g} km/h, in both directions.")
    else:
        allowed, kmh = np.stack([direction >= 0, direction <= 0]), np.array(stated_kmh)
        timed = np.full(len(drawn), np.nan) if lines.seconds is None else lines.seconds
        notes += _impute(kmh, allowed * drawn * np.isnan(timed), road_class.astype(int), speed_kmh)
        seconds = np.where(allowed, np.where(np.isnan(timed), 3.6 * length / kmh, timed), np.inf)
        if count := int((unclear * usable).sum()):
            notes.append(f"Ignored an unknown oneway value on {counted(count, 'line')}.")

    share = np.divide(metres, drawn[line], out=np.ones_like(metres), where=drawn[line] > 0)
    seconds = seconds[:, line] * np.maximum(share, 1e-300)  # 0 × inf would be NaN
    kept, seconds = _merge_repeats(ends, seconds)
    motorway = np.array([name.startswith("motorway") for name in _CLASSES])[road_class.astype(int)]
    return Network(points, ends[:, kept], seconds, metres[kept], motorway[line[kept]], tuple(notes))


def _rules(line: dict[str, str], profile: str) -> tuple[float, ...]:
    return (
        tags.is_open(line, profile),
        tags.direction(line),
        _CLASSES.index(tags.road_class(line)),
        "oneway" in line and tags.stated_direction(line) is None,
        tags.stated_speed(line, "forward"),
        tags.stated_speed(line, "backward"),
    )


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


def _merge_repeats(ends: np.ndarray, seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first segment between each pair of nodes, with the least time of any, each way.

    A directed graph draws a two-way street twice, and a cell must attach to both directions.
    """
    pair = ends.min(axis=0) * (ends.max() + 1) + ends.max(axis=0)
    order = np.argsort(pair, kind="stable")
    repeat = np.r_[False, np.diff(pair[order]) == 0]
    later, first = order[repeat], order[~repeat][np.cumsum(~repeat)[repeat] - 1]
    reverse = ends[0, later] != ends[0, first]
    for way in (0, 1):
        np.minimum.at(seconds[way], first, seconds[way ^ reverse, later])
    kept = np.delete(np.arange(len(pair)), later)
    return kept, seconds[:, kept]
