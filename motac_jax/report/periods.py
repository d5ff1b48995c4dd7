"""Steps in words, in the data's own calendar."""

from datetime import datetime, time, timedelta

from motac_jax.data.time_axis import TimeAxis
from motac_jax.substrate.values import counted


def duration(axis: TimeAxis | None, n_steps: int) -> str:
    """A number of steps in words, such as "7 days"."""
    return axis.in_words(n_steps) if axis else counted(n_steps, "step")


def period(axis: TimeAxis | None, first: int, stop: int) -> str:
    """The steps `[first, stop)`, such as "Mon 2 Jan 2017" or "28 Dec 2016 to 3 Jan 2017"."""
    if axis is None:
        return f"step {first:,}" if stop - first == 1 else f"steps {first:,} to {stop - 1:,}"
    start, end = axis.times([first, stop]).tolist()
    last = end - timedelta(seconds=1)
    if axis.step.endswith("mo"):
        return " to ".join(dict.fromkeys(f"{each:%b %Y}" for each in (start, last)))
    if start.time() != time() or end.time() != time():
        if start.date() == last.date():
            until = f"{end:%H:%M}".replace("00:00", "24:00")
            return f"{start:%a} {_day(start)} {start:%Y, %H:%M} to {until}"
        return " to ".join(f"{_day(each)} {each:%Y %H:%M}" for each in (start, end))
    if start.date() == last.date():
        return f"{start:%a} {_day(start)} {start:%Y}"
    opening = f"{_day(start)} {start:%Y}" if start.year != last.year else _day(start)
    return f"{opening} to {_day(last)} {last:%Y}"


def beginning(axis: TimeAxis | None, step: int) -> tuple[str, str]:
    """When `step` begins, as two lines short enough to go under a bar."""
    if axis is None:
        return "step", f"{step:,}"
    start = axis.times(step).tolist()
    if axis.step.endswith("mo"):
        return f"{start:%b}", f"{start:%Y}"
    if axis.step.endswith("h"):
        return f"{start:%H:%M}", _day(start)
    return str(start.day), f"{start:%b}"


def _day(moment: datetime) -> str:
    return f"{moment.day} {moment:%b}"
