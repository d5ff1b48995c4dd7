"""From tables of totals to `Events`, with a row for each count."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from motac_jax.data.ledger import Ledger
from motac_jax.data.periods import lay_out, period_of, usual_dating
from motac_jax.data.time_axis import TimeAxis
from motac_jax.data.totals import Missing, Totals
from motac_jax.data.types import Types
from motac_jax.reading import names
from motac_jax.reading.column_choice import labels_in, named_column
from motac_jax.reading.formats.sources import FileGroup, naming_files
from motac_jax.reading.record.filters import select_rows
from motac_jax.reading.record.report_dates import known_by
from motac_jax.reading.record.roles import ColumnOptions
from motac_jax.reading.table import FILE, MALFORMED
from motac_jax.reading.time.period import Period, select_period
from motac_jax.reading.time.timestamps import TimeReader
from motac_jax.reading.totals import values
from motac_jax.reading.totals.dates import Dates, not_a_period, read_dates
from motac_jax.reading.totals.labels import unit_named
from motac_jax.reading.totals.layouts import ACROSS, HEADING, Layout, column_tested
from motac_jax.reading.totals.options import TotalsOptions
from motac_jax.reading.totals.overlaps import Key, Overlaps, combined
from motac_jax.reading.totals.reports import settle_reports
from motac_jax.reading.totals.subtotals import is_total
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError
from motac_jax.support.labels import bare, factorized, listing

ONE_PLACE = "(one place)"

_MUCH_SUPPRESSED = 0.1
_LEAST_DATES = 4  # for their spacing to settle the period


class _Rows(NamedTuple):
    """The rows of one table or of several, with a value for each in every field."""

    days: np.ndarray
    area: np.ndarray
    type: np.ndarray
    counts: np.ndarray
    blank: np.ndarray
    dash: np.ndarray
    population: np.ndarray
    numbers: np.ndarray
    reported: np.ndarray


def read_totals(
    tables: Sequence[tuple[FileGroup, Layout]],
    columns: ColumnOptions,
    options: TotalsOptions,
    period: Period,
    reader: TimeReader,
    notes: list[str],
    alerts: list[str],
) -> tuple[dict[str, Any], Ledger]:
    """The fields of the `Events` in some tables of totals, and the account of their rows."""
    frames = [layout.long(group.table) for group, layout in tables]
    ledger = Ledger(np.ones(sum(map(len, frames)), bool), [str(x) for _, x in tables] + notes)
    for alert in alerts:
        ledger.alert(alert)
    rows, dates, others = _read_all(tables, frames, columns, options, reader, ledger)
    rows = rows._replace(area=_spelled_alike(rows.area, rows.days, ledger))
    place = _key(tables[0][1].columns.get("area", ACROSS), rows.area)
    if options.cumulative:  # the total before the start is still needed
        select_period(rows.days, (None, period[1]), ledger)
    else:
        select_period(rows.days, period, ledger)
    _drop_strays(rows.days, period, ledger)

    days, stated = rows.days[ledger.keep], options.per or dates.per
    per = stated or period_of(days, place.level[ledger.keep])
    dated = (dates.per and dates.dated) or options.dated or dates.dated or usual_dating(days, per)
    axis, step = lay_out(days, place.level[ledger.keep], per or "1d", dated)
    index = np.zeros(len(rows.days), np.int64)
    index[ledger.keep] = step
    if per:
        ledger.notes.append(_period_note(axis, is_guess=not (options.dated or dates.dated)))

    keys = [place, *([_key(columns.type, rows.type)] if columns.type else [])]
    column, reports = tables[-1][1].reported, None
    version = combined([index, rows.reported.view(np.int64)]) if column else index
    overlaps = Overlaps(version, rows.days, rows.counts, keys, ledger)
    overlaps.settle(others, options.repeats)
    series, missing = overlaps.series(), options.missing
    if column:
        if options.cumulative:
            raise InputError(
                f"delays cannot be learnt from running totals; drop {option_name('reported')}, and "
                f"keep the latest version with {option_name('where')}"
            )
        start, empty = axis.times(index).astype("M8[us]"), rows.blank | rows.dash
        slot = combined([series, index])
        so_far, reports = settle_reports(
            column, slot, start, rows.reported, rows.numbers, empty, options.repeats, ledger
        )
        rows = rows._replace(counts=so_far)
        if not reports.are_versions:
            missing = missing or "zero"
            rows = rows._replace(blank=np.zeros_like(empty), dash=np.zeros_like(empty))
    counts = np.where(ledger.keep, rows.counts, np.nan)
    missing = missing or _missing_rule(counts[ledger.keep], series[ledger.keep], index[ledger.keep])
    if options.cumulative:
        counts, missing = values.differences(counts, series, index, ledger), "unknown"
        select_period(rows.days, period, ledger)
    elif options.cumulative is None:
        values.check_not_cumulative(tables[0][1].count, counts, series, index, rows.days)
    nil = rows.dash | (rows.blank & (options.missing == "zero"))
    unknown = np.isnan(counts) & ~nil
    _note_unknown(rows, unknown, ledger)

    kept = _Rows(*(each[ledger.keep] for each in rows))
    totals = Totals(
        columns=tables[-1][1].columns,
        per=per,
        is_sure=bool(stated) or len(np.unique(days)) >= _LEAST_DATES,
        dated=dated,
        cumulative=bool(options.cumulative),
        unknown=unknown[ledger.keep],
        nil=nil[ledger.keep],
        missing=missing,  # type: ignore[arg-type]
        population=None if np.isnan(kept.population).all() else kept.population,
    )
    nowhere = np.full(len(kept.days), np.nan)
    fields = {"time": kept.days, "lon": nowhere, "lat": nowhere, "area": kept.area}
    fields |= {"count": np.nan_to_num(counts[ledger.keep])}
    return fields | {
        "type": Types.of(kept.type, None).labels if columns.type else None,
        "resolution": "month" if (per or "").endswith("mo") else "day",
        "date_order": dates.order,
        "totals": totals,
        "reports": reports,
    }, ledger


def _read_all(
    tables: Sequence[tuple[FileGroup, Layout]],
    frames: Sequence[pl.DataFrame],
    columns: ColumnOptions,
    options: TotalsOptions,
    reader: TimeReader,
    ledger: Ledger,
) -> tuple[_Rows, Dates, pl.DataFrame]:
    """The rows of all the tables, what the form of the last one's dates tells, and the rest."""
    found, start = [], 0
    for (group, layout), frame in zip(tables, frames, strict=True):
        share, start = ledger.part(slice(start, start + len(frame))), start + len(frame)
        with naming_files(group.files * (len(tables) > 1)):
            own = replace(reader, notes=[])
            found.append(_read_one(group, layout, frame, columns, options, own, share))
    rows, dates, others = zip(*found, strict=True)
    if len({each.per for each in dates} - {None}) > 1:
        files = names.file_listing(group.files[0] for group, _ in tables)
        raise InputError(f"{files} have periods of different lengths; give those of one length")
    joined = _Rows(*map(np.concatenate, zip(*rows, strict=True)))
    return joined, dates[-1], pl.concat(others, how="diagonal_relaxed").drop(FILE)


