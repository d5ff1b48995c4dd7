"""Arranging a partition's counts as a `TilePath`, on the host."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from motac_jax.hawkes.layout import NO_ROUTE
from motac_jax.likelihood.hubs import HubRows
from motac_jax.likelihood.observations import EventList
from motac_jax.likelihood.partition import Partition
from motac_jax.likelihood.spreading import Packs, SparseCounts, nonzero
from motac_jax.likelihood.tiles.path import TilePath
from motac_jax.support.padding import padded, take_padded, take_rows

_BUSIER = 1.1
"""Room for the busiest part of a grid, which differs between data sets more than their totals."""


def tile_path(partition: Partition, dtype: str, *, per_cell_kappa: bool, sparse: bool) -> TilePath:
    """An exact path with products in `dtype`, which skips zero counts if it is `sparse`."""
    table = partition.data.table_per_cell() if per_cell_kappa else None
    packed = (
        _packed(partition, "tiles", map(np.unique, partition.tiles.sources)) if sparse else None
    )
    events = _event_lists(partition) if sparse and partition.scores_tiles else None

    def piece(device: int) -> TilePath:
        index, cells, n = partition.tile_index[device], partition.cells[device], len(partition.y)
        read = partition.read[device]
        own = cells if partition.scores_tiles else cells[:0]
        y = take_padded(partition.data.scored_counts, own, len(partition.scored))
        sources: np.ndarray | SparseCounts
        if packed is None:
            sources = partition.as_rows(read, take_rows(partition.tiles.sources, index, n))
        else:
            sources = packed(index)
        return TilePath(
            seconds=take_rows(partition.tiles.seconds, index, NO_ROUTE),
            sources=sources,
            counts=None if sparse else take_padded(partition.exciting, read, len(partition.scored)),
            y=y.reshape(len(index), len(own) // len(index), y.shape[1]),
            events=jax.tree.map(lambda part: part[device], events),
            table=jax.tree.map(lambda part: take_rows(part, cells), table),
            hubs=hub_rows(partition, device, sparse=sparse),
            dtype=dtype,
            **_recording(partition, device),
            **partition.common(device),
        )

    return partition.mesh.place(piece)


def hub_rows(partition: Partition, device: int, *, sparse: bool) -> HubRows | None:
    """One device's part of the hubs, if the substrate has any."""
    if (hubs := partition.tiles.hubs) is None:
        return None
    n = len(partition.y)
    hub = np.full(n + 1, len(hubs.cells), np.int32)
    hub[hubs.cells] = np.arange(len(hubs.cells))
    sources = _packed(partition, "hubs", [np.arange(n)])(np.array(0)) if sparse else np.arange(n)
    return HubRows(hubs.seconds, sources, hub[partition.cells[device]])


def _recording(partition: Partition, device: int) -> dict[str, Any]:
    """The fields `seen` and `spurious`."""
    data, spurious = partition.data, None
    if (false := data.recorded.false) is not None:
        spurious = false * data.mask / np.where(data.mask, data.detected, 1)
    tables = {"seen": data.detected if data.is_scored_by_cell else None, "spurious": spurious}
    steps = len(partition.scored)
    return jax.tree.map(lambda x: take_padded(x, partition.cells[device], steps), tables)


def _event_lists(partition: Partition) -> EventList:
    """The scored counts above zero of every chunk, `(devices, chunks, events)`."""
    shape, scored = partition.tile_index.shape[:2], partition.data.scored_counts
    lists = [
        nonzero(take_rows(scored, cells))
        for cells in partition.cells.reshape(shape[0] * shape[1], -1)
    ]
    most = max(len(y) for *_, y in lists)
    expected = most * max(partition.growth, _BUSIER)
    room = partition.room.size("events of a chunk", most, expected)
    slot, step, y = (
        np.array([padded(x, room) for x in part], np.int32).reshape(*shape, room)
        for part in zip(*lists, strict=True)
    )
    return EventList(step, slot, y)


def _packed(
    partition: Partition, whose: str, sources: Iterable[np.ndarray]
) -> Callable[[Any], SparseCounts]:
    """A function from an index of groups of `sources` to their sparse counts, stacked."""
    tiles = [SparseCounts.of(partition.exciting[cells]) for cells in sources]

    def stacked(name: str, index: np.ndarray) -> Packs:
        packs = [getattr(tile, name) for tile in tiles]
        most = max(len(each.row) for each in packs)
        room = partition.room.size((whose, name), most, most * partition.growth)
        return jax.tree.map(lambda *parts: take_padded(parts, index, room), *packs)

    return lambda index: SparseCounts(stacked("by_step", index), stacked("by_source", index))
