"""What every road reader returns: polylines with their tags."""

from dataclasses import dataclass, field

import numpy as np

DECIMALS = 7
UNITS_PER_DEGREE = 10**DECIMALS
"""Road coordinates are rounded to OpenStreetMap's precision, about 1 cm, in every format."""

Tags = tuple[tuple[str, str], ...]
"""A line's OpenStreetMap keys and values."""

Barriers = dict[tuple[float, ...], Tags]
"""The tags of each point that is a `barrier`, by its coordinates."""


@dataclass(frozen=True)
class Lines:
    """Polylines, their vertices laid end to end.

    Attributes:
        points: `(vertices, 2)` coordinates.
        sizes: The number of vertices in each line, at least 2.
        tags: Each line's tags.
        names: What each line is called, or "".
        crs: The coordinate system that the source states, in any form that pyproj reads.
        nodes: An integer for each vertex; lines meet where they share one.
            `None` if the source says nothing of junctions, which are then found from the shapes.
        metres, seconds: Each line's stated length and travel time, NaN where it has none.
        barriers: The gates, bollards and the like; one counts where a line has a vertex.
        notes: What the reader left out or assumed.
    """

    points: np.ndarray
    sizes: np.ndarray
    tags: list[Tags]
    names: list[str]
    crs: object = None
    nodes: np.ndarray | None = None
    metres: np.ndarray | None = None
    seconds: np.ndarray | None = None
    barriers: Barriers = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def line_of_vertex(self) -> np.ndarray:
        """The line that each vertex belongs to."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def end_vertices(self) -> np.ndarray:
        """`(2, lines)`: each line's first and last vertex."""
        stops = np.cumsum(self.sizes)
        return np.stack([stops - self.sizes, stops - 1])


def place_keys(points: np.ndarray) -> np.ndarray:
    """An integer for each of `(n, 2)` points in degrees, the same for the same place."""
    x, y = np.rint(points * UNITS_PER_DEGREE).astype(np.int64).T
    return x * 2**32 + y


def distinct(tags: list[Tags]) -> tuple[list[dict[str, str]], np.ndarray]:
    """The distinct sets of tags, which are few, and which of them each line has."""
    kinds: dict[Tags, int] = {}
    index = [kinds.setdefault(line, len(kinds)) for line in tags]
    return [dict(kind) for kind in kinds], np.array(index)
