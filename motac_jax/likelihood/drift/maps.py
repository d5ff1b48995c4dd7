"""Drift's maps before every step, in batches. They do not depend on what a fit searches for."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from motac_jax.hawkes.drift.maps import Totals, Tracker, imagined_steps, local_pattern
from motac_jax.hawkes.drift.sums import Sums, sums_by_phase
from motac_jax.hawkes.drift.terms import FIRST_LOCAL, terms_among
from motac_jax.hawkes.parts.kernels import Kernel
from motac_jax.likelihood.chunks import in_chunks, joined
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.drift.path import DriftPath, before
from motac_jax.likelihood.drift.setting import Setting
from motac_jax.likelihood.fast_path import Terms
from motac_jax.likelihood.tiles.path import TilePath
from motac_jax.probability.distributions import Distribution, PoissonCounts
from motac_jax.support.arrays import Array, as_float, compiled, with_fields
from motac_jax.support.products import dot, row_totals, take

Kept = Literal["totals", "averages", "maps"]
"""What is kept for the counts of zero. The `KnownMaps` have a field for each."""


def kept_for(distribution: Distribution, *, factor_varies: bool) -> Kept:
    """The least that a model's likelihood needs."""
    if factor_varies:
        return "maps"
    return "totals" if isinstance(distribution, PoissonCounts) else "averages"


class Area(NamedTuple):
    """What all cells share before each step. Every array ends in `(steps, 1)`.

    Attributes:
        events: The discounted sum of all cells' events, by window.
        steps: The discounted number of steps, by window.
        imagined: What is left in each window of its imagined first step.
        at_phase: The area's events at the earlier steps of the same phase.
        totals: The long-run maps, summed over all cells.
    """

    events: Array
    steps: Array
    imagined: Array
    at_phase: Array
    totals: Totals


class Cells(NamedTuple):
    """What the maps of a chunk's cells are made of.

    Attributes:
        so_far: Each cell's events up to and with each step, `(steps, cells)`.
        others: Such running totals for each other type of event.
        start: As in `Prior`.
        exposed: As in `Setting`.
        averages: The counts averaged over the near and the wide neighbourhood, `(2, steps, cells)`.
    """

    so_far: Array
    others: list[Array]
    start: Array
    exposed: Array
    averages: Array

    @classmethod
    def of(cls, path: DriftPath, setting: Setting, averages: Any) -> "Cells":
        """Those of all chunks, stacked."""
        by_slot = setting.prior.start, setting.exposed
        start, exposed = (in_chunks(x, len(path.so_far)) for x in by_slot)
        return cls(path.so_far, path.others, start, exposed, averages)

    def maps(self, area: Area, setting: Setting) -> tuple[jax.Array, jax.Array]:
        """Each map but the unexcited one, `(maps, steps, cells)`, and the area's levels."""
        prior, (steps, width) = setting.prior._replace(start=self.start), self.so_far.shape
        windows = jax.tree.map(lambda x: x[:, FIRST_LOCAL:], setting.discounting)
        counts = jnp.stack([as_float(self.so_far - before(self.so_far)), *self.averages], 1)
        sums = windows.sums(0, counts.reshape(steps, -1))
        local = jnp.moveaxis(sums.reshape(-1, steps, 3, width), 2, 0)
        first = area.imagined[None, FIRST_LOCAL:-1] * (prior.rate * self.start)[:, None, None]
        recent = Sums(local[:, :-1] + first, area.events[:-1], area.steps[:-1])
        long_run = Sums(local[:, -1:], area.events[-1:], area.steps[-1:])
        others = as_float(before(jnp.stack(self.others))) if self.others else None
        maps, levels = Tracker(recent, long_run, others).maps(prior, area.totals)
        seen = total = local[1, -1]
        if setting.period > 1:
            seen = sums_by_phase(self.averages[0], setting.recorded, setting.period)
        given = seen, total, area.at_phase, area.events[-1]
        pattern = local_pattern(setting.local_cycle, *given) * self.exposed[None]
        return jnp.stack(maps) * pattern[None], levels


class KnownMaps(NamedTuple):
    """One device's maps, but for the unexcited one. Only one of the last three fields is held.

    Attributes:
        at_events: `(maps, width, packs)`.
        levels: The whole area's recent rate over its long-run one, `(WINDOWS, steps, 1)`.
        sums: The maps summed over the slots, `(maps, steps, 1)`.
        totals: The same over the counts that are seen, which is all that Poisson counts need.
        averages: `Cells.averages` of every chunk and the `Area`, to make a chunk's maps anew.
        maps: `(maps, steps, slots)`.
    """

    at_events: Array
    levels: Array
    sums: Array
    totals: Array = None
    averages: tuple[Array, Area] | None = None
    maps: Array = None


