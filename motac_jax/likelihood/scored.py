"""The counts of one fit, with the steps that are scored and the covariates over them."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from motac_jax.data.counts import Counts
from motac_jax.hawkes.baseline import Design
from motac_jax.likelihood.observations import CountTable
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.padding import capacity, padded


@dataclass(frozen=True, eq=False)
class ScoredCounts:
    """The data of a likelihood, on the host.

    Attributes:
        substrate: The model's cells.
        counts: The counts.
        scored: `(steps,)`, true for a step in the likelihood.
        design: The covariates over all the steps.
    """

    substrate: Substrate
    counts: Counts
    scored: np.ndarray
    design: Design

    @functools.cached_property
    def scored_counts(self) -> np.ndarray:
        """The counts with zeros at the unscored steps."""
        return self.counts.values if self.scored.all() else self.counts.values * self.scored

    @functools.cached_property
    def totals(self) -> np.ndarray:
        """Each cell's scored events."""
        return self.scored_counts.sum(1, dtype=np.int64)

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
        """The distinct scored counts of all cells together."""
        values, times = np.unique(self.scored_counts[self.scored_counts > 0], return_counts=True)
        room = capacity("counts", max(len(values), 64))
        return CountTable(*(padded(column.astype(float), room) for column in (values, times)))

    @property
    def log_factorials(self) -> float:
        """`Σ log y!` over the scored steps."""
        return float(self.table.times @ special.gammaln(self.table.values + 1))

    def sum_over_steps(self, table: Any) -> np.ndarray:
        """Each cell's sum over the scored steps of a table that broadcasts to `(cells, steps)`."""
        table = np.asarray(table)
        sums = table[:, 0] * self.scored.sum() if table.shape[1] == 1 else table @ self.scored
        return np.broadcast_to(sums, (self.counts.n_cells,))
