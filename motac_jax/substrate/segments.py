"""Links between numbered nodes, with a time in each direction."""

from typing import NamedTuple

import numpy as np


class Segments(NamedTuple):
    """Straight pieces of road, or other links.

    Attributes:
        ends: `(2, segments)` first and second node.
        seconds: `(2, segments)` times from first to second and back; `inf` against a one-way.
    """

    ends: np.ndarray
    seconds: np.ndarray

    def only(self, chosen: np.ndarray) -> "Segments":
        """Those that a mask or a list of positions picks."""
        return Segments(self.ends[:, chosen], self.seconds[:, chosen])

    def plus(self, other: "Segments") -> "Segments":
        """These, and then the others."""
        return Segments(*(np.hstack(pair) for pair in zip(self, other, strict=True)))

    def merged(self) -> tuple[np.ndarray, "Segments"]:
        """The first between each pair of nodes, with the least time of any, and their positions.

        A directed graph draws a two-way street twice, and a cell must attach to both directions.
        """
        ends, seconds = self.ends, self.seconds.copy()
        pair = ends.min(axis=0) * (ends.max(initial=0) + 1) + ends.max(axis=0)
        order = np.argsort(pair, kind="stable")
        repeat = np.diff(pair[order], prepend=-1) == 0
        later, first = order[repeat], order[~repeat][np.cumsum(~repeat)[repeat] - 1]
        reverse = ends[0, later] != ends[0, first]
        for way in (0, 1):
            np.minimum.at(seconds[way], first, seconds[way ^ reverse, later])
        kept = np.delete(np.arange(len(pair)), later)
        return kept, Segments(ends, seconds).only(kept)
