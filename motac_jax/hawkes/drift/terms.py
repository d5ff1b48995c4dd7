"""A background that drifts: a non-negative sum of rates, each known from earlier steps alone."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.hawkes.drift.sums import MEMORIES, N_LOCAL, WINDOWS, Sums, fading
from motac_jax.hawkes.parts.kernels import ExponentialKernel
from motac_jax.hawkes.parts.part import Domain, Part
from motac_jax.hawkes.reach import Reach, reach_of
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import Array, is_traced, namespace, parameter, with_fields
from motac_jax.support.choices import whole_number
from motac_jax.support.errors import InputError
from motac_jax.support.products import square_root

OverCells = Callable[[Array], Array]
"""Sums the last axis over all cells, keeping it. In a fit, that spans the devices."""

_FIRST_LOCAL = len(MEMORIES) - N_LOCAL
_LOCAL_MEMORIES = MEMORIES[_FIRST_LOCAL:]

# The terms of each window, as a map of long-run rates and the level that scales it.
_AREA = ("cell", "area"), ("flat", "area")
_LOCAL = ("cell", "own"), ("near", "near"), ("cell", "wide")
_LONG_RUN = ("cell", None), ("flat", None), ("near", None), ("empty", None)
_GROUPS = (*[_AREA] * _FIRST_LOCAL, *[_AREA + _LOCAL] * N_LOCAL, _LONG_RUN)

BORROWED = (4, 64, None)
"""The windows in which each other type's map is a term too, scaled to this type's total."""

Term = tuple[str, str | None, int | None]


class TermTable(NamedTuple):
    """The terms of a drifting background.

    Attributes:
        n_others: How many other types lend their maps.
        terms: Each term's map, level and memory.
        map_of: Each term's place among `Tracker.maps`, after which comes the unexcited map.
        scale_of: Its place among the `scales`.
        at_rest: For each term, the one that it equals when its level is 1.
        is_own: False for the terms with another type's map.
    """

    n_others: int
    terms: tuple[Term, ...]
    map_of: np.ndarray
    scale_of: np.ndarray
    at_rest: np.ndarray
    is_own: np.ndarray


@functools.cache
def terms_among(n_others: int) -> TermTable:
    """The terms of one type among so many others."""
    groups: list[list[Term]] = []
    for group, memory in zip(_GROUPS, (*MEMORIES, None), strict=True):
        others = [(f"other {n}", "area" if memory else None) for n in range(n_others)]
        groups.append([(*term, memory) for term in (*group, *others * (memory in BORROWED))])
    terms = (
        *(term for group in groups for term in group),
        ("unexcited", None, None),
        *(("unexcited", "area", memory) for memory in _LOCAL_MEMORIES),
    )
    at_rest = np.array([terms.index((base, None, None)) for base, _, _ in terms])
    is_own = np.array([not base.startswith("other") for base, _, _ in terms])
    is_local = np.array([term[:2] in _LOCAL for term in terms])
    maps = [*np.unique(at_rest)[:-1], *np.flatnonzero(is_local), at_rest[-1]]
    map_of = np.array([maps.index(i if is_local[i] else at) for i, at in enumerate(at_rest)])
    window_of = np.array([WINDOWS.index(memory or np.inf) for *_, memory in terms])
    scale_of = window_of + len(WINDOWS) * is_local
    # JAX remembers the type that it gave an array, and int32 is the same with float64 or without.
    map_of, scale_of, at_rest = np.array([map_of, scale_of, at_rest], np.int32)
    return TermTable(n_others, terms, map_of, scale_of, at_rest, is_own)


TERMS = terms_among(0).terms
_N_OWN_MAPS = int(terms_among(0).map_of.max())


def term_table(n_weights: int) -> TermTable:
    """The terms that so many weights belong to."""
    return terms_among((n_weights - len(TERMS)) // len(BORROWED))


_NEAR, _WIDE = 0.6, 2.0  # the kernels' scales, in times to the nearest neighbour
_OWN_PRIOR_EVENTS = 1.0  # a cell's level starts from the area's, with the weight of so many events
_CYCLE_PRIOR_EVENTS = 3.0
_OTHERS_PRIOR_EVENTS = 0.5  # in each cell of another type's map
_ROUNDING_EVENTS = 0.1  # how far the corner of max(x, 0) is rounded


def over_cells(values: Array) -> Array:
    """`OverCells` for cells that are all in one array."""
    return values.sum(-1, keepdims=True)


class Drift(Part):
    """A background that follows the level of the area, of each neighbourhood and of each cell.

    In a model it takes the place of μ, and the calendar then scales the whole rate. The background
    is a weighted sum of terms, each a map of long-run rates times a recent level over its
    long-run value. A fit sets every argument.

    Args:
        weights: One for each of `Drift.terms`; by default equal, and summing to 1.
        prior_events: The weight, in events, of the rate that a cell has before any history.
        prior_rate: That rate, in events per step.
        period: The steps in a cycle whose pattern may differ by place: 7 for days.
        local_cycle: From 0 to 1, how far each place follows its own pattern over that cycle.

    Attributes:
        near: The kernel that averages over a cell's nearest neighbours.
        wide: The one that averages over its wider neighbourhood.
    """

    weights: Array
    prior_events: Array
    prior_rate: Array
    local_cycle: Array
    near: Any
    wide: Any
    period: int = eqx.field(static=True)

    terms = TERMS

    def __init__(
        self,
        weights: Any = None,
        *,
        prior_events: Any = 1.0,
        prior_rate: Any = 0.1,
        period: int = 1,
        local_cycle: Any = 0.0,
    ) -> None:
        weights = np.full(len(TERMS), 1 / len(TERMS)) if weights is None else weights
        self.weights = parameter("weights", weights, sign="non-negative", scalar=False)
        check_terms(self.weights)
        self.prior_events = parameter("prior_events", prior_events)
        self.prior_rate = parameter("prior_rate", prior_rate)
        self.period = whole_number("period", period)
        self.local_cycle = parameter("local_cycle", local_cycle, sign="non-negative")
        if not is_traced(self.local_cycle) and self.local_cycle > 1:
            raise InputError(f"local_cycle is a share of at most 1, not {local_cycle}")
        self.near = self.wide = None

    def domains(self, reach: Reach) -> dict[str, Domain]:
        positive = Domain(0, search=(1e-300, np.inf))
        priors = dict.fromkeys(("prior_events", "prior_rate"), positive)
        return {"weights": Domain(0), "local_cycle": Domain(0, 1)} | priors

    def on(self, substrate: Substrate) -> Self:
        near, wide = (ExponentialKernel(1 / (k * reach_of(substrate).near)) for k in (_NEAR, _WIDE))
        return with_fields(self, near=near, wide=wide)


def check_terms(weights: Array) -> None:
    """Refuse weights that are not one for each term."""
    if weights.shape != (len(TERMS),):
        raise InputError(
            f"drift has {len(TERMS)} terms, but weights has shape {weights.shape}; "
            "give one for each of Drift.terms"
        )


class Totals(NamedTuple):
    """Sums over all cells: of the long-run rates, of their roots, and of each other type's map."""

    area: Array
    roots: Array
    lent: Array

    @classmethod
    def of(cls, drift: Drift, n_cells: int, past: Sums, roots: Array, others: Array) -> "Totals":
        """From the `past`, the sum of `√(prior_events + own)`, and each other type's events."""
        per_step = 1 / (drift.prior_events / drift.prior_rate + past.steps[0])
        area = (n_cells * drift.prior_events + past.area[0]) * per_step
        return cls(area, roots * np.sqrt(per_step), n_cells * _OTHERS_PRIOR_EVENTS + others)


