"""What a table of totals says beside its counts, and which of its gaps are zeros."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from motac_jax.support.choices import option_name

Missing = Literal["zero", "unknown", "by chance"]

_BUSY = 10  # events in a period; a place with so many does not have none in the next
_LEAST_EXPECTED = 7  # a Poisson count with this mean is zero once in a thousand times
_NEARBY = 4  # periods

_RULES = {
    "zero": "a missing row is a zero",
    "unknown": "a missing row is unobserved",
    "by chance": "the table seems to list only counts above zero, so a missing row is a zero, "
    "unless the counts around it are too high for that",
}


@dataclass(frozen=True, eq=False)
class Totals:
    """How the rows of a table of totals are to be read. Its arrays have a value for each row.

    Attributes:
        columns: The columns of the "area" and the "count", as far as it has any.
        per: The time that a row stands for, as a step; `None` if the table has one date.
        is_sure: Whether `per` was stated, or follows from enough dates.
        dated: Whether a row's date is the "start" or the "end" of its period.
        cumulative: Whether the table had running totals, of which the counts are the differences.
        unknown: True where the count was blank or suppressed.
        nil: True where it was a dash, which stands for a missing row.
        missing: What a missing row is: "zero", "unknown", or zero where that could be "by chance".
        population: The people in each row's place, NaN where unknown; `None` if not given.
    """

    columns: dict[str, str]
    per: str | None
    is_sure: bool
    dated: str
    cumulative: bool
    unknown: np.ndarray
    nil: np.ndarray
    missing: Missing
    population: np.ndarray | None = None


def observed_in(
    values: np.ndarray, listed: np.ndarray, missing: Missing, notes: list[str]
) -> np.ndarray:
    """Which counts are known, of `(places, periods)` of which some are `listed` in a row."""
    if listed.all():
        return listed
    if missing == "by chance":
        seen = np.array([_quiet_in_place(*each) for each in zip(values, listed, strict=True)])
        seen &= _quiet_everywhere(values.sum(0), np.asarray(listed.any(0)))
    else:
        seen = listed | (missing == "zero")
    notes.append(
        f"{_RULES[missing]} (zeros: {(seen & ~listed).sum():,}; unobserved: {(~seen).sum():,}); "
        f"{option_name('missing')} zero or unknown sets the rule"
    )
    return seen


def _runs(listed: np.ndarray) -> np.ndarray:
    """The start and stop of each stretch with no row, as `(stretches, 2)`."""
    return np.flatnonzero(np.diff(listed, prepend=True, append=True)).reshape(-1, 2)


def _quiet_in_place(values: np.ndarray, listed: np.ndarray) -> np.ndarray:
    """False between busy periods, and before a place's first row if chance cannot explain that."""
    rows, seen = np.flatnonzero(listed), np.ones(len(listed), bool)
    if not len(rows):
        return seen
    gaps = np.flatnonzero(~listed)
    around = np.clip(np.searchsorted(rows, gaps)[:, None] + np.arange(-2, 2), 0, len(rows) - 1)
    seen[gaps] = values[rows[around]].min(1) < _BUSY
    lead, longest = rows[0], np.diff(rows, append=len(listed)).max() - 1
    expected = lead * min(values[lead:][: max(lead, _NEARBY)].mean(), values[lead:].mean())
    if lead > 3 * longest and min(expected, len(rows)) >= _LEAST_EXPECTED:
        seen[:lead] = False
    return seen


def _quiet_everywhere(totals: np.ndarray, listed: np.ndarray) -> np.ndarray:
    """False in the periods with no row at all, unless events are rare before or after them."""
    seen = np.ones(len(listed), bool)
    for start, stop in _runs(listed):
        sides = totals[max(start - _NEARBY, 0) : start], totals[stop : stop + _NEARBY]
        level = min((side.mean() for side in sides if len(side)), default=0)
        seen[start:stop] = level < 2 or level * (stop - start) < _LEAST_EXPECTED
    return seen
