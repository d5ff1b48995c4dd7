"""Counts as events in continuous time, for the two ETAS models."""

from typing import NamedTuple

import numpy as np

from motac_jax.data.counts import Counts
from motac_jax.support.limits import check_memory

TIMES_NOT_COUNTS = "The log-likelihood is of event times, and does not compare with one of counts."

_DAY = np.timedelta64(1, "D")


class Timeline(NamedTuple):
    """Events in days since the first step began. Without a calendar a step is a day.

    Attributes:
        cell: Each event's cell, in the order of the event log if there is one.
        time: Each event's time.
        scored: Whether it fell in an observed step.
        edges: The times at which observation starts, stops, starts again and so on.
        known_to: "step" or "day" if times were known no better than that, else `None`.
    """

    cell: np.ndarray
    time: np.ndarray
    scored: np.ndarray
    edges: np.ndarray
    known_to: str | None

    @property
    def findings(self) -> tuple[str, ...]:
        """The treatment of coarse times in words, if there were any."""
        if self.known_to is None:
            return ()
        return (
            f"Times are known only to the {self.known_to}, so events were spread at random within "
            "it; faster excitation than that cannot be measured.",
        )


def observed_time(edges: np.ndarray) -> float:
    """The total length of the intervals that `edges` opens and closes."""
    return float(np.sum(edges[1::2] - edges[::2]))


def step_starts(past: Counts, steps: np.ndarray) -> np.ndarray:
    """When each of `steps` begins, in days."""
    if past.axis is None:
        return steps.astype(np.float64)
    return (past.axis.times(steps) - past.axis.times(0)) / _DAY


def timeline(past: Counts, rng: np.random.Generator | None = None) -> Timeline:
    """The events of `past`, from its log or else from its counts.

    Times that are all midnights, or all starts of steps, or absent, stand for a whole day or
    step. Each is drawn uniformly within it by `rng`, or without one put at its middle.
    """
    starts = step_starts(past, np.arange(past.n_steps + 1))
    if past.log and past.axis:
        cell, time = past.log.cell, (past.log.time - past.axis.times(0)) / _DAY
        step = np.searchsorted(starts, time, side="right") - 1
    else:
        check_memory("listing single events", 200 * past.n_events, "use hawkes, which takes counts")
        occupied = np.flatnonzero(past.values != 0)
        entry = np.repeat(occupied, past.values.flat[occupied])
        cell, step = entry // past.n_steps, entry % past.n_steps
        time = starts[step]
    known_to, width = None, starts[step + 1] - time
    if np.array_equal(time, starts[step]):
        known_to = "step"
    elif past.log and np.array_equal(past.log.time, past.log.time.astype("datetime64[D]")):
        known_to, width = "day", np.minimum(width, 1)
    if known_to:
        time = time + width * (rng.random(len(time)) if rng else 0.5)
    changes = np.flatnonzero(np.diff(past.mask, prepend=False, append=False))
    return Timeline(cell, time, past.mask[step], starts[changes], known_to)
