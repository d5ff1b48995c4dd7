"""The path for a model with drift: an exact path, and the terms of its background.

Poisson counts need the terms only at the events, and summed over the cells. If all cells share one
calendar, the same holds for the excitation, which is then reduced chunk by chunk while in cache.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.hawkes.averages import MEMORIES
from motac_jax.hawkes.baseline import Design
from motac_jax.hawkes.drift import Drift, OverCells, term_table, unexcited_events
from motac_jax.hawkes.kernels import Kernel
from motac_jax.hawkes.lags import running_history
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.drift_terms import terms_by_block
from motac_jax.likelihood.fast_path import Terms
from motac_jax.likelihood.observations import EventList
from motac_jax.likelihood.partition import Partition
from motac_jax.likelihood.spreading import nonzero
from motac_jax.likelihood.tiles import TilePath
from motac_jax.support.arrays import Array
from motac_jax.support.padding import capacity, padded, take_rows
from motac_jax.support.products import BLOCK


class Excitation(NamedTuple):
    """The excitation and the `unexcited_events`, by step and slot or summed over the slots."""

    at_events: Array
    everywhere: Array
    unexcited_at_events: Array
    unexcited: Array


class DriftPath(eqx.Module):
    """One device's part of the data.

    Attributes:
        tiles: For the excitation.
        events: Where there are events, in order of step.
        distinct: The counts that occur, so that gamma functions are taken once for each.
        kind: Which of them each event has.
        at_events: Each window's terms there, `(terms, events)`.
        everywhere: Each window's terms, `(terms, steps, slots)`, or summed over the slots.
        levels: The area's, `(MEMORIES, steps)`.
        so_far: Each cell's events before each step, `(chunks, steps, cells in a chunk)`.
        entries: Each chunk's events, as places in its part of `so_far`.
        place: Each event's place among those.
    """

    tiles: TilePath
    events: EventList
    distinct: Array
    kind: Array
    at_events: list[Array]
    everywhere: list[Array]
    levels: Array
    so_far: Array
    entries: Array
    place: Array

    @property
    def live(self) -> Array:
        """As for a `FastPath`."""
        return self.tiles.live

    @property
    def design(self) -> Design:
        """As for a `FastPath`."""
        return self.tiles.design

    def exposure(self, cell_factor: Array, step_factor: Array) -> jax.Array:
        """As for a `FastPath`."""
        return self.tiles.exposure(cell_factor, step_factor)

    def row_sums(self, kernel: Kernel) -> tuple[jax.Array, jax.Array]:
        """As for a `FastPath`."""
        return self.tiles.row_sums(kernel)

    def excitation(self, terms: Terms, gain: Array, drift: Drift, *, summed: bool) -> Excitation:
        """`gain` is by step, and 0 at a step that drift does not learn from."""
        running = running_history(terms.lags, gain)

        def chunk(spread: jax.Array, own: tuple[Array, ...]) -> Excitation:
            (so_far, entries, live), (each, sums) = own, running(spread.astype(gain.dtype))
            both = each, unexcited_events(drift, so_far - sums)
            there = [x.ravel().at[entries].get(mode="promise_in_bounds") for x in both]
            kept = [x @ live if summed else x * live[None, :] for x in both]
            return Excitation(there[0], kept[0], there[1], kept[1])

        def at_events(by_chunk: jax.Array) -> jax.Array:
            return by_chunk.ravel().at[self.place].get(mode="promise_in_bounds")

        def by_step(by_chunk: jax.Array) -> jax.Array:
            if summed:
                return by_chunk.sum(0)[:, None]
            return jnp.moveaxis(by_chunk, 0, 1).reshape(len(gain), -1)

        live = self.live.reshape(len(self.so_far), -1).astype(gain.dtype)
        found = self.tiles.from_spread(chunk, terms, (self.so_far, self.entries, live))
        return Excitation(
            *(join(x) for join, x in zip([at_events, by_step] * 2, found, strict=True))
        )


def over_devices(live: Array, mesh: DeviceMesh) -> OverCells:
    """Inside `mesh.run`: the sum over all cells that are not padding."""

    def total(values: Array) -> Array:
        own = jnp.matmul(values, live.astype(values.dtype), precision="highest")
        return mesh.total(own[..., None])

    return total


def drift_path(
    partition: Partition, tiles: TilePath, drift: Drift, recorded: np.ndarray, *, dense: bool
) -> DriftPath:
    """Find the terms. `dense` keeps them for every cell and step."""
    mesh, steps = partition.mesh, len(recorded)
    found = [nonzero(take_rows(partition.data.scored_counts, own).T) for own in partition.cells]
    chunks = len(tiles.y) // mesh.size
    width = partition.cells.shape[1] // chunks

    def room_for(what: str, most: int) -> int:
        return capacity((what, partition.cells.shape, steps), most, most * partition.growth)

    most = max(len(step) for step, _, _ in found)
    room = BLOCK * room_for("blocks of events", 1 + most // BLOCK)
    busiest = max(int(np.bincount(slot // width, minlength=1).max()) for _, slot, _ in found)
    chunk_room = room_for("events in a chunk", busiest)

    distinct = partition.data.table.values
    terms = _terms(partition, drift, recorded, found, room, dense)

    def piece(device: int) -> tuple[Any, ...]:
        (step, slot, y), cells = found[device], partition.cells[device]
        columns = step.astype(np.int32), slot.astype(np.int32), y.astype(float)
        events = EventList(*(padded(column, room) for column in columns))

        history = padded(take_rows(partition.y, cells), steps, 1) * recorded.astype(bool)
        history = history.reshape(chunks, width, steps).swapaxes(1, 2)
        is_narrow = history.dtype.kind == "i" and history.sum(1).max() < 2**15
        so_far = history.cumsum(1, dtype=np.int16 if is_narrow else float) - history

        chunk, column = np.divmod(slot, width)
        sizes, order = np.bincount(chunk, minlength=chunks), np.argsort(chunk, kind="stable")
        place, entries = np.zeros(room, np.int32), np.zeros(chunks * chunk_room, np.int32)
        gaps = chunk_room * np.arange(chunks) - (sizes.cumsum() - sizes)
        place[order] = np.arange(len(order)) + np.repeat(gaps, sizes)
        entries[place[: len(order)]] = step * width + column
        kind = padded(np.searchsorted(distinct[distinct > 0], y).astype(np.int32), room)
        return events, distinct, kind, *terms[device], so_far, entries.reshape(chunks, -1), place

    return DriftPath(tiles, *mesh.place(piece))


def _terms(
    partition: Partition,
    drift: Drift,
    recorded: np.ndarray,
    events: Sequence[tuple[np.ndarray, ...]],
    room: int,
    dense: bool,
) -> list[tuple[list[np.ndarray], list[np.ndarray], np.ndarray]]:
    """Each device's `at_events`, `everywhere` and `levels`, given its events' steps and slots."""
    data, n_cells, sizes = (
        partition.data,
        len(partition.y),
        term_table(len(drift.weights)).group_sizes,
    )
    exposed = np.broadcast_to((data.design.by_cell(n_cells).exposure > 0).any(1), n_cells)
    in_use = 1.0 * take_rows(exposed, partition.cells)
    counted = [1.0 * (exposed & np.isin(np.arange(n_cells), own)) for own in partition.cells]
    shape, levels = (
        (len(recorded), in_use.shape[1] if dense else 1),
        np.zeros((len(MEMORIES), len(recorded))),
    )
    found = [
        ([np.zeros((n, room)) for n in sizes], [np.zeros((n, *shape)) for n in sizes], levels)
        for _ in events
    ]
    for block, groups, level in terms_by_block(drift, data.substrate, data.histories, recorded):
        levels[:, block] = level[..., 0]
        for device, ((step, slot, _), cells) in enumerate(
            zip(events, partition.cells, strict=True)
        ):
            own = slice(*np.searchsorted(step, [block.start, block.stop]))
            there, cell = step[own] - block.start, cells[slot[own]]
            for group, some, every in zip(groups, *found[device][:2], strict=True):
                some[:, own] = group[:, there, cell] * exposed[cell]
                if dense:
                    every[:, block] = group.take(cells, -1, mode="clip") * in_use[device]
                else:
                    every[:, block, 0] = group @ counted[device]
    return found
