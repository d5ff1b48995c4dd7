"""The calendar terms: which steps can show each, and its covariates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from motac_jax.data.holidays import Holidays
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError

YEAR_DAYS = 365.2425
DAY_S = 86_400
MONDAY = np.datetime64("1970-01-05", "s")
WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")

KNOWN_EFFECTS = {"length": 1.0}
"""The coefficients that are not fitted: counts are in proportion to the length of their step."""

_EXACT_FROM_S = 4 * 3600
_BLOCK_S = (6 * 3600,) * 5 + (3600,) * 2  # by weekday, for shorter steps

Columns = dict[str, np.ndarray]


class Steps(NamedTuple):
    """Some steps of a time axis.

    Attributes:
        starts: When each begins, as `datetime64[s]`.
        ends: When each ends.
        seconds: Their length; for months, the average.
        offset_s: For steps that divide a day, the time from midnight to the first of a day.
        is_monthly: Whether they are whole months.
        holidays: Those of the axis, if it has any.
    """

    starts: np.ndarray
    ends: np.ndarray
    seconds: float
    offset_s: int
    is_monthly: bool
    holidays: Holidays | None

    @property
    def divide_day(self) -> bool:
        """Whether a day is two or more whole steps."""
        return self.seconds < DAY_S and DAY_S % self.seconds == 0

    @property
    def in_week(self) -> tuple[np.ndarray, np.ndarray]:
        """The weekday on which each step begins, from 0 for Monday, and the second of that day."""
        return np.divmod((self.starts - MONDAY).astype(np.int64) % (7 * DAY_S), DAY_S)

    @property
    def clocks(self) -> range:
        """The seconds of a day at which steps begin."""
        return range(self.offset_s, DAY_S, int(self.seconds))


def clock_name(second: int) -> str:
    """A time of day within a covariate's name: "06", or "0630"."""
    hour, minute = divmod(second // 60, 60)
    return f"{hour:02}{minute:02}" if minute else f"{hour:02}"


def _weekday(steps: Steps) -> Columns:
    day, _ = steps.in_week
    return {name: day == number for number, name in enumerate(WEEKDAYS) if number}


def _hour(steps: Steps) -> Columns:
    _, second = steps.in_week
    return {f"hour_{clock_name(clock)}": second == clock for clock in steps.clocks[1:]}


def _weekday_hour(steps: Steps) -> Columns:
    """How each day's pattern over the hours differs from Monday's.

    Steps of four hours or more each have their own effect, and so do all those of the weekend.
    On other days, shorter steps share one in each quarter of the day. On hourly crimes and crashes,
    these 58 coefficients forecast as well as all 138, and better where events are few.
    """
    (day, second), columns = steps.in_week, {}
    for number, name in list(enumerate(WEEKDAYS))[1:]:
        width = int(steps.seconds) if steps.seconds >= _EXACT_FROM_S else _BLOCK_S[number]
        opening = {clock // width: clock for clock in reversed(steps.clocks)}
        for block in sorted(opening)[1:]:
            within = (day == number) & (second // width == block)
            columns[f"weekday_hour_{name}_{clock_name(opening[block])}"] = within
    return columns


def _annual(steps: Steps) -> Columns:
    days = (steps.starts - MONDAY) / np.timedelta64(1, "D") + steps.seconds / DAY_S / 2
    angle = 2 * np.pi * (days + 4) / YEAR_DAYS
    return {"annual_sin": np.sin(angle), "annual_cos": np.cos(angle)}


def _length(steps: Steps) -> Columns:
    return {"length": np.log((steps.ends - steps.starts).astype(np.int64) / steps.seconds)}


def _holiday(steps: Steps) -> Columns:
    """The number of holidays in a step; for one under a day, the share of it that is in one."""
    if steps.holidays is None:
        raise InputError(
            "the holiday term needs to know the holidays, and these steps have none; bin the "
            f"events with {option_name('holidays')}, or give it to their TimeAxis"
        )
    days = steps.holidays.days_in(steps.starts, steps.ends)
    return {"holiday": days * max(DAY_S / steps.seconds, 1)}


class Term(NamedTuple):
    """A calendar term.

    Attributes:
        words: What it is the pattern of, for a sentence.
        columns: Its covariates by name, each with a value for each step.
        suits: Whether steps can show it.
        needs: What they must be for that.
    """

    words: str
    columns: Callable[[Steps], Columns]
    suits: Callable[[Steps], bool]
    needs: str


_PARTS_OF_A_DAY = "a shorter step that divides a day"

TERMS = {
    "weekday": Term("weekday", _weekday, lambda x: x.seconds <= DAY_S, "a step of a day or less"),
    "hour": Term("time-of-day", _hour, lambda x: x.divide_day, _PARTS_OF_A_DAY),
    "weekday_hour": Term("hour-of-week", _weekday_hour, lambda x: x.divide_day, _PARTS_OF_A_DAY),
    "annual": Term(
        "yearly", _annual, lambda x: x.seconds < DAY_S * YEAR_DAYS / 2.5, "a step under 5 months"
    ),
    "length": Term("month-length", _length, lambda x: x.is_monthly, "a step of whole months"),
    "holiday": Term("holiday", _holiday, lambda x: not x.is_monthly, "hours, days or weeks"),
}
