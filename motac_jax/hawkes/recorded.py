"""Counts as a model reads them: what was seen, and the gaps that it must fill in itself."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from motac_jax.data.counts import (
    Counts,
    as_counts,
    check_mask_shape,
    check_observed,
    check_shape,
    seen_in,
)
from motac_jax.data.late_starts import backcast, before_first_reports
from motac_jax.data.time_axis import TimeAxis
from motac_jax.hawkes.cross import AmongOthers
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import Array, is_traced, namespace, with_fields
from motac_jax.support.choices import whole_number
from motac_jax.support.errors import InputError


class Recorded(eqx.Module):
    """Counts whose arrays may be traced. Masks are `(1 or cells, steps)`.

    Attributes:
        values: `(cells, steps)`. A gap holds the events that are known to have happened in it.
        seen: True where the count was observed.
        gaps: True where the history takes the expected count; `None` if it does so nowhere.
        running: `(steps,)`, false before the record began.
        axis: When the steps fall, if that is known.
        others: The counts of the other types, `(others, cells, steps)`, with no gaps.
    """

    values: Array
    seen: Array
    gaps: Array | None
    running: Array
    axis: TimeAxis | None = eqx.field(static=True)
    others: Array | None = None

    @classmethod
    def of(cls, y: Any, substrate: Substrate, observed: Any = None) -> "Recorded":
        """From an array or `Counts`, checked as far as tracing allows."""
        if not is_traced(y, observed):
            y, observed = as_counts(y, substrate, observed), None
        seen: Array
        if isinstance(y, Counts):
            values, seen, axis = as_counts(y, substrate).values, seen_in(y), y.axis
        else:
            shape = check_shape(jnp.shape(y), substrate.n_cells)
            values, seen, axis = y, np.ones((1, shape[1]), dtype=bool), None
        if is_traced(observed):
            check_mask_shape(jnp.shape(observed), values.shape)
            seen = jnp.atleast_2d(observed).astype(bool) & seen
        elif observed is not None:
            seen = np.atleast_2d(check_observed(observed, values.shape)) & seen
        running, xp = np.ones(values.shape[1], dtype=bool), namespace(values, seen)
        others = y.others if isinstance(y, AmongOthers) else None
        if not is_traced(seen) and seen.all():
            return cls(values, seen, None, running, axis, others)
        is_known = seen
        if isinstance(y, Counts) and y.log is not None:
            running, is_known = _with_ends(seen)
        gaps = ~seen & running[None, :]
        if not is_traced(gaps) and not gaps.any():
            return cls(values, seen, None, running, axis, others)
        return cls(xp.where(is_known, values, 0), seen, gaps, running, axis, others)

    @property
    def n_steps(self) -> int:
        """The number of steps."""
        return self.values.shape[1]

    @property
    def undated(self) -> "Recorded":
        """Without the axis, each of which would compile a program of its own."""
        return with_fields(self, axis=None)

    def scored(self, burn_in: int) -> Array:
        """The mask of the counts that enter a likelihood."""
        late = np.arange(self.n_steps) >= whole_number("burn_in", burn_in, least=0)
        scored = self.seen & late[None, :]
        if not is_traced(scored) and not scored.any():
            raise InputError(
                f"no step is left to score: there are {self.n_steps:,}, "
                f"{self.seen.any(0).sum():,} of them observed, and burn_in is {burn_in}; "
                "pass more steps or a smaller burn_in"
            )
        return scored

    def backcast(self) -> "Recorded":
        """With estimates in place of the gaps before each cell's first report, as drift needs."""
        if self.gaps is None or len(self.seen) == 1:
            return self
        before = before_first_reports(self.seen) & self.gaps
        if not is_traced(before) and not before.any():
            return self
        xp, kind = namespace(self), self.values.dtype
        found = backcast(self.values, self.seen, before)
        found = xp.minimum(found, np.iinfo(kind).max) if kind.kind == "i" else found
        gaps = self.gaps & ~before
        values = xp.where(before, found.astype(kind), self.values)
        return with_fields(
            self, values=values, gaps=gaps if is_traced(gaps) or gaps.any() else None
        )

    def filled(self, means: Array) -> "Recorded":
        """With no gaps left, given the expected counts."""
        if self.gaps is None:
            return self
        values = self.values + missing(self.values, self.gaps, means)
        return with_fields(self, values=values, gaps=None)

    def with_cell_means(self) -> np.ndarray:
        """The values with each cell's mean in its gaps, shrunk by one step of the overall mean."""
        if self.gaps is None:
            return self.values
        totals, steps = self.values.sum(1, where=self.seen), self.seen.sum(1)
        overall = totals.mean() / max(steps.mean(), 1)
        return self.filled(((totals + overall) / (steps + 1))[:, None]).values

    def with_running_means(self) -> Array:
        """The values with the cell's mean so far in each gap, which is how other types see them."""
        if self.gaps is None:
            return self.values
        xp = namespace(self)
        means = xp.cumsum(self.values * self.seen, 1) / xp.maximum(xp.cumsum(self.seen, 1), 1)
        return self.filled(means).values


def missing(known: Array, gaps: Array, means: Array) -> Array:
    """The events to add to the `known` ones: `max(means - known, 0)` in a gap, and else 0."""
    return namespace(known, gaps, means).where(gaps & (means >= known), means - known, 0)


def _with_ends(seen: Array) -> tuple[Array, Array]:
    """For binned events: the steps since the record began, and the counts that are known.

    A file may begin or end within a step. Before its first whole step there is no history to take
    expected counts from, and the events of its last step are the freshest that a forecast has.
    """
    xp, some = namespace(seen), seen.any(0)
    running = xp.cumsum(some) > 0
    cut_short = (np.arange(len(some)) == len(some) - 1) & xp.roll(some, 1) & ~some
    return running, seen | (~running | cut_short)[None, :]
