"""`W y` for a small fit with drift and the exponential kernel, by SciPy's sparse products.

The host finds it, and its derivative, at each β that the search comes to. So the compiled program
has no kernel or product in it, and a step that leaves β alone repeats neither. Long lags need
the spectra of both, which the host's threads then find too, while each tile is in cache.
"""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import lax
from scipy import sparse

from motac_jax.hawkes.model import RoadHawkes
from motac_jax.hawkes.parts.baseline import Design
from motac_jax.hawkes.parts.kernels import ExponentialKernel, host_weights
from motac_jax.inference.drift.cumulative import fft_length
from motac_jax.likelihood.fast_path import Terms, exposure_of
from motac_jax.likelihood.partition import Partition
from motac_jax.likelihood.spreading import nonzero
from motac_jax.support.arrays import Array, with_fields
from motac_jax.support.cores import in_threads, n_cores
from motac_jax.support.padding import aligned_zeros, padded
from motac_jax.support.products import redone

T = TypeVar("T")

_MOST_TILES = 256  # each takes a few calls to NumPy
_MOST_FILLED = 0.1  # the share of counts above zero, beyond which a dense product is quicker
_MOST_THREADS = 4
_WORTH_A_THREAD = 2**18  # counts that the tiles read


def suits(partition: Partition, model: RoadHawkes) -> bool:
    """Whether the model can be spread here, and that is the quicker way."""
    if model.drift is None or type(model.kernel) is not ExponentialKernel:
        return False
    if not (partition.mesh.is_one_cpu and partition.is_small) or partition.data.n_others:
        return False
    is_sparse = np.count_nonzero(partition.y) <= _MOST_FILLED * partition.y.size
    return bool(is_sparse) and len(partition.tiles.cells) <= _MOST_TILES


class _Tile(NamedTuple):
    """Its sources' counts `(steps, sources)`, and each route's time, receiver and source."""

    counts: sparse.csc_array
    seconds: np.ndarray
    receiver: np.ndarray
    source: np.ndarray


