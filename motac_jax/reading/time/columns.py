"""Which columns hold the time: a whole date or its parts, and a clock beside them."""

import re
from collections.abc import Sequence

import polars as pl

from motac_jax.reading import names
from motac_jax.reading.column_choice import enough_readable, single_best
from motac_jax.reading.numbers import clean_text, to_numbers
from motac_jax.reading.table import Table
from motac_jax.reading.time.clocks import is_half_of_day, read_clock
from motac_jax.reading.time.event_date import DateKind, date_kind, event_date
from motac_jax.reading.time.timestamps import Detail, date_detail, is_year
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError
from motac_jax.support.labels import listing

_NOT_PARTS = names.WEEK | names.PAPERWORK | names.BACKGROUND | {"of", "fiscal", "model", "vehicle"}
_NOT_CLOCKS = {"zone", "response", "duration", "travel", "elapsed", "wait", "delay"}


def time_columns(
    table: Table, given: str | Sequence[str] | None = None, date_order: str | None = None
) -> list[str]:
    """The columns that give each row's time: those `given`, or else the likeliest.

    They are one column, a date and a clock, or year, month and so on; empty if there is none.
    """
    sample = table.sample
    if given is not None:
        chosen = table.find_all(given, "time")
        if not 1 <= len(chosen) <= (7 if chosen and is_year(sample[chosen[0]], short=True) else 5):
            raise InputError(
                f"{option_name('time')} names one column, DATE,CLOCK, or YEAR,MONTH[,DAY[,HOUR"
                f"[,MINUTE[,SECOND]]]], not {listing(chosen)}"
            )
        return chosen
    named = [name for name in sample.columns if names.is_timely(name)]
    detail = {name: found for name in named if (found := date_detail(sample[name]))}
    own = [name for name in detail if date_kind(name) >= DateKind.UNKNOWN]
    parts = _parts(sample)
    detail_of_parts = Detail.DAY if len(parts) == 3 else Detail.MONTH
    if parts and all(detail[name] < detail_of_parts for name in own):
        return parts if len(parts) != 3 else parts + _clock(sample, named, parts[2], parts)
    if not own:
        others = [name for name in sample.columns if name not in named and _may_be_dates(name)]
        detail |= {c: found for c in others if (found := date_detail(sample[c], named=False))}
    if not detail:
        return []
    date = event_date(table, detail, date_order)
    if date_kind(date) <= DateKind.FOLLOW_UP:
        table.notes.append(
            f"{date!r} is named like a date other than the event's, but no column suits better; "
            f"{option_name('time')} names another"
        )
    if detail[date] != Detail.DAY:
        return [date]
    return [date, *_clock(sample, named, date, list(detail))]


def _may_be_dates(name: str) -> bool:
    return not set(names.words(name)) & (names.IDENTIFIER | names.BACKGROUND)


def _part_named(name: str) -> str | None:
    """The part of a date that a name such as `crash_year` or `iyear` gives. `dia_mes` is a day."""
    words = [word for word in names.words(name) if len(word) >= 3 and word != "min"]
    found = (part for w in words for part, known in names.PARTS.items() if {w, w[1:]} & known)
    return None if set(names.words(name)) & _NOT_PARTS else next(found, None)


def _part(sample: pl.DataFrame, part: str) -> str | None:
    """The column of a part of the date. A plain name comes first, and then numbers."""
    ranks = {}
    for name in sample.columns:
        plain = names.key(name) in names.PARTS[part]
        if not plain and _part_named(name) != part:
            continue
        numeric = enough_readable(to_numbers(sample[name], small=True))
        if part == "year":
            two_digits = (
                plain
                and numeric
                and clean_text(sample[name]).str.contains(r"^\d\d([.,]0+)?$").all()
            )
            fits = two_digits or is_year(sample[name])
        else:
            fits = numeric or part == "month"
        if fits:
            ranks[name] = plain, numeric
    return single_best(sample, ranks, part, "time")


def _parts(sample: pl.DataFrame) -> list[str]:
    parts: list[str] = []
    for part in ("year", "month", "day"):
        try:
            name = _part(sample, part)
        except InputError:
            return []  # several years or months: a whole date may settle it, or else the user
        if name is None:
            break
        parts.append(name)
    if (
        len(parts) == 3
        and len(sample) >= 50
        and to_numbers(sample[parts[2]], small=True).le(7).all()
    ):
        return parts[:2] if sample[parts[1]].n_unique() > 2 else parts  # days of the week
    return parts if len(parts) >= (2 if parts and is_year(sample[parts[0]]) else 3) else []


def _clock(sample: pl.DataFrame, named: list[str], date: str, used: list[str]) -> list[str]:
    """The columns of the time of day that goes with `date`."""
    ranks = {}
    for name in named:
        words, kind = set(names.words(name)), date_kind(name)
        clocklike = words & names.CLOCK or re.search("time|zeit", names.key(name))
        if name in used or not clocklike or words & _NOT_CLOCKS:
            continue
        shared = words & set(names.words(date))
        # Bare numbers under a name such as time_precision are codes, and not times.
        plain = len(words - shared - names.OCCURRENCE - {"local", "of", "day"}) <= 1
        written = clean_text(sample[name]).str.contains(":").any()
        timed = enough_readable(read_clock(sample[name])[0])
        if (shared or kind >= DateKind.UNKNOWN) and (plain or written) and timed:
            ranks[name] = len(shared), kind
    clock, hour = single_best(sample, ranks, "time of day", "time"), _part(sample, "hour")
    if hour is None or hour in used or (clock and clock != hour):
        chosen = [clock]
    else:
        minute = _part(sample, "minute")
        chosen = [hour, minute, minute and _part(sample, "second")]
    halves = [name for name in sample.columns if chosen[0] and is_half_of_day(sample[name])]
    return [name for name in (*chosen, *halves[:1]) if name]