class Tracker(NamedTuple):
    """What a drifting background knows of the counts so far.

    Attributes:
        recent: By `MEMORIES`. They begin with one imagined step at the prior rate.
        long_run: Over the whole past, and then over the past steps of each phase of the cycle.
        others: The other types' counts over the whole past, `(others, cells)`, if there are any.
    """

    recent: Sums
    long_run: Sums
    others: Array | None

    @classmethod
    def blank(cls, drift: Drift, n_cells: int) -> "Tracker":
        """Before the first step."""
        xp = namespace(drift)
        ones, windows = xp.ones(len(MEMORIES)), 1 + drift.period
        local = xp.full((3, N_LOCAL, n_cells), drift.prior_rate, ones.dtype)
        recent = Sums(local, ones * drift.prior_rate * n_cells, ones)
        long_run = Sums(xp.zeros((3, windows, n_cells)), *xp.zeros((2, windows)))
        n_others = term_table(len(drift.weights)).n_others
        return cls(recent, long_run, xp.zeros((n_others, n_cells)) if n_others else None)

    def after(
        self, local: Array, area: Array, recorded: Array, phase: Array, others: Array | None
    ) -> "Tracker":
        """One step on, given its counts as in `Sums`, and those of the `others`."""
        xp = namespace(self, local, recorded)
        windows = xp.arange(len(self.long_run.area))
        gate = recorded * ((windows == 0) | (windows == 1 + phase))
        long_run = self.long_run.after(xp.ones_like(gate), gate, local, area)
        others = None if others is None else self.others + recorded * others
        return Tracker(recent_after(self.recent, local, area, recorded), long_run, others)

    def maps(self, drift: Drift, totals: Totals | None = None) -> tuple[list[Array], Array]:
        """The rates `(cells,)` that the terms share, and the area's levels `(WINDOWS, 1)`.

        A local level is in its map already. In NumPy, every array may have an axis of steps before
        its cells, or before an axis of 1. A tracker of only some cells needs the `totals` of all.
        """
        xp, recent, past = namespace(self, drift), self.recent, self.long_run
        prior_steps = drift.prior_events / drift.prior_rate
        per_step = 1 / (prior_steps + past.steps[0])
        cell, near, wide = ((drift.prior_events + own) * per_step for own in past.local[:, 0])
        root = xp.sqrt(cell)
        others = None if self.others is None else _OTHERS_PRIOR_EVENTS + self.others
        area, roots, lent = totals or jax.tree.map(over_cells, (cell, root, others))
        levels = (recent.area / recent.steps).reshape(-1, *area.shape) / area[None]

        empty = drift.prior_rate * xp.maximum(1 - past.local[0, 0], 0)
        maps = [cell, root * (area / roots), near, empty]
        if others is not None:
            maps += list(others * (area[None] / lent))
        of_wide, prior_span = cell / wide, _OWN_PRIOR_EVENTS / cell
        for i, at in enumerate(range(_FIRST_LOCAL, len(MEMORIES))):
            (own, around, beyond), steps = recent.local[:, i], recent.steps[at]
            rate = (_OWN_PRIOR_EVENTS * levels[at] + own) / (prior_span + steps)
            maps += [rate, around * (1 / steps), of_wide * beyond * (1 / steps)]
        return maps, xp.concatenate([levels, xp.ones_like(levels[:1])])

    def terms(self, drift: Drift, phase: Array) -> tuple[list[Array], Array]:
        """`maps`, times each place's pattern at this phase of the cycle."""
        (maps, levels), around, area = self.maps(drift), self.long_run.local[1], self.long_run.area
        pattern = local_pattern(drift, around[1 + phase], around[0], area[1 + phase], area[0])
        return [each * pattern for each in maps], levels


