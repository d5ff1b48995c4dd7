"""From drift's sums to its rates. A map is a rate for each cell, and a level scales a map.

The background is `Σ_i weight[i] · map_i[j] · level_i · gain_i`. A map is a long-run rate in events
per step, such as `(a·m[j] + N[j]) / (a/r + n)` for a cell with `N` events in `n` steps, under a
gamma prior of `a·m[j]` events at the rate `r·m[j]`. A level is a recent rate over the long-run one.
A gain is `exposure · exp(x·γ)` now, over its average in the term's window. `docs/drift.md` lists
them.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.hawkes.drift.prior import Prior
from motac_jax.hawkes.drift.sums import MEMORIES, N_LOCAL, WINDOWS, Sums, discounts
from motac_jax.hawkes.drift.terms import FIRST_LOCAL, term_table, terms_among
from motac_jax.support.arrays import Array, as_float, namespace
from motac_jax.support.products import dot, square_root

OverCells = Callable[[Array], Array]
"""Sums the last axis over all cells, keeping it. In a fit, that spans the devices."""

_OWN_PRIOR_EVENTS = 1.0  # a cell's level starts from the area's, with the weight of so many events
_CYCLE_PRIOR_EVENTS = 3.0
_OTHERS_PRIOR_EVENTS = 0.5  # in each cell of another type's map
_ROUNDING_EVENTS = 0.1  # how far the corner of max(x, 0) is rounded


_N_OWN_MAPS = terms_among(0).n_maps


def over_cells(values: Array) -> Array:
    """`OverCells` for cells that are all in one array."""
    return values.sum(-1, keepdims=True)


class Totals(NamedTuple):
    """Sums over all cells: of the long-run rates, of their roots, and of each other type's map."""

    area: Array
    roots: Array
    other_types: Array

    @classmethod
    def of(cls, prior: Prior, n_cells: int, past: Sums, roots: Array, others: Array) -> "Totals":
        """From the `past`, the sum of `√(a·m + N)`, and each other type's events."""
        per_step = 1 / (prior.steps + past.steps[0])
        area = (n_cells * prior.events + past.area[0]) * per_step
        return cls(area, roots * jnp.sqrt(per_step), n_cells * _OTHERS_PRIOR_EVENTS + others)


