"""The maps of a drifting background at every step of a fit.

They depend on the counts alone, so they are found once. That is done in NumPy, which takes less
time than compiling the scan would, and spares an accelerator a long chain of small steps.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from motac_jax.hawkes.averages import MEMORIES, N_LOCAL, WINDOWS, Sums, fading
from motac_jax.hawkes.drift import Drift, Tracker, local_pattern
from motac_jax.hawkes.replay import RunningTotals, runs_of, sums_before
from motac_jax.hawkes.stability import host_matrix
from motac_jax.substrate.substrate import Substrate


class Run(NamedTuple):
    """Some steps, with `Tracker.maps` and the `local_pattern` before each: `(steps, cells)`."""

    steps: slice
    maps: list[np.ndarray]
    levels: np.ndarray
    pattern: np.ndarray


def maps_by_run(
    drift: Drift, substrate: Substrate, histories: Sequence[np.ndarray], recorded: np.ndarray
) -> Iterator[Run]:
    """Go through the history.

    Args:
        drift: The drift, in NumPy.
        substrate: The cells.
        histories: The counts `(cells, steps)`, and then those of any other types.
        recorded: `(steps,)`, true for a step that drift learns from.
    """
    y, others = histories[0], histories[1:]
    blank, recorded = Tracker.blank(drift, len(y)), recorded[: y.shape[1]] > 0
    start = np.concatenate([blank.recent.local, blank.long_run.local[:, :1]], 1)
    local = RunningTotals(start, fading(WINDOWS)[-1 - N_LOCAL :, None])
    theirs = None if blank.others is None else RunningTotals(blank.others, 1)
    totals = y.sum(0, dtype=float)
    area = _by_window(totals, blank.recent.area, recorded)
    steps = _by_window(np.ones_like(totals), blank.recent.steps, recorded)
    by_phase, area_by_phase = np.zeros((drift.period, len(y))), np.zeros(drift.period)

    matrices = [host_matrix(kernel, substrate) for kernel in (drift.near, drift.wide)]
    for matrix in matrices:
        matrix.data = matrix.data / np.repeat(matrix.sum(1), np.diff(matrix.indptr))
    for run, counts in runs_of(y, matrices):
        sums = np.moveaxis(local.before_each(counts[:, :, None], recorded[run]), 0, 2)
        recent = Sums(sums[:, :-1], area[:-1, run], steps[:-1, run])
        long_run, lent = Sums(sums[:, -1:], area[-1:, run], steps[-1:, run]), None
        if theirs is not None:
            added = np.stack([each[:, run].T for each in others], 1)
            lent = theirs.before_each(added, recorded[run]).swapaxes(0, 1)

        seen, area_seen = np.empty_like(counts[:, 1]), np.empty((len(counts), 1))
        for i, step in enumerate(range(run.start, run.stop)):
            phase = step % drift.period
            seen[i], area_seen[i] = by_phase[phase], area_by_phase[phase]
            if recorded[step]:
                by_phase[phase] += counts[i, 1]
                area_by_phase[phase] += totals[step]
        pattern = local_pattern(drift, seen, sums[1, -1], area_seen, area[-1, run])
        yield Run(run, *Tracker(recent, long_run, lent).maps(drift), pattern)


def _by_window(values: np.ndarray, start: np.ndarray, recorded: np.ndarray) -> np.ndarray:
    """`(WINDOWS, steps, 1)`: sums of the earlier `values`; in the `MEMORIES`, from `start` on."""
    known, age = np.append(values[recorded], 0), np.cumsum(recorded) - recorded
    sums = np.array([sums_before(known, kept)[age] for kept in fading(WINDOWS)])
    sums[:-1] += start[:, None] * fading(MEMORIES)[:, None] ** age
    return sums[..., None]
