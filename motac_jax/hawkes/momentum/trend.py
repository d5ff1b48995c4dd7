"""What momentum knows of the past: how counts have moved in a cell, around it, and everywhere."""

import itertools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from motac_jax.hawkes.background import History, StepInputs
from motac_jax.hawkes.drift.sums import discounts, weights_at_end
from motac_jax.support.arrays import Array, as_float
from motac_jax.support.products import sums_of_rows

MEMORIES = (0.1, 1, 4, 16, 64, 256)
"""In steps. The first holds the last step alone."""

SERIES = ("cell", "activity", "neighbourhood", "area")
"""What is followed. A cell's activity is its steps with any event, which tells a steady source
from one that had a single burst."""

FEATURES = (
    *(
        name
        for series in SERIES
        for name in (
            *(
                f"{series} growth {short:g}/{long:g}"
                for short, long in itertools.pairwise(MEMORIES)
            ),
            f"{series} surprise",
        )
    ),
    "log rate",
)

_PRIOR_EVENTS = 0.5  # added to both sides of a ratio, so that few events say little
_LEAST_RATE = 1e-6
_DAMPING = 0.9


class Trend(NamedTuple):
    """Discounted sums of the past, with `MEMORIES` on the first axis and any paths on the last.

    Attributes:
        counts: For each of `SERIES`, `(memories, cells or 1)`.
        factor: Of `exposure · exp(x·γ)`, `(memories, 1 or cells)`.
        freshness: `(cells,)`: 1 after a step that was recorded. It fades with each one that is
            not, and the correction with it, so that momentum cannot feed on itself for long.
    """

    counts: tuple[Array, ...]
    factor: Array
    freshness: Array

    @classmethod
    def before(cls, history: History) -> Self:
        """Before the first step of a history."""
        cells, factor = (
            jnp.zeros((len(MEMORIES), len(x))) for x in (history.counts, history.factors.whole)
        )
        return cls((cells, cells, cells, cells[:, :1]), factor, cells[0])

    @classmethod
    def after_history(cls, history: History, near: Any) -> Self:
        """After a whole history, in one batched pass. `near` sums over a neighbourhood."""
        factor, _, recorded = history.factors
        weights = weights_at_end(recorded, MEMORIES)[:, 1:]
        every = history.counts, _activity(history.counts), factor
        own, activity, factor = (sums_of_rows(weights, x) for x in every)
        counts = own, activity, (near @ own.T).T, own.sum(1, keepdims=True)
        return cls(counts, factor, jnp.full(own.shape[1], as_float(recorded.any())))

    def on_paths(self, paths: tuple[int, ...]) -> Self:
        """The same, with sums of the counts for each of these paths."""
        counts = (
            jnp.broadcast_to(_widened(x, 2 + len(paths)), x.shape + paths) for x in self.counts
        )
        return self._replace(counts=tuple(counts))

    def after(self, now: StepInputs, counts: Array, near: Any) -> Self:
        """One step on, given its counts: recorded, expected or drawn."""
        left = jnp.where(now.recorded > 0, as_float(discounts(MEMORIES)), 1)

        def added(sums: Array, new: Array) -> Array:
            return _widened(left, sums.ndim) * sums + now.recorded * new[None]

        detected = 0 if now.counts is None else 1 if now.missed is None else now.missed < 1
        freshness = jnp.where(detected * now.recorded > 0, 1, _DAMPING * self.freshness)
        sums = tuple(map(added, self.counts, _series(counts, near)))
        return type(self)(sums, added(self.factor, now.factor), freshness)

    def features(self, now: StepInputs, rate: Array, near: Any) -> jax.Array:
        """`FEATURES`, on a last axis added to that of the uncorrected `rate`.

        In each memory, the events are compared with those that this rate would have given. The log
        of that ratio is the surprise, and its difference between two memories is the growth. The
        calendar and the covariates are allowed for, so a quiet Sunday is no fall.
        """
        steps = self.factor / jnp.where(now.factor > 0, now.factor, 1)[None]
        steps, found = _widened(steps, 1 + rate.ndim), []
        for events, due in zip(self.counts, _series(rate, near), strict=True):
            surprise = jnp.log((events + _PRIOR_EVENTS) / (steps * due[None] + _PRIOR_EVENTS))
            found += [*(surprise[:-1] - surprise[1:]), surprise[1]]
        return jnp.stack(jnp.broadcast_arrays(*found, jnp.log(rate + _LEAST_RATE)), -1)


def _series(counts: Array, near: Any) -> tuple[Array, ...]:
    return counts, _activity(counts), near @ counts, counts.sum(0, keepdims=True)


def _activity(counts: Array) -> jax.Array:
    return jnp.minimum(counts, 1)


def _widened(x: Array, ndim: int) -> Array:
    return x.reshape(x.shape + (1,) * (ndim - x.ndim))
