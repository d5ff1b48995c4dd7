"""The calendar behind the step index."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from motac_jax.support.errors import InputError

CALENDAR_TERMS = ("weekday", "hour", "annual")

_SECONDS = {"h": 3600, "d": 86_400, "w": 604_800}
_UNIT_NAMES = {"h": "hour", "d": "day", "w": "week", "mo": "month"}
_YEAR_DAYS = 365.2425
_MONDAY = np.datetime64("1970-01-05", "s")
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")


def parse_step(step: str) -> tuple[int, str]:
    """Split a step such as "6h", "1d", "2 weeks" or "1mo" into its size and unit."""
    match = re.fullmatch(r"(\d{0,6})\s*([a-z]+)", str(step).strip().lower())
    if match and (size := int(match[1] or 1)):
        for unit, name in _UNIT_NAMES.items():
            if match[2] in (unit, name, f"{name}s"):
                return size, unit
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
    """

    start: str
    step: str = "1d"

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

    @classmethod
    def containing(cls, time: Any, step: str) -> "TimeAxis":
        """The axis whose step 0 holds `time`: from midnight, Monday or the first of the month."""
        size, unit = parse_step(step)
        time = np.datetime64(time, "s")
        if unit == "mo":
            month = int(time.astype("datetime64[M]").astype(int))
            return cls(
                str(np.datetime64(month - (month % size if 12 % size == 0 else 0), "M")), step
            )
        width = np.timedelta64(_SECONDS[unit] * (size if unit == "h" else 1), "s")
        origin = time.astype("datetime64[D]") if unit == "h" else _MONDAY
        return cls(str(origin + (time - origin) // width * width), step)

    @property
    def step_days(self) -> float:
        """The length of a step in days; for months, the average."""
        size, unit = parse_step(self.step)
        return size * (_YEAR_DAYS / 12 if unit == "mo" else _SECONDS[unit] / 86_400)

    def in_words(self, steps: float) -> str:
        """A number of steps as a duration, such as "2.5 days"."""
        size, unit = parse_step(self.step)
        amount = f"{steps * size:,.0f}" if steps * size >= 100 else f"{steps * size:.3g}"
        return f"{amount} {_UNIT_NAMES[unit]}{'' if amount == '1' else 's'}"

    def times(self, index: Any) -> np.ndarray:
        """When each of the steps `index` begins, as `datetime64[s]`."""
        size, unit = parse_step(self.step)
        index = np.asarray(index, dtype=np.int64)
        start = np.datetime64(self.start, "s")
        if unit == "mo":
            months = (index * size).astype("timedelta64[M]")
            return (start.astype("datetime64[M]") + months).astype("datetime64[s]")
        return start + (index * size * _SECONDS[unit]).astype("timedelta64[s]")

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
        return TimeAxis(str(self.times(steps)), self.step)

    def offset_of(self, other: "TimeAxis") -> int:
        """The step of this axis at which `other` starts."""
        offset = int(self.index(other.start))
        if self.shifted(offset) != other:
            raise InputError(
                f"steps of {other.step} from {other.start} do not line up with steps of "
                f"{self.step} from {self.start}; bin the events with the same step and start"
            )
        return offset

    def calendar(self, terms: tuple[str, ...], index: Any) -> dict[str, np.ndarray]:
        """Named covariate columns for the steps `index`.

        "weekday" is an indicator for each day but Monday, "hour" one for each step of the day
        but the first, and "annual" the sine and cosine of the time of year.
        """
        size, unit = parse_step(self.step)
        days = (self.times(index) - _MONDAY) / np.timedelta64(1, "D")
        columns: dict[str, np.ndarray] = {}
        for term in terms:
            if term == "weekday" and self.step_days <= 1:
                weekday = np.floor(days) % 7
                columns |= {name: weekday == i for i, name in enumerate(_WEEKDAYS) if i}
            elif term == "hour" and unit == "h" and size < 24 and 24 % size == 0:
                slot = np.round(days * 24) % 24 // size
                columns |= {f"hour_{i * size:02}": slot == i for i in range(1, 24 // size)}
            elif term == "annual" and self.step_days < _YEAR_DAYS / 2.5:
                angle = 2 * np.pi * (days + self.step_days / 2 + 4) / _YEAR_DAYS
                columns |= {"annual_sin": np.sin(angle), "annual_cos": np.cos(angle)}
            elif term in CALENDAR_TERMS:
                raise InputError(
                    f"steps of {self.step} cannot show the {term} pattern; "
                    "use a shorter step that divides the cycle, or leave the term out"
                )
            else:
                raise InputError(
                    f"no calendar term {term!r}; choose from {', '.join(CALENDAR_TERMS)}"
                )
        return {name: np.asarray(column, dtype=np.float64) for name, column in columns.items()}

    @property
    def default_calendar(self) -> tuple[str, ...]:
        """The terms that suit this step: weekday for days, and hour as well within a day."""
        size, unit = parse_step(self.step)
        if unit == "h" and size < 24 and 24 % size == 0:
            return ("weekday", "hour")
        return ("weekday",) if self.step_days <= 1 else ()
