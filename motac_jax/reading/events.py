"""Events from files and data frames."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from motac_jax.data.events import Events, Resolution
from motac_jax.data.ledger import Ledger
from motac_jax.reading import columns, names, selection
from motac_jax.reading.clocks import DAY_US
from motac_jax.reading.formats import open_table
from motac_jax.reading.numbers import is_blank, to_numbers
from motac_jax.reading.places import parse_crs, read_places
from motac_jax.reading.table import GEOMETRY, MALFORMED, Table
from motac_jax.reading.times import TimeReader
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError
from motac_jax.support.progress import advance


def read_events(
    source: Any,
    *,
    time: str | Sequence[str] | None = None,
    lon: str | None = None,
    lat: str | None = None,
    crs: Any = None,
    count: str | None = None,
    magnitude: str | None = None,
    where: selection.Where | None = None,
    start: Any = None,
    end: Any = None,
    date_order: str | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Events:
    """Read a table of events. Every row is either used or counted in `Events.dropped`.

    Columns and formats are detected; where a table can be read in two ways, the error names the
    option that settles it. One `DataWarning` lists the rows dropped for a fault or repaired.

    Args:
        source: A pandas, GeoPandas or polars frame, or the path of a CSV, TSV, Excel, Parquet,
            JSON, JSON Lines or GeoJSON file, which may be compressed.
        time: The time column; or a date and a clock column; or year, month, and then day, hour,
            minute and second as far as there are any. A list, or names joined by commas.
        lon: The column of longitudes or eastings, or a column of points.
        lat: The column of latitudes or northings.
        crs: The coordinate system, such as "EPSG:25833", if it is not WGS 84 and not declared.
        count: A column with the number of events in each row.
        magnitude: A column of marks; by default one named `mag` or `magnitude`.
        where: The rows to keep, as `{"type": ["theft", "robbery"]}` or `"type=theft"`. A row must
            match one value in every column named, in any letter case.
        start: The first date or time to keep.
        end: The last day, month or year to keep, whole; or a time, which is itself left out.
        date_order: "dmy", "mdy" or "ymd", for dates that the column does not settle.
        timezone: The zone, such as "America/Chicago", to which times with an offset are converted.
        decimal: The decimal mark, "." or ",", for counts and projected coordinates like `1,234`.
        encoding: The encoding of a text file.
        sheet: The sheet of a workbook, or the file in a zip archive.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"{option_name('decimal')} is '.' or ',', not {decimal!r}")
    period, accepted = selection.parse_period(start, end), selection.parse_where(where)
    clock, system = TimeReader(date_order, timezone), parse_crs(crs)
    advance("Reading events")
    given = [lon, lat, count, *([time] if isinstance(time, str) else time or ())]
    table = open_table(source, encoding=encoding, sheet=sheet, wanted=[str(n) for n in given if n])

    when, place = _time_and_place(table, time, lon, lat, bool(system and system.is_projected))
    if crs is None and place[0] == GEOMETRY:
        system = parse_crs(table.crs)
    count = count and table.find(count, "count")
    if magnitude is None:
        magnitude = columns.named_column(table, names.MAGNITUDE)
    magnitude = magnitude and table.find(magnitude, "magnitude")
    filters = [(table.find(name, "where"), values) for name, values in accepted.items()]
    texts = [*when, *(name for name in (count, *dict(filters)) if name)]
    numbers = [name for name in (*place, magnitude) if name and name not in texts]
    frame = table.load(list(dict.fromkeys(texts + numbers)), [] if decimal == "," else numbers)

    roles = {"time": when, "place": place, "count": [count], "magnitude": [magnitude]}
    ledger = Ledger(np.ones(len(frame), dtype=bool), [_sources(roles), *table.notes])
    if MALFORMED in frame.columns:
        ledger.drop(frame[MALFORMED].is_not_null().to_numpy(), "malformed row")
    for name, values in filters:
        selection.select_category(frame[name], values, ledger)
    times = _read_times([frame[name] for name in when], clock, ledger)
    selection.select_period(times, period, ledger)
    x, y = read_places(frame[place[0]], frame[place[1]], system, decimal, ledger)
    counts = _read_counts(frame[count], decimal, ledger) if count else None
    marks = _read_marks(frame[magnitude], ledger) if magnitude else None
    selection.drop_strays(times, period, ledger)
    if not count and (unused := columns.named_column(table, names.COUNT)):
        ledger.notes.append(
            f"each row is one event; to use column {unused!r}, give it as {option_name('count')}"
        )

    times = ledger.kept(times)
    resolution = "month" if clock.month_only else _resolution(times)
    if resolution == "month":
        ledger.notes.append("the dates tell only the month, so steps must be whole months (1mo)")
    ledger.warn()
    return Events(
        times,
        ledger.kept(x),
        ledger.kept(y),
        count=None if counts is None else ledger.kept(counts),
        magnitude=None if marks is None else ledger.kept(marks),
        resolution=resolution,
        period=period,
        dropped=ledger.dropped,
        notes=tuple(ledger.notes),
    )