def local_pattern(drift: Drift, seen: Array, total: Array, area: Array, area_total: Array) -> Array:
    """What multiplies a place's maps at a phase, from its and the area's events then and in all."""
    share = area / namespace(area_total).maximum(area_total, 1)
    return 1 + drift.local_cycle * cycle_excess(seen, total, share)


def cycle_excess(seen: Array, total: Array, share: Array) -> Array:
    """How far a place's events `seen` at a phase exceed the area's `share` of its `total`."""
    return (_CYCLE_PRIOR_EVENTS + seen) / (_CYCLE_PRIOR_EVENTS + total * share) - 1


def recent_after(recent: Sums, local: Array, area: Array, recorded: Array = 1.0) -> Sums:
    """`Tracker.recent`, one step on."""
    xp = namespace(recent, local, recorded)
    kept = xp.where(recorded > 0, xp.asarray(fading(MEMORIES), recent.area.dtype), 1)
    return recent.after(kept, xp.full_like(kept, recorded), local, area)


def unexcited(drift: Drift, surplus: Array, exposure: Array, factor: Array) -> Array:
    """Each cell's long-run rate, less what excitation explains: μ as it is known so far.

    The other maps count excited events too, so with them alone α would be biased low. This one is
    a posterior mean under a gamma prior, whose own mean is the rate of all cells together.

    Args:
        drift: Gives the prior.
        surplus: The cell's past events, less its past excitation.
        exposure: Its past sum of `factor`.
        factor: `exposure · exp(x·γ)` now. All three have cells, or 1, on their last axis.
    """
    events = unexcited_events(drift, surplus)
    n_cells = events.shape[-1]
    return events * rate_of_each(drift, over_cells(events), n_cells, exposure, factor, over_cells)


