"""Arranging the counts for a path, and dealing them out to devices. NumPy, once per fit."""

import functools
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import numpy as np

from motac_jax.hawkes.baseline import Design
from motac_jax.hawkes.layout import NO_ROUTE, Tiles, neighbours_of, tiles_of
from motac_jax.inference.basis import ROW_WIDTH, ROWS_PER_CHUNK, BasisPath, EventRows, Unprojected
from motac_jax.inference.cells import CountTable
from motac_jax.inference.devices import Team
from motac_jax.inference.interpolation import Nodes
from motac_jax.inference.tiles import TilePath
from motac_jax.substrate.substrate import Substrate

_CHUNK_ENTRIES = {True: 2**16, False: 2**24}  # cells by steps in a chunk: on a CPU, and elsewhere

_capacities: dict[Any, list[int]] = defaultdict(list)


def capacity(kind: Any, needed: int, expected: float = 0) -> int:
    """A size of at least `needed` that repeats from fit to fit, so that compiled code is reused."""
    for size in _capacities[kind]:
        if needed <= size <= 1.5 * max(needed, expected) + 2:
            return size
    _capacities[kind].append(int(1.05 * max(needed, expected)) + 1)
    return _capacities[kind][-1]


def take_rows(array: np.ndarray, index: np.ndarray, fill: Any = 0) -> np.ndarray:
    """`array[index]`, where the index `len(array)` marks padding and gives `fill`."""
    rows = array[np.minimum(index, len(array) - 1)]
    rows[index == len(array)] = fill
    return rows


def count_table(y: np.ndarray) -> CountTable:
    """The distinct counts of all cells together."""
    values, times = np.unique(y[y > 0], return_counts=True)
    padding = (0, capacity("counts", max(len(values), 64)) - len(values))
    return CountTable(np.pad(values, padding).astype(float), np.pad(times, padding).astype(float))


def _table_per_cell(y: np.ndarray) -> CountTable:
    rows = [np.unique(row[row > 0], return_counts=True) for row in y]
    table = np.zeros((2, len(y), capacity("counts per cell", max(len(row[0]) for row in rows))))
    for cell, (values, times) in enumerate(rows):
        table[:, cell, : len(values)] = values, times
    return CountTable(*table)


