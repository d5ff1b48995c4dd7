"""The counts as drift reads them, and the excitation that each cell has had before each step."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from motac_jax.hawkes.drift.maps import unexcited_events
from motac_jax.likelihood.chunks import in_chunks
from motac_jax.likelihood.drift.cumulative import summed_history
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
    """The excitation, and the `unexcited_events` of the steps before.

    Attributes:
        at_events: The first, at the events.
        unexcited_at_events: The second, there.
        total: The first, summed over the cells, `(steps, 1)`.
        unexcited_total: The second, likewise.
        so_far: Each cell's excitation up to and with each step, in the shape of the counts'.
    """

    at_events: Array
    unexcited_at_events: Array
    total: Array
    unexcited_total: Array
    so_far: Array


class DriftPath(eqx.Module):
    """One device's part of the data. What is known at each event is `(width, packs)`.

    Attributes:
        tiles: The travel times and counts that the excitation is computed from.
        events: The scored counts, as a matrix of steps by slots.
        distinct: The counts that occur, so that gamma functions are taken once for each.
        count_index: The index of each event's count in `distinct`.
        so_far: Each cell's events up to and with each step, `(chunks, steps, cells in a chunk)`.
        others: Such running totals for each other type of event.
        earlier: At each event, the events of its cell in all earlier steps.
        entries: Each chunk's events, and then the steps before them, as places in its `so_far`.
        place: Each event's two indices in the flattened `entries`, `(2, width, packs)`.
    """

    tiles: TilePath
    events: Packs
    distinct: Array
    count_index: Array
    so_far: Array
    others: list[Array]
    earlier: Array
    entries: Array
    place: Array

    @property
    def live(self) -> Array:
        """`(slots,)`, true for a cell and false for padding."""
        return self.tiles.live

    @property
    def seen_by_chunk(self) -> Array | None:
        """`TilePath.seen`, in the shape of `so_far`."""
        seen = self.tiles.seen
        return None if seen is None else in_chunks(seen.T, len(self.so_far))

    def at_events(self, by_chunk: Array) -> jax.Array:
        """Rows of values at the events, from `(chunks, rows, events of a chunk)`; 0 at padding."""
        chunk, within = jnp.divmod(self.place[0], self.entries.shape[1])
        rows = by_chunk.swapaxes(0, 1).reshape(by_chunk.shape[1], -1)
        return take(rows, chunk * by_chunk.shape[2] + within) * (self.events.value > 0)[None]

    def excitation(self, terms: Terms, gain: Array) -> Excitation:
        """`gain · α W h`, and the events that it leaves to the background.

        `gain` is `(steps,)`, and 0 at a step that drift does not learn from.
        """
        running, spread = summed_history(terms.lags, gain), self.tiles.spreader(terms)

        def chunk(number: jax.Array) -> tuple[jax.Array, ...]:
            so_far, entries = entry((self.so_far, self.entries), number)
            sums = running(saved_for_gradient(spread(number)).astype(gain.dtype))
            totals = row_totals(sums), row_totals(unexcited_events(so_far - sums))
            return take(sums.ravel(), entries), *totals, sums

        numbers = np.arange(len(self.so_far), dtype=np.uint32)
        there, total, unexcited, so_far = lax.map(rematerialised(chunk), numbers)
        now, last = take(there.ravel(), self.place)
        last *= self.events.row[None] > 0
        # With no past, as at the first step and in padding, the rounded corner gives a little.
        blank = unexcited_events(0.0)
        unexcited = (
            jnp.r_[blank * len(self.live), unexcited.sum(0)[:-1]] - blank * (~self.live).sum()
        )
        return Excitation(
            now - last,
            unexcited_events(self.earlier - last),
            jnp.diff(total.sum(0), prepend=0)[:, None],
            unexcited[:, None],
            so_far,
        )


def before(so_far: Array) -> jax.Array:
    """From totals up to and with each step, `(..., steps, cells)`, to those before it."""
    return jnp.concatenate([jnp.zeros_like(so_far[..., :1, :]), so_far[..., :-1, :]], -2)


def drift_path(partition: Partition, tiles: TilePath, recorded: np.ndarray) -> DriftPath:
    """Arrange the counts on the devices. Drift learns from the steps where `recorded` is 1."""
    data, chunks = partition.data, partition.n_chunks
    found = [packs_by_step(take_rows(data.scored_counts, own), _WIDTH) for own in partition.cells]
    width, distinct = partition.cells.shape[1] // chunks, data.table.values

    def room_for(what: str, most: int) -> int:
        return partition.room.size(what, most, most * partition.growth)

    room = BLOCK * room_for("blocks of events", 1 + max(len(own.row) for own in found) // BLOCK)
    sizes = [np.bincount(own.column[own.value > 0] // width, minlength=chunks) for own in found]
    chunk_room = room_for("drift's events of a chunk", int(np.max(sizes)))

    def piece(device: int) -> dict[str, Any]:
        events = jax.tree.map(lambda part: padded(part, room, -1), found[device])
        count_index = np.searchsorted(distinct[distinct > 0], events.value).astype(np.int32)
        cells = partition.cells[device].reshape(chunks, width)
        so_far, *others = (
            _so_far(y, cells, recorded) for y in (data.filled[-1], *data.histories[1:])
        )
        chunk, column = np.divmod(events.column, width)
        last = (chunk * np.intp(len(recorded)) + events.row - 1) * width + column
        entries, place = _places(events, sizes[device], width, chunk_room)
        return {
            "events": events,
            "distinct": distinct,
            "count_index": count_index,
            "so_far": so_far,
            "others": others,
            "earlier": so_far.take(last) * (events.row > 0),
            "entries": entries,
            "place": place,
        }

    return DriftPath(tiles, **partition.mesh.place(piece))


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
