"""The counts of one fit, with the steps that are scored and the covariates over them."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from motac_jax.data.counts import Counts
from motac_jax.hawkes.model import RoadHawkes, recorded_for
from motac_jax.hawkes.parts.baseline import Design, dated, design_of
from motac_jax.hawkes.recorded import Recorded
from motac_jax.likelihood.observations import CountTable
from motac_jax.likelihood.spreading import nonzero_by_row, row_blocks
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.padding import next_power, padded


@dataclass(frozen=True, eq=False)
class ScoredCounts:
    """The data of a likelihood, on the host.

    Attributes:
        substrate: The model's cells.
        counts: The counts, as they were given.
        recorded: The same, with their gaps marked.
        mask: `(1 or cells, steps)`, true for a count in the likelihood.
        design: The covariates over all the steps.
        expected: `Recorded.histories`, once a model has filled in what was not recorded.
    """

    substrate: Substrate
    counts: Counts
    recorded: Recorded
    mask: np.ndarray
    design: Design
    expected: np.ndarray | None = None

    @classmethod
    def of(cls, model: RoadHawkes, counts: Counts, burn_in: int) -> "ScoredCounts":
        """For a model and counts that have been checked."""
        recorded = recorded_for(model, counts)
        baseline, offset = dated(model.baseline, counts.axis)
        design = design_of(baseline, offset, offset + counts.n_steps)
        return cls(model.substrate, counts, recorded, recorded.scored(burn_in), design)

    @functools.cached_property
    def scored(self) -> np.ndarray:
        """`(steps,)`, true for a step with any count in the likelihood."""
        return np.asarray(self.mask.any(0))

    @functools.cached_property
    def detected(self) -> np.ndarray:
        """`mask`, or under a recording, the chance of each scored event to be recorded."""
        chance = self.recorded.detected
        is_whole = self.recorded.false is None and ((chance == 1) | ~self.mask).all()
        return self.mask if is_whole else np.broadcast_to(chance * self.mask, self.counts.shape)

    @property
    def is_scored_by_cell(self) -> bool:
        """Whether each count needs its own entry of `detected`, and not only its step's."""
        return len(self.detected) > 1 or self.detected.dtype != bool

    @property
    def n_false(self) -> float:
        """The false records to be expected among the scored counts."""
        false = self.recorded.false
        return 0.0 if false is None else np.broadcast_to(false * self.mask, self.counts.shape).sum()

    @functools.cached_property
    def gaps(self) -> np.ndarray | None:
        """The gaps before the last scored step, `(1 or cells, steps)`, if there are any."""
        if (gaps := self.recorded.gaps) is None:
            return None
        gaps[:, np.flatnonzero(self.scored)[-1] :] = False
        return gaps if gaps.any() else None

    @functools.cached_property
    def filled(self) -> np.ndarray:
        """`Recorded.histories`, at each cell's mean until a model has given its own rates."""
        if self.gaps is None:
            return self.recorded.values[None]
        if self.expected is None:
            return self.recorded.histories(self.recorded.cell_means())
        return self.expected

    @property
    def history(self) -> np.ndarray:
        """The counts that excite."""
        return self.filled[0]

    @property
    def n_others(self) -> int:
        """How many other types excite these counts."""
        return 0 if self.recorded.others is None else len(self.recorded.others)

    @property
    def histories(self) -> list[np.ndarray]:
        """`history`, and then each other type's."""
        others = self.recorded.others
        return [self.history, *(() if others is None else others)]

    @functools.cached_property
    def scored_counts(self) -> np.ndarray:
        """The counts with zeros wherever they are not scored."""
        return self.counts.values if self.mask.all() else self.counts.values * self.mask

    @functools.cached_property
    def totals(self) -> np.ndarray:
        """Each cell's scored events."""
        return self.scored_counts.sum(1, dtype=np.int64)

    @functools.cached_property
    def n_nonzero(self) -> np.ndarray:
        """How many of each cell's scored counts are above zero."""
        return nonzero_by_row(self.scored_counts)

    @property
    def n_events(self) -> int:
        """The scored events, and at least 1."""
        return max(int(self.totals.sum()), 1)

    @functools.cached_property
    def exposure(self) -> np.ndarray:
        """Each cell's sum over scored steps of its exposure, covariates aside."""
        return self.sum_over_steps(self.design.exposure)

    @functools.cached_property
    def table(self) -> CountTable:
        """The distinct scored counts above zero of all cells, and how often each occurs."""
        y = self.scored_counts
        positive = np.concatenate([y[rows][y[rows] > 0] for rows in row_blocks(*y.shape)])
        values, times = np.unique(positive, return_counts=True)
        room = next_power(max(len(values), 64))
        return CountTable.of(*(padded(column.astype(float), room) for column in (values, times)))

    def table_per_cell(self) -> CountTable:
        """The distinct scored counts above zero of each cell, and how often each occurs."""
        rows = [np.unique(row[row > 0], return_counts=True) for row in self.scored_counts]
        table = np.zeros((2, len(rows), next_power(max(len(values) for values, _ in rows))))
        for cell, (values, times) in enumerate(rows):
            table[:, cell, : len(values)] = values, times
        return CountTable.of(*table)

    @property
    def log_factorials(self) -> float:
        """`Σ log y!` over the scored steps."""
        return float(self.table.log_factorials)

    @property
    def overdispersion(self) -> float:
        """`1 / κ` by moments about each cell's mean. Rates that move in time add to it."""
        (y, times), n = (self.table.values, self.table.times), self.totals.astype(float)
        if_poisson = np.sum(n * (n - 1) / np.maximum(self.mask.sum(1), 1))
        return float(times @ (y * (y - 1)) / if_poisson - 1) if if_poisson else 0.0

    def sum_over_steps(self, table: Any) -> np.ndarray:
        """Each cell's sum of `detected` times a table that broadcasts to `(cells, steps)`."""
        table, weights = np.asarray(table), self.detected
        if table.shape[1] == 1:
            sums = table[:, 0] * weights.sum(1)
        else:
            sums = table @ weights[0] if len(weights) == 1 else (table * weights).sum(1)
        return np.broadcast_to(sums, (self.counts.n_cells,))
