"""Events from files and data frames."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from motac_jax.data.events import Events
from motac_jax.data.ledger import Ledger
from motac_jax.data.types import UNKNOWN, Types
from motac_jax.reading import names
from motac_jax.reading.column_choice import labels_in, named_column
from motac_jax.reading.formats.sources import naming_files, open_groups
from motac_jax.reading.numbers import is_blank, to_numbers
from motac_jax.reading.place.coordinates import parse_crs, read_places
from motac_jax.reading.place.false_hotspots import alert_false_hotspots
from motac_jax.reading.place.points import POINT_ORDERS
from motac_jax.reading.record.filters import Condition, Where, parse_where, select_rows
from motac_jax.reading.record.repeats import alert_overlap, keep_one_row_each, note_repeats
from motac_jax.reading.record.report_dates import Reported
from motac_jax.reading.record.reports import drop_before_first_report, read_report_times, reports_in
from motac_jax.reading.record.roles import ColumnOptions
from motac_jax.reading.record.sections import (
    Section,
    check_no_rival_tables,
    concatenated,
    file_names,
    joined_column,
    load_sections,
)
from motac_jax.reading.record.times import read_times, resolution_of, shared_order
from motac_jax.reading.table import GEOMETRY, MALFORMED
from motac_jax.reading.time.outliers import drop_outlying_dates
from motac_jax.reading.time.period import parse_period, select_period
from motac_jax.reading.time.timestamps import TimeReader
from motac_jax.reading.totals.layouts import tables_of_totals
from motac_jax.reading.totals.options import TotalsOptions
from motac_jax.reading.totals.reader import read_totals
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError
from motac_jax.support.labels import factorized
from motac_jax.support.progress import advance


def read_events(
    source: Any,
    *,
    time: str | Sequence[str] | None = None,
    lon: str | None = None,
    lat: str | None = None,
    point_order: str | None = None,
    crs: Any = None,
    area: str | None = None,
    type: str | None = None,
    count: str | None = None,
    magnitude: str | None = None,
    reported: Reported = None,
    where: Where | None = None,
    unique: str | Sequence[str] | None = None,
    start: Any = None,
    end: Any = None,
    date_order: str | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    per: str | None = None,
    dated: str | None = None,
    weeks: str | None = None,
    year: int | None = None,
    cumulative: bool | None = None,
    missing: str | None = None,
    repeats: str | None = None,
    population: str | None = None,
) -> Events:
    """Read a list of events or a table of totals. Every row is used or counted in `dropped`.

    A table of totals has counts by area and period, with no time of day. It may be wide, and each
    of its counts is then a row. The options from `per` on are for such tables alone.

    Columns and formats are detected; where a table can be read in two ways, the error names the
    option that settles it. One `DataWarning` lists the rows dropped for a fault or repaired.

    Args:
        source: A pandas, GeoPandas or polars frame, or the path of a CSV, TSV, Excel, Parquet,
            JSON, JSON Lines, GeoJSON, GeoPackage or Shapefile, which may be compressed. A folder,
            an archive or a list of such sources is read as one record.
        time: The time column; or a date and a clock column; or year, month, and then day, hour,
            minute and second as far as there are any. A list, or names joined by commas.
        lon: The column of longitudes or eastings, or a column of points.
        lat: The column of latitudes or northings.
        point_order: "lonlat" or "latlon", the order within a column of points.
        crs: The coordinate system, such as "EPSG:25833", if it is not WGS 84 and not declared.
        area: A column of the names or codes of areas, to be read in place of coordinates.
            `bin_events` joins them to `Substrate.from_areas` or `from_names`.
        type: A column of types of event. Spellings that differ only in case or spaces are one
            type, and a blank is the type "unknown".
        count: A column with the number of events in each row.
        magnitude: A column of marks; by default one named `mag` or `magnitude`.
        reported: The column of the dates of the reports, from which `bin_events` learns what is
            still to come. By default, in a list of events, one that is plainly that; False or
            "none" uses none. In a table of totals it dates reports or versions: see `repeats`.
        where: The rows to keep, as `{"type": ["theft", "robbery"]}` or `["type=theft", "mag>=3"]`,
            with `=`, `!=`, `<`, `<=`, `>` or `>=`. Case is ignored, and a trailing `*` stands for
            any ending. A row must meet one `=` in each column that has any, and all the rest.
        unique: The column, or columns, that identify an incident. Its first usable row is kept.
        start: The first date or time to keep.
        end: The last day, month or year to keep, whole; or a time, which is itself left out.
        date_order: "dmy", "mdy" or "ymd", for dates that the column does not settle.
        timezone: The zone, such as "America/Chicago", to which times with an offset are converted.
        decimal: The decimal mark, "." or ",", for counts and projected coordinates like `1,234`.
        encoding: The encoding of a text file.
        sheet: The sheet of a workbook, the layer of a GeoPackage, or the files to read in a folder
            or archive, as a name or a pattern with `*`.
        per: The time that a row stands for, such as "1w", if the dates do not show it.
        dated: Whether a row's date is the "start" or the "end" of its period.
        weeks: How weeks are numbered: "iso" or "mmwr".
        year: The year of the first week or month, if the table does not give it.
        cumulative: Whether the counts are running totals. By default such a column is refused.
        missing: "zero" if blanks and missing rows are zeros, or "unknown" if neither is.
        repeats: "sum" to add up all the rows of an area and period, or "last" to keep the last.
        population: A column of each area's population; by default one that is so named.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"{option_name('decimal')} is '.' or ',', not {decimal!r}")
    if point_order not in (None, *POINT_ORDERS):
        raise InputError(f"{option_name('point_order')} is lonlat or latlon, not {point_order!r}")
    period, conditions, system = parse_period(start, end), parse_where(where), parse_crs(crs)
    reader = TimeReader(date_order, timezone)
    projected = bool(system and system.is_projected)
    options = ColumnOptions(
        time=time,
        lon=lon,
        lat=lat,
        projected=projected,
        count=count,
        magnitude=magnitude,
        unique=unique,
        where=conditions,
        date_order=date_order,
        decimal=decimal,
        area=area,
        type=type,
        reported=reported,
    )
    of_totals = TotalsOptions(per, dated, weeks, year, cumulative, missing, repeats, population)
    advance("Reading events")
    notes: list[str] = []
    alerts: list[str] = []
    groups = open_groups(source, encoding, sheet, options.names, notes)
    if tables := tables_of_totals(groups, options, alerts):
        fields, ledger = read_totals(tables, options, of_totals, period, reader, notes, alerts)
        return Events(**fields, period=period, dropped=ledger.dropped, notes=ledger.close())
    sections = load_sections(groups, options, alerts)
    of_totals.refuse_for_events()
    ledger = _open_ledger(sections, notes, alerts)

    _select(sections, conditions, decimal, ledger)
    times, readers = read_times(sections, reader, ledger)
    check_no_rival_tables(sections, times)
    select_period(times, period, ledger)
    if area:
        areas = labels_in(joined_column(sections, "area"))
        ledger.drop(areas == "", "blank area", remedy=f"check {option_name('area')}")
        x = y = np.full(len(areas), np.nan)
    else:
        x, y = _read_places(sections, crs, decimal, point_order, ledger)
    counts = _read_counts(joined_column(sections, "count"), decimal, ledger) if count else None
    marks = _read_marks(sections, ledger)
    if unique:
        keys = [joined_column(sections, "unique", i) for i in range(len(sections[0].roles.unique))]
        keep_one_row_each(keys, times, ledger)
    known = read_report_times(sections, times, readers, ledger, is_given=bool(reported))
    cut = heard = whole = None
    if known is not None and period[0] is None:
        cut, heard = drop_before_first_report(times, known, counts, ledger)
    period = period if cut is None else (cut, period[1])
    drop_outlying_dates(times, counts, period, ledger)
    reports = None if known is None else reports_in(sections, times, known, counts, ledger)
    place = {"area": factorized(areas)[1]} if area else {"x": x, "y": y}
    _alert_misleading_rows(sections, times, place, ledger)
    types = _read_types(joined_column(sections, "type"), ledger) if type else None

    if reports and known is not None and heard is not None:
        own = None if counts is None else counts[heard]
        whole = Events(
            times[heard],
            x[heard],
            y[heard],
            own,
            None if marks is None else marks[heard],
            area=areas[heard] if area else None,
            type=labels_in(joined_column(sections, "type"))[heard] if type else None,
            reports=replace(reports, time=times[heard], reported=known[heard], count=own),
        )
    times = ledger.kept(times)
    resolution = resolution_of(times, readers)
    if resolution == "month":
        ledger.notes.append("the dates tell only the month, so steps must be whole months (1mo)")
    return Events(
        times,
        ledger.kept(x),
        ledger.kept(y),
        count=None if counts is None else ledger.kept(counts),
        magnitude=None if marks is None else ledger.kept(marks),
        resolution=resolution,
        period=period,
        dropped=ledger.dropped,
        notes=ledger.close(),
        date_order=shared_order(readers),
        area=ledger.kept(areas) if area else None,
        type=types,
        reports=reports,
        with_lead_in=whole,
    )


