"""Cells and the travel times between them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False, repr=False)
class Substrate:
    """Cells and directed travel times, stored by receiver in compressed rows.

    Attributes:
        indptr: Receiver `j`'s neighbours are entries `indptr[j]:indptr[j + 1]`.
        sources: Each entry's source cell, ascending within a receiver.
        seconds: Each entry's travel time from source to receiver.
    """

    indptr: np.ndarray
    sources: np.ndarray
    seconds: np.ndarray

    @classmethod
    def from_travel_times(cls, d: Any) -> "Substrate":
        """From SciPy sparse (stored entries are the neighbours) or dense with `inf`."""
        if sparse.issparse(d):
            d = d.tocoo()
            rows, cols, seconds = d.row, d.col, d.data
        else:
            d = np.asarray(d)
            rows, cols = np.nonzero(np.isfinite(d))
            seconds = d[rows, cols]
        own, other = np.arange(d.shape[0]), rows != cols
        entries = np.r_[rows[other], own], np.r_[cols[other], own]
        csr = sparse.csr_array((np.r_[seconds[other], 0.0 * own], entries), shape=d.shape)
        return cls(csr.indptr.astype(np.int64), csr.indices.astype(np.int32), csr.data)

    @property
    def n_cells(self) -> int:
        """The number of cells."""
        return len(self.indptr) - 1

    @property
    def receivers(self) -> np.ndarray:
        """Each entry's receiving cell."""
        return np.repeat(np.arange(self.n_cells, dtype=np.int32), np.diff(self.indptr))

    def travel_times(self) -> sparse.csr_array:
        """`d[j, k]` in seconds from source `k` to receiver `j`, with explicit zeros."""
        shape = (self.n_cells, self.n_cells)
        return sparse.csr_array((self.seconds, self.sources, self.indptr), shape=shape, copy=True)

    def adjacency(self, *, corners: bool = False) -> sparse.csr_array:
        """Symmetric 0/1 matrix of the cells that touch, with an empty diagonal."""
        links = self.travel_times()
        links.data = (self.receivers != self.sources).astype(np.float64)
        links = links.maximum(links.T).tocsr()
        links.eliminate_zeros()
        return links
