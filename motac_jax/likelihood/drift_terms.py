"""The maps of a drifting background at every step of a fit: what all the cells share of them.

They depend on the counts alone, so they are found once, by `maps_on_host` or `maps_by_chunk`.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from motac_jax.hawkes.drift.sums import MEMORIES, N_LOCAL, WINDOWS, Sums, fading
from motac_jax.hawkes.drift.terms import Drift, Totals, Tracker, local_pattern
from motac_jax.hawkes.replay import sums_before
from motac_jax.likelihood.spreading import nonzero, row_blocks
from motac_jax.support.arrays import Array, namespace
from motac_jax.support.padding import padded

LOCAL_FADING = fading(WINDOWS)[-1 - N_LOCAL :]
"""Of the windows in which each cell is followed. The last is the whole past."""


class HeldMaps(NamedTuple):
    """Room for one device's `at_events`, `everywhere` and `levels`, as a `DriftPath` has them."""

    at_events: np.ndarray
    everywhere: np.ndarray
    levels: np.ndarray


class Run(NamedTuple):
    """`Tracker.maps` and the `local_pattern` before each of some steps: `(steps, cells)`."""

    maps: list[Array]
    levels: Array
    pattern: Array


class AreaHistory(NamedTuple):
    """What all cells share before each step. Every array ends in `(steps, 1)`.

    Attributes:
        area: As in `Sums`, by window.
        steps: The same.
        by_phase: The area's events at the earlier steps of the same phase.
        totals: Of the maps.
    """

    area: Array
    steps: Array
    by_phase: Array
    totals: Totals

    @classmethod
    def of(cls, drift: Drift, histories: Sequence[np.ndarray], recorded: np.ndarray) -> Self:
        """From each type's counts `(cells, steps)`. `recorded` may run on past their end."""
        (y, *_), blank = histories, Tracker.blank(drift, len(histories[0])).recent
        by_step = np.array([padded(each.sum(0, dtype=float), len(recorded)) for each in histories])
        by_step *= recorded
        area = _by_window(by_step[0], blank.area, recorded)
        steps = _by_window(np.ones(len(recorded)), blank.steps, recorded)
        roots = _roots_before(y, float(drift.prior_events), recorded)[:, None]
        others = (by_step[1:].cumsum(1) - by_step[1:])[..., None]
        totals = Totals.of(drift, len(y), Sums(None, area[-1:], steps[-1:]), roots, others)
        return cls(area, steps, _by_phase(by_step[0], drift.period), totals)

    def run(self, drift: Drift, local: Array, seen: Array, lent: Array | None) -> Run:
        """For some cells, from what they have had before each step.

        Args:
            drift: The drift.
            local: As in `Sums`, `(3, LOCAL_FADING, steps, cells)`.
            seen: The near neighbourhood's events at the same phase.
            lent: The other types' events.
        """
        recent = Sums(local[:, :-1], self.area[:-1], self.steps[:-1])
        long_run = Sums(local[:, -1:], self.area[-1:], self.steps[-1:])
        pattern = local_pattern(drift, seen, local[1, -1], self.by_phase, self.area[-1])
        return Run(*Tracker(recent, long_run, lent).maps(drift, self.totals), pattern)


def first_local_sums(drift: Drift, n_cells: int) -> Array:
    """`Sums.local` in those windows before the first step."""
    blank = Tracker.blank(drift, n_cells)
    return namespace(drift).concatenate([blank.recent.local, blank.long_run.local[:, :1]], 1)


def _roots_before(y: np.ndarray, prior: float, recorded: np.ndarray) -> np.ndarray:
    """For each step, the sum over cells of the root of `prior` plus their earlier counts."""
    rises = np.zeros(len(recorded) + 1)
    rises[0] = len(y) * np.sqrt(prior)
    for rows in row_blocks(*y.shape):
        cell, step, value = nonzero(y[rows])
        value = value * recorded[step].astype(float)
        totals = np.bincount(cell, value)
        after = np.maximum(value.cumsum() - (totals.cumsum() - totals)[cell], value)
        rise = np.sqrt(prior + after) - np.sqrt(prior + (after - value))
        rises[1:] += np.bincount(step, rise, len(recorded))
    return rises.cumsum()[:-1]


def _by_window(values: np.ndarray, start: np.ndarray, recorded: np.ndarray) -> np.ndarray:
    """`(WINDOWS, steps, 1)`: sums of the earlier `values`; in the `MEMORIES`, from `start` on."""
    known, age = np.append(values[recorded], 0), np.cumsum(recorded) - recorded
    sums = np.array([sums_before(known, kept)[age] for kept in fading(WINDOWS)])
    sums[:-1] += start[:, None] * fading(MEMORIES)[:, None] ** age
    return sums[..., None]


def _by_phase(values: np.ndarray, period: int) -> np.ndarray:
    """`(steps, 1)`: the sum of the `values` that are a whole number of periods earlier."""
    later = np.pad(values, (period, -len(values) % period))[:-period]
    return later.reshape(-1, period).cumsum(0).reshape(-1, 1)[: len(values)]