def _open_ledger(sections: list[Section], notes: list[str], alerts: list[str]) -> Ledger:
    """The account of all rows, with what is known from opening the files."""
    ledger = Ledger(
        np.ones(sections[-1].rows.stop, dtype=bool), [str(section.roles) for section in sections]
    )
    if len(files := file_names(sections)) > 1:
        ledger.notes.append(
            f"read as one record, {len(files):,} files: {names.file_listing(files)}"
        )
    ledger.notes += [*notes, *(note for section in sections for note in section.group.table.notes)]
    for alert in (*alerts, *(alert for section in sections for alert in section.alerts)):
        ledger.alert(alert)
    for section in sections:
        if MALFORMED in section.frame.columns:
            malformed = section.frame[MALFORMED].is_not_null().to_numpy()
            ledger.part(section.rows).drop(malformed, "malformed row")
    return ledger


def _select(
    sections: list[Section], conditions: list[Condition], decimal: str | None, ledger: Ledger
) -> None:
    named = sections[0].roles.where
    for name in dict.fromkeys(named):
        own = [condition for condition, each in zip(conditions, named, strict=True) if each == name]
        select_rows(joined_column(sections, "where", named.index(name)), own, decimal, ledger)


def _read_places(
    sections: list[Section], crs: Any, decimal: str | None, point_order: str | None, ledger: Ledger
) -> tuple[np.ndarray, np.ndarray]:
    def read(section: Section) -> tuple[np.ndarray, np.ndarray]:
        share, (east, north) = ledger.part(section.rows), section.columns("place")
        if not share.keep.any():
            return np.full(len(east), np.nan), np.full(len(east), np.nan)
        declared = section.group.table.crs if east.name == GEOMETRY else None
        with naming_files(section.label):
            system = parse_crs(declared if crs is None else crs)
            return read_places(east, north, system, decimal, point_order, share)

    lon, lat = zip(*map(read, sections), strict=True)
    return concatenated(lon), concatenated(lat)


