"""The terms of a drifting background at every step of a fit.

They depend on the counts alone, so they are found once. That is done in NumPy, which takes less
time than compiling the scan would, and spares an accelerator a long chain of small steps.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from motac_jax.hawkes.averages import MEMORIES, N_LOCAL, Sums, fading
from motac_jax.hawkes.drift import Drift, Tracker
from motac_jax.hawkes.stability import host_matrix
from motac_jax.substrate.substrate import Substrate

_BLOCK_ENTRIES = 2**14  # cells by steps whose terms are found at once
_SPREAD_ENTRIES = 2**20  # and that are spread to their neighbours at once
_SPARSE_UP_TO = 0.05  # the share of counts above zero


def terms_by_block(
    drift: Drift, substrate: Substrate, histories: Sequence[np.ndarray], recorded: np.ndarray
) -> Iterator[tuple[slice, list[np.ndarray], np.ndarray]]:
    """Runs of steps, with `Tracker.terms` before each of their steps.

    Args:
        drift: The drift, in NumPy.
        substrate: The cells.
        histories: The counts `(cells, steps)`, and then those of any other types.
        recorded: `(steps,)`, true for a step that drift learns from.
    """
    n_cells, steps = histories[0].shape
    now, kept = Tracker.blank(drift, n_cells), fading(MEMORIES)
    recent, long_run = now.recent, now.long_run
    rows, size = _with_averages(drift, substrate, histories[0]), max(1, _BLOCK_ENTRIES // n_cells)
    for first in range(0, steps, size):
        block = slice(first, min(first + size, steps))
        seen = _room_for(now, block.stop - first)
        for i, t in enumerate(range(first, block.stop)):
            local, windows = next(rows), np.array([0, 1 + t % drift.period])
            for sums, past, own in (
                (recent, seen.recent, slice(None)),
                (long_run, seen.long_run, windows),
            ):
                past.local[:, :, i] = sums.local[:, own]
                past.area[:, i, 0], past.steps[:, i, 0] = sums.area[own], sums.steps[own]
            if now.others is not None and seen.others is not None:
                seen.others[:, i] = now.others
                now.others[:] += recorded[t] * np.stack([y[:, t] for y in histories[1:]])
            if not recorded[t]:
                continue
            area = local[0].sum()
            recent.local[:] *= kept[-N_LOCAL:, None]
            recent.local[:] += local[:, None]
            recent.area[:], recent.steps[:] = kept * recent.area + area, kept * recent.steps + 1
            for window in windows:
                long_run.local[:, window] += local
            long_run.area[windows] += area
            long_run.steps[windows] += 1
        yield block, *seen.terms(drift, 0)


def _room_for(now: Tracker, steps: int) -> Tracker:
    """For so many steps' states, of which each keeps its own phase alone, as phase 0."""
    n_cells = now.recent.local.shape[-1]
    recent = Sums(np.empty((3, N_LOCAL, steps, n_cells)), *np.empty((2, len(MEMORIES), steps, 1)))
    long_run = Sums(np.empty((3, 2, steps, n_cells)), *np.empty((2, 2, steps, 1)))
    others = None if now.others is None else np.empty((len(now.others), steps, n_cells))
    return Tracker(recent, long_run, others)


def _with_averages(drift: Drift, substrate: Substrate, y: np.ndarray) -> Iterator[np.ndarray]:
    """Each step's counts, and their near and wide averages: `(3, cells)`."""
    matrices = [host_matrix(kernel, substrate) for kernel in (drift.near, drift.wide)]
    for matrix in matrices:
        matrix.data = matrix.data / np.repeat(matrix.sum(1), np.diff(matrix.indptr))
    is_sparse = np.count_nonzero(y) < _SPARSE_UP_TO * y.size
    by_source = [sparse.csr_array(matrix.T) for matrix in matrices] if is_sparse else []
    size = max(8, _SPREAD_ENTRIES // len(y))
    for first in range(0, y.shape[1], size):
        own = y[:, first : first + size].astype(float)
        if is_sparse:
            events = sparse.csr_array(own.T)
            averages = [(events @ matrix).toarray() for matrix in by_source]
        else:
            averages = [(matrix @ own).T for matrix in matrices]
        yield from np.stack([own.T, *averages], 1)
