"""Dealing the cells out to devices, and within a device to chunks of tiles."""

import functools
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from motac_jax.hawkes.layout import Tiles, tiles_of
from motac_jax.hawkes.parts.baseline import Design
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.scored import ScoredCounts
from motac_jax.likelihood.spreading import nonzero_by_row
from motac_jax.support.padding import Room, padded, take_rows

_CHUNK_ENTRIES = {True: 2**16, False: 2**24}  # cells by steps in a chunk: on a CPU, and elsewhere


@dataclass(frozen=True)
class Partition:
    """The counts, and which device holds which cells. A cell's position overall is its slot.

    Attributes:
        data: The counts and their covariates.
        mesh: The devices.
        room: The sizes that arrays are padded to.
        grain: What the number of steps is padded to a multiple of.
        scores_tiles: Whether a tile path scores the counts, and does not only spread them.
    """

    data: ScoredCounts
    mesh: DeviceMesh
    room: Room = field(default_factory=Room)
    grain: int = 1
    scores_tiles: bool = True

    @property
    def y(self) -> np.ndarray:
        """The history, `(cells, steps)`."""
        return self.data.history

    @functools.cached_property
    def exciting(self) -> np.ndarray:
        """The counts that excite: `(cells, steps)`, or among types `(cells, types, steps)`."""
        return np.stack(self.data.histories, 1) if self.data.n_others else self.y

    @functools.cached_property
    def scored(self) -> np.ndarray:
        """True for a step in the likelihood, and false for the padding that follows the data."""
        steps = max(self.room.steps, len(self.data.scored))
        return padded(self.data.scored, self.grain * -(-steps // self.grain))

    @property
    def step_design(self) -> Design:
        """The covariates that vary by step alone. The paths hold those that vary by cell."""
        return self._designs[0]

    @functools.cached_property
    def _designs(self) -> tuple[Design, Design]:
        def lengthened(table: np.ndarray) -> np.ndarray:
            return table if table.shape[1] == 1 else padded(table, len(self.scored), 1, repeat=True)

        design = jax.tree.map(lengthened, self.data.design)
        return design.by_step(), design.by_cell(len(self.y))

    def by_slot(self, by_cell: np.ndarray) -> np.ndarray:
        """An array's rows in the order of slots, with zeros at the padding."""
        return take_rows(by_cell, self.cells.ravel())

    @functools.cached_property
    def exposed(self) -> np.ndarray:
        """For each cell, 1 if it ever has any exposure, and else 0."""
        exposure = self.data.design.by_cell(len(self.y)).exposure
        return np.ones(len(self.y)) * (exposure > 0).any(1)

    @functools.cached_property
    def tiles(self) -> Tiles:
        """The substrate's tiles."""
        return tiles_of(self.data.substrate, self.mesh.size)

    @functools.cached_property
    def tile_index(self) -> np.ndarray:
        """The tile at each place, `(devices, chunks, tiles in a chunk)`, padded past the last."""
        n_tiles, size = self.tiles.cells.shape
        each = -(-n_tiles // self.mesh.size)
        entries = _CHUNK_ENTRIES[self.mesh.is_cpu]
        if self.mesh.is_cpu and not self.scores_tiles:
            entries //= 2  # drift has more arrays to keep in cache
        chunks = -(-each // max(1, entries // (size * len(self.scored))))
        shape = (self.mesh.size, chunks, -(-each // chunks))
        return np.minimum(np.arange(np.prod(shape)), n_tiles).reshape(shape)

    @functools.cached_property
    def cells(self) -> np.ndarray:
        """The cell in each slot, `(devices, slots)`; padding is the number of cells."""
        return take_rows(self.tiles.cells, self.tile_index, len(self.y)).reshape(self.mesh.size, -1)

    @property
    def n_chunks(self) -> int:
        """The number of chunks on each device."""
        return self.tile_index.shape[1]

    @functools.cached_property
    def slots(self) -> np.ndarray:
        """The slot of each cell."""
        return np.argsort(self.cells.ravel(), kind="stable")[: len(self.y)]

    @functools.cached_property
    def read(self) -> np.ndarray:
        """The cells whose counts each device reads: its own and their sources, then padding."""
        n = len(self.y)
        if self.tiles.hubs is not None:
            return np.tile(np.arange(n + 1), (self.mesh.size, 1))
        read = [np.union1d(take_rows(self.tiles.sources, own, n), [n]) for own in self.tile_index]
        most = max(map(len, read))
        return np.stack([padded(cells, most, repeat=True) for cells in read])

    @property
    def growth(self) -> float:
        """The padded number of steps over the number that the data has."""
        return len(self.scored) / self.y.shape[1]

    @functools.cached_property
    def busiest_tile(self) -> int:
        """The most non-zero counts among one tile's sources."""
        sources = self.tiles.sources
        events = nonzero_by_row(self.exciting)
        return int((events[sources] * (np.diff(sources, prepend=-1) > 0)).sum(1).max())

    def as_rows(self, read: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Where each of `cells` is in `read`."""
        row = np.zeros(len(self.y) + 1, dtype=np.int32)
        row[read] = np.arange(len(read))
        return row[cells]

    def common(self, device: int) -> dict[str, Any]:
        """The fields that every path has: which slots are `live`, and their covariates."""
        cells = self.cells[device]
        design = jax.tree.map(lambda table: take_rows(table, cells), self._designs[1])
        return {"live": cells < len(self.y), "design": design}