def _alert_misleading_rows(
    sections: list[Section], time: np.ndarray, place: dict[str, np.ndarray], ledger: Ledger
) -> None:
    """Say what would mislead a fit, though every row that is left is sound."""
    events = pl.DataFrame({"time": time.view(np.int64), **place})
    if sections[0].roles.type:
        events = events.with_columns(type=joined_column(sections, "type").hash())
    for section in sections:
        share = ledger.part(section.rows)
        if section.roles.place:
            lon, lat = (degrees[section.rows] for degrees in place.values())
            alert_false_hotspots(lon, lat, section.columns("place")[1], share)
        note_repeats(section.columns("ids"), events[section.rows], share)
        unused = named_column(section.group.table, names.COUNT)
        if unused and not section.roles.count:
            ledger.notes.append(
                f"each row is one event; to use column {unused!r}, give it as "
                f"{option_name('count')}"
            )
    if len(files := file_names(sections)) > 1 and not sections[0].roles.unique:
        before = np.cumsum([0, *(len(section.group.files) for section in sections)])
        file = concatenated(
            [section.file + n for section, n in zip(sections, before, strict=False)]
        )
        alert_overlap(file, files, events, ledger)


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


def _read_types(column: pl.Series, ledger: Ledger) -> np.ndarray:
    """The type of each row in use."""
    written = ledger.kept(labels_in(column))
    labels, blank = Types.of(written, None).labels, written == ""
    if blank.any():
        ledger.alert(f"rows with a blank type, kept as the type {UNKNOWN!r}: {blank.sum():,}")
    if len(rows := np.flatnonzero((labels != written) & ~blank)):
        ledger.notes.append(
            f"rows whose type differs only in case or spaces from a commoner spelling, as "
            f"{written[rows[0]]!r} from {labels[rows[0]]!r}, and is taken for it: {len(rows):,}"
        )
    return labels


def _read_marks(sections: list[Section], ledger: Ledger) -> np.ndarray | None:
    if not any(section.roles.magnitude for section in sections):
        return None
    marks = np.full(len(ledger.keep), np.nan)
    for section in sections:
        if section.roles.magnitude:
            marks[section.rows] = to_numbers(section.columns("magnitude")[0], small=True).to_numpy()
    ledger.remark("rows kept with no readable magnitude", np.flatnonzero(np.isnan(marks)))
    return marks
