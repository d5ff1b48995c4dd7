"""The path for a model with drift: an exact path, and the maps of its background.

Poisson counts need the maps only at the events, and summed over the cells. If all cells share one
calendar, the same holds for the excitation, which is then reduced chunk by chunk while in cache.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from motac_jax.hawkes.drift.background import Neighbourhoods
from motac_jax.hawkes.drift.maps import OverCells, unexcited_events
from motac_jax.hawkes.drift.sums import Discounting
from motac_jax.hawkes.drift.terms import Drift
from motac_jax.hawkes.layout import Tiles
from motac_jax.hawkes.parts.baseline import Design
from motac_jax.hawkes.parts.kernels import Kernel
from motac_jax.hawkes.stability import host_row_sums
from motac_jax.inference.drift.cumulative import summed_history
from motac_jax.inference.drift.maps import Cells, drift_maps
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.fast_path import Terms
from motac_jax.likelihood.partition import Partition
from motac_jax.likelihood.spreading import Packs, packs_by_step
from motac_jax.likelihood.tiles.path import TilePath
from motac_jax.support.arrays import Array
from motac_jax.support.loops import entry
from motac_jax.support.padding import aligned_zeros, padded, take_padded, take_rows
from motac_jax.support.products import BLOCK, rematerialised, row_totals, saved_for_gradient, take

_WIDTH = 8  # of a pack of events


class Excitation(NamedTuple):
    """The excitation, and each cell's past events less its past excitation, plus the prior's.

    Each is given at the events, and by step: for every slot, or summed over the slots.
    """

    at_events: Array
    everywhere: Array
    unexcited_at_events: Array
    unexcited: Array


class DriftPath(eqx.Module):
    """One device's part of the data. What is known at each event is `(width, packs)`.

    Attributes:
        tiles: The travel times and counts that the excitation is computed from.
        events: The scored counts, as a matrix of steps by slots.
        distinct: The counts that occur, so that gamma functions are taken once for each.
        count_index: The index of each event's count in `distinct`.
        so_far: Each cell's events up to each step, `(chunks, steps, cells in a chunk)`.
        earlier: At each event, the events of its cell in all earlier steps.
        entries: Each chunk's events, and then the steps before them, as places in its `so_far`.
        place: Each event's two indices in the flattened `entries`, `(2, width, packs)`.
        at_events: Each map at the events, but for the unexcited one.
        everywhere: The same maps, `(steps, maps, slots)`, or summed over the slots.
        levels: The whole area's recent rate over its long-run one, `(WINDOWS, steps)`.
    """

    tiles: TilePath
    events: Packs
    distinct: Array
    count_index: Array
    so_far: Array
    earlier: Array
    entries: Array
    place: Array
    at_events: Array
    everywhere: Array
    levels: Array

    @property
    def live(self) -> Array:
        """`(slots,)`, true for a cell and false for padding."""
        return self.tiles.live

    @property
    def design(self) -> Design:
        """The covariates that vary by cell, for this device's cells."""
        return self.tiles.design

    @property
    def is_dense(self) -> bool:
        """Whether the maps are held for every slot."""
        return self.everywhere.shape[-1] == len(self.live)

    def exposure(self, cell_factor: Array, step_factor: Array) -> jax.Array:
        """Each cell's `exposure · exp(x·γ)`, summed over its scored steps."""
        return self.tiles.exposure(cell_factor, step_factor)

    def row_sums(self, kernel: Kernel) -> tuple[jax.Array, jax.Array]:
        """`Σ_k W[j, k]` for each cell, and the least weight."""
        return self.tiles.row_sums(kernel)

    def excitation(self, terms: Terms, gain: Array, drift: Drift, *, summed: bool) -> Excitation:
        """`gain · α W h`, and the events that it leaves to the background.

        `gain` is `(steps,)`, and 0 at a step that drift does not learn from.
        """

        running, spread = summed_history(terms.lags, gain), self.tiles.spreader(terms)

        def chunk(number: jax.Array) -> tuple[jax.Array, ...]:
            """The excitation so far at its `entries` and by step, and the unexcited events."""
            so_far, entries = entry((self.so_far, self.entries), number)
            sums = running(saved_for_gradient(spread(number)).astype(gain.dtype))
            both = sums, unexcited_events(drift, so_far - sums)
            return take(sums.ravel(), entries), *(row_totals(x) if summed else x for x in both)

        def by_step(by_chunk: jax.Array) -> jax.Array:
            if summed:
                return by_chunk.sum(0)[:, None]
            return jnp.moveaxis(by_chunk, 0, 1).reshape(len(gain), -1)

        there, *rest = lax.map(rematerialised(chunk), np.arange(len(self.so_far), dtype=np.uint32))
        now, last = take(there.ravel(), self.place)
        last *= self.events.row[None] > 0
        sums, unexcited = map(by_step, rest)
        # The first step, and a slot that is padding, have no past and so only the prior's events.
        blank, live = unexcited_events(drift, 0.0), self.live[None]
        first = blank * (live.size if summed else jnp.ones(live.shape))
        unexcited = jnp.vstack([first, unexcited[:-1]])
        return Excitation(
            now - last,
            jnp.diff(sums, axis=0, prepend=0),
            unexcited_events(drift, self.earlier - last),
            unexcited - blank * (~live).sum() if summed else unexcited * live,
        )


