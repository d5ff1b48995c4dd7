"""Drift's maps at every step of a fit. They depend on the counts alone, so they are found once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from motac_jax.hawkes.drift.maps import Totals, Tracker, first_sums, local_pattern
from motac_jax.hawkes.drift.sums import Discounting, Sums, sums_by_phase
from motac_jax.hawkes.drift.terms import FIRST_LOCAL, Drift, term_table
from motac_jax.hawkes.parts.kernels import Kernel
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.fast_path import Terms
from motac_jax.likelihood.tiles.path import TilePath
from motac_jax.support.arrays import Array, as_float, compiled, with_fields
from motac_jax.support.loops import entry
from motac_jax.support.products import row_totals, take


class Cells(NamedTuple):
    """One device's cells, in chunks, which are the first axis of all but `at_events`.

    Attributes:
        so_far: Each cell's events up to and with each step, `(chunks, steps, cells in a chunk)`.
        others: Such running totals for each other type of event.
        exposed: 1 for a cell that ever has exposure, and 0 for any other and for padding.
        row_sums: `Σ_k W[j, k]` for the near and for the wide kernel.
        entries: Each chunk's events, as flat places in its `so_far`.
        at_events: For each scored event, its flat place in `entries`; -1 for padding.
    """

    so_far: Array
    others: list[Array]
    exposed: Array
    row_sums: list[Array]
    entries: Array
    at_events: Array


class _Area(NamedTuple):
    """What all cells share before each step. Every array ends in `(steps, 1)`.

    Attributes:
        events: The discounted sum of all cells' events, by window.
        steps: The discounted number of steps, by window.
        at_phase: The area's events at the earlier steps of the same phase.
        totals: The long-run maps, summed over all cells.
    """

    events: Array
    steps: Array
    at_phase: Array
    totals: Totals


@compiled
def drift_maps(
    mesh: DeviceMesh,
    pieces: tuple[TilePath, Cells],
    drift: Drift,
    discounting: Discounting,
    recorded: Array,
    dense: bool,
) -> dict[str, Array]:
    """Drift's maps and levels before each step, on every device.

    `at_events` has each map at the events, and `levels` the area's, `(WINDOWS, steps)`.
    `everywhere` is `(steps, maps, slots)` if `dense`, and otherwise summed over the slots.
    """

    def work(own: tuple[TilePath, Cells], whole: tuple[Any, ...]) -> dict[str, jax.Array]:
        (tiles, cells), (drift, discounting, recorded) = own, whole
        area = _area(tiles, cells, drift, discounting, recorded, mesh)
        return _maps(tiles, cells, area, drift, discounting, recorded, dense)

    return mesh.run(work, pieces, (drift, discounting, recorded), joined=True)


def _area(
    tiles: TilePath,
    cells: Cells,
    drift: Drift,
    discounting: Discounting,
    recorded: Array,
    mesh: DeviceMesh,
) -> _Area:
    def chunk(own: tuple[Any, ...]) -> jax.Array:
        live, so_far, others = own
        each = jnp.stack([jnp.sqrt(drift.prior_events + so_far), so_far, *others])
        return jnp.matmul(each, as_float(live), precision="highest")

    live, n_cells = tiles.live.reshape(len(cells.so_far), -1), mesh.total(tiles.live.sum())
    roots, so_far, *others = mesh.total(lax.map(chunk, (live, cells.so_far, cells.others)).sum(0))
    counts = jnp.diff(so_far, prepend=0)[:, None]
    start = first_sums(drift) * jnp.array([[n_cells, 1]])
    sums = discounting.sums(start, jnp.hstack([counts, jnp.ones_like(counts)]))[0]
    events, steps = sums[..., :1], sums[..., 1:]
    roots = jnp.r_[n_cells * jnp.sqrt(drift.prior_events), roots[:-1]][:, None]
    other_types = _before(jnp.array(others).reshape(len(others), len(counts), 1))
    totals = Totals.of(drift, n_cells, Sums(None, events[-1:], steps[-1:]), roots, other_types)
    return _Area(events, steps, sums_by_phase(counts, recorded, drift.period)[0], totals)


def _maps(
    tiles: TilePath,
    cells: Cells,
    area: _Area,
    drift: Drift,
    discounting: Discounting,
    recorded: Array,
    dense: bool,
) -> dict[str, jax.Array]:
    n_chunks, steps, width = cells.so_far.shape
    near, wide = (
        _spreader(tiles, kernel, len(cells.others)) for kernel in (drift.near, drift.wide)
    )
    local_windows = jax.tree.map(lambda x: x[:, FIRST_LOCAL:], discounting)
    start = first_sums(drift)[FIRST_LOCAL:, :1]

    def chunk(everywhere: jax.Array, number: jax.Array) -> tuple[jax.Array, Any]:
        so_far, others, exposed, row_sums, entries = entry(cells[:-1], number)
        averages = [near(number) / row_sums[0][None], wide(number) / row_sums[1][None]]
        counts = jnp.stack([as_float(so_far - _before(so_far)), *averages], 1)
        sums = local_windows.sums(start, counts.reshape(steps, -1))[0]
        local = jnp.moveaxis(sums.reshape(-1, steps, 3, width), 2, 0)
        recent = Sums(local[:, :-1], area.events[:-1], area.steps[:-1])
        long_run = Sums(local[:, -1:], area.events[-1:], area.steps[-1:])
        other_types = as_float(_before(jnp.stack(others))) if others else None
        maps, levels = Tracker(recent, long_run, other_types).maps(drift, area.totals)
        at_phase = sums_by_phase(averages[0], recorded, drift.period)[0]
        pattern = local_pattern(drift, at_phase, local[1, -1], area.at_phase, area.events[-1])
        maps = jnp.stack(maps) * (pattern * exposed[None])[None]
        if dense:
            by_step = maps.swapaxes(0, 1)
            everywhere = lax.dynamic_update_slice_in_dim(everywhere, by_step, number * width, 2)
        else:
            everywhere += row_totals(maps).T[..., None]
        return everywhere, (take(maps.reshape(len(maps), -1), entries), levels[..., 0])

    n_maps = term_table(len(drift.weights)).n_maps
    blank = jnp.zeros((steps, n_maps, n_chunks * width if dense else 1))
    everywhere, (at_entries, levels) = lax.scan(chunk, blank, jnp.arange(n_chunks))
    at_events = take(at_entries.swapaxes(0, 1).reshape(n_maps, -1), jnp.maximum(cells.at_events, 0))
    at_events = jnp.where(cells.at_events[None] < 0, 0, at_events)
    return {"at_events": at_events, "everywhere": everywhere, "levels": levels[0]}


def _spreader(tiles: TilePath, kernel: Kernel, n_others: int) -> Callable[[jax.Array], jax.Array]:
    """Gives a chunk's `W y` in float64, for the type's own counts alone."""
    steps, alpha = tiles.y.shape[2], jnp.eye(1 + n_others)[0] if n_others else jnp.ones(())
    factors = jnp.ones((1, steps)), jnp.ones((len(tiles.live), 1))
    terms = Terms.of(tiles, alpha, kernel, None, factors, jnp.ones(steps))
    return with_fields(tiles, dtype="float64").spreader(terms)


def _before(so_far: jax.Array) -> jax.Array:
    """From totals up to and with each step, `(..., steps, cells)`, to those before it."""
    return jnp.concatenate([jnp.zeros_like(so_far[..., :1, :]), so_far[..., :-1, :]], -2)