@dataclass(frozen=True)
class Shares:
    """The counts, and which device holds which cells. A cell's position overall is its slot.

    Attributes:
        substrate: The cells.
        y: The counts, `(cells, steps)`.
        scored: Which steps are in the likelihood; it may run on beyond `y`, as room to grow.
        design: The covariates that vary by cell, over the steps of `scored`.
        team: The devices.
    """

    substrate: Substrate
    y: np.ndarray
    scored: np.ndarray
    design: Design
    team: Team

    @functools.cached_property
    def tiles(self) -> Tiles:
        """The substrate's tiles."""
        return tiles_of(self.substrate, self.team.size)

    @functools.cached_property
    def _tile_index(self) -> np.ndarray:
        """`(devices, chunks, tiles in a chunk)`."""
        n_tiles, size = self.tiles.cells.shape
        each = -(-n_tiles // self.team.size)
        chunks = -(-each // max(1, _CHUNK_ENTRIES[self.team.is_cpu] // (size * len(self.scored))))
        shape = (self.team.size, chunks, -(-each // chunks))
        return np.minimum(np.arange(np.prod(shape)), n_tiles).reshape(shape)

    @functools.cached_property
    def cells(self) -> np.ndarray:
        """The cell in each slot, `(devices, slots)`; padding is the number of cells."""
        return take_rows(self.tiles.cells, self._tile_index, len(self.y)).reshape(
            self.team.size, -1
        )

    @functools.cached_property
    def slots(self) -> np.ndarray:
        """The slot of each cell."""
        return np.argsort(self.cells.ravel(), kind="stable")[: len(self.y)]

    @functools.cached_property
    def read(self) -> np.ndarray:
        """The cells whose counts each device reads: its own and their sources, then padding."""
        n = len(self.y)
        read = [np.union1d(take_rows(self.tiles.sources, own, n), [n]) for own in self._tile_index]
        most = max(map(len, read))
        return np.stack([np.pad(cells, (0, most - len(cells)), "edge") for cells in read])

    @functools.cached_property
    def scored_counts(self) -> np.ndarray:
        """`y` with zeros at the unscored steps."""
        scored = self.scored[: self.y.shape[1]]
        return self.y if scored.all() else self.y * scored

    @functools.cached_property
    def _events_per_cell(self) -> np.ndarray:
        return np.count_nonzero(self.scored_counts, axis=1)

    @functools.cached_property
    def event_rows(self) -> int:
        """How many rows of events each device makes room for."""
        events, growth = (
            take_rows(self._events_per_cell, self.cells),
            len(self.scored) / self.y.shape[1],
        )
        needed, expected = (
            np.ceil(n / ROW_WIDTH).sum(1).max() / ROWS_PER_CHUNK for n in (events, events * growth)
        )
        kind = (self.cells.shape, len(self.scored))
        return ROWS_PER_CHUNK * capacity(kind, int(np.ceil(needed)), expected)

    def tile_path(self, dtype: str, per_cell_kappa: bool) -> TilePath:
        """The exact path."""
        table = _table_per_cell(self.scored_counts) if per_cell_kappa else None

        def share(device: int) -> TilePath:
            index, cells, n = self._tile_index[device], self.cells[device], len(self.y)
            return TilePath(
                sources=self._as_rows(device, take_rows(self.tiles.sources, index, n)),
                own=self._as_rows(device, cells).reshape(*index.shape, -1),
                seconds=take_rows(self.tiles.seconds, index, NO_ROUTE),
                table=table
                and CountTable(take_rows(table.values, cells), take_rows(table.times, cells)),
                dtype=dtype,
                **self._common(device),
            )

        return self.team.place(share)

    def basis_path(self, nodes: Nodes, g: np.ndarray, by_lag: bool, dtype: str) -> BasisPath:
        """The path for sparse Poisson counts."""
        neighbours = neighbours_of(self.substrate)

        def share(device: int) -> Unprojected:
            cells = self.cells[device]
            return Unprojected(
                sources=self._as_rows(device, take_rows(neighbours.sources, cells, len(self.y))),
                seconds=take_rows(neighbours.seconds, cells, NO_ROUTE),
                events=self._events(cells),
                **self._common(device),
            )

        settings = (nodes, g, self.scored.astype(float), by_lag, dtype)
        return _project(self.team, self.team.place(share), settings)

    def _as_rows(self, device: int, cells: np.ndarray) -> np.ndarray:
        row = np.zeros(len(self.y) + 1, dtype=np.int32)
        row[self.read[device]] = np.arange(self.read.shape[1])
        return row[cells]

    def _common(self, device: int) -> dict[str, Any]:
        cells, counts = self.cells[device], take_rows(self.y, self.read[device])
        if room := len(self.scored) - self.y.shape[1]:
            counts = np.pad(counts, ((0, 0), (0, room)))
        columns = {name: take_rows(column, cells) for name, column in self.design.columns.items()}
        design = Design(columns, take_rows(self.design.exposure, cells))
        return {"counts": counts, "live": cells < len(self.y), "design": design}

    def _events(self, cells: np.ndarray) -> EventRows:
        y = take_rows(self.scored_counts, cells)
        flat = np.flatnonzero(y.ravel() > 0)
        events = take_rows(self._events_per_cell, cells)
        rows = -(-events // ROW_WIDTH)
        first_slot, first_event = ROW_WIDTH * (rows.cumsum() - rows), events.cumsum() - events
        slot = np.arange(len(flat)) + np.repeat(first_slot - first_event, events)
        step = np.zeros((self.event_rows, ROW_WIDTH), dtype=np.int32)
        count = np.zeros(step.shape)
        step.ravel()[slot], count.ravel()[slot] = flat % y.shape[1], y.ravel()[flat]
        cell = np.full(self.event_rows, len(cells) - 1, dtype=np.int32)
        cell[: rows.sum()] = np.repeat(np.arange(len(cells)), rows)
        return EventRows(cell, step, count)


@eqx.filter_jit
def _project(team: Team, shares: Unprojected, settings: tuple[Any, ...]) -> BasisPath:
    return team.run(lambda own, settings: own.project(*settings), shares, settings, joined=True)
