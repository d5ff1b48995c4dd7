"""A background that drifts: a non-negative sum of rates, each known from earlier steps alone."""

import functools
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np

from motac_jax.hawkes.drift.sums import MEMORIES, N_LOCAL, WINDOWS
from motac_jax.hawkes.parts.kernels import ExponentialKernel
from motac_jax.hawkes.parts.part import Domain, Part
from motac_jax.hawkes.reach import Reach, reach_of
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import Array, is_traced, parameter, with_fields
from motac_jax.support.choices import whole_number
from motac_jax.support.errors import InputError

FIRST_LOCAL = len(MEMORIES) - N_LOCAL
_LOCAL_MEMORIES = MEMORIES[FIRST_LOCAL:]

# The terms of each window, as a map of long-run rates and the level that scales it.
_AREA = ("cell", "area"), ("flat", "area")
_LOCAL = ("cell", "own"), ("near", "near"), ("cell", "wide")
_LONG_RUN = ("cell", None), ("flat", None), ("near", None), ("empty", None)
_GROUPS = (*[_AREA] * FIRST_LOCAL, *[_AREA + _LOCAL] * N_LOCAL, _LONG_RUN)

BORROWED = (4, 64, None)
"""The windows in which each other type's map is a term too, scaled to this type's total."""

Term = tuple[str, str | None, int | None]


class TermTable(NamedTuple):
    """The terms of a drifting background.

    Attributes:
        n_others: How many other types of event add their long-run rates as maps.
        terms: Each term's map, level and memory.
        map_of: Each term's place among `Tracker.maps`, after which comes the unexcited map.
        scale_of: The row of its multiplier: its window's number if that is the gain times the
            area's level, and `len(WINDOWS)` more if it is the gain alone.
        at_rest: For each term, the index of the term with the same map and no level.
        is_own: False for the terms with another type's map.
    """

    n_others: int
    terms: tuple[Term, ...]
    map_of: np.ndarray
    scale_of: np.ndarray
    at_rest: np.ndarray
    is_own: np.ndarray

    @property
    def n_maps(self) -> int:
        """How many maps there are besides the unexcited one."""
        return int(self.map_of.max())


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


def term_table(n_weights: int) -> TermTable:
    """The table for a drift with `n_weights` weights, which tells the number of other types."""
    return terms_among((n_weights - len(TERMS)) // len(BORROWED))


def without_levels(weights: Array) -> Array:
    """The weights that give the long-run background: each is moved to its map at rest."""
    return (weights[:, None] * np.eye(len(weights))[term_table(len(weights)).at_rest]).sum(0)


_NEAR, _WIDE = 0.6, 2.0  # the kernels' scales, in times to the nearest neighbour


class Drift(Part):
    """A background that follows the level of the area, of each neighbourhood and of each cell.

    Its map starts as the model's μ times the exposure, and the calendar scales the whole rate. The
    background is a weighted sum of terms, each a map of long-run rates times a recent level over
    its long-run value. A fit sets every argument.

    Args:
        weights: One for each of `Drift.terms`; by default equal, and summing to 1.
        prior_events: The weight, in an average cell's events, of the map that it starts from.
        prior_rate: The mean that this map is scaled to, in events per step.
        period: The steps in a cycle whose pattern may differ by place: 7 for days.
        local_cycle: From 0 to 1, how far each place follows its own pattern over that cycle.

    Attributes:
        near: The kernel that averages over a cell's nearest neighbours.
        wide: The one that averages over its wider neighbourhood.
        start: The μ and the exposure that a fit started from, as it then replaces the model's μ.
            With `None`, and in any model that is newly built, they are the model's own.
    """

    weights: Array
    prior_events: Array
    prior_rate: Array
    local_cycle: Array
    near: Any
    wide: Any
    start: tuple[Array, Array] | None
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
        self.near = self.wide = self.start = None

    def domains(self, reach: Reach) -> dict[str, Domain]:
        positive = Domain(0, search=(1e-300, np.inf))
        priors = dict.fromkeys(("prior_events", "prior_rate"), positive)
        return {"weights": Domain(0), "local_cycle": Domain(0, 1)} | priors

    def on(self, substrate: Substrate) -> Self:
        near, wide = (ExponentialKernel(1 / (k * reach_of(substrate).near)) for k in (_NEAR, _WIDE))
        return with_fields(self, near=near, wide=wide, start=None)


def check_terms(weights: Array) -> None:
    """Refuse weights that are not one for each term."""
    if weights.shape != (len(TERMS),):
        raise InputError(
            f"drift has {len(TERMS)} terms, but weights has shape {weights.shape}; "
            "give one for each of Drift.terms"
        )