def _read_one(
    group: FileGroup,
    layout: Layout,
    frame: pl.DataFrame,
    columns: ColumnOptions,
    options: TotalsOptions,
    reader: TimeReader,
    ledger: Ledger,
) -> tuple[_Rows, Dates, pl.DataFrame]:
    table, n = group.table, len(frame)
    ledger.notes += table.notes
    for alert in table.alerts:
        ledger.alert(alert)
    if MALFORMED in frame.columns:
        ledger.drop(frame[MALFORMED].is_not_null().to_numpy(), "malformed row")
    tested = [column_tested(condition, table) for condition in columns.where]
    for name in dict.fromkeys(tested):
        if name not in frame.columns:
            raise InputError(
                f"{option_name('where')} cannot test {name.strip()!r} in this table; name a column "
                f"of labels, or {ACROSS!r} for the places across its top"
            )
        own = [x for x, each in zip(columns.where, tested, strict=True) if each == name]
        select_rows(frame[name], own, columns.decimal, ledger)

    counts = values.read_values(frame[layout.count], columns.decimal)
    area = labels_in(frame[layout.area]) if layout.area else np.full(n, ONE_PLACE, dtype=object)
    written = [frame[name] for name in layout.time]
    dates = read_dates(written, table.title, reader, options)
    ledger.notes += dates.notes
    _drop_undated(dates, written, area, counts.counts, ledger)
    if HEADING in layout.time:
        is_empty = counts.blank.reshape(len(layout.across), -1).all(0)
        ledger.drop(np.tile(is_empty, len(layout.across)), "note", fault=False)
    ledger.drop(area == "", "blank area", remedy=f"check {option_name('area')}")
    values.check_whole(frame[layout.count], counts.counts, ledger.keep)

    kind = columns.type and table.find(columns.type, "type")
    people = None if layout.area == HEADING else named_column(table, names.POPULATION)
    people = table.find(options.population, "population") if options.population else people
    population = np.full(n, np.nan)
    if people in frame.columns:
        population = values.whole_numbers(frame[people], columns.decimal).to_numpy()
    numbers, reported = counts.counts, np.full(n, np.datetime64("NaT", "us"))
    if layout.reported:
        numbers = values.whole_numbers(frame[layout.count], columns.decimal).to_numpy()
        alike = TimeReader(reader.date_order or dates.order, reader.timezone)
        days = read_dates([frame[layout.reported]], table.title, alike, options).days
        reported = known_by(days, "day")
    types = labels_in(frame[kind]) if kind else area
    rows = _Rows(dates.days, area, types, *counts, population, numbers, reported)
    used = [*layout.time, layout.reported, layout.area, layout.count, kind, people, MALFORMED]
    others = frame.drop(c for c in frame.columns if c in used or unit_named(c) == "year")
    return rows, dates, others.with_columns(pl.repeat(0, n).alias(FILE))


