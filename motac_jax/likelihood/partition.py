"""Arranging the counts for a path, and dealing them out to devices. NumPy, once per fit."""

import functools
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from motac_jax.hawkes.layout import NO_ROUTE, Tiles, tiles_of
from motac_jax.hawkes.parts.baseline import Design
from motac_jax.likelihood.basis.path import EVENT_WIDTH
from motac_jax.likelihood.basis.projection import PACKS_PER_CHUNK
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.hubs import HubRows
from motac_jax.likelihood.observations import CountTable, EventList
from motac_jax.likelihood.scored import ScoredCounts
from motac_jax.likelihood.spreading import Packs, SparseCounts, nonzero, nonzero_by_row
from motac_jax.likelihood.tiles.path import TilePath
from motac_jax.support.padding import capacity, padded, take_padded, take_rows

_CHUNK_ENTRIES = {True: 2**16, False: 2**24}  # cells by steps in a chunk: on a CPU, and elsewhere
_SMALL_ENTRIES = 2**23

BUSIER = 1.1
"""Room for the busiest part of a grid, which differs between data sets more than their totals."""


def is_small(slots: int, steps: int) -> bool:
    """Whether a fit on one CPU spends longer compiling than evaluating."""
    return slots * steps <= _SMALL_ENTRIES


def table_per_cell(y: np.ndarray) -> CountTable:
    """How often each count occurs in each cell."""
    rows = [np.unique(row[row > 0], return_counts=True) for row in y]
    table = np.zeros((2, len(y), capacity("counts per cell", max(len(row[0]) for row in rows))))
    for cell, (values, times) in enumerate(rows):
        table[:, cell, : len(values)] = values, times
    return CountTable(*table)


