"""A whole history gone through on the host, in runs of steps that stay in the processor's cache."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from motac_jax.support.overlap import one_ahead

_RUN_ENTRIES = 2**16  # cells by steps
_SPREAD_ENTRIES = 2**17  # and that are spread to their neighbours at once
_COPIED_ENTRIES = 2**19  # of the matrices, for the events that are spread at once
_SPARSE_UP_TO = 0.1  # the share of counts above zero


def sums_before(values: np.ndarray, kept: float) -> np.ndarray:
    """Along the last axis, the sum of the earlier values, of which each step keeps a share."""
    # The recursion is a banded triangular system. `scipy.signal` takes a second to import.
    later = np.zeros(values.shape)
    later[..., 1:] = values[..., :-1]
    band = np.outer([1, -kept], np.ones(values.shape[-1]))
    columns = later.reshape(-1, values.shape[-1]).T
    return lapack.dtbtrs(band, columns, "L", diag="U", overwrite_b=True)[0].T.reshape(values.shape)


def runs_of(
    y: np.ndarray, matrices: Sequence[Any], cells: np.ndarray | None = None
) -> Iterator[tuple[slice, np.ndarray]]:
    """Runs of steps, each with its counts and then each matrix times them, for all or some cells.

    The array is `(steps, 1 + matrices, cells)`.
    """
    each = [sparse.eye_array(len(y), format="csr"), *matrices]
    stacked = sparse.vstack(each if cells is None else [rows[cells] for rows in each], "csr")
    n_cells, steps = stacked.shape[0] // len(each), y.shape[1]
    if n_cells < len(y):
        sources = np.flatnonzero(np.bincount(stacked.indices))
        y, stacked = y[sources], stacked[:, sources]
    run = run_length(n_cells)
    size, share = _SPREAD_ENTRIES // n_cells, np.count_nonzero(y) / max(y.size, 1)
    if share < _SPARSE_UP_TO:
        size = max(1, min(size, int(_COPIED_ENTRIES / (1 + share * stacked.nnz))))
        spread = _sparse_products(y, stacked, size)
    else:
        size = run * -(-max(8, size) // run)
        spread = ((stacked @ y[:, first : first + size]).T for first in range(0, steps, size))
    for first, products in zip(range(0, steps, size), one_ahead(spread), strict=True):
        for start in range(0, len(products), run):
            own = products[start : start + run].reshape(-1, len(each), n_cells)
            yield slice(first + start, first + start + len(own)), own


def run_length(n_cells: int) -> int:
    """The most steps in a run."""
    return max(1, _RUN_ENTRIES // n_cells)


def _sparse_products(y: np.ndarray, matrix: Any, size: int) -> Iterator[np.ndarray]:
    """`(matrix @ y).T`, so many steps at a time."""
    flat, steps = np.flatnonzero(y > 0), y.shape[1]
    by_cell = np.searchsorted(flat, steps * np.arange(len(y) + 1))
    events = sparse.csr_array((y.flat[flat], flat % steps, by_cell), y.shape).tocsc()
    by_source = sparse.csr_array(matrix.T)
    if by_source.nnz < 2**31:
        by_source.indices, by_source.indptr = sparse.safely_cast_index_arrays(by_source)
    for first in range(0, steps, size):
        ends = events.indptr[first : first + size + 1]
        own = slice(ends[0], ends[-1])
        # Each event's column is copied whole, and a step's are summed as they are written out.
        rows = by_source[events.indices[own]]
        rows.data *= np.repeat(events.data[own], np.diff(rows.indptr))
        by_step = rows.data, rows.indices, rows.indptr[ends - ends[0]]
        yield sparse.csr_array(by_step, (len(ends) - 1, matrix.shape[0])).toarray()


class RunningTotals:
    """Sums of the earlier steps, of which each step keeps the share `kept`, from `start` on."""

    def __init__(self, start: np.ndarray, kept: np.ndarray | float) -> None:
        self._kept, self._now = kept, np.array(start, float)
        self._room = np.empty((1 + run_length(start.shape[-1]), *start.shape))

    def before_each(self, values: np.ndarray, recorded: np.ndarray) -> np.ndarray:
        """Those before each step of the next run, whose array the run after it overwrites."""
        sums = self._room[: len(values) + 1]
        sums[0], self._now = self._now, sums[-1]
        for before, after, added, counts in zip(sums[:-1], sums[1:], values, recorded, strict=True):
            np.multiply(before, self._kept if counts else 1, out=after)
            if counts:
                after += added
        return sums[:-1]
