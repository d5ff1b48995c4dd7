"""Where a scan looks: zones of places by travel time, and windows of the last steps."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from motac_jax.substrate.substrate import Substrate

WHOLE_AREA = -1
"""In place of a centre, for the zone of all cells."""

_GROWTH = 1.1  # zones or windows that are closer in size than this hold much the same events


@dataclass(frozen=True, eq=False)
class Zones:
    """Each cell's `k` nearest within the cutoff, for `k` = 1, 2, ..., and the whole area.

    Beyond a dozen cells, `k` goes up by about a tenth at a time, and ends with all the neighbours.
    Cells that are equally near come in the order of their numbers.

    Attributes:
        indptr: Centre `j` has the entries `indptr[j]:indptr[j + 1]`.
        nearest: Each entry's cell: the centre, and then the others by their travel time to it.
    """

    indptr: np.ndarray
    nearest: np.ndarray

    @classmethod
    def of(cls, substrate: Substrate) -> "Zones":
        """The zones of these cells. A cell with no neighbour is a zone alone."""
        centre = substrate.receivers
        order = np.lexsort((substrate.sources != centre, substrate.seconds, centre))
        return cls(substrate.indptr, substrate.sources[order])

    @property
    def n_cells(self) -> int:
        """The number of cells."""
        return len(self.indptr) - 1

    def cells(self, centre: int, size: int) -> np.ndarray:
        """The cells of one zone, from its centre outwards."""
        if centre == WHOLE_AREA:
            return np.arange(self.n_cells)
        return self.nearest[self.indptr[centre] :][:size]

    def sums(
        self, arrays: list[np.ndarray], at_once: int
    ) -> Iterator[tuple[np.ndarray, int, list[np.ndarray]]]:
        """Every zone's sums of some `(cells, ...)` arrays, each in its own type.

        Yields up to `at_once` centres, the size of their zones, and the `(centres, ...)` sums.
        """
        yield np.array([WHOLE_AREA]), self.n_cells, [x.sum(0, x.dtype)[None] for x in arrays]
        reach = np.diff(self.indptr)
        widest_first, sizes = np.argsort(-reach, kind="stable"), set(ladder(reach.max()).tolist())
        for first in range(0, self.n_cells, at_once):
            centres = widest_first[first : first + at_once]
            totals = [np.zeros((len(centres), *x.shape[1:]), x.dtype) for x in arrays]
            for size in range(1, min(reach[centres[0]] + 1, self.n_cells)):
                centres = centres[reach[centres] >= size]
                added = self.nearest[self.indptr[centres] + size - 1]
                for total, values in zip(totals, arrays, strict=True):
                    total[: len(added)] += values[added]
                if len(at := np.flatnonzero((reach[centres] == size) | (size in sizes))):
                    yield centres[at], size, [total[at] for total in totals]


def ladder(largest: int) -> np.ndarray:
    """The sizes of zones or windows: the last below each power of 1.1, and the `largest`."""
    sizes = np.arange(1, largest + 1)
    return sizes[np.r_[np.diff(np.log(sizes) // np.log(_GROWTH)) > 0, True]]