@dataclass(frozen=True)
class Partition:
    """The counts, and which device holds which cells. A cell's position overall is its slot.

    Attributes:
        data: The counts and their covariates.
        mesh: The devices.
        room: A number of steps to compile for, if more than there are now.
        grain: What the number of steps is padded to a multiple of.
        scores_tiles: Whether a tile path scores the counts, and does not only spread them.
    """

    data: ScoredCounts
    mesh: DeviceMesh
    room: int = 0
    grain: int = 1
    scores_tiles: bool = True

    @property
    def y(self) -> np.ndarray:
        """The history, `(cells, steps)`."""
        return self.data.history

    @functools.cached_property
    def exciting(self) -> np.ndarray:
        """The same, with an axis of types after the cells if other types excite too."""
        return np.stack(self.data.histories, 1) if self.data.n_others else self.y

    @functools.cached_property
    def scored(self) -> np.ndarray:
        """Which steps are in the likelihood, running on through the room to grow."""
        steps = max(self.room, len(self.data.scored))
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
        """`(devices, chunks, tiles in a chunk)`."""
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
        """How many each device has."""
        return self.tile_index.shape[1]

    @property
    def is_small(self) -> bool:
        """By the function of that name."""
        return is_small(self.cells.size, len(self.scored))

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
        """By what factor the steps may grow."""
        return len(self.scored) / self.y.shape[1]

    @functools.cached_property
    def _n_events(self) -> np.ndarray:
        """Each cell's scored counts above zero."""
        return nonzero_by_row(self.data.scored_counts)

    def packs_of(self, cells: np.ndarray, growth: float = 1) -> np.ndarray:
        """How many packs the events of `cells` fill on the basis path, over the last axis."""
        return np.ceil(take_rows(self._n_events, cells) * growth / EVENT_WIDTH).sum(-1).astype(int)

    def room_for_packs(self, cells: np.ndarray, kind: Hashable, growth: float = 1) -> int:
        """The most of `packs_of`, as a `capacity` of whole chunks."""
        needed, expected = (
            self.packs_of(cells, by).max() / PACKS_PER_CHUNK for by in (1, max(growth, self.growth))
        )
        return PACKS_PER_CHUNK * capacity(kind, int(np.ceil(needed)), expected)

    @functools.cached_property
    def event_packs(self) -> int:
        """How many packs of events each device makes room for on the basis path."""
        return self.room_for_packs(self.cells, (self.cells.shape, len(self.scored)))

    @functools.cached_property
    def busiest_tile(self) -> int:
        """The most non-zero counts among one tile's sources."""
        sources = self.tiles.sources
        events = nonzero_by_row(self.exciting)
        return int((events[sources] * (np.diff(sources, prepend=-1) > 0)).sum(1).max())

    def tile_path(self, dtype: str, *, per_cell_kappa: bool, sparse: bool) -> TilePath:
        """An exact path."""
        table = table_per_cell(self.data.scored_counts) if per_cell_kappa else None
        packed = self._packed("tiles", map(np.unique, self.tiles.sources)) if sparse else None
        events = self._event_lists() if sparse and self.scores_tiles else None

        def piece(device: int) -> TilePath:
            index, cells, n = self.tile_index[device], self.cells[device], len(self.y)
            read = self.read[device]
            own = cells if self.scores_tiles else cells[:0]
            y = take_padded(self.data.scored_counts, own, len(self.scored))
            sources: np.ndarray | SparseCounts
            if packed is None:
                sources = self.as_rows(read, take_rows(self.tiles.sources, index, n))
            else:
                sources = packed(index)
            return TilePath(
                seconds=take_rows(self.tiles.seconds, index, NO_ROUTE),
                sources=sources,
                counts=None if sparse else take_padded(self.exciting, read, len(self.scored)),
                y=y.reshape(len(index), len(own) // len(index), y.shape[1]),
                events=jax.tree.map(lambda part: part[device], events),
                seen=self.seen(device),
                table=jax.tree.map(lambda part: take_rows(part, cells), table),
                hubs=self.hubs(device, sparse=sparse),
                dtype=dtype,
                **self.common(device),
            )

        return self.mesh.place(piece)

    def hubs(self, device: int, *, sparse: bool) -> HubRows | None:
        """`TilePath.hubs`."""
        if (hubs := self.tiles.hubs) is None:
            return None
        n = len(self.y)
        hub = np.full(n + 1, len(hubs.cells), np.int32)
        hub[hubs.cells] = np.arange(len(hubs.cells))
        sources = self._packed("hubs", [np.arange(n)])(np.array(0)) if sparse else np.arange(n)
        return HubRows(hubs.seconds, sources, hub[self.cells[device]])

    def seen(self, device: int) -> np.ndarray | None:
        """`TilePath.seen`."""
        if len(mask := self.data.mask) == 1:
            return None
        return take_padded(mask, self.cells[device], len(self.scored))

    def _event_lists(self) -> EventList:
        """Every chunk's, `(devices, chunks, events)`."""
        shape, scored = self.tile_index.shape[:2], self.data.scored_counts
        lists = [
            nonzero(take_rows(scored, cells))
            for cells in self.cells.reshape(shape[0] * shape[1], -1)
        ]
        most = max(len(y) for *_, y in lists)
        expected = most * max(self.growth, BUSIER)
        room = capacity(("chunk", self.cells.shape, len(self.scored)), most, expected)
        slot, step, y = (
            np.array([padded(x, room) for x in part], np.int32).reshape(*shape, room)
            for part in zip(*lists, strict=True)
        )
        return EventList(step, slot, y)

    def _packed(self, whose: str, sources: Iterable[np.ndarray]) -> Callable[[Any], SparseCounts]:
        """Gives the counts of the groups of `sources` at an index, stacked."""
        tiles = [SparseCounts.of(self.exciting[cells]) for cells in sources]

        def stacked(name: str, index: np.ndarray) -> Packs:
            packs = [getattr(tile, name) for tile in tiles]
            most, kind = max(len(p.row) for p in packs), (self.cells.shape, len(self.scored))
            room = capacity((whose, name, kind), most, most * self.growth)
            return jax.tree.map(lambda *parts: take_padded(parts, index, room), *packs)

        return lambda index: SparseCounts(stacked("by_step", index), stacked("by_source", index))

    def as_rows(self, read: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Where each of `cells` is in `read`."""
        row = np.zeros(len(self.y) + 1, dtype=np.int32)
        row[read] = np.arange(len(read))
        return row[cells]

    def common(self, device: int) -> dict[str, Any]:
        """The fields that every path has."""
        cells = self.cells[device]
        design = jax.tree.map(lambda table: take_rows(table, cells), self._designs[1])
        return {"live": cells < len(self.y), "design": design}
