"""The date range that `start` and `end` give."""

from datetime import datetime
from typing import Any

import numpy as np

from motac_jax.data.ledger import Ledger
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError

Period = tuple[np.datetime64 | None, np.datetime64 | None]


def parse_period(start: Any, end: Any) -> Period:
    """`[start, end)`. An `end` that names a day, month or year includes the whole of it."""
    first, last = _bound(start, "start"), _bound(end, "end")
    if last is not None and np.datetime_data(last.dtype)[0] in "YMD":
        last = last + np.timedelta64(1, np.datetime_data(last.dtype)[0])  # type: ignore[call-overload]
    first, last = (None if time is None else time.astype("M8[us]") for time in (first, last))
    if first is not None and last is not None and first >= last:
        raise InputError(f"the start, {start}, is not before the end, {end}; swap them")
    return first, last


def _bound(value: Any, option: str) -> np.datetime64 | None:
    if value is None:
        return None
    text = str(value).strip()
    try:
        if len(text) > 10:
            time = datetime.fromisoformat(text)
            if time.tzinfo is None:
                return np.datetime64(time)
        elif len(text) in (4, 7, 10) and text[:4].isdigit() and text[4:5] in ("", "-"):
            return np.datetime64(text)
    except ValueError:
        pass
    raise InputError(
        f"{option_name(option)} is a date like 2024-01-31 or 2024-01-31T06:00, on the events' "
        f"clock and with no zone, not {text!r}"
    )


def select_period(time: np.ndarray, period: Period, ledger: Ledger) -> None:
    """Keep the rows within `period`."""
    start, end = period
    if start is None and end is None:
        return
    kept = ledger.kept(time)
    remedy = f"the events run from {kept.min().astype('M8[D]')} to {kept.max().astype('M8[D]')}"
    if start is not None:
        ledger.drop(time < start, "before the start", fault=False, remedy=remedy)
    if end is not None:
        ledger.drop(time >= end, "after the end", fault=False, remedy=remedy)
