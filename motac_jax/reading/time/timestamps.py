"""From one or more columns to times on the wall clock."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from enum import IntEnum

import numpy as np
import polars as pl

from motac_jax.reading.numbers import clean_text, per_distinct, to_numbers
from motac_jax.reading.time.clocks import DAY_US, DURATION, read_clock, split_clock
from motac_jax.reading.time.dates import (
    DATE_ORDERS,
    full_year,
    month_number,
    parse_days,
    possible_dates,
)
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError

_TIME = pl.Datetime("us")
_YEAR = r"([12])[,. ]?(\d{3})"  # portals put a thousands separator even in a year
_HOUR = DAY_US // 24
_EXCEL_EPOCH_DAYS = 25_569
_EXCEL_RANGE = (10_000, 80_000)  # 1927 to 2119
_ISO_FORMATS = [
    "%Y-%m-%d",
    *(
        f"%Y-%m-%d{between}%H:%M{seconds}{zone}"
        for between in " T"
        for seconds in (":%S", "", ":%S%.f")
        for zone in ("", "Z", "+00:00")
    ),
]


class Detail(IntEnum):
    """How finely a column gives the time."""

    NONE = 0
    MONTH = 1
    DAY = 2
    TIME_OF_DAY = 3


@dataclass
class TimeReader:
    """Reads a table's time columns, and records what it assumed or found about them.

    Attributes:
        date_order: "dmy", "mdy" or "ymd"; `None` settles it from the column.
        timezone: The zone to convert to, for times that state their offset from UTC.
        notes: Receives what was assumed.
        alerts: Receives what the user should check.
        month_only: Whether the dates that were read name no day.
        order_used: The order in which the dates were read, if their form needed one.
        rows_without_clock: The rows that have a date but no time of day in the clock column.
    """

    date_order: str | None = None
    timezone: str | None = None
    notes: list[str] = field(default_factory=list)
    alerts: list[str] = field(default_factory=list)
    month_only: bool = False
    order_used: str | None = None
    rows_without_clock: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))

    def __post_init__(self) -> None:
        if self.date_order not in (None, *DATE_ORDERS):
            raise InputError(
                f"{option_name('date_order')} is dmy, mdy or ymd, not {self.date_order!r}"
            )
        try:
            pl.Series([0], dtype=_TIME).dt.replace_time_zone(self.timezone)
        except pl.exceptions.PolarsError:
            raise InputError(
                f"there is no time zone {self.timezone!r}; give {option_name('timezone')} "
                "a name such as America/Chicago or UTC"
            ) from None

    def read(self, columns: Sequence[pl.Series]) -> pl.Series:
        """Times, null where unreadable, from one column, a date and a clock, or year, month..."""
        in_parts = len(columns) > 1 and is_year(columns[0], short=True)
        n_date = min(3, len(columns)) if in_parts else 1
        stamps = self._from_parts(*columns[:n_date]) if in_parts else self._stamps(columns[0])
        if len(columns) == n_date:
            return self._on_one_clock(stamps)
        since_midnight, offset = read_clock(*columns[n_date:])
        unknown = since_midnight.is_null() & stamps["wall"].is_not_null()
        self.rows_without_clock = unknown.arg_true().to_numpy()
        since_midnight = since_midnight.fill_null(timedelta(0))
        day = stamps["wall"].dt.truncate("1d")
        padding = stamps["wall"] - day
        zoned = "offset" in stamps.columns and stamps["offset"].count()
        if zoned and padding.dt.total_seconds().ne(0).any():
            repeated = (padding - since_midnight).dt.total_minutes().eq(0)
            if 2 * repeated.sum() > repeated.count():
                offset = offset.fill_null(stamps["offset"])  # the clock is in the date's zone
            elif self.timezone:
                day = self._on_one_clock(stamps).dt.truncate("1d")
                if not offset.count():
                    return day + since_midnight
            elif (padding.dt.total_hours().gt(12) & stamps["offset"].eq(timedelta(0))).all():
                self.alerts.append(
                    f"the dates in {columns[0].name!r} look like local midnights written in UTC, "
                    f"and so a day early; name the local zone with {option_name('timezone')}"
                )
        return self._on_one_clock(pl.DataFrame({"wall": day + since_midnight, "offset": offset}))

    def _on_one_clock(self, stamps: pl.DataFrame) -> pl.Series:
        wall = stamps["wall"]
        if "offset" not in stamps.columns or stamps["offset"].null_count() == len(wall):
            if self.timezone:
                self.notes.append(f"times state no zone, so they are taken to be {self.timezone}")
            return wall
        offset = stamps["offset"]
        minutes = offset.dt.total_minutes().drop_nulls().unique()
        zone = self.timezone
        if zone is None and (minutes - minutes.min() <= 60).all():
            clock = "UTC" if (minutes == 0).all() else "the local clock, as written"
            self.notes.append(f"times are in {clock}; {option_name('timezone')} converts them")
            return wall
        zone = zone or "UTC"
        self.notes.append(f"times were converted to {zone}")
        moved = (wall - offset).dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
        return moved.dt.replace_time_zone(None).fill_null(wall)

    def _stamps(self, column: pl.Series) -> pl.DataFrame:
        """The columns `wall`, the time as written, and `offset` from UTC if any states one."""
        kind = column.dtype
        if kind == pl.Struct({"wall": _TIME, "offset": DURATION}):
            return column.struct.unnest()
        if isinstance(kind, pl.Datetime) and kind.time_zone:
            offset = (column.dt.base_utc_offset() + column.dt.dst_offset()).cast(DURATION)
            wall = column.dt.replace_time_zone(None).cast(_TIME)
            return pl.DataFrame({"wall": wall, "offset": offset})
        if kind in (pl.Datetime, pl.Date):
            return _in_calendar(column.cast(_TIME)).to_frame("wall")
        if kind.is_numeric():
            return self._from_numbers(column.cast(pl.Float64))
        column = column if kind == pl.String else clean_text(column)
        stamps = _from_iso(column)
        rest = (stamps["wall"].is_null() & column.is_not_null()).arg_true()
        if len(rest) == 0:
            return stamps
        # The year-first rows too: they bear on whether the order of the others can be trusted.
        known = stamps["wall"].dt.date().unique().drop_nulls().cast(pl.String)
        found = self._from_text(column.gather(rest), known)
        if len(rest) == len(column):
            return found
        if "offset" not in stamps.columns:
            stamps = stamps.with_columns(offset=pl.lit(None, DURATION))
        return pl.DataFrame([part.clone().scatter(rest, found[part.name]) for part in stamps])

    def _from_text(self, text: pl.Series, known: pl.Series) -> pl.DataFrame:
        # Dates and clocks repeat far more than their pairs do, so they are parsed apart.
        date, tail = text.str.splitn(" ", 2).struct.unnest()
        clocks = per_distinct(tail, lambda tails: split_clock(clean_text(tails)))
        apart = clocks.select((pl.col("date") == "") & pl.col("clock").is_not_null()).to_series()
        apart = apart.fill_null(False) & (date != "")
        date = date.zip_with(apart, text)
        clocks = clocks.select(pl.when(apart).then(pl.col("clock", "offset")))
        varied = clocks["clock"].head(10_000).n_unique() >= 20

        def parse(distinct: pl.Series) -> pl.DataFrame:
            return self._from_distinct(
                clean_text(distinct), known, len(text) if varied else len(distinct)
            )

        found = per_distinct(date, parse)
        wall = found["wall"] + clocks["clock"].fill_null(timedelta(0))
        return pl.DataFrame({"wall": wall, "offset": found["offset"].fill_null(clocks["offset"])})

    def _from_distinct(self, distinct: pl.Series, known: pl.Series, n_times: int) -> pl.DataFrame:
        fields = split_clock(distinct)
        round_the_clock = n_times >= 20 * fields["date"].drop_nulls().n_unique()
        numbers = distinct.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
        serial = _is_serial(numbers).fill_null(False)
        texts = pl.concat([fields["date"].filter(~serial), known]).drop_nulls()
        texts = texts.unique(maintain_order=True)
        days, self.order_used = parse_days(
            texts.to_list(), self.date_order, self.notes, round_the_clock=round_the_clock
        )
        # A lone "2024-03" among whole dates is a date cut short, not a month's total.
        self.month_only = 2 * sum(day.month_only for day in days if day) > sum(map(bool, days))
        dates = [day.date if day and day.month_only == self.month_only else None for day in days]
        midnight = fields["date"].replace_strict(
            texts, pl.Series(dates, dtype=pl.Date), default=None, return_dtype=pl.Date
        )
        found = fields.select("offset", wall=midnight.cast(_TIME) + pl.col("clock"))
        if serial.any():
            counted = self._from_serials(numbers.set(~serial, None))
            found = found.with_columns(pl.col(c.name).fill_null(c) for c in counted)
        return found

    def _from_numbers(self, numbers: pl.Series) -> pl.DataFrame:
        if (serial := _is_serial(numbers).fill_null(False)).sum() * 2 > numbers.count():
            return self._from_serials(numbers.set(~serial, None))
        digits = numbers.cast(pl.Int64, strict=False).cast(pl.String)
        return self._from_text(digits, pl.Series([], dtype=pl.String))

    def _from_serials(self, numbers: pl.Series) -> pl.DataFrame:
        typical = float(numbers.median())  # type: ignore[arg-type]
        if typical < _EXCEL_RANGE[1]:
            self.notes.append("numbers were read as Excel dates, which count days from 1899-12-30")
            seconds = ((numbers - _EXCEL_EPOCH_DAYS) * 86_400).round()
            wall = (seconds * 1e6).cast(pl.Int64, strict=False).cast(_TIME)
            return _in_calendar(wall).to_frame("wall")
        units = {"seconds": 1e6, "milliseconds": 1e3, "microseconds": 1.0, "nanoseconds": 1e-3}
        unit = next((name for name, us in units.items() if typical * us < 1e17), "nanoseconds")
        self.notes.append(f"numbers were read as Unix time, in {unit} since 1970")
        wall = (numbers * units[unit]).round().cast(pl.Int64, strict=False).cast(_TIME)
        return _in_calendar(wall).to_frame("wall").with_columns(offset=pl.lit(0).cast(DURATION))

    def _from_parts(self, year: pl.Series, month: pl.Series, *day: pl.Series) -> pl.DataFrame:
        if year.dtype == pl.String:
            year = per_distinct(
                year, lambda y: clean_text(y).str.replace(f"^{_YEAR}", "$1$2").to_frame("y")
            )["y"]
        numbers = [to_numbers(part, small=True) for part in (year, month, *day)]
        if numbers[1].has_nulls():
            text = clean_text(month)
            named = {name: month_number(name) for name in text.drop_nulls().unique()}
            named_months = text.replace_strict(named, default=None, return_dtype=pl.Float64)
            numbers[1] = numbers[1].fill_null(named_months)
        if (short := numbers[0].is_between(0, 99)).any():
            numbers[0] = full_year(numbers[0]).zip_with(short, numbers[0])
            self.notes.append("a two-digit year is the latest that is not beyond next year")
        self.month_only = not day
        y, m, d, *_ = *(n.cast(pl.Int32, strict=False).cast(pl.String) for n in numbers), "1"
        return _in_calendar(
            (y + "-" + m + "-" + d).str.to_datetime("%Y-%m-%d", strict=False)
        ).to_frame("wall")


def _in_calendar(wall: pl.Series) -> pl.Series:
    """Null for years such as 0001 and 9999, which databases write for "unknown"."""
    sound = wall.is_between(datetime(1000, 1, 1), datetime(3000, 1, 1), closed="left")
    return wall if sound.all() else wall.set(~sound.fill_null(True), None)


def _from_iso(text: pl.Series) -> pl.DataFrame:
    """The times of the rows in the ISO 8601 form that most of a sample has; null for the rest."""
    sample = text.gather_every(max(1, len(text) // 50))

    def parsed(values: pl.Series, form: str) -> pl.Series:
        # An expression is spread over the cores, where a method of the series is not.
        times = pl.first().str.to_datetime(form, time_unit="us", strict=False, cache=False)
        return _in_calendar(values.to_frame().select(times).to_series())

    if not sample.str.contains(r"^\d{4}-").any():
        return pl.select(wall=pl.repeat(None, len(text), dtype=_TIME))
    fitting = (form for form in _ISO_FORMATS if parsed(sample, form).count() == sample.count())
    form = next(fitting, None) or max(_ISO_FORMATS, key=lambda form: parsed(sample, form).count())
    stamps = parsed(text, form).to_frame("wall")
    in_utc = form.endswith(("Z", "+00:00"))
    return stamps.with_columns(offset=pl.lit(0).cast(DURATION)) if in_utc else stamps


def _is_serial(numbers: pl.Series) -> pl.Series:
    """Whether each number counts days or seconds, rather than spelling out a date's digits."""
    spelled = numbers.is_between(19e10, 21e10) | numbers.is_between(19e12, 21e12)
    month, day, hour = (numbers // scale % 100 for scale in (10_000, 100, 1))
    hourly = numbers.is_between(19e8, 21e8) & (month <= 12) & (day <= 31) & (hour <= 24)
    if hourly.sum() > 0.9 * numbers.count():
        spelled |= hourly
    return numbers.is_between(*_EXCEL_RANGE) | ((numbers >= 1e8) & numbers.is_finite() & ~spelled)


def is_year(column: pl.Series, *, short: bool = False) -> bool:
    """Whether most values are years with four digits or, if they may be `short`, with two."""
    text = clean_text(column.gather_every(max(1, len(column) // 500))).drop_nulls()
    digits = rf"{_YEAR}|\d\d?" if short else _YEAR
    return 2 * text.str.contains(rf"^({digits})([.,]0+)?$").sum() > len(text)


def date_detail(sample: pl.Series, *, named: bool = True) -> Detail:
    """How finely a sample gives the time; `Detail.NONE` unless most of its values are dates.

    Codes and identifiers often look like dates. So in a column that is not `named` for a time,
    bare numbers are no dates, and nearly all values must be.
    """
    if sample.dtype == pl.Struct({"wall": _TIME, "offset": DURATION}):
        sample = sample.struct.field("wall")
    text = clean_text(sample).drop_nulls().str.strip_suffix(".0")
    text = text.gather_every(max(1, len(text) // 60))
    value = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    if not len(text) or (not named and 2 * value.count() > len(text)):
        return Detail.NONE
    if 2 * _is_serial(value).sum() > len(text):
        return _detail_of_clock(TimeReader().read([value]).dt.time().cast(pl.Int64) // 1000)
    fields = split_clock(text)
    days = [day for date in fields["date"] for day in list(possible_dates(date or "").values())[:1]]
    # Excel gives a bare time of day the date 1899-12-31.
    days = [day for day in days if not (day.date.year == 1899 and day.date.month == 12)]
    if len(days) < (0.5 if named else 0.9) * len(text):
        return Detail.NONE
    if all(day.month_only for day in days):
        return Detail.MONTH
    return _detail_of_clock(fields["clock"].dt.total_microseconds())


def _detail_of_clock(since_midnight_us: pl.Series) -> Detail:
    """Exports pad a date with one time of day, or with two an hour apart: local midnight in UTC."""
    times = since_midnight_us.drop_nulls().unique()
    padded = len(times) < 2 or (
        len(times) == 2 and abs(times[0] - times[1]) % (22 * _HOUR) == _HOUR
    )
    return Detail.DAY if padded else Detail.TIME_OF_DAY
