"""The path for a model with drift: an exact path, and the terms of its background.

The terms depend on the counts alone, so one scan finds them for a whole fit. Poisson counts need
them only at the events, and summed over the cells.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from motac_jax.hawkes.baseline import Design
from motac_jax.hawkes.drift import Drift, OverCells, Tracker, term_table
from motac_jax.hawkes.kernels import Kernel
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.observations import EventList
from motac_jax.likelihood.partition import Partition
from motac_jax.likelihood.spreading import nonzero
from motac_jax.likelihood.tiles import TilePath
from motac_jax.support.arrays import Array, compiled
from motac_jax.support.padding import capacity, padded, take_rows


class DriftPath(eqx.Module):
    """One device's part of the data.

    Attributes:
        tiles: For the excitation.
        events: Where there are events, in order of step.
        at_events: The terms of all windows there, `(terms, events)`.
        everywhere: Each window's terms, `(steps, slots)` each, or summed over the slots.
        levels: The area's, `(MEMORIES, steps)`.
        so_far: Each cell's events before each step, `(steps, slots)`.
    """

    tiles: TilePath
    events: EventList
    at_events: Array
    everywhere: list[list[Array]]
    levels: Array
    so_far: Array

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
    scored, steps, growth = partition.data.scored_counts, len(recorded), partition.growth
    found = [nonzero(take_rows(scored, cells).T) for cells in partition.cells]
    kind = partition.cells.shape, steps
    busiest = max(int(np.bincount(step, minlength=1).max()) for step, _, _ in found)
    # The margin must not shrink as the window fills its room, or the first size would be dropped.
    width = capacity(("events in a step", kind), busiest, busiest * (2 if partition.room else 1))
    most = max(len(step) for step, _, _ in found)
    room = capacity(("events", kind), most, most * growth) + width

    def piece(device: int) -> tuple[Array, EventList, Array]:
        step, slot, y = found[device]
        y_all = padded(take_rows(partition.exciting, partition.cells[device]), steps, -1)
        columns = step.astype(np.int32), slot.astype(np.int32), y.astype(float)
        events = EventList(*(padded(column, room) for column in columns))
        return y_all, events, np.searchsorted(step, np.arange(steps))

    mesh = partition.mesh
    return _find_terms(mesh, (tiles, *mesh.place(piece)), (drift, recorded, int(width), dense))


@compiled
def _find_terms(mesh: DeviceMesh, pieces: tuple[Any, ...], settings: tuple[Any, ...]) -> DriftPath:
    return mesh.run(lambda own, rest: _scan(mesh, *own, *rest), pieces, settings, joined=True)


def _scan(
    mesh: DeviceMesh,
    tiles: TilePath,
    y: Array,
    events: EventList,
    first_event: Array,
    drift: Drift,
    recorded: Array,
    width: int,
    dense: bool,
) -> DriftPath:
    total, sizes = over_devices(tiles.live, mesh), term_table(len(drift.weights)).group_sizes
    own_alone, others = (1.0, None) if y.ndim == 2 else (np.eye(y.shape[1])[0], y.T[:, 1:])
    y = (y.T if others is None else y.T[:, 0]).astype(float)
    exposed = tiles.live & (tiles.design.exposure > 0).any(1)

    def step(carry: tuple[Tracker, jax.Array], now: tuple[Array, ...]) -> tuple[Any, Any]:
        (tracker, table), (own, near, wide, area, counted, phase, first, theirs) = carry, now
        groups, levels = tracker.terms(drift, phase, total)
        terms = jnp.where(exposed[None, :], jnp.concatenate(groups), 0)
        # Each step writes `width` rows, and the next writes over those that were not its own.
        slots = lax.dynamic_slice_in_dim(events.slot, first, width)
        table = lax.dynamic_update_slice_in_dim(table, terms[:, slots].T, first, 0)
        kept = list(terms) if dense else terms.sum(1, keepdims=True)
        found = kept, levels[:, 0], tracker.long_run.local[0, 0]
        tracker = tracker.after(jnp.stack([own, near, wide]), area, counted, phase, theirs)
        return (tracker, table), found

    blank = Tracker.blank(drift, y.shape[1], mesh.total(tiles.live.sum()))
    averages = (tiles.averages(each, own_alone).astype(float) for each in (drift.near, drift.wide))
    phases = jnp.arange(len(y)) % drift.period
    inputs = y, *averages, total(y)[:, 0], recorded, phases, first_event, others
    start = blank, jnp.zeros((len(events.y), sum(sizes)))
    (_, table), (kept, levels, so_far) = lax.scan(step, start, inputs)
    terms = iter(kept if dense else kept.swapaxes(0, 1))
    everywhere = [[next(terms) for _ in range(size)] for size in sizes]
    return DriftPath(tiles, events, table.T, everywhere, levels.T, so_far)
