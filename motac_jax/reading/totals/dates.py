"""Which columns give the periods of a table of totals, and the date of each row."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date

import numpy as np
import polars as pl

from motac_jax.reading import names
from motac_jax.reading.column_choice import labels_in
from motac_jax.reading.table import Table
from motac_jax.reading.time.columns import time_columns
from motac_jax.reading.time.timestamps import Detail, TimeReader, date_detail
from motac_jax.reading.totals.labels import Label, mostly, parse_label, split_range, unit_named
from motac_jax.reading.totals.options import TotalsOptions
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError
from motac_jax.support.labels import factorized, listing

_STEPS = {"week": "1w", "month": "1mo", "quarter": "3mo", "year": "12mo"}
_SYSTEMS = {"iso": "ISO weeks, from Monday", "mmwr": "MMWR weeks, from Sunday"}
_STARTING = names.keys("start starting begin beginning commencing from inicio debut beginn ini")
_ENDING = names.keys("end ending ended ends to until fin fim final ende weekending weekendingdate")
_YEAR_ALONE = re.compile(r"(?<![\d/.-])(?:19|20)\d\d(?![\d/-]|\.\d)")


@dataclass
class Dates:
    """The dates of some rows, and what their form tells.

    Attributes:
        days: Each row's, as `datetime64[D]`; NaT where unreadable.
        per: The length of the periods, if their names give it.
        dated: Whether the dates "start" or "end" their periods, if that is known.
        order: The order of day and month, if the dates needed one.
        notes: What was assumed.
    """

    days: np.ndarray
    per: str | None = None
    dated: str | None = None
    order: str | None = None
    notes: list[str] = field(default_factory=list)


def period_columns(table: Table, given: str | Sequence[str] | None, order: str | None) -> list[str]:
    """The columns that were `given`, or else those that tell most periods apart."""
    if given is not None:
        return table.find_all(given, "time")
    sample, named = table.sample, {}
    texts = {name: _distinct(sample[name])[:40] for name in sample.columns}
    labels = {name: list(map(parse_label, own)) for name, own in texts.items()}
    for name, own in labels.items():
        if mostly(own) and (unit := unit_named(name)):
            named[name] = unit
    years = [name for name in named if mostly([x and x.unit == "year" for x in labels[name]])]
    choices = [[name] for name, own in texts.items() if mostly(list(map(split_range, own)))]
    numbered = [
        [name] if mostly([x and x.year for x in own]) else [*years[:1], name]
        for name, own in labels.items()
        if name in named
        or mostly([x and x.year and x.number and x.unit for x in own])
        or (names.key(name) in names.PERIOD and mostly(own))
    ]
    try:
        choices += filter(None, [time_columns(replace(table, notes=[]), None, order)])
    except InputError:
        if not (choices or numbered):
            raise
    numbered += [[name] for name, kind in sample.schema.items() if kind.is_temporal()][
        : not choices
    ]
    return max(choices + numbered, key=lambda own: sample.select(own).n_unique(), default=[])


def _distinct(column: pl.Series) -> list[str]:
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object):
        return []
    return [text for text in factorized(labels_in(column))[0] if text]


def has_clock(sample: pl.DataFrame, columns: Sequence[str]) -> bool:
    """Whether the columns give times of day, which periods of a day or more do not have."""
    details = [date_detail(sample[name]) for name in columns]
    if details[0] == Detail.DAY and len(columns) > 1:
        return details[1] != Detail.DAY
    return len(columns) > 3 or details[0] == Detail.TIME_OF_DAY


def read_dates(
    columns: Sequence[pl.Series], title: str, reader: TimeReader, options: TotalsOptions
) -> Dates:
    """Each row's date: as written, or the first day of a period that is named.

    Args:
        columns: From `period_columns`.
        title: The text above the table, which may hold its year.
        reader: Reads dates that are written as such.
        options: The user's.
    """
    units = [unit_named(column.name) for column in columns]
    if "week" in units:
        columns = [c for c, unit in zip(columns, units, strict=True) if unit != "month"]
    if len(columns) == 2 and all(date_detail(column) == Detail.DAY for column in columns):
        columns = columns[:1]
    heading = " ".join(column.name for column in columns)
    if len(columns) <= 2 and not any(column.dtype.is_temporal() for column in columns):
        written = [labels_in(_as_written(column)) for column in columns]
        texts, which = factorized(
            written[0] if len(written) == 1 else written[0] + " " + written[1]
        )
        if mostly(labels := list(map(parse_label, texts))):
            if len(columns) == 2:  # a year beside no number is not a period
                labels = [label if label and label.number is not None else None for label in labels]
            unit = next((unit for unit in _STEPS if unit in units), None)
            found = _numbered(labels, unit, heading, title, options)
            return replace(found, days=found.days[which])
        if mostly(ranges := list(map(split_range, texts))):
            found = _ranges(ranges, reader)
            return replace(found, days=found.days[which])
    days, words = reader.read(columns).to_numpy().astype("M8[D]"), set(names.words(heading))
    dated = "start" if words & _STARTING else "end" if words & _ENDING else None
    return Dates(days, None, dated, reader.order_used, [*reader.notes])


def _as_written(column: pl.Series) -> pl.Series:
    """A spreadsheet holds the week 2020.10 as the number 2020.1."""
    if not column.dtype.is_float() or not (column % 1 > 0).any() or column.gt(3000).any():
        return column
    return pl.Series([None if x is None else f"{x:.2f}" for x in column], dtype=pl.String)


def _ranges(ranges: Sequence[tuple[str | None, str] | None], reader: TimeReader) -> Dates:
    texts = [text for each in ranges for text in each or (None, None)]
    found = reader.read([pl.Series(texts, dtype=pl.String)]).to_numpy().astype("M8[D]")
    first, last = found.reshape(-1, 2).T
    if not all(each[0] for each in ranges if each):
        return Dates(last, None, "end", reader.order_used, [*reader.notes])
    lengths = (last - first)[~np.isnat(last - first)].astype(np.int64) + 1
    per = next((step for n, step in ((7, "1w"), (14, "2w")) if mostly(lengths == n)), None)
    return Dates(first, per, "start", reader.order_used, [*reader.notes])


def _numbered(
    labels: list[Label | None], named: str | None, heading: str, title: str, options: TotalsOptions
) -> Dates:
    """The first day of each period. `labels` are distinct, and in the order of the table."""
    notes: list[str] = []
    if _span_years(labels):
        labels = [label and Label("year", label.year, None) for label in labels]
        notes.append("years such as 2019/20 are dated by the 1 January of their first")
    unit = _unit_of([label for label in labels if label], named, heading, options)
    labels = [
        x if x and (x.unit or unit) == unit and (x.number is None) == (unit == "year") else None
        for x in labels
    ]
    if not mostly([label and label.year for label in labels]):
        labels = _with_years(labels, options.year or _year_in(title, unit, notes))
    periods = [(label.year, label.number) if label and label.year else None for label in labels]
    if unit == "week":
        days = _weeks(periods, options.weeks, f"{heading} {title}", notes)
    else:
        size = {"month": 1, "quarter": 3, "year": 12}[unit]
        months = [p and (p[0], 1 if p[1] is None else size * (p[1] - 1) + 1) for p in periods]
        days = [date(*month, 1) if month and 1 <= month[1] <= 12 else None for month in months]
    return Dates(np.array(days, "M8[D]"), _STEPS[unit], "start", notes=notes)


def _span_years(labels: list[Label | None]) -> bool:
    """Whether each number is the next year's last digits, as in "2019/20"."""
    found = [label for label in labels if label and not label.unit]
    return len(found) > 1 and all(x.year and x.number == (x.year + 1) % 100 for x in found)