def _time_and_place(
    table: Table, time: Any, lon: str | None, lat: str | None, projected: bool
) -> tuple[list[str], tuple[str, str]]:
    if not (when := columns.time_columns(table, time)):
        raise columns.missing(
            table, "column of dates", names.DATE | names.CLOCK, option_name("time")
        )
    if not (place := columns.place_columns(table, lon, lat, projected=projected)):
        options = f"{option_name('lon')} and {option_name('lat')}"
        raise columns.missing(table, "pair of coordinates", names.LON | names.LAT, options)
    return when, place


def _sources(roles: dict[str, Any]) -> str:
    used = {role: [n.strip() for n in dict.fromkeys(chosen) if n] for role, chosen in roles.items()}
    return "; ".join(f"{role} from {names.listing(n)}" for role, n in used.items() if n)


def _read_times(parts: list[pl.Series], clock: TimeReader, ledger: Ledger) -> np.ndarray:
    times = clock.read(parts)
    ledger.notes += clock.notes
    if times.has_nulls():
        remedy = f"name the column of dates with {option_name('time')}"
        ledger.drop(is_blank(parts[0]).to_numpy(), "blank time", remedy=remedy)
        if len(rows := np.flatnonzero(times.is_null().to_numpy() & ledger.keep)):
            example = names.listing(part[int(rows[0])] for part in parts)
            example = f"{example} in {names.listing(part.name for part in parts)} is not a date"
            if 2 * len(rows) > ledger.keep.sum():
                raise InputError(f"{example}, nor are most others; write 2024-01-31, or {remedy}")
            ledger.drop(times.is_null().to_numpy(), "unreadable time")
            ledger.notes.append(example)
    return times.to_numpy()


def _read_counts(column: pl.Series, decimal: str | None, ledger: Ledger) -> np.ndarray:
    counts = to_numbers(column, decimal).to_numpy()
    remedy = f"give {option_name('count')} a column of whole numbers"
    ledger.drop(is_blank(column).to_numpy(), "blank count", remedy=remedy)
    if len(rows := np.flatnonzero((np.nan_to_num(counts, nan=0) % 1 != 0) & ledger.keep)):
        raise InputError(
            f"column {column.name!r} holds {column[int(rows[0])]!r}, which is not a count; "
            f"{remedy}, or give the decimal mark as {option_name('decimal')}"
        )
    ledger.drop(~((counts >= 0) & (counts < 2**31)), "invalid count", remedy=remedy)
    return counts


def _read_marks(column: pl.Series, ledger: Ledger) -> np.ndarray:
    marks = to_numbers(column, small=True).to_numpy()
    if unknown := np.count_nonzero(np.isnan(marks) & ledger.keep):
        ledger.notes.append(f"rows kept with no readable magnitude: {unknown:,}")
    return marks


def _resolution(times: np.ndarray) -> Resolution:
    """How finely the times vary: exports pad a date with a fixed hour, a month with a first day."""
    ticks = times.view(np.int64)
    fixed = ticks[0] % DAY_US
    if (fixed and len(ticks) < 20) or any((t % DAY_US != fixed).any() for t in (ticks[:99], ticks)):
        return "time"
    days = pl.Series(ticks // DAY_US).unique().to_numpy().astype("M8[D]")
    return "month" if len(days) >= 3 and (days == days.astype("M8[M]")).all() else "day"
