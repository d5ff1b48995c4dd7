"""The cells of a grid that were known before the test period.

On a grid laid over the whole record, a cell that is still empty is sure to have an event later. A
model that gives such cells a high rate would be paid for knowing the future.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from motac_jax.data.counts import Counts, outside_of
from motac_jax.probability.forecast import Forecast
from motac_jax.substrate.subset import only_cells
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import with_fields

_DROPPED = "outside the grid"


@dataclass(frozen=True, eq=False)
class KnownCells:
    """Moves counts and forecasts between a whole grid and its known cells.

    Attributes:
        whole: The counts on the whole grid.
        cells: The known cells, ascending, as the whole grid numbers them.
    """

    whole: Counts
    cells: np.ndarray

    @classmethod
    def of(cls, counts: Counts, test_start: int) -> "KnownCells | None":
        """The cells with an event before step `test_start`; `None` if no cell need be left out.

        Roads and areas tell nothing of the events. Nor does a lattice that was laid out in full,
        which is known by its empty cells: most of them stay empty.
        """
        if not counts.substrate.grid or len(counts.substrate.road_starts):
            return None
        before, later = (part.any(1) for part in np.split(counts.values, [test_start], 1))
        is_leaky = before.any() and 2 * (later & ~before).sum() > (~before).sum()
        return cls(counts, np.flatnonzero(before)) if is_leaky else None

    def counts(self) -> Counts:
        """The counts of the known cells, with all others' as events outside the grid."""
        whole, number = self.whole, np.full(self.whole.n_cells, -1)
        number[self.cells] = np.arange(len(self.cells))
        lost = whole.values[number < 0].sum(0)
        return replace(
            _moved(whole, only_cells(whole.substrate, self.cells), number),
            outside=outside_of(whole) + lost,
            dropped=whole.dropped | {_DROPPED: whole.dropped.get(_DROPPED, 0) + int(lost.sum())},
        )

    def on_whole_grid(self, past: Counts) -> Counts:
        """Counts of the known cells, with no event in any other."""
        return _moved(past, self.whole.substrate, self.cells)

    def forecast(self, whole: Forecast) -> Forecast:
        """A checked forecast of the whole grid, for the known cells."""
        arrays: dict[str, Any] = {}
        for name in "mean", "rates", "dispersion", "samples", "chance":
            if np.shape(values := getattr(whole, name))[-2:-1] == (self.whole.n_cells,):
                arrays[name] = values[..., self.cells, :]
        types = {name: self.forecast(own) for name, own in whole.types.items()}
        return with_fields(whole, **arrays, types=types)


def _moved(counts: Counts, substrate: Substrate, number: np.ndarray) -> Counts:
    """`counts` with cell `j` as cell `number[j]` of `substrate`, or left out if that is -1."""

    def placed(rows: np.ndarray, fill: Any) -> np.ndarray:
        found = np.full((substrate.n_cells, *rows.shape[1:]), fill, rows.dtype)
        found[number[number >= 0]] = rows[number >= 0]
        return found

    observed, log = counts.observed, counts.log
    if observed is not None and observed.ndim == 2:
        observed = placed(observed, observed.any(0))
    if (share := counts.completeness) is not None and share.ndim == 2:
        share = placed(share, share.max(0))
    if log:
        log = replace(log, cell=number[log.cell].astype(log.cell.dtype)).only(number[log.cell] >= 0)
    types = {name: _moved(own, substrate, number) for name, own in counts.types.items()}
    people = None if counts.population is None else placed(counts.population, np.nan)
    moved: dict[str, Any] = {
        "values": placed(counts.values, 0),
        "observed": observed,
        "population": people,
        "completeness": share,
    }
    return replace(counts, **moved, substrate=substrate, log=log, types=types)