def _drop_undated(
    dates: Dates, written: list[pl.Series], area: np.ndarray, counts: np.ndarray, ledger: Ledger
) -> None:
    """Rows of sums and of notes are layout. A count with no period is a fault."""
    if not len(rows := np.flatnonzero(np.isnat(dates.days) & ledger.keep)):
        return
    texts = [area[rows], *(labels_in(column[rows]) for column in written)]
    sums, blank = np.zeros(len(area), bool), np.zeros(len(area), bool)
    sums[rows] = [any(map(is_total, each)) for each in zip(*texts, strict=True)]
    blank[rows] = np.any([text == "" for text in texts[1:]], axis=0)
    faulty = np.flatnonzero(np.isnat(dates.days) & ledger.keep & ~sums & ~blank & (counts > 0))
    if len(faulty):
        problem = not_a_period(written, int(faulty[0]), dates)
        if 2 * len(faulty) > ledger.keep.sum():
            raise InputError(problem)
        ledger.alert(problem)
    remedy = f"name the column of dates with {option_name('time')}"
    ledger.drop(sums, "subtotal", fault=False, remedy=remedy)
    ledger.drop(np.isnat(dates.days) & ~(counts > 0), "note", fault=False, remedy=remedy)
    ledger.drop(blank, "blank time", remedy=remedy)
    ledger.drop(np.isnat(dates.days), "unreadable time", remedy=remedy)


def _spelled_alike(area: np.ndarray, days: np.ndarray, ledger: Ledger) -> np.ndarray:
    """Names that differ in accents, punctuation or leading zeros are one, if no date has both."""
    labels, label = factorized(area)
    alike: dict[str, list[int]] = {}
    for number in np.argsort(-np.bincount(label), kind="stable").tolist():
        alike.setdefault(bare(labels[number]), []).append(number)
    spelled = np.array(labels, dtype=object)
    for usual, *others in alike.values():
        for other in others:
            if not np.isin(days[label == other], days[label == usual]).any():
                spelled[other] = labels[usual]
    if len(changed := [x for x, y in zip(labels, spelled, strict=True) if x != y]):
        ledger.notes.append(f"taken for commoner spellings of the same places: {listing(changed)}")
    return spelled[label]


def _key(name: str, labels: np.ndarray) -> Key:
    levels = Types.of(labels, None)
    return Key(name, levels.number, levels.names)


def _drop_strays(days: np.ndarray, period: Period, ledger: Ledger) -> None:
    """Drop a first or last date that is years from the others, and further than they span."""
    distinct = np.unique(days[ledger.keep])
    if len(distinct) < 2 * _LEAST_DATES:
        return
    far = max(distinct[-2] - distinct[1], np.timedelta64(2 * 365, "D"))
    for option, bound, (date, near) in zip(
        ("start", "end"), period, (distinct[:2], distinct[:-3:-1]), strict=True
    ):
        if bound is None and abs(date - near) > far:
            ledger.drop(days == date, "stray date")
            ledger.alert(
                f"{date} is far from the other dates; {option_name(option)} {date} keeps it"
            )


def _period_note(axis: TimeAxis, *, is_guess: bool) -> str:
    note = f"each row is a total for {axis.in_words(1)}"
    if axis.dated is None or axis.dated > 0:
        return note
    day, other = ("last", "start") if axis.dated else ("first", "end")
    return f"{note}, dated by its {day} day" + (
        f"; {option_name('dated')} {other} if that is not so" * (is_guess and "mo" not in axis.step)
    )


def _missing_rule(counts: np.ndarray, series: np.ndarray, period: np.ndarray) -> Missing:
    """A missing row is unknown if the table writes its zeros out, and has most of its rows."""
    zeros, ones = (counts == 0).sum(), (counts == 1).sum()
    filled = len(np.unique(series * (period.max() + 1) + period))
    is_full = 2 * filled >= len(np.unique(series)) * len(np.unique(period))
    return "unknown" if zeros and 10 * zeros >= ones and is_full else "by chance"


def _note_unknown(rows: _Rows, unknown: np.ndarray, ledger: Ledger) -> None:
    ledger.remark(
        f"blank counts, which are unobserved and not zeros unless {option_name('missing')} is zero",
        np.flatnonzero(unknown & rows.blank),
    )
    ledger.remark(
        "counts that are suppressed or no count, such as '<5' or -1, which are unobserved",
        suppressed := np.flatnonzero(unknown & ~rows.blank & np.isnan(rows.counts)),
    )
    if (share := ledger.keep[suppressed].sum() / ledger.keep.sum()) > _MUCH_SUPPRESSED:
        ledger.alert(
            f"{share:.0%} of the counts are suppressed; if those are the small ones, forecasts for "
            "quiet places will be too high, so prefer a table of larger areas or longer periods"
        )
    ledger.remark("dashes, which are read as missing rows", np.flatnonzero(rows.dash))
