"""The maps of a drifting background at every step of a fit.

They depend on the counts alone, so they are found once. That is done in NumPy, which takes less
time than compiling the scan would, and spares an accelerator a long chain of small steps.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from motac_jax.hawkes.averages import MEMORIES, N_LOCAL, WINDOWS, Sums, fading
from motac_jax.hawkes.drift import Drift, Totals, Tracker, local_pattern
from motac_jax.hawkes.replay import RunningTotals, runs_of, sums_before
from motac_jax.hawkes.stability import host_matrix
from motac_jax.likelihood.spreading import nonzero, row_blocks
from motac_jax.substrate.substrate import Substrate


class Run(NamedTuple):
    """Some steps, with `Tracker.maps` and the `local_pattern` before each: `(steps, cells)`."""

    steps: slice
    maps: list[np.ndarray]
    levels: np.ndarray
    pattern: np.ndarray


class MapHistory:
    """What all cells share of the history, so that it can be gone through for some at a time.

    Args:
        drift: The drift, in NumPy.
        substrate: The cells.
        histories: The counts `(cells, steps)`, and then those of any other types.
        recorded: `(steps,)`, true for a step that drift learns from.
    """

    def __init__(
        self,
        drift: Drift,
        substrate: Substrate,
        histories: Sequence[np.ndarray],
        recorded: np.ndarray,
    ) -> None:
        self._drift, (self._y, *self._others) = drift, histories
        self._recorded = recorded = recorded[: self._y.shape[1]] > 0
        self._by_step, blank = self._y.sum(0, dtype=float), Tracker.blank(drift, len(self._y))
        self._area = _by_window(self._by_step, blank.recent.area, recorded)
        self._steps = _by_window(np.ones(len(recorded)), blank.recent.steps, recorded)
        theirs = np.reshape([y.sum(0, dtype=float) for y in self._others], (-1, len(recorded)))
        self._totals = Totals.of(
            drift,
            len(self._y),
            Sums(None, self._area[-1:], self._steps[-1:]),
            _roots_before(self._y, float(drift.prior_events), recorded)[:, None],
            (np.cumsum(theirs * recorded, 1) - theirs * recorded)[..., None],
        )
        self._matrices = [host_matrix(kernel, substrate) for kernel in (drift.near, drift.wide)]
        for matrix in self._matrices:
            matrix.data = matrix.data / np.repeat(matrix.sum(1), np.diff(matrix.indptr))

    def runs(self, cells: np.ndarray) -> Iterator[Run]:
        """Go through it for these cells."""
        drift, recorded, area, steps = self._drift, self._recorded, self._area, self._steps
        blank = Tracker.blank(drift, len(cells))
        start = np.concatenate([blank.recent.local, blank.long_run.local[:, :1]], 1)
        local = RunningTotals(start, fading(WINDOWS)[-1 - N_LOCAL :, None])
        theirs = None if blank.others is None else RunningTotals(blank.others, 1)
        by_phase, area_by_phase = np.zeros((drift.period, len(cells))), np.zeros(drift.period)
        for run, counts in runs_of(self._y, self._matrices, cells):
            sums = np.moveaxis(local.before_each(counts[:, :, None], recorded[run]), 0, 2)
            recent = Sums(sums[:, :-1], area[:-1, run], steps[:-1, run])
            long_run, lent = Sums(sums[:, -1:], area[-1:, run], steps[-1:, run]), None
            if theirs is not None:
                added = np.stack([each[cells, run].T for each in self._others], 1)
                lent = theirs.before_each(added, recorded[run]).swapaxes(0, 1)

            seen, area_seen = np.empty_like(counts[:, 1]), np.empty((len(counts), 1))
            for i, step in enumerate(range(run.start, run.stop)):
                phase = step % drift.period
                seen[i], area_seen[i] = by_phase[phase], area_by_phase[phase]
                if recorded[step]:
                    by_phase[phase] += counts[i, 1]
                    area_by_phase[phase] += self._by_step[step]
            pattern = local_pattern(drift, seen, sums[1, -1], area_seen, area[-1, run])
            totals = Totals(*(each[..., run, :] for each in self._totals))
            yield Run(run, *Tracker(recent, long_run, lent).maps(drift, totals), pattern)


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
