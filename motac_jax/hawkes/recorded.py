"""Counts as a model reads them: what was recorded, and the chance that an event was.

With a chance `p` and a rate `c` of false records, a record `z` has the mean `p·λ + c`, and the
history takes the events that are expected to have happened:

    ŷ = z · p·λ / (p·λ + c) + (1 - p) · λ

That is `z` for a perfect record and `λ` in a gap. It also covers a step that is cut off or whose
reports are still coming in.

Drift averages many steps, and averages of `ŷ` would mostly repeat its own guesses. So it learns
from `λ + (ŷ - λ) / p`, with the cell's best `p`, which is `z / p` where nothing else is amiss.
"""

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
    completeness_of,
)
from motac_jax.data.late_starts import backcast, before_first_reports
from motac_jax.data.time_axis import TimeAxis
from motac_jax.hawkes.cross import AmongOthers
from motac_jax.hawkes.parts.recording import Recording
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import Array, is_traced, namespace, with_fields
from motac_jax.support.choices import whole_number
from motac_jax.support.errors import InputError


class Recorded(eqx.Module):
    """Counts whose arrays may be traced. Masks and rates are `(1 or cells, steps)`.

    Attributes:
        values: The records `z`, `(cells, steps)`; 0 in a gap.
        seen: True where the count is complete, and so can be scored.
        missed: `1 - p`; `None` if the record is perfect.
        running: `(steps,)`, false before the record's first whole step.
        axis: When the steps fall, if that is known.
        others: The counts of the other types, `(others, cells, steps)`, with none missed.
        false: `c`; `None` if there are no false records.
        boost: For a model with drift and a recording, `1 / p - 1` at each cell's best `p`.
    """

    values: Array
    seen: Array
    missed: Array | None
    running: Array
    axis: TimeAxis | None = eqx.field(static=True)
    others: Array | None = None
    false: Array | None = None
    boost: Array | None = None

    @classmethod
    def of(cls, y: Any, substrate: Substrate, observed: Any = None) -> "Recorded":
        """From an array or `Counts`, checked as far as tracing allows."""
        if not is_traced(y, observed):
            y, observed = as_counts(y, substrate, observed), None
        share: Array
        if isinstance(y, Counts):
            values, share, axis = as_counts(y, substrate).values, completeness_of(y), y.axis
        else:
            shape = check_shape(jnp.shape(y), substrate.n_cells)
            values, share, axis = y, np.ones((1, shape[1])), None
        running = _since_first_whole_step(np.asarray(share))
        if is_traced(observed):
            check_mask_shape(jnp.shape(observed), values.shape)
            share = jnp.atleast_2d(observed).astype(bool) * share
        elif observed is not None:
            share = np.atleast_2d(check_observed(observed, values.shape)) * share
        others, missed = (
            y.others if isinstance(y, AmongOthers) else None,
            (1 - share) * running[None],
        )
        if is_traced(share) or not share.all():
            values = namespace(values, share).where(share > 0, values, 0)
        return cls(values, share == 1, _unless_zero(missed), running, axis, others)

    def under(self, recording: Recording | None, *, drifts: bool, start: int = 0) -> "Recorded":
        """The same records, if they were made with these rates, from step `start` of the axis."""
        if recording is None:
            return self
        (p, c), share = recording.over(self.axis, start, start + self.n_steps), self.detected
        best = recording.detection_probability.max(1, keepdims=True)
        boost = (1 / (best + (best == 0)) - 1) * np.ones((1, self.n_steps))
        return with_fields(
            self,
            values=namespace(self, p).where(p > 0, self.values, 0),
            seen=self.seen & (p > 0),
            missed=1 - p * share,
            false=_unless_zero(c * share),
            boost=_unless_zero(boost) if drifts else None,
        )

    @property
    def detected(self) -> Array:
        """`p`."""
        return np.ones((1, self.n_steps)) if self.missed is None else 1 - self.missed

    @property
    def gaps(self) -> Array | None:
        """True where the history is not simply the records; `None` if it is so nowhere."""
        if self.missed is None:
            return None
        return self.missed > 0 if self.false is None else self.missed + self.false > 0

    def mean_record(self, rates: Array) -> Array:
        """`p·λ + c`."""
        if self.missed is None:
            return rates
        return self.detected * rates + (0 if self.false is None else self.false)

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
        if self.missed is None or len(self.seen) == 1:
            return self
        before = before_first_reports(self.seen) & (self.missed > 0)
        if not is_traced(before) and not before.any():
            return self
        xp, kind = namespace(self), self.values.dtype
        found = backcast(self.values, self.seen, before)
        found = xp.minimum(found, np.iinfo(kind).max) if kind.kind == "i" else found
        values = xp.where(before, found.astype(kind), self.values)
        return with_fields(self, values=values, missed=_unless_zero(self.missed * ~before))

    def filled(self, means: Array) -> "Recorded":
        """With `ŷ` in place of the records, given the expected counts."""
        if self.missed is None:
            return self
        values = self.values + unrecorded(self.values, self.missed, self.false, means)
        return with_fields(self, values=values, missed=None, false=None, boost=None)

    def histories(self, means: Array) -> Array:
        """`ŷ`, and then what drift learns from if that differs: `(1 or 2, cells, steps)`."""
        found = self.filled(means).values
        learnt = [] if self.boost is None else [boosted(found, self.boost, means)]
        return namespace(found).stack([found, *learnt])

    def net(self) -> tuple[Array, Array]:
        """For the mean rate: the complete records less the false ones to be expected, and `p`."""
        true = self.values if self.false is None else self.values - self.false
        return true * self.seen, self.detected * self.seen

    def cell_means(self) -> np.ndarray:
        """Each cell's mean rate, `(cells, 1)`, shrunk by one step of the overall mean."""
        events, steps = (each.sum(1, keepdims=True).clip(0) for each in self.net())
        overall = events.mean() / max(steps.mean(), 1)
        return (events + overall) / (steps + 1)

    def with_running_means(self) -> Array:
        """`ŷ` at each cell's mean rate so far, which is how other types see the counts."""
        if self.missed is None:
            return self.values
        return self.filled(mean_rate(*(each.cumsum(1) for each in self.net()))).values


def mean_rate(events: Array, steps: Array) -> Array:
    """The rate of true events, from sums of `Recorded.net`."""
    return events.clip(0) / steps.clip(1)


def unrecorded(records: Array, missed: Array, false: Array | None, means: Array) -> Array:
    """`ŷ - z`: the events that were missed, less the records that are false."""
    xp = namespace(records, missed, false, means)
    more = missed * xp.where(missed > 0, means, 0)  # a rate may have run away where none is missed
    if false is None:
        return more
    return more - records * false / xp.where(false > 0, (1 - missed) * means + false, 1)


def boosted(history: Array, boost: Array | None, means: Array) -> Array:
    """What drift learns from, given `ŷ`."""
    return history if boost is None else (history + boost * (history - means)).clip(0)


def _unless_zero(rates: Array) -> Array | None:
    return rates if is_traced(rates) or rates.any() else None


def _since_first_whole_step(share: np.ndarray) -> np.ndarray:
    """A record that begins within a step has no history yet to fill that step in from."""
    begun = np.cumsum((share == 1).any(0)) > 0
    return begun if begun.any() and share[:, ~begun].any() else np.ones(len(begun), bool)