def _unit_of(labels: list[Label], named: str | None, heading: str, options: TotalsOptions) -> str:
    """From the labels, else the user, else the column's name, else the numbers."""
    stated = [label.unit for label in labels]
    if unit := max(dict.fromkeys(stated), key=stated.count):
        return unit
    chosen = {step: unit for unit, step in _STEPS.items() if unit != "year"}.get(options.per or "")
    if unit := chosen or (options.weeks and "week") or (None if named == "year" else named):
        return unit
    most = max(label.number or 0 for label in labels)
    if most > 12:
        return "week"
    if len({label.year for label in labels}) > 1 and most > 4:
        return "month"
    example = next(label for label in labels if label.number is not None)
    raise InputError(
        f"the periods in {heading!r}, such as number {example.number}"
        f"{f' of {example.year}' * bool(example.year)}, may be weeks or months; give "
        f"{option_name('weeks')} iso or mmwr, or {option_name('per')} 1mo or 1q"
    )


def _year_in(title: str, unit: str, notes: list[str]) -> int:
    if len(years := set(_YEAR_ALONE.findall(title))) != 1:
        raise InputError(
            f"the table numbers its {unit}s but does not say of which year; give that of the "
            f"first as {option_name('year')}, or its column too, as {option_name('time')} "
            f"YEAR,{unit.upper()}"
        )
    notes.append(f"the year {min(years)} is from the title; {option_name('year')} sets another")
    return int(min(years))


def _with_years(labels: list[Label | None], first: int) -> list[Label | None]:
    """A season such as weeks 40 to 20 goes on into the next year, where its numbers fall."""
    numbers = [label.number or 0 for label in labels if label]
    falls = np.flatnonzero(np.diff(numbers) < 0)
    is_season = len(falls) == 1 and numbers[-1] < numbers[0] and len(numbers) > 2
    later = set(numbers[falls[0] + 1 :]) if is_season else set()
    return [label and label._replace(year=first + (label.number in later)) for label in labels]


def _weeks(
    periods: Sequence[tuple[int, int | None] | None],
    system: str | None,
    text: str,
    notes: list[str],
) -> list[date | None]:
    """ISO weeks, unless the user, the table's words or its weeks 53 say MMWR."""
    from epiweeks import Week

    def first_day(period: tuple[int, int | None] | None, system: str) -> date | None:
        try:
            rule = "iso" if system == "iso" else "cdc"
            return Week(period[0], period[1] or 0, rule).startdate() if period else None
        except ValueError:
            return None

    days = {name: [first_day(period, name) for period in periods] for name in _SYSTEMS}
    likeliest = ["mmwr", "iso"] if "mmwr" in text.casefold() else ["iso", "mmwr"]
    system = system or min(likeliest, key=lambda name: days[name].count(None))
    other = next(name for name in _SYSTEMS if name != system)
    notes.append(f"the weeks are {_SYSTEMS[system]}; {option_name('weeks')} {other} is the other")
    return days[system]


def not_a_period(columns: Sequence[pl.Series], row: int, dates: Dates) -> str:
    """A sentence on a row that has no date, with the remedy."""
    written = listing(column[row] for column in columns)
    remedy = (
        f"check {option_name('weeks')}, as only some years have a week 53 and none has a week 0"
        if dates.per == "1w"
        else f"write 2024-01-31 or 2024-W05, or name the column with {option_name('time')}"
    )
    return f"{written} in {listing(column.name for column in columns)} is no period; {remedy}"
