"""Whether a stretch with no event was quiet or was not recorded."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from motac_jax.data.events import Resolution

_DAY = np.timedelta64(1, "D")
_WEEK = np.timedelta64(7, "D")
_MOST_WINDOWS = 60
_LEAST_EXPECTED = 7  # a Poisson count with this mean is zero once in a thousand times
_MOST_EMPTY = 0.05
_PRIOR_EVENTS = 20  # that are spread evenly over a step
_LEAST_SHARE = 1e-3


@dataclass(frozen=True)
class Record:
    """The times of a table's rows, ascending, and whether they tell the month, day or time.

    It `runs_to` a later time than its last row, if the dates of its reports show that.
    """

    time: np.ndarray
    resolution: Resolution = "time"
    runs_to: np.datetime64 | None = None

    @classmethod
    def of(cls, time: np.ndarray) -> "Record":
        """From times that are bare dates if all are midnights."""
        return cls(time, "day" if (time == time.astype("M8[D]")).all() else "time")

    @property
    def first(self) -> np.datetime64:
        """When the record is known to have begun."""
        return self._span(self.time[0])[0]

    @property
    def last(self) -> np.datetime64:
        """How long the record is known to have run: a bare date vouches for its whole day."""
        return self._span(self.time[-1])[1] if self.runs_to is None else self.runs_to

    def _span(self, time: np.datetime64) -> tuple[np.datetime64, np.datetime64]:
        unit: Any = {"month": "M", "day": "D", "time": "us"}[self.resolution]
        start = time.astype(f"M8[{unit}]")
        return start.astype("M8[us]"), (start + np.timedelta64(1, unit)).astype("M8[us]")

    def reach(self, start: Any, end: Any) -> np.ndarray:
        """When the record opens and closes: at any `start` and `end` that its events allow."""
        opens = (
            start if start is not None and self.could_be_quiet(start, self.first) else self.first
        )
        closes = end if end is not None and self.could_be_quiet(self.last, end) else self.last
        return np.array([opens, closes], "M8[us]")

    def share_covered(self, start: Any, stop: Any, opens: Any = None, closes: Any = None) -> float:
        """The share of the events of a step `[start, stop)` that falls within the record.

        That is the share of the same hours in the steps nearby, so a cut weekend counts as one.
        The record `opens` and `closes` at its first and last rows, unless those are given.
        """
        first = max(start, self.first if opens is None else opens)
        last = min(stop, self.last if closes is None else closes)
        shifts = np.arange(-_MOST_WINDOWS, _MOST_WINDOWS + 1) * (stop - start)
        shifts = shifts[(start + shifts >= self.first) & (stop + shifts <= self.last)]
        edges = np.array([start, first, last, stop], "M8[us]")[:, None] + shifts
        before, within, after = np.diff(np.searchsorted(self.time, edges), axis=0).sum(1)
        by_time = (last - first) / (stop - start)
        share = (within + _PRIOR_EVENTS * by_time) / (before + within + after + _PRIOR_EVENTS)
        return float(np.clip(share, _LEAST_SHARE, 1 - _LEAST_SHARE))

    def could_be_quiet(self, start: np.datetime64, stop: np.datetime64) -> bool:
        """Whether chance could leave `[start, stop)`, just beyond the record, without an event.

        The stretch is compared with the same hours of nearby weeks, or of nearby days in a short
        record, so that neither a quiet night nor the clustering of events passes for a gap.
        """
        length, span = stop - start, self.last - self.first
        if length <= np.timedelta64(0, "us"):
            return True
        cycle = _WEEK if span >= 5 * _WEEK else _DAY
        shifts = np.arange(1, _MOST_WINDOWS + 1) * -(-length // cycle) * cycle
        starts = np.concatenate([start - shifts, start + shifts]).astype("M8[us]")
        starts = starts[(starts >= self.first) & (starts + length <= self.last)]
        if len(starts) < 3:
            expected = len(self.time) * (length / (span + _DAY))
            return bool(length < _DAY or expected < 2 * _LEAST_EXPECTED)
        found = np.searchsorted(self.time, starts + length) - np.searchsorted(self.time, starts)
        return bool(np.median(found) < _LEAST_EXPECTED or (found == 0).mean() > _MOST_EMPTY)
