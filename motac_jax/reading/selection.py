"""Choosing rows: by category, by date range, and by leaving out stray dates."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any

import numpy as np
import polars as pl

from motac_jax.data.ledger import Ledger
from motac_jax.reading import names
from motac_jax.reading.clocks import DAY_US
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError

Where = Mapping[str, Any] | str | Iterable[str]
Period = tuple[np.datetime64 | None, np.datetime64 | None]


def parse_where(where: Where | None) -> dict[str, list[Any]]:
    """Each column's accepted values, from a mapping or from texts like `type=theft`."""
    if isinstance(where, Mapping):
        return {
            column: [values] if isinstance(values, str) or not np.iterable(values) else list(values)
            for column, values in where.items()
        }
    accepted: dict[str, list[Any]] = {}
    for condition in [where] if isinstance(where, str) else where or ():
        column, equals, value = str(condition).partition("=")
        if not equals:
            raise InputError(f"{option_name('where')} takes COLUMN=VALUE, not {condition!r}")
        accepted.setdefault(column.strip(), []).append(value)
    return accepted


def select_category(column: pl.Series, values: list[Any], ledger: Ledger) -> None:
    """Keep the rows that hold one of `values`, whatever the case or the spelling of a number."""
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object, pl.Duration):
        raise InputError(f"column {column.name!r} holds {column.dtype}; filter by text or numbers")
    text = column.cast(pl.String).fill_null("")
    present = text.value_counts(sort=True, name=f"{text.name} rows")[:, 0]
    wanted = pl.Series(["" if value is None else str(value) for value in values], dtype=pl.String)
    have, want = _comparable(present), _comparable(wanted)
    choices = f"column {column.name!r} holds {names.listing(present)}"
    others = ~text.is_in(present.filter(have.is_in(want.implode())).implode())
    remedy = f"{choices}; check {option_name('where')}"
    ledger.drop(others.to_numpy(), "not selected", fault=False, remedy=remedy)
    if len(absent := wanted.filter(~want.is_in(have.implode()))):
        ledger.alert(f"no row has {names.listing(absent)}; {choices}")


def _comparable(text: pl.Series) -> pl.Series:
    text = text.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"\s+", " ")
    return text.str.strip_chars().str.replace(r"^0*(\d+)(\.0*)?$", "$1")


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


def drop_strays(time: np.ndarray, period: Period, ledger: Ledger) -> None:
    """Drop the few dates that lie far beyond the rest, on each side that `period` leaves open."""
    day = ledger.kept(time).view(np.int64) // DAY_US
    if len(day) < 4:
        return
    origin = day.min()
    day -= origin
    rows = np.bincount(day)
    days = np.flatnonzero(rows) + origin
    rows = rows[rows > 0]
    for sign, bound, option in ((-1, period[0], "start"), (1, period[1], "end")):
        if bound is None and (n := _strays_at_end(sign * days[::sign], rows[::sign])):
            nearest, farthest = days[::sign][[-n, -1]].astype("M8[D]")
            stray = time >= nearest if sign > 0 else time < nearest + np.timedelta64(1, "D")
            ledger.drop(stray, "stray date")
            ledger.alert(
                f"dates far from the rest, such as {farthest}, were left out; "
                f"{option_name(option)} {farthest} keeps them"
            )


def _strays_at_end(days: np.ndarray, rows: np.ndarray) -> int:
    """How many of the last of the ascending, distinct `days` are strays."""
    total = rows.sum()
    edge = max(1, total // 10)
    first, last = np.searchsorted(rows.cumsum(), [edge + 1, total - edge])
    gaps = np.diff(days)
    longest = gaps[first:last].max(initial=0)
    far = max(31 if total >= 100 else 365, 5 * longest, (days[last] - days[first]) / 10)
    for gap in last + np.flatnonzero(gaps[last:] > far):
        beyond = rows[gap + 1 :]
        if len(beyond) <= 3 or beyond.sum() <= total / 100:
            return len(beyond)
    return 0