@compiled
def drift_maps(mesh: DeviceMesh, path: DriftPath, setting: Setting, kept: Kept) -> KnownMaps:
    """Those of every device."""

    def work(path: DriftPath, setting: Setting) -> KnownMaps:
        setting = setting.own(mesh)
        return _maps(path, _area(path, setting, mesh), setting, kept)

    return mesh.run(work, path, setting, joined=True)


def _area(path: DriftPath, setting: Setting, mesh: DeviceMesh) -> Area:
    @jax.checkpoint
    def chunk(own: tuple[Any, ...]) -> list[jax.Array]:
        live, first, *so_far = own
        each = jnp.sqrt(first[None] + before(so_far[0])), *map(as_float, so_far)
        return [dot(x, as_float(live)) for x in each]

    prior, n_cells = setting.prior, mesh.total(path.live.sum())
    by_slot = (in_chunks(x, len(path.so_far)) for x in (path.live, prior.events * prior.start[0]))
    by_chunk = lax.map(chunk, (*by_slot, path.so_far, *path.others))
    roots, so_far, *others = mesh.total([each.sum(0) for each in by_chunk])
    counts = jnp.diff(so_far, prepend=0)[:, None]
    start = jnp.outer(imagined_steps(), jnp.array([0, 1, 1]))
    added = jnp.hstack([counts, jnp.ones_like(counts), jnp.zeros_like(counts)])
    events, steps, imagined = jnp.split(setting.discounting.sums(start, added), 3, -1)
    events += imagined * (n_cells * prior.rate)
    other_types = before(jnp.array(others).reshape(len(others), len(counts), 1))
    past = Sums(None, events[-1:], steps[-1:])
    totals = Totals.of(prior, n_cells, past, roots[:, None], other_types)
    at_phase = sums_by_phase(counts, setting.recorded, setting.period)
    return Area(events, steps, imagined, at_phase, totals)


def _maps(path: DriftPath, area: Area, setting: Setting, kept: Kept) -> KnownMaps:
    n_chunks, steps, _ = path.so_far.shape
    spreaders = [_spreader(path.tiles, kernel, len(path.others)) for kernel in setting.kernels]
    seen = path.seen_by_chunk if kept == "totals" else None

    @jax.checkpoint
    def chunk(sums: list[jax.Array], own: tuple[Any, ...]) -> tuple[list[jax.Array], Any]:
        number, cells, row_sums, seen, entries = own
        averages = jnp.stack([spread(number) for spread in spreaders]) / row_sums[:, None]
        maps, levels = cells._replace(averages=averages).maps(area, setting)
        parts = [maps] if seen is None else [maps, maps * seen[None]]
        sums = [total + row_totals(part) for total, part in zip(sums, parts, strict=True)]
        at_entries = take(maps.reshape(len(maps), -1), entries[: len(entries) // 2])
        return sums, (at_entries, levels, {"averages": averages, "maps": maps}.get(kept))

    n_maps, cells = terms_among(len(path.others)).n_maps, Cells.of(path, setting, None)
    blank = [jnp.zeros((n_maps, steps))] * (1 if seen is None else 2)
    chunks = jnp.arange(n_chunks), cells, in_chunks(setting.row_sums, n_chunks), seen, path.entries
    by_step, (at_entries, levels, dense) = lax.scan(chunk, blank, chunks)
    sums, totals = (each[..., None] for each in (by_step[0], by_step[-1]))
    found = KnownMaps(path.at_events(at_entries), levels[0], sums)
    if kept == "maps":
        return found._replace(maps=joined(dense))
    if kept == "averages":
        return found._replace(averages=(dense, area))
    return found._replace(totals=totals)


def _spreader(tiles: TilePath, kernel: Kernel, n_others: int) -> Callable[[jax.Array], jax.Array]:
    """Gives a chunk's `W y` at full precision, for the type's own counts alone."""
    alpha = jnp.eye(1 + n_others)[0] if n_others else jnp.ones(())
    return with_fields(tiles, dtype=alpha.dtype.name).spreader(Terms(alpha, kernel))
