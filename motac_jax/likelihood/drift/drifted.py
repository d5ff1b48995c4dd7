"""From α, W, g and the calendar to the terms of λ, given the counts and drift's maps."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.hawkes.drift.background import neighbourhoods_on
from motac_jax.hawkes.drift.gains import pooled_gains
from motac_jax.hawkes.drift.maps import OverCells, before_gain, prior_exposure, rate_of_each
from motac_jax.hawkes.drift.sums import PastFactor, excitation_gain
from motac_jax.hawkes.layout import Tiles
from motac_jax.hawkes.parts.baseline import Design
from motac_jax.hawkes.parts.kernels import Kernel
from motac_jax.likelihood.chunks import joined
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.drift.maps import Cells, KnownMaps
from motac_jax.likelihood.drift.path import DriftPath
from motac_jax.likelihood.drift.rates import AtEvents, WeightedTerms, at_events
from motac_jax.likelihood.drift.setting import Setting
from motac_jax.likelihood.drift.zeros import Block, Chunks, Excited
from motac_jax.likelihood.fast_path import Terms
from motac_jax.likelihood.partition import Partition
from motac_jax.support.arrays import Array
from motac_jax.support.products import dot, scaled_rows, take


class Surroundings(NamedTuple):
    """The layout of all cells, with each one's slot, and the cell in each slot or past the last."""

    tiles: Tiles
    slots: Array
    cells: Array

    @classmethod
    def of(cls, partition: Partition) -> "Surroundings":
        """Those of a partition."""
        return cls(partition.tiles, partition.slots, partition.cells.ravel())

    def averages(self, setting: Setting, mesh: DeviceMesh, x: jax.Array) -> jax.Array:
        """Inside `mesh.run`: the near and wide averages of `x`, `(..., this device's slots)`."""
        by_cell = mesh.gather(x.T)[self.slots].T
        found = neighbourhoods_on(self.tiles, setting.kernels, len(self.slots)).averages(by_cell)
        return jnp.take(found, mesh.own(self.cells), -1, fill_value=0)


class Drifted(NamedTuple):
    """One device's counts, and the maps that a drift has made of them."""

    path: DriftPath
    known: KnownMaps

    @property
    def live(self) -> Array:
        """`(slots,)`, true for a cell and false for padding."""
        return self.path.live

    @property
    def design(self) -> Design:
        """The covariates that vary by cell, for this device's cells."""
        return self.path.tiles.design

    def exposure(self, cell_factor: Array, step_factor: Array) -> jax.Array:
        """Each cell's `exposure · exp(x·γ)`, summed over its scored steps."""
        return self.path.tiles.exposure(cell_factor, step_factor)

    def row_sums(self, kernel: Kernel) -> tuple[jax.Array, jax.Array]:
        """`Σ_k W[j, k]` for each cell, and the least weight."""
        return self.path.tiles.row_sums(kernel)

    def terms(
        self,
        terms: Terms,
        setting: Setting,
        factors: tuple[Array, Array | None],
        around: Surroundings | None,
        mesh: DeviceMesh,
    ) -> tuple[WeightedTerms, Callable[[Array], Array]]:
        """The terms, and a function from some steps to each map's total there at the usual factor.

        Args:
            terms: α, W and g.
            setting: That of the maps, for all devices.
            factors: The part of `exposure · exp(x·γ)` that the cells share, `(steps,)`, and the
                rest, `(1 or steps, slots)`, if there is any.
            around: Needed if that rest differs by step.
            mesh: The devices.
        """
        (path, known), (by_step, by_cell), setting = self, factors, setting.own(mesh)
        prior, total = setting.prior, _over_devices(path.live, mesh)
        found = path.excitation(terms, excitation_gain(by_step, terms.lags) * setting.recorded)
        # A factor that is constant in time cancels from every gain.
        moving = by_step[:, None] * (1 if known.maps is None else by_cell)
        constant = by_cell if known.maps is None and by_cell is not None else jnp.ones((1, 1))
        past = PastFactor.over(moving, setting.discounting)
        pooled, n_cells = mesh.total((found.unexcited_total, path.live.sum()))
        typical = constant if constant.shape[1] == 1 else total(constant) / n_cells

        def of_prior(steps: Any, factor: Array) -> Array:
            given = typical * past.sums[-1][steps], typical * factor
            return prior_exposure(prior, pooled[steps], n_cells, *given, total)

        gains, first = past.gains(moving), prior.events * prior.per_exposure
        each = before_gain(moving, gains), past.sums[-1], of_prior(slice(None), moving), constant
        excited, summed = Excited.of(path, found, first, each), first.sum() + found.unexcited_total

        there, sums = known.at_events, known.sums
        everywhere: Block | Chunks
        if known.averages is not None:
            cells = Cells.of(path, setting, known.averages[0])
            everywhere = Chunks(known.averages[1], setting, cells, excited, path.seen_by_chunk)
        elif known.totals is not None:
            if by_cell is None and path.tiles.seen is None:
                unexcited, excitation = summed * rate_of_each(*each), found.total
            else:
                unexcited, excitation = excited.totals(path.seen_by_chunk)
            everywhere = Block(known.totals, unexcited, excitation, None, np.zeros(1, int))
        else:
            averages = functools.partial(cast(Surroundings, around).averages, setting, mesh)
            given = past, moving, known.maps[0], averages, total, len(path.others)
            gains, by_map = pooled_gains(prior, *given)
            there, sums = there * at_events(by_map, path.events), known.maps * by_map
            unexcited, excitation = map(joined, jax.vmap(Excited.parts)(excited))
            seen = None if path.tiles.seen is None else path.tiles.seen.T
            everywhere = Block(sums, unexcited, excitation, seen, np.arange(len(first)), gains)

        def totals_at(steps: Array) -> Array:
            usual = past.sums[-1][steps] / jnp.maximum(past.steps[-1][steps], 1) + 1e-15
            at_rest = rate_of_each(usual, past.sums[-1][steps], of_prior(steps, usual), constant)
            events = summed[steps] if by_cell is None else excited.unexcited_at(steps)
            return jnp.append(sums[:, steps].sum((1, 2)), (events * at_rest).sum())

        own = found.unexcited_at_events + take(first, path.events.column)
        worth = rate_of_each(*(at_events(x, path.events) for x in each))
        parts = AtEvents(there, scaled_rows(worth, own), found.at_events)
        held = (path.distinct, path.count_index), _as_recorded(parts, path), everywhere
        return WeightedTerms(path.events, *held, known.levels, gains), totals_at


def _as_recorded(there: AtEvents, path: DriftPath) -> AtEvents:
    """The parts of the rate of records, which under a recording is `p · (λ + c / p)`."""
    seen, spurious = path.tiles.seen, path.tiles.spurious
    if spurious is not None:
        there = there._replace(excitation=there.excitation + at_events(spurious.T, path.events))
    if seen is None or seen.dtype == bool:
        return there
    chance = at_events(seen.T, path.events)
    return AtEvents(there.known * chance[None], *(x * chance for x in there[1:]))


def _over_devices(live: Array, mesh: DeviceMesh) -> OverCells:
    """Inside `mesh.run`: the sum over all cells that are not padding."""

    def total(values: Array) -> Array:
        own = dot(values, live.astype(values.dtype))
        return mesh.total(own[..., None])

    return total
