"""Arranging a partition's counts as a `BasisPath`: on the host, and then on each device."""

from typing import Any

import jax
import numpy as np

from motac_jax.hawkes.layout import NO_ROUTE, neighbours_of
from motac_jax.likelihood.basis.interpolation import Nodes
from motac_jax.likelihood.basis.path import EVENT_WIDTH, BasisPath
from motac_jax.likelihood.basis.projection import PACKS_PER_CHUNK, Projected, Unprojected
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.partition import Partition
from motac_jax.likelihood.spreading import Packs, nonzero, row_blocks
from motac_jax.likelihood.tiles.building import hub_rows
from motac_jax.support.arrays import compiled
from motac_jax.support.padding import padded, take_padded, take_rows


def basis_path(
    partition: Partition, nodes: Nodes, g: np.ndarray, by_lag: bool, dtype: str
) -> BasisPath:
    """The path for sparse Poisson counts, with the kernel interpolated on `nodes`.

    With `by_lag` it keeps each lag's history, so that the lag weights can be fitted. Otherwise it
    keeps their sum weighted by `g`. `dtype` is that of the stored histories.
    """
    mesh, packs = partition.mesh, room_for_packs(partition)
    pieces = mesh.place(lambda device: _unprojected(partition, device, packs))
    found = _project(mesh, pieces, (nodes, g, partition.scored.astype(float), by_lag, dtype))
    own = mesh.place(lambda device: {"nodes": nodes.seconds, **partition.common(device)})
    return BasisPath(**found._asdict(), **own, by_lag=by_lag)


def room_for_packs(partition: Partition) -> int:
    """How many packs of events each device makes room for: a whole number of chunks of them."""
    events = take_rows(partition.data.n_nonzero, partition.cells)
    needed, expected = (
        np.ceil(events * growth / EVENT_WIDTH).sum(1).max() / PACKS_PER_CHUNK
        for growth in (1, partition.growth)
    )
    return PACKS_PER_CHUNK * partition.room.size("packs", int(np.ceil(needed)), expected)


def _unprojected(partition: Partition, device: int, packs: int) -> Unprojected:
    cells, read = partition.cells[device], partition.read[device]
    n, neighbours = len(partition.y), neighbours_of(partition.data.substrate)
    return Unprojected(
        counts=take_padded(partition.exciting, read, len(partition.scored)),
        sources=partition.as_rows(read, take_rows(neighbours.sources, cells, n)),
        seconds=take_rows(neighbours.seconds, cells, NO_ROUTE),
        events=_events(partition.data.scored_counts, cells, packs),
        hubs=hub_rows(partition, device, sparse=False),
    )


def _events(y: np.ndarray, cells: np.ndarray, room: int) -> Packs:
    parts = []
    for slots in row_blocks(len(cells), y.shape[1]):
        row, step, value = nonzero(take_rows(y, cells[slots]))
        parts.append(Packs.of(row + slots.start, step, value, EVENT_WIDTH))
    packs = jax.tree.map(lambda *each: np.concatenate(each, -1), *parts)
    longer = jax.tree.map(lambda part: padded(part, room, -1), packs)
    longer.row[len(packs.row) :] = len(cells) - 1  # so that the rows stay in order
    return longer


@compiled
def _project(mesh: DeviceMesh, pieces: Unprojected, settings: tuple[Any, ...]) -> Projected:
    return mesh.run(lambda own, settings: own.project(*settings), pieces, settings, joined=True)
