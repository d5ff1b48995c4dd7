"""What every road reader returns: polylines with their tags."""

from dataclasses import dataclass

import numpy as np

UNITS_PER_DEGREE = 10_000_000
"""Road coordinates are rounded to OpenStreetMap's precision, about 1 cm, in every format."""

Tags = tuple[tuple[str, str], ...]
"""A line's OpenStreetMap keys and values."""


@dataclass(frozen=True)
class Lines:
    """Polylines, their vertices laid end to end.

    Attributes:
        points: `(vertices, 2)` coordinates.
        sizes: The number of vertices in each line.
        tags: Each line's tags.
        crs: The coordinate system that the source states, in any form that pyproj reads.
        nodes: A label for each vertex. Lines meet where position and label are the same.
            `None` if the source says nothing of junctions, which are then found from the shapes.
        notes: What the reader left out or assumed.
    """

    points: np.ndarray
    sizes: np.ndarray
    tags: list[Tags]
    crs: object = None
    nodes: np.ndarray | None = None
    notes: tuple[str, ...] = ()
