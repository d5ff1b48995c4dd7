"""Handing the counts to the projection: a device's all at once, or on a CPU in slabs of cells.

The slabs run in threads. Each reuses the memory of the last, and the history of all the cells is
never held in floating point.
"""

from typing import NamedTuple

import jax
import numpy as np

from motac_jax.hawkes.layout import NO_ROUTE, neighbours_of, padded_neighbours
from motac_jax.likelihood.basis.interpolation import Nodes
from motac_jax.likelihood.basis.path import EVENT_WIDTH, BasisPath
from motac_jax.likelihood.basis.projection import Projected, Unprojected
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.hubs import HubRows
from motac_jax.likelihood.partition import BUSIER, Partition
from motac_jax.likelihood.spreading import Packs, nonzero, row_blocks
from motac_jax.support.arrays import Array, compiled, compiled_for_one_core, lowered, to_host
from motac_jax.support.cores import in_threads, n_cores
from motac_jax.support.padding import aligned_zeros, capacity, padded, take_padded, take_rows

_SLAB_ENTRIES = 2**20  # cells by steps
_NEIGHBOURHOODS = 12  # a slab has at least so many times a cell's sources, to have most of its own
_MOST_REREAD = 4


class _Settings(NamedTuple):
    """The arguments of `Unprojected.project`."""

    nodes: Nodes
    g: Array
    scored: Array
    by_lag: bool
    dtype: str


class _Slabs(NamedTuple):
    """Equal runs of each device's slots.

    Attributes:
        cells: `(devices, slabs, slots)`.
        read: The cells whose counts each reads, `(devices, slabs, cells)`.
        packs: How many packs of events each makes room for.
    """

    cells: np.ndarray
    read: np.ndarray
    packs: int


def basis_path(
    partition: Partition, nodes: Nodes, g: np.ndarray, by_lag: bool, dtype: str
) -> BasisPath:
    """The path for sparse Poisson counts."""
    mesh, slabs = partition.mesh, slabs_of(partition)
    settings = _Settings(nodes, g, partition.scored.astype(float), by_lag, dtype)

    def whole(device: int) -> Unprojected:
        cells, read = partition.cells[device], partition.read[device]
        hubs = partition.hubs(device, sparse=False)
        return _unprojected(partition, cells, read, partition.event_packs, hubs)

    if slabs is None:
        found = _project(mesh, mesh.place(whole), settings)
    else:
        found = mesh.place(lambda device: _in_slabs(partition, slabs, device, settings))
    own = mesh.place(lambda device: {"nodes": nodes.seconds, **partition.common(device)})
    return BasisPath(**found._asdict(), **own, by_lag=by_lag)


def slabs_of(partition: Partition) -> _Slabs | None:
    """The slabs, if there is a CPU with enough to do, and they do not all read most cells."""
    if not partition.mesh.is_cpu or partition.is_small or partition.tiles.hubs is not None:
        return None
    tiles, substrate, steps = partition.tiles, partition.data.substrate, len(partition.scored)
    n, (n_tiles, size) = substrate.n_cells, tiles.cells.shape
    index = partition.tile_index.reshape(partition.mesh.size, -1)
    wanted = max(_SLAB_ENTRIES // steps, _NEIGHBOURHOODS * padded_neighbours(substrate))
    n_slabs = min(-(-index.shape[1] * size // wanted), index.shape[1])
    spare = -index.shape[1] % n_slabs
    index = np.pad(index, ((0, 0), (0, spare)), constant_values=n_tiles)
    index = index.reshape(len(index) * n_slabs, -1)
    read = [np.union1d(take_rows(tiles.sources, own, n), [n]) for own in index]
    kind = partition.cells.shape, steps, n_slabs
    room = capacity(("slab", kind), max(map(len, read)))
    if n_slabs < 2 or room * n_slabs > _MOST_REREAD * partition.read.shape[1]:
        return None
    cells = take_rows(tiles.cells, index, n).reshape(partition.mesh.size, n_slabs, -1)
    read = [padded(own, room, repeat=True) for own in read]
    packs = partition.room_for_packs(cells, ("packs in a slab", kind), BUSIER)
    return _Slabs(cells, np.reshape(read, (len(cells), n_slabs, room)), packs)


def _in_slabs(partition: Partition, slabs: _Slabs, device: int, settings: _Settings) -> Projected:
    """What `_project` would find on `device`, in NumPy."""
    cells, read = slabs.cells[device], slabs.read[device]
    firsts = np.r_[0, partition.packs_of(cells).cumsum()]
    n_slots, n_nodes = partition.cells.shape[1], len(settings.nodes.seconds)
    channels = len(settings.g) if settings.by_lag else 1
    shape = EVENT_WIDTH, partition.event_packs
    features = aligned_zeros((n_nodes * channels, *shape), settings.dtype)
    values = aligned_zeros(shape, partition.data.scored_counts.dtype)
    events = Packs(np.full(shape[1], n_slots - 1, np.int32), aligned_zeros(shape, np.int32), values)

    def given(i: int) -> Unprojected:
        slab = _unprojected(partition, cells[i], read[i], slabs.packs, None)
        return jax.device_put(slab, jax.local_devices(backend="cpu")[0])

    def work(i: int) -> tuple[np.ndarray, np.ndarray]:
        found = to_host(_project_slab(given(i), settings))
        into, used = slice(firsts[i], firsts[i + 1]), firsts[i + 1] - firsts[i]
        features[..., into] = found.features.reshape(len(features), EVENT_WIDTH, -1)[..., :used]
        events.row[into] = found.events.row[:used] + i * cells.shape[1]
        events.column[:, into] = found.events.column[:, :used]
        events.value[:, into] = found.events.value[:, :used]
        return found.totals, found.neighbourhoods

    lowered(_project_slab, given(0), settings).compile()
    totals, rows = zip(*in_threads(work, range(len(cells)), n_cores(), first=0), strict=True)
    flat = features.reshape(len(features), -1)
    return Projected(events, flat, np.sum(totals, 0), np.concatenate(rows)[:n_slots])


def _unprojected(
    partition: Partition, cells: np.ndarray, read: np.ndarray, packs: int, hubs: HubRows | None
) -> Unprojected:
    """For the `cells` of some slots, whose sources are among `read`."""
    n, neighbours = len(partition.y), neighbours_of(partition.data.substrate)
    return Unprojected(
        counts=take_padded(partition.exciting, read, len(partition.scored)),
        sources=partition.as_rows(read, take_rows(neighbours.sources, cells, n)),
        seconds=take_rows(neighbours.seconds, cells, NO_ROUTE),
        events=_events(partition.data.scored_counts, cells, packs),
        hubs=hubs,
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
def _project(mesh: DeviceMesh, pieces: Unprojected, settings: _Settings) -> Projected:
    return mesh.run(lambda own, settings: own.project(*settings), pieces, settings, joined=True)


@compiled_for_one_core
def _project_slab(slab: Unprojected, settings: _Settings) -> Projected:
    return slab.project(*settings)
