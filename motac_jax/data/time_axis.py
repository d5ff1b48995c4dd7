"""The calendar behind the step index."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from motac_jax.data.calendar import DAY_S, MONDAY, TERMS, YEAR_DAYS, Steps
from motac_jax.data.holidays import Holidays
from motac_jax.substrate.values import counted
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError

_SECONDS = {"h": 3600, "d": DAY_S, "w": 7 * DAY_S}
_UNIT_NAMES = {"h": "hour", "d": "day", "w": "week", "mo": "month"}
_IN_MONTHS = {"q": 3, "quarter": 3, "y": 12, "year": 12}
_DAY = np.timedelta64(1, "D")
_ANCHOR = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d(:\d\d(:00(\.0+)?)?)?)?)?")


def parse_step(step: str) -> tuple[int, str]:
    """Split a step such as "6h", "1d", "2 weeks" or "1mo" into its size and unit.

    Quarters and years, "1q" and "1y", are given in months.
    """
    match = re.fullmatch(r"(\d{0,6})\s*([a-z]+)", str(step).strip().lower())
    if match and (size := int(match[1] or 1)):
        for unit, name in _UNIT_NAMES.items():
            if match[2] in (unit, name, f"{name}s"):
                return size, unit
        if months := _IN_MONTHS.get(match[2].removesuffix("s")):
            return size * months, "mo"
    raise InputError(
        f"a step is a whole number of hours, days, weeks or months, not {step!r}; "
        "write it as 6h, 1d, 1w or 1mo"
    )


@dataclass(frozen=True)
class TimeAxis:
    """Equal calendar steps on the wall clock. Step `i` is `[times(i), times(i + 1))`.

    Attributes:
        start: When step 0 begins, as ISO 8601 text with no time zone.
        step: The length of a step: "6h", "1d", "1w", "1mo" and so on.
        holidays: A country's code such as "BR" or "US-IL", or a list of dates. With them, the
            default calendar has the term "holiday".
        dated: The day of each step by which its table of totals dates it: 0 for the first, 1 for
            the second, and -1 for the last. `None` if the counts are not from such a table.
    """

    start: str
    step: str = "1d"
    holidays: Any = None
    dated: int | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        size, unit = parse_step(self.step)
        try:
            start = np.datetime64(self.start, "s")
        except ValueError:
            raise InputError(f"start must be a date like 2024-01-31, not {self.start!r}") from None
        if unit == "mo" and start != start.astype("datetime64[M]"):
            raise InputError(f"monthly steps start on the first of a month, not on {start}")
        object.__setattr__(self, "start", str(start))
        object.__setattr__(self, "step", f"{size}{unit}")
        if self.holidays is not None:
            object.__setattr__(self, "holidays", Holidays.of(self.holidays))
            if unit == "mo":
                raise InputError(
                    f"holidays show in steps of hours, days or weeks, not of {self.step}; use a "
                    f"shorter {option_name('step')}, or leave {option_name('holidays')} out"
                )

    @classmethod
    def containing(cls, time: Any, step: str, steps_from: Any = None) -> "TimeAxis":
        """The axis whose step 0 holds `time`: from midnight, Monday or the first of the month.

        With `steps_from`, a time at any distance from it, steps are laid so that one begins then.
        """
        if steps_from is not None:
            anchored = cls(_anchor(steps_from), step)
            return anchored.shifted(int(anchored.index(time)))
        size, unit = parse_step(step)
        time = np.datetime64(time, "s")
        if unit == "mo":
            month = int(time.astype("datetime64[M]").astype(int))
            return cls(
                str(np.datetime64(month - (month % size if 12 % size == 0 else 0), "M")), step
            )
        width = np.timedelta64(_SECONDS[unit] * (size if unit == "h" else 1), "s")
        origin = time.astype("datetime64[D]") if unit == "h" else MONDAY
        return cls(str(origin + (time - origin) // width * width), step)

    @property
    def step_days(self) -> float:
        """The length of a step in days; for months, the average."""
        size, unit = parse_step(self.step)
        return size * (YEAR_DAYS / 12 if unit == "mo" else _SECONDS[unit] / DAY_S)

    def in_words(self, steps: float) -> str:
        """A number of steps as a duration, such as "2.5 days" or "3 quarters"."""
        size, unit = parse_step(self.step)
        name = _UNIT_NAMES[unit]
        if unit == "mo" and (size == 3 or size % 12 == 0):
            size, name = (1, "quarter") if size == 3 else (size // 12, "year")
        amount = f"{steps * size:,.0f}" if steps * size >= 100 else f"{steps * size:.3g}"
        return f"{amount} {name}{'' if amount == '1' else 's'}"

    def times(self, index: Any) -> np.ndarray:
        """When each of the steps `index` begins, as `datetime64[s]`."""
        size, unit = parse_step(self.step)
        index = np.asarray(index, dtype=np.int64)
        start = np.datetime64(self.start, "s")
        if unit == "mo":
            months = (index * size).astype("timedelta64[M]")
            return (start.astype("datetime64[M]") + months).astype("datetime64[s]")
        return start + (index * size * _SECONDS[unit]).astype("timedelta64[s]")

    def dates(self, index: Any) -> np.ndarray:
        """The steps `index` as their table dates them; with no table, when they begin."""
        if not self.dated:
            return self.times(index)
        last = self.times(np.asarray(index) + 1) - _DAY
        return last if self.dated < 0 else np.minimum(self.times(index) + self.dated * _DAY, last)

    def index(self, times: Any) -> np.ndarray:
        """The step that holds each time; negative before `start`."""
        size, unit = parse_step(self.step)
        times, start = np.asarray(times, dtype="datetime64"), np.datetime64(self.start, "s")
        if unit == "mo":
            return (times.astype("datetime64[M]") - start.astype("datetime64[M]")).astype(
                int
            ) // size
        return (times - start) // np.timedelta64(size * _SECONDS[unit], "s")

    def shifted(self, steps: int) -> "TimeAxis":
        """The same calendar with step `steps` as its step 0."""
        return replace(self, start=str(self.times(steps)))

    def offset_of(self, other: "TimeAxis") -> int:
        """The step of this axis at which `other` starts."""
        offset = int(self.index(other.start))
        if (str(self.times(offset)), self.step) != (other.start, other.step):
            raise InputError(
                f"steps of {other.step} from {other.start} do not line up with steps of "
                f"{self.step} from {self.start}; bin the events with the same step and start"
            )
        return offset

    def calendar(self, terms: tuple[str, ...], index: Any) -> dict[str, np.ndarray]:
        """Named covariate columns for the steps `index`.

        "weekday" is an indicator for each day but Monday, "hour" one for each step of the day
        but the first, and "weekday_hour" their interaction; a step belongs to the day and hour
        at which it begins. "annual" is the sine and cosine of the time of year, "length" the log
        of a month's length over the average, and "holiday" the holidays in a step.
        """
        steps = self._steps(index)
        columns: dict[str, np.ndarray] = {}
        for name in terms:
            if name not in TERMS:
                raise InputError(f"no calendar term {name!r}; choose from {', '.join(TERMS)}")
            if not TERMS[name].suits(steps):
                raise InputError(
                    f"steps of {self.step} cannot show the {name} pattern; "
                    f"use {TERMS[name].needs}, or leave the term out"
                )
            columns |= TERMS[name].columns(steps)
        return {name: np.asarray(column, dtype=np.float64) for name, column in columns.items()}

    @property
    def default_calendar(self) -> tuple[str, ...]:
        """Every term that suits this step, but "annual", and "holiday" if none are known."""
        steps, left_out = self._steps(0), {"annual"} if self.holidays else {"annual", "holiday"}
        return tuple(name for name in TERMS if name not in left_out and TERMS[name].suits(steps))

    def _steps(self, index: Any) -> Steps:
        (size, unit), index = parse_step(self.step), np.asarray(index)
        seconds = self.step_days * DAY_S if unit == "mo" else size * _SECONDS[unit]
        offset_s = int(int((self.times(0) - MONDAY).astype(np.int64)) % seconds)
        edges = self.times(index), self.times(index + 1)
        return Steps(*edges, seconds, offset_s, unit == "mo", self.holidays)


def duration(axis: TimeAxis | None, n_steps: int) -> str:
    """A number of steps in words, such as "7 days". Many hours are told in days."""
    if axis is None:
        return counted(n_steps, "step")
    days = round(n_steps * axis.step_days, 6)
    if axis.step.endswith("h") and (days >= 10 or (days >= 2 and days.is_integer())):
        return replace(axis, step="1d").in_words(days)
    return axis.in_words(n_steps)


def _anchor(time: Any) -> str:
    """`steps_from` as ISO 8601 text."""
    try:
        if _ANCHOR.fullmatch(text := str(time).strip()):
            return str(np.datetime64(text, "s"))
    except ValueError:
        pass
    raise InputError(
        f"{option_name('steps_from')} is a time like 2024-01-07 or 2024-01-07T06:00, on the "
        f"events' clock and with no zone, not {time!r}"
    )