class _Spreader:
    """Finds `SpreadTiles.values` and `rows`, and keeps the latest."""

    def __init__(self, partition: Partition, n_lags: int) -> None:
        self._partition, self._lock = partition, threading.Lock()
        self._fft_length = fft_length(len(partition.scored), n_lags)
        self._latest: tuple[float, tuple[np.ndarray, np.ndarray]] | None = None

    @functools.cached_property
    def tiles(self) -> list[_Tile]:
        """In the order of the slots."""
        partition = self._partition
        n_cells, times = len(partition.y), partition.data.substrate.travel_times()
        cell, step, value = nonzero(partition.y)
        y = sparse.csr_array((1.0 * value, (cell, step)), (n_cells, len(partition.scored)))

        def tile(cells: np.ndarray) -> _Tile:
            routes = times[cells[cells < n_cells]].tocoo()  # the padding comes last
            is_source = np.bincount(routes.col, minlength=n_cells) > 0
            source = (is_source.cumsum() - 1)[routes.col]
            return _Tile(y[np.flatnonzero(is_source)].T, routes.data, routes.row, source)

        return list(map(tile, partition.cells.reshape(-1, partition.tiles.cells.shape[1])))

    def blank(self) -> tuple[np.ndarray, np.ndarray]:
        """Zeros of their shapes."""
        chunks, slots = self._partition.n_chunks, self._partition.cells.size
        if self._fft_length is None:
            values = aligned_zeros((chunks, 2, len(self._partition.scored), slots // chunks))
        else:
            values = aligned_zeros((chunks, 2, slots // chunks, self._fft_length // 2 + 1), complex)
        return values, aligned_zeros((2, slots))

    def at(self, kernel: ExponentialKernel) -> tuple[np.ndarray, np.ndarray]:
        """For this kernel. Several threads may ask at once."""
        with self._lock:
            if self._latest is None or self._latest[0] != kernel.beta:
                self._latest = None
                self._latest = float(kernel.beta), self._spread(kernel)
            return self._latest[1]

    def _spread(self, kernel: ExponentialKernel) -> tuple[np.ndarray, np.ndarray]:
        (values, rows), tiles = self.blank(), self.tiles
        size = rows.shape[1] // len(tiles)

        def spread(number: int) -> None:
            counts, seconds, receiver, source = tiles[number]
            weights, table = host_weights(kernel, seconds), np.zeros((counts.shape[1], 2, size))
            at = 2 * size * source + receiver
            table.ravel()[at], table.ravel()[at + size] = weights, -seconds * weights
            rows[:, number * size : (number + 1) * size] = table.sum(0)
            chunk, first = divmod(number * size, rows.shape[1] // len(values))
            felt = (counts @ table.reshape(-1, 2 * size)).reshape(-1, 2, size)
            self._write(felt, values[chunk], slice(first, first + size))

        worth = sum(tile.counts.nnz for tile in tiles) // _WORTH_A_THREAD
        list(in_threads(spread, range(len(tiles)), min(n_cores(), _MOST_THREADS, worth), first=0))
        return values, rows

    def _write(self, felt: np.ndarray, chunk: np.ndarray, cells: slice) -> None:
        """Put a tile's `(steps, 2, cells)` in its chunk of the values."""
        if self._fft_length is None:
            chunk[..., cells] = felt.swapaxes(0, 1)
        else:
            series = padded(np.moveaxis(felt, 0, -1), self._fft_length, -1)  # `rfft` pads slowly
            np.fft.rfft(series, out=chunk[:, cells])


class SpreadTiles(eqx.Module):
    """What a `DriftPath` asks of its tiles, exact in value and gradient at one kernel.

    Attributes:
        values: `W y` and its derivative in β, `(chunks, 2, steps, cells in a chunk)`. For long
            lags, their spectra: `(chunks, 2, cells in a chunk, frequencies)`.
        rows: The same two of `Σ_k W[j, k]`, `(2, slots)`.
        live: As in a `TilePath`.
        design: The same.
        seen: The same.
        spreader: Finds the first two. A compiled program is given the tiles `at` a kernel instead.
    """

    values: Array
    rows: Array
    live: Array
    design: Design
    seen: Array | None
    spreader: _Spreader | None

    @classmethod
    def of(cls, partition: Partition, n_lags: int) -> "SpreadTiles":
        """With zeros, until a kernel is given."""
        spreader, known = _Spreader(partition, n_lags), partition.mesh.place(partition.common)
        seen = partition.mesh.place(partition.seen)
        return cls(*spreader.blank(), seen=seen, spreader=spreader, **known)

    def arrange(self) -> None:
        """Do now what the first kernel would wait for."""
        assert self.spreader is not None
        _ = self.spreader.tiles

    def at(self, kernel: Any) -> "SpreadTiles":
        """Ready for a program at `kernel`, or with `None`, for one that is only compiled."""
        assert self.spreader is not None
        values, rows = (self.values, self.rows) if kernel is None else self.spreader.at(kernel)
        return with_fields(self, values=values, rows=rows, spreader=None)

    def exposure(self, cell_factor: Array, step_factor: Array) -> jax.Array:
        """As for a `TilePath`."""
        return exposure_of(cell_factor, step_factor, self.seen)

    def row_sums(self, kernel: Any) -> tuple[jax.Array, Array]:
        """As for a `TilePath`. No weight is below 0."""
        return _with_slope(self.rows, kernel), np.zeros(())

    def from_spread(
        self, work: Callable[..., T], terms: Sequence[Terms], by_chunk: Any, only: Array | None
    ) -> T:
        """As for a `TilePath`."""

        def one(i: jax.Array) -> T:
            both, own = jax.tree.map(
                lambda x: lax.dynamic_index_in_dim(x, i, keepdims=False), (self.values, by_chunk)
            )
            return work(own, *(each.alpha * _with_slope(both, each.kernel) for each in terms))

        every = np.arange(len(self.values), dtype=np.uint32)
        return lax.map(redone(one), every if only is None else only)


def _with_slope(both: Array, kernel: Any) -> jax.Array:
    """The first of `both`, whose derivative in β is the second."""
    return both[0] + (kernel.beta - lax.stop_gradient(kernel.beta)) * both[1]
