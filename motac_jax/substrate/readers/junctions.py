"""Where lines meet, for files that give only their shapes."""

from dataclasses import replace

import numpy as np

from motac_jax.substrate import earth, tags
from motac_jax.substrate.lines import Lines, distinct, place_keys
from motac_jax.substrate.values import counted

_LOOSE_END_M = 0.5


def find_junctions(lines: Lines) -> Lines:
    """`lines`, in degrees, with a node number for each vertex.

    Lines meet at a shared vertex, unless both pass through it on different levels. A loose end
    that touches another line meets it there. Lines that merely cross do not meet: one of them
    may be a bridge.
    """
    kinds, kind = distinct(lines.tags)
    level = np.array([tags.level(line) for line in kinds])[kind]
    place = _places(lines.points)
    ends = lines.end_vertices.ravel()
    mended = _join_loose_ends(lines, ends[np.bincount(place)[place[ends]] == 1], level)
    if mended is not lines:
        lines, place = mended, _places(mended.points)
    at_an_end = np.zeros(len(place), dtype=bool)
    at_an_end[place[lines.end_vertices]] = True
    level = np.where(at_an_end[place], 0, level[lines.line_of_vertex])
    return replace(lines, nodes=place * 32 + level)


def _places(points: np.ndarray) -> np.ndarray:
    return np.unique(place_keys(points), return_inverse=True)[1]


def _join_loose_ends(lines: Lines, loose: np.ndarray, level: np.ndarray) -> Lines:
    """Add each of the vertices `loose` to the lines on its level that pass within reach."""
    import shapely

    line, (first, last) = lines.line_of_vertex, lines.end_vertices
    east, north = earth.metres_per_degree(lines.points[:, 1].mean())
    lon, lat = lines.points.T
    plane = np.stack([east * earth.wrap(lon - lon[0]), north * (lat - lat[0])], axis=1)
    shapes, spots = shapely.linestrings(plane, indices=line), shapely.points(plane[loose])
    spot, other = shapely.STRtree(shapes).query(spots, "dwithin", distance=_LOOSE_END_M)
    own = line[loose[spot]]
    meets = (other != own) & (level[other] == level[own])
    if not meets.any():
        return lines
    spot, other = spot[meets], other[meets]
    along = shapely.line_locate_point(shapes[other], spots[spot])
    order = np.lexsort((along, other))
    vertex, other, along = loose[spot[order]], other[order], along[order]
    travelled = np.r_[0, np.hypot(*np.diff(plane, axis=0).T).cumsum()]
    before = np.searchsorted(travelled, travelled[first[other]] + along)
    before = np.clip(before, first[other] + 1, last[other])
    note = f"Joined {counted(len(set(vertex)), 'loose end')} to a line within {_LOOSE_END_M:g} m."
    return replace(
        lines,
        points=np.insert(lines.points, before, lines.points[vertex], axis=0),
        sizes=lines.sizes + np.bincount(other, minlength=len(lines.sizes)),
        notes=(*lines.notes, note),
    )
