"""Steps in words, in the data's own calendar."""

from collections.abc import Sequence
from datetime import datetime, time, timedelta

import numpy as np

from motac_jax.data.counts import Counts, span_of, steps_seen
from motac_jax.data.time_axis import TimeAxis, duration, parse_step

_DAYS_OF_52_WEEKS = 364


def period(axis: TimeAxis | None, first: int, stop: int) -> str:
    """The steps `[first, stop)`, such as "Mon 2 Jan 2017" or "28 Dec 2016 to 3 Jan 2017"."""
    if axis is None:
        return f"step {first:,}" if stop - first == 1 else f"steps {first:,} to {stop - 1:,}"
    start, end = axis.times([first, stop]).tolist()
    last = end - timedelta(seconds=1)
    if axis.step.endswith("mo"):
        return " to ".join(dict.fromkeys(" ".join(_months(axis, each)) for each in (start, last)))
    if start.time() != time() or end.time() != time():
        if start.date() == last.date():
            until = f"{end:%H:%M}".replace("00:00", "24:00")
            return f"{start:%a} {_day(start)} {start:%Y, %H:%M} to {until}"
        return " to ".join(f"{_day(each)} {each:%Y %H:%M}" for each in (start, end))
    if start.date() == last.date():
        return f"{start:%a} {_day(start)} {start:%Y}"
    opening = f"{_day(start)} {start:%Y}" if start.year != last.year else _day(start)
    return f"{opening} to {_day(last)} {last:%Y}"


def record_period(counts: Counts) -> str | None:
    """The time that the counts have records of, in words; `None` if they have none.

    In a step that was only partly recorded, the record reaches as far as its `span`. If that
    is unknown, the words say that a part is missing.
    """
    axis, seen = counts.axis, steps_seen(counts)
    if not len(steps := np.flatnonzero(seen | counts.values.any(0))):
        return None
    first, last = int(steps[0]), int(steps[-1])
    if seen[first] and seen[last]:
        return period(axis, first, last + 1)
    edges = axis.times([first, last + 1]) if axis else None
    if not axis or edges is None or (seen[[first, last]] | (span_of(counts) != edges)).sum() < 2:
        ends = [word for word, step in (("first", first), ("last", last)) if not seen[step]]
        step = duration(axis, 1).removeprefix("1 ")
        return f"{period(axis, first, last + 1)}, but only part of the {' and '.join(ends)} {step}"
    start, end = np.where(seen[[first, last]], edges, span_of(counts)) - np.array([0, 1], "m8[us]")
    fine = TimeAxis.containing(start, "1h" if axis.step_days < 1 else "1d")
    return period(fine, 0, int(fine.index(end)) + 1)


def beginnings(axis: TimeAxis | None, steps: Sequence[int], stop: int) -> list[tuple[str, ...]]:
    """When each of the `steps` begins, as lines short enough to go under a bar.

    They have the year if there is a year or more from the first of them to the step `stop`.
    """
    if axis is None:
        return [("step", f"{step:,}") for step in steps]
    starts = axis.times(steps).tolist()
    if axis.step.endswith("mo"):
        return [_months(axis, start) for start in starts]
    if (stop - steps[0]) * axis.step_days >= _DAYS_OF_52_WEEKS:
        return [(str(start.day), f"{start:%b}", f"{start:%Y}") for start in starts]
    if axis.step.endswith("h"):
        return [(f"{start:%H:%M}", _day(start)) for start in starts]
    return [(str(start.day), f"{start:%b}") for start in starts]


def _months(axis: TimeAxis, moment: datetime) -> tuple[str, ...]:
    """The year or the quarter, where the steps are the calendar's own, or else the month."""
    size, first = parse_step(axis.step)[0], axis.times(0).tolist().month - 1
    if size % 12 == 0 == first:
        return (f"{moment:%Y}",)
    is_quarter = size == 3 and first % 3 == 0
    return f"Q{(moment.month + 2) // 3}" if is_quarter else f"{moment:%b}", f"{moment:%Y}"


def _day(moment: datetime) -> str:
    return f"{moment.day} {moment:%b}"