def unexcited_events(drift: Drift, surplus: Array) -> Array:
    """The events behind `unexcited`, which is these times `rate_of_each`."""
    root = np.sqrt if namespace(drift, surplus) is np else square_root
    return drift.prior_events + (surplus + root(surplus**2 + _ROUNDING_EVENTS**2)) / 2


def rate_of_each(
    drift: Drift, events: Array, n_cells: Array, exposure: Array, factor: Array, total: OverCells
) -> Array:
    """Given the `events` of all cells together. It is the same in all cells if the factor is."""
    prior = drift.prior_events
    typical, usual = (x if x.shape[-1] == 1 else total(x) / n_cells for x in (factor, exposure))
    spacing = (prior / drift.prior_rate * typical + usual * n_cells) / (
        events - prior * (n_cells - 1)
    )
    return factor / (prior * spacing + exposure + 1e-15)


def before_gain(unexcited_map: Array, gains: Array) -> Array:
    """The unexcited map, which has the long-run gain in it, made like the other maps."""
    return unexcited_map / namespace(gains).where(gains[-1] > 0, gains[-1], 1)


def scales(levels: Array, gains: Array) -> Array:
    """What can multiply a map: each window's gain times the area's level, and then alone."""
    xp, both = namespace(levels, gains), levels * gains
    return xp.concatenate([both, xp.broadcast_to(gains, both.shape)])


def columns(maps: Sequence[Array], levels: Array, gains: Array, unexcited_map: Array) -> Array:
    """Every term's rate, stacked in the order of its `TermTable`."""
    table = terms_among(len(maps) - _N_OWN_MAPS)
    stacked = namespace(maps, unexcited_map).stack([*maps, before_gain(unexcited_map, gains)])
    return stacked[table.map_of] * scales(levels, gains)[table.scale_of]


def coefficients(weights: Array, levels: Array, gains: Array) -> Array:
    """What multiplies each map in the weighted sum of the terms."""
    table = term_table(len(weights))
    of_map = np.eye(table.map_of.max() + 1)[:, table.map_of] * weights[None]
    of_scale = jnp.matmul(of_map, np.eye(2 * len(WINDOWS))[table.scale_of], precision="highest")
    return jnp.tensordot(of_scale, scales(levels, gains), 1, precision="highest")


def combined(
    weights: Array, maps: Sequence[Array], levels: Array, gains: Array, unexcited_map: Array
) -> Array:
    """`weights` times `columns`, summed without forming them."""
    each = zip(
        coefficients(weights, levels, gains),
        [*maps, before_gain(unexcited_map, gains)],
        strict=True,
    )
    return sum(coefficient * rates for coefficient, rates in each)
