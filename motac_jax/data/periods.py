"""The period of a table of totals, found from the spacing of its dates, and each row's period."""

from itertools import groupby

import numpy as np

from motac_jax.data.time_axis import TimeAxis, parse_step
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError

_DAY = np.timedelta64(1, "D")
_SATURDAY = 2  # days after a Thursday, as 1970-01-01 was
_LATE_IN_MONTH = 25  # the last working day, or the last Friday, is on the 25th or later
_LEAST_GAPS = 5  # for an unusual spacing to be more than chance
_PER = f"{option_name('per')}, as 1d, 1w, 2w, 1mo, 1q or 1y"


def period_of(days: np.ndarray, place: np.ndarray) -> str | None:
    """The time that one row stands for, as a step; `None` if there is only one date.

    Args:
        days: Each row's date, as `datetime64[D]`.
        place: Each row's place, as a number.
    """
    if len(distinct := np.unique(days)) < 2:
        return None
    step = _months(distinct) or _weeks(_gaps(days, place)) or _days(distinct)
    _check_one_period(distinct, step)
    return step


def _gaps(days: np.ndarray, place: np.ndarray) -> np.ndarray:
    """The days from each date of a place to its next, or with no such, between any dates."""
    place, day = np.divmod(np.unique((place.astype(np.int64) << 32) + _numbers(days)), 1 << 32)
    gaps = np.diff(day)[np.diff(place) == 0]
    return gaps if len(gaps) else np.diff(np.unique(day))


def _numbers(days: np.ndarray) -> np.ndarray:
    return (days - days.min()).astype(np.int64)


def _day_of_month(days: np.ndarray) -> np.ndarray:
    return (days - days.astype("M8[M]")).astype(np.int64) + 1


def _months(distinct: np.ndarray) -> str | None:
    months, gaps = np.diff(distinct.astype("M8[M]").astype(np.int64)), np.diff(_numbers(distinct))
    size, day = int(np.gcd.reduce(months)), _day_of_month(distinct)
    fixed = (day == day[0]).all() or (_day_of_month(distinct + _DAY) == 1).all()
    regular = len(gaps) >= _LEAST_GAPS and np.mean((months == size) & (gaps >= 21)) >= 0.8
    if not size or not (fixed or (regular and np.mean(gaps % 28 == 0) < 0.9)):
        return None
    return f"{size if size in (1, 2, 3, 4, 6, 12) else np.gcd(size, 12)}mo"


def _weeks(gaps: np.ndarray) -> str | None:
    """Weeks may change their weekday, or start again on each 1 January."""
    if len(whole := gaps[gaps % 7 == 0]) < 0.6 * len(gaps):
        return None
    return f"{next(n for n in (4, 2, 1) if np.mean(whole % (7 * n) == 0) >= 0.9)}w"


def _days(distinct: np.ndarray) -> str:
    if len(gaps := np.diff(_numbers(distinct))) < _LEAST_GAPS:
        return "1d"
    low, high = np.quantile(gaps, [0.1, 0.9], method="nearest")
    if (size := np.gcd.reduce(gaps)) == 1 and 5 <= low <= high <= 1.5 * low:
        raise InputError(
            f"the dates are {low} to {high} days apart, which is no regular period; give the time "
            f"that a row stands for with {_PER}"
        )
    return f"{size}d"


def _check_one_period(distinct: np.ndarray, step: str) -> None:
    """Refuse a table that goes from days to weeks, say, as its counts would seem to jump."""
    gaps, usual, at = np.diff(_numbers(distinct)), TimeAxis("1970-01", step).step_days, 0
    for gap, run in groupby(np.where((gaps >= 28) & (gaps <= 31), 30, gaps).tolist()):
        length = len(list(run))
        longer, shorter = gap >= max(7, 2 * usual), 2 * gap < usual and length > 7
        if length > _LEAST_GAPS and (longer or shorter):
            raise InputError(
                f"the table changes its period: its dates are {gap} days apart from {distinct[at]} "
                f"to {distinct[at + length]}, and mostly {usual:.0f} elsewhere; keep one part with "
                f"{option_name('start')} and {option_name('end')}, or give {_PER}"
            )
        at += length


def usual_dating(days: np.ndarray, step: str | None) -> str:
    """Whether these dates "start" or "end" their periods, where nothing else says.

    Months end on their last days. Weeks end on Saturdays, as epidemiological weeks do.
    """
    unit = step and parse_step(step)[1]
    if unit == "mo":
        return "end" if (_day_of_month(days) >= _LATE_IN_MONTH).all() else "start"
    return "end" if unit == "w" and (days.astype(np.int64) % 7 == _SATURDAY).all() else "start"


def lay_out(
    days: np.ndarray, place: np.ndarray, step: str, dated: str
) -> tuple[TimeAxis, np.ndarray]:
    """The table's periods as an axis that follows its latest dates, and each row's step on it.

    Args:
        days: Each row's date, as `datetime64[D]`.
        place: Each row's place, as a number.
        step: The period.
        dated: Whether a date is the "start" or the "end" of its period.
    """
    (size, unit), last, at_end = parse_step(step), days.max(), dated == "end"
    if unit == "mo":
        month = days.astype("M8[M]")
        back = ((month.max() - month).astype(np.int64) + size // 2) // size
        start = month.max() - np.timedelta64((size - 1) * at_end, "M")
        day: int | None = -1 if at_end else int(_day_of_month(last)) - 1
    else:
        size *= 7 if unit == "w" else 1
        back = _periods_back(days, place, size)
        start, day = last - (size - 1) * at_end * _DAY, None if size == 1 else -int(at_end)
    return TimeAxis(str(start), step, dated=day).shifted(-back.max()), back.max() - back


def _periods_back(days: np.ndarray, place: np.ndarray, size: int) -> np.ndarray:
    """How many periods of `size` days each row is before the last.

    Dates that are out of step stay in sequence. Those less than a period apart are of one period,
    unless some place has both.
    """
    before = (days.max() - days).astype(np.int64)
    if not (before % size).any():
        return before // size
    if len(gaps := _gaps(days, place)) > _LEAST_GAPS and np.mean(2 * gaps < size) > 0.2:
        raise InputError(
            f"many dates of a place are only {gaps.min()} days apart, so a row cannot stand for "
            f"{size}; to add rows up, give {option_name('step')} in place of {option_name('per')}"
        )
    distinct, which, rows = np.unique(before, return_inverse=True, return_counts=True)
    places = map(set, np.split(place[which.argsort(kind="stable")], rows.cumsum()[:-1]))
    back, opened, reported = [0], 0, set[int]()
    for day, own in zip(distinct.tolist(), places, strict=True):
        is_new = day - opened >= size or own & reported
        back.append(back[-1] + (max(round((day - opened) / size), 1) if is_new else 0))
        opened, reported = (day, own) if is_new else (opened, reported | own)
    return np.array(back[1:])[which]