class Tracker(NamedTuple):
    """What a drifting background knows of the counts so far.

    Attributes:
        recent: Discounted sums, one for each of `MEMORIES`. They begin with one imagined step at
            the prior rate.
        long_run: Over the whole past, and then over the past steps of each phase of the cycle.
        others: The other types' counts over the whole past, `(others, cells)`, if there are any.
    """

    recent: Sums
    long_run: Sums
    others: Array | None

    @classmethod
    def of(cls, own: Array, steps: Array, around: Callable[..., Array], others: Any) -> "Tracker":
        """From the sums of each cell's `own` counts, `(windows, cells)`, and those of the `steps`.

        The windows are those of `recent` and then of `long_run`. `around` stacks an array by cell
        with its averages over the near and the wide neighbourhood.
        """
        n, area = len(MEMORIES), own.sum(1)
        local = around(own[FIRST_LOCAL:].T).swapaxes(1, 2)
        recent = Sums(local[:, :N_LOCAL], area[:n], steps[:n])
        return cls(recent, Sums(local[:, N_LOCAL:], area[n:], steps[n:]), others)

    def after(
        self, local: Array, area: Array, recorded: Array, phase: Array, others: Array | None
    ) -> "Tracker":
        """The sums one step later.

        `local` is the step's counts and their near and wide averages, `(3, cells)`, `area` their
        total, and `others` the other types' counts. With `recorded` 0, nothing changes.
        """
        windows = jnp.arange(len(self.long_run.area))
        gate = recorded * ((windows == 0) | (windows == 1 + phase))
        long_run = self.long_run.after(jnp.ones_like(gate), gate, local, area)
        others = None if others is None else self.others + recorded * others
        return Tracker(recent_after(self.recent, local, area, recorded), long_run, others)

    def maps(self, prior: Prior, totals: Totals | None = None) -> tuple[list[Array], Array]:
        """The rates `(cells,)` that the terms share, and the area's levels `(WINDOWS, 1)`.

        A local level is in its map already. Every array may have an axis of steps before
        its cells, or before an axis of 1. A tracker of only some cells needs the `totals` of all.
        """
        xp, recent, past = namespace(self, prior), self.recent, self.long_run
        start = prior.start.reshape(3, *[1] * (past.local.ndim - 3), -1)
        per_step = 1 / (prior.steps + past.steps[0])
        cell, near, wide = (
            (prior.events * start[i] + past.local[i, 0]) * per_step for i in range(3)
        )
        root = xp.sqrt(cell)
        others = None if self.others is None else _OTHERS_PRIOR_EVENTS + self.others
        area, roots, other_types = totals or jax.tree.map(over_cells, (cell, root, others))
        levels = (recent.area / recent.steps).reshape(-1, *area.shape) / area[None]

        empty = prior.rate * start[0] * xp.maximum(1 - past.local[0, 0], 0)
        maps = [cell, root * (area / roots), near, empty]
        if others is not None:
            maps += list(others * (area[None] / other_types))
        of_wide, prior_span = cell / wide, _OWN_PRIOR_EVENTS / cell
        for i, at in enumerate(range(FIRST_LOCAL, len(MEMORIES))):
            (own, around, beyond), steps = recent.local[:, i], recent.steps[at]
            rate = (_OWN_PRIOR_EVENTS * levels[at] + own) / (prior_span + steps)
            maps += [rate, around * (1 / steps), of_wide * beyond * (1 / steps)]
        return maps, xp.concatenate([levels, xp.ones_like(levels[:1])])

    def terms(self, prior: Prior, local_cycle: Array, phase: Array) -> tuple[list[Array], Array]:
        """`maps`, times each place's pattern at this phase of the cycle."""
        (maps, levels), around, area = self.maps(prior), self.long_run.local[1], self.long_run.area
        pattern = local_pattern(local_cycle, around[1 + phase], around[0], area[1 + phase], area[0])
        return [each * pattern for each in maps], levels


def local_pattern(
    local_cycle: Array, seen: Array, total: Array, area: Array, area_total: Array
) -> Array:
    """A place's own weekly or daily pattern: `1 + local_cycle · cycle_excess`.

    `seen` is the place's past events at this phase of the cycle, and `total` at all phases. `area`
    and `area_total` are those of all cells together.
    """
    share = area / namespace(area_total).maximum(area_total, 1)
    return 1 + local_cycle * cycle_excess(seen, total, share)


def cycle_excess(seen: Array, total: Array, share: Array) -> Array:
    """`(3 + seen) / (3 + total · share) - 1`: how far a place exceeds the area's pattern.

    The place has `seen` of its `total` events at a phase, at which the area has this `share`.
    """
    return (_CYCLE_PRIOR_EVENTS + seen) / (_CYCLE_PRIOR_EVENTS + total * share) - 1


def recent_after(recent: Sums, local: Array, area: Array, recorded: Array = 1.0) -> Sums:
    """The discounted sums one step later: `exp(-1 / memory) · sums + counts`, if `recorded`."""
    left = jnp.where(recorded > 0, as_float(discounts(MEMORIES)), 1)
    return recent.after(left, jnp.full_like(left, recorded), local, area)