class Surroundings(NamedTuple):
    """The layout of all cells, with each one's slot, and the cell in each slot or past the last."""

    tiles: Tiles
    slots: Array
    cells: Array

    @classmethod
    def of(cls, partition: Partition) -> "Surroundings":
        """Those of a fit."""
        return cls(partition.tiles, partition.slots, partition.cells.ravel())

    def averages(self, drift: Drift, mesh: DeviceMesh, x: jax.Array) -> jax.Array:
        """Inside `mesh.run`: the near and wide averages of `x`, `(..., this device's slots)`."""
        by_cell = mesh.gather(x.T)[self.slots].T
        found = Neighbourhoods(drift, self.tiles, len(self.slots)).averages(by_cell)
        return jnp.take(found, mesh.own(self.cells), -1, fill_value=0)


def over_devices(live: Array, mesh: DeviceMesh) -> OverCells:
    """Inside `mesh.run`: the sum over all cells that are not padding."""

    def total(values: Array) -> Array:
        own = jnp.matmul(values, live.astype(values.dtype), precision="highest")
        return mesh.total(own[..., None])

    return total


def drift_path(
    partition: Partition, tiles: TilePath, drift: Drift, recorded: np.ndarray, *, dense: bool
) -> DriftPath:
    """Arrange the events and find the maps, which `dense` keeps for every cell and step."""
    data, chunks = partition.data, partition.n_chunks
    found = [packs_by_step(take_rows(data.scored_counts, own), _WIDTH) for own in partition.cells]
    width, distinct = partition.cells.shape[1] // chunks, data.table.values

    def room_for(what: str, most: int) -> int:
        return partition.room.size(what, most, most * partition.growth)

    room = BLOCK * room_for("blocks of events", 1 + max(len(own.row) for own in found) // BLOCK)
    in_chunks = [np.bincount(own.column[own.value > 0] // width, minlength=chunks) for own in found]
    chunk_room = room_for("drift's events of a chunk", int(np.max(in_chunks)))
    row_sums = [host_row_sums(kernel, data.substrate) for kernel in (drift.near, drift.wide)]

    def piece(device: int) -> tuple[dict[str, Any], Cells]:
        events = jax.tree.map(lambda part: padded(part, room, -1), found[device])
        count_index = np.searchsorted(distinct[distinct > 0], events.value).astype(np.int32)
        cells = partition.cells[device].reshape(chunks, width)
        so_far, *others = (
            _so_far(y, cells, recorded) for y in (data.filled[-1], *data.histories[1:])
        )
        chunk, column = np.divmod(events.column, width)
        before = (chunk * np.intp(len(recorded)) + events.row - 1) * width + column
        earlier = so_far.take(before) * (events.row > 0)
        entries, place = _places(events, in_chunks[device], width, chunk_room)
        rows = [take_rows(each, cells, 1) for each in row_sums]
        exposed, there = take_rows(partition.exposed, cells), entries[:, :chunk_room]
        at_events = np.where(events.value > 0, place[0] - chunk * chunk_room, -1)
        own = Cells(so_far, others, exposed, rows, there, at_events)
        known = {
            "events": events,
            "distinct": distinct,
            "count_index": count_index,
            "earlier": earlier,
        }
        return known | {"entries": entries, "place": place}, own

    known, cells = partition.mesh.place(piece)
    maps = drift_maps(
        partition.mesh, (tiles, cells), drift, Discounting.of(recorded), recorded, dense
    )
    return DriftPath(tiles, so_far=cells.so_far, **known, **maps)


def _so_far(y: np.ndarray, cells: np.ndarray, recorded: np.ndarray) -> np.ndarray:
    """Each cell's events up to and with each step, `(chunks, steps, cells in a chunk)`."""
    is_narrow = y.dtype.kind == "i" and y.sum(1).max() < 2**15
    shape = len(cells), len(recorded), cells.shape[1]
    sums = aligned_zeros(shape, np.int16 if is_narrow else float)
    for own, out in zip(cells, sums, strict=True):
        history = take_padded(y, own, len(recorded)) * (recorded > 0)
        out[:] = history.cumsum(1, dtype=sums.dtype).T
    return sums


def _places(events: Packs, sizes: np.ndarray, width: int, room: int) -> tuple[np.ndarray, ...]:
    """`entries` and `place`, for chunks of `width` slots that have `sizes` events and `room`."""
    real, chunks = np.flatnonzero(events.value), len(sizes)
    chunk, column = np.divmod(events.column.ravel()[real], width)
    step = events.row[real % len(events.row)]
    order = np.argsort(chunk.astype(np.min_scalar_type(chunks)), kind="stable")
    gaps = 2 * room * np.arange(chunks) - (sizes.cumsum() - sizes)
    place, entries = np.zeros(events.value.size, np.int32), np.zeros(2 * chunks * room, np.int32)
    place[real[order]] = np.arange(len(order)) + np.repeat(gaps, sizes)
    place = np.stack([place, place + room])
    entries[place[:, real]] = np.stack([step, np.maximum(step - 1, 0)]) * width + column
    return entries.reshape(chunks, -1), place.reshape(2, *events.value.shape)