def unexcited(prior: Prior, surplus: Array, exposure: Array, factor: Array) -> Array:
    """Each cell's long-run rate, less what excitation explains: μ as it is known so far.

    The other maps count excited events too, so with them alone α would be biased low. This one is
    a posterior mean under a gamma prior, whose own mean is the starting map at the rate of all
    cells together.

    Args:
        prior: Gives that map and its weight.
        surplus: The cell's past events, less its past excitation.
        exposure: Its past sum of `factor`.
        factor: `exposure · exp(x·γ)` now. All three have cells, or 1, on their last axis.
    """
    events = unexcited_events(surplus)
    of_prior = prior_exposure(prior, over_cells(events), len(events), exposure, factor, over_cells)
    return (prior.events * prior.per_exposure + events) * rate_of_each(factor, exposure, of_prior)


def unexcited_events(surplus: Array) -> Array:
    """`max(surplus, 0)`, with the corner rounded so that it has a gradient.

    `surplus` is a cell's past events less its past excitation.
    """
    root = np.sqrt if namespace(surplus) is np else square_root
    return (surplus + root(surplus**2 + _ROUNDING_EVENTS**2)) / 2


def prior_exposure(
    prior: Prior, events: Array, n_cells: Array, exposure: Array, factor: Array, total: OverCells
) -> Array:
    """`a / r`, where `r` is the rate of all cells pooled, for each unit of `exposure · exp(x·γ)`.

    `events` is the sum of their `unexcited_events`. The rest is as for `unexcited`.
    """
    typical, usual = (x if x.shape[-1] == 1 else total(x) / n_cells for x in (factor, exposure))
    events = events * (usual > 0)  # with no past, they are only the rounded corner of every cell
    return prior.events * (prior.steps * typical + usual * n_cells) / (prior.events + events)


def rate_of_each(factor: Array, exposure: Array, of_prior: Array, constant: Array = 1.0) -> Array:
    """The rate that each of a cell's `unexcited_events` adds, given the `prior_exposure`.

    `constant` is a part of the cell's factor that is left out of `factor` and `exposure`.
    """
    return factor * constant / (of_prior + exposure * constant + 1e-15)


def before_gain(unexcited_map: Array, gains: Array) -> Array:
    """The unexcited map divided by the long-run gain, which the other maps do not include."""
    return unexcited_map / namespace(gains).where(gains[-1] > 0, gains[-1], 1)


def scales(levels: Array, gains: Array) -> Array:
    """What can multiply a map, `(2 · WINDOWS, ...)`: `levels · gains`, and then `gains` alone."""
    xp, both = namespace(levels, gains), levels * gains
    return xp.concatenate([both, xp.broadcast_to(gains, both.shape)])


def columns(maps: Sequence[Array], levels: Array, gains: Array, unexcited_map: Array) -> Array:
    """Each term's rate at a weight of 1, `(terms, cells)`, in the order of its `TermTable`."""
    table = terms_among(len(maps) - _N_OWN_MAPS)
    stacked = namespace(maps, unexcited_map).stack([*maps, before_gain(unexcited_map, gains)])
    return stacked[table.map_of] * scales(levels, gains)[table.scale_of]


def coefficients(weights: Array, levels: Array, gains: Array) -> Array:
    """What multiplies each map in the weighted sum of the terms."""
    table = term_table(len(weights))
    of_map = np.eye(table.n_maps + 1)[:, table.map_of] * weights[None]
    of_scale = dot(of_map, np.eye(2 * len(WINDOWS))[table.scale_of])
    return jnp.tensordot(of_scale, scales(levels, gains), 1, precision="highest")


def combined(
    weights: Array, maps: Sequence[Array], levels: Array, gains: Array, unexcited_map: Array
) -> Array:
    """The background rate, `weights @ columns(...)`, without forming the columns."""
    each = zip(
        coefficients(weights, levels, gains),
        [*maps, before_gain(unexcited_map, gains)],
        strict=True,
    )
    return sum(coefficient * rates for coefficient, rates in each)


def imagined_steps() -> jax.Array:
    """`(WINDOWS,)`: the steps at the prior's rates that each window begins with."""
    return as_float(np.isfinite(WINDOWS))
