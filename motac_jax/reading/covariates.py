"""Covariates from a table keyed by time, by cell, or by both."""

import warnings
from typing import Any

import numpy as np
import polars as pl

from motac_jax.data.joining import join_areas
from motac_jax.data.time_axis import TimeAxis, parse_step
from motac_jax.reading import names
from motac_jax.reading.column_choice import labels_in, named_column
from motac_jax.reading.formats.sources import open_table
from motac_jax.reading.numbers import decimal_mark, is_blank, to_numbers
from motac_jax.reading.place.columns import place_columns
from motac_jax.reading.place.points import to_degrees, to_points
from motac_jax.reading.table import GEOMETRY, MALFORMED, Table
from motac_jax.reading.time.columns import time_columns
from motac_jax.reading.time.timestamps import TimeReader
from motac_jax.reading.totals.dates import period_columns, read_dates
from motac_jax.reading.totals.options import TotalsOptions
from motac_jax.substrate.names import place_names
from motac_jax.substrate.substrate import Substrate, noun_of
from motac_jax.support.choices import whole_number
from motac_jax.support.errors import DataWarning, InputError
from motac_jax.support.labels import listing, matches
from motac_jax.support.limits import check_limit, check_memory

_RUNS_SHOWN = 4


def read_covariates(
    source: Any,
    substrate: Substrate,
    axis: TimeAxis | None,
    *,
    date_order: str | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    steps: int | None = None,
) -> dict[str, np.ndarray]:
    """Read a table with one row per step, per cell, or per cell and step.

    The keys are a time column, and a `cell` column or longitude and latitude; every other column
    is a covariate. Rows before step 0 or outside every cell are ignored. Areas may also be keyed
    by name or code, as in `bin_events`: in a column called `area` or like their `id`, or in the
    only column whose text is their names.

    Args:
        source: A file or a data frame, as for `read_events`.
        substrate: The cells.
        axis: The calendar of the counts.
        date_order: As for `read_events`.
        timezone: As for `read_events`.
        decimal: As for `read_events`. By default `1.037` is read as the table's other numbers are.
        steps: How many steps are wanted, as for a forecast. The table must give every value of
            those, and any later rows are ignored.

    Returns:
        An array for each covariate, `(1, steps)`, `(cells, 1)` or `(cells, steps)`, with steps
        from the axis's step 0 to the table's last time, and NaN where the table gives nothing.
    """
    areas, id_column = substrate.names, (substrate.areas and substrate.areas.id) or "area"
    table = open_table(source, ["area", id_column] if areas else [])
    columns_of = time_columns if axis is None or axis.dated is None else period_columns
    when, cell = columns_of(table, None, date_order), named_column(table, names.CELL)
    place = place_columns(table) or ()
    area = _area_column(table, areas, id_column, needed=not (cell or place)) if areas else None
    if not (when or cell or place or area):
        raise InputError(
            f"covariates need a column named time, or {noun_of(substrate)}, or lon and lat, to be "
            f"matched by; the table has {listing(table.sample.columns)}"
        )
    frame = table.load(table.sample.columns, ())
    if MALFORMED in frame.columns and frame[MALFORMED].count():
        row = frame[MALFORMED].is_not_null().arg_true()[0] + 1
        raise InputError(f"row {row:,} of the covariates does not fit the header; correct it")
    others = [c for c in table.sample.columns if c not in (*when, area, cell, *place, GEOMETRY)]
    decimal = decimal or decimal_mark(frame[c] for c in (*others, *place))
    values = {c: _numbers(frame[c], decimal) for c in others if not is_blank(frame[c]).all()}
    if not values:
        raise InputError("the covariates table has only keys; add a column of numbers")

    cells = step = np.zeros(len(frame), dtype=np.int64)
    if area:
        cells, problem = join_areas(labels_in(frame[area]), substrate)
        if problem:
            warnings.warn(f"left out of the covariates, {problem}", DataWarning, stacklevel=2)
    elif cell:
        cells = _cell_numbers(frame[cell], substrate.n_cells)
    elif place:
        cells = _cells_at(frame[place[0]], frame[place[1]], substrate)
    if when:
        step = _steps([frame[name] for name in when], axis, TimeReader(date_order, timezone))
    calendar = axis if when else None
    wanted = None if steps is None else whole_number("steps", steps)
    rows = np.flatnonzero((cells >= 0) & (step >= 0) & (step < (wanted or np.inf)))
    if (cells < 0).all():
        raise InputError(
            f"no row of the covariates falls in any {noun_of(substrate)}; check their coordinates"
        )
    if calendar and not len(rows):
        needed = _dates(calendar, np.arange(wanted)) if wanted else f"{_dates(calendar, [0])} on"
        raise InputError(
            f"the covariates have no rows for {'' if wanted else 'the steps from '}{needed}, only "
            f"for {_dates(calendar, step[cells >= 0])}; add rows for those dates"
        )
    n_steps = wanted if wanted and when else int(step[rows].max()) + 1
    shape = substrate.n_cells if area or cell or place else 1, n_steps
    remedy = "check the covariates' last date"
    check_limit("steps", shape[1], remedy)
    check_memory("holding the covariates", 8 * len(values) * shape[0] * shape[1], remedy)

    slots = cells[rows].astype(np.int64) * shape[1] + step[rows]
    if len(twice := pl.Series(slots).is_duplicated().arg_true()):
        first, second = rows[slots == slots[twice[0]]][:2]
        which = f"area {areas[cells[first]]!r}" if areas else f"cell {cells[first]}"
        keys = [which] if area or cell or place else []
        keys += [f"the step of {_dates(calendar, [step[first]])}"] if calendar else []
        hint = ", or call the column of areas 'area'" if areas and shape[0] == 1 else ""
        raise InputError(
            f"rows {first + 1:,} and {second + 1:,} of the covariates are both for "
            f"{' and '.join(keys)}; sum or average them into one row{hint}"
        )
    arrays = {name: np.full(shape, np.nan) for name in values}
    for name, array in arrays.items():
        array.flat[slots] = values[name][rows]
    if wanted:
        _check_whole(arrays, substrate, calendar)
    return arrays


def _check_whole(
    arrays: dict[str, np.ndarray], substrate: Substrate, axis: TimeAxis | None
) -> None:
    """Refuse a gap, and say for which dates and places there is no value."""
    for name, array in arrays.items():
        if (gaps := np.isnan(array)).any():
            keys = [f"for {_dates(axis, np.flatnonzero(gaps.any(0)))}"] if axis else []
            if (gaps != gaps[0]).any():
                places = np.array(place_names(substrate), dtype=object)[gaps.any(1)]
                keys.append(f"in {listing(places, 6)}")
            raise InputError(
                f"the covariates give no {name!r} {' '.join(keys)}; add the rows, or fill them in"
            )


def _dates(axis: TimeAxis, steps: Any) -> str:
    """Some steps by their dates, and each run of them by its first and last."""
    steps = np.unique(steps)
    runs = np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1)
    unit: Any = "D" if axis.step_days >= 1 else "m"
    ends = (np.datetime_as_string(axis.dates(run[[0, -1]]), unit) for run in runs[:_RUNS_SHOWN])
    shown = ", ".join(" to ".join(dict.fromkeys(each)) for each in ends)
    return shown + " and later" * (len(runs) > _RUNS_SHOWN)


def _area_column(
    table: Table, areas: tuple[str, ...], id_column: str, *, needed: bool
) -> str | None:
    """The column that names the areas. Beside other keys, `area` may be a surface instead."""
    sample, known = table.sample, names.AREA | {names.key(id_column)}
    called = [name for name in sample.columns if names.key(name) in known]
    texts = [
        name
        for name, kind in sample.schema.items()
        if kind in (pl.String, pl.Categorical) and not to_numbers(sample[name], ".").count()
    ]
    for group in (called, texts):
        fitting = [
            name
            for name in group
            if 2 * sum(map(bool, matches(labels_in(sample[name]).tolist(), areas))) > len(sample)
        ]
        if len(fitting) > 1:
            raise InputError(
                f"the covariates' columns {listing(fitting)} all seem to name areas; remove or "
                "rename all but one"
            )
        if fitting:
            return fitting[0]
    return called[0] if called and needed else None


def _refuse(bad: pl.Series, column: pl.Series, rule: str) -> None:
    if len(rows := bad.arg_true()):
        raise InputError(
            f"column {column.name!r} of the covariates holds {column[rows[0]]!r} in row "
            f"{rows[0] + 1:,}, {rule}"
        )


def _numbers(column: pl.Series, decimal: str | None) -> np.ndarray:
    if column.dtype == pl.String:
        column = column.str.replace(r"(?i)^\s*true\s*$", "1").str.replace(r"(?i)^\s*false\s*$", "0")
    numbers = to_numbers(column, decimal)
    rule = "which is not a number; remove the column, or code each category as a column of 0 and 1"
    _refuse(numbers.is_null() & ~is_blank(column), column, rule)
    return numbers.to_numpy()


def _cell_numbers(column: pl.Series, n_cells: int) -> np.ndarray:
    cells = to_numbers(column, ".").fill_null(-1)
    bad = ~cells.is_between(0, n_cells - 1) | (cells % 1 != 0)
    _refuse(bad, column, f"but cells are numbered 0 to {n_cells - 1:,}; correct it")
    return cells.cast(pl.Int64).to_numpy()


def _cells_at(east: pl.Series, north: pl.Series, substrate: Substrate) -> np.ndarray:
    lon, lat = to_points(east) if east.name == north.name else map(to_degrees, (east, north))
    for degrees, column, most in ((lon, east, 360), (lat, north, 90)):
        _refuse((degrees.abs() > most).fill_null(True), column, "which is not degrees; use WGS 84")
    return substrate.locate(lon.to_numpy(), lat.to_numpy())


def _steps(parts: list[pl.Series], axis: TimeAxis | None, reader: TimeReader) -> np.ndarray:
    if axis is None:
        raise InputError("covariates by time need counts with dates; make them with bin_events")
    if axis.dated is not None:  # the periods of a table of totals, named in any of its ways
        dates = read_dates(parts, "", reader, TotalsOptions())
        _refuse(pl.Series(np.isnat(dates.days)), parts[0], "which is no period; correct it")
        if dates.per and TimeAxis("1970-01", dates.per).step_days > axis.step_days:
            raise InputError(
                f"the covariates have periods of {dates.per}, but steps are {axis.step}; give a "
                "row per step"
            )
        # The middle of a numbered week is in the same step, whichever day it starts on.
        return axis.index(dates.days + np.timedelta64(3 * (dates.per == "1w"), "D"))
    times = reader.read(parts)
    _refuse(times.is_null(), parts[0], "which is not a date; write it like 2024-01-31")
    if reader.month_only and parse_step(axis.step)[1] != "mo":
        raise InputError(
            f"the covariates tell only the month, but steps are {axis.step}; give a row per step"
        )
    moments, start = times.to_numpy(), axis.times(0)
    if axis.step_days >= 1 and (moments == moments.astype("M8[D]")).all():
        # A bare date is for the step that begins on it, even if that is at 06:00.
        moments = moments + (start - start.astype("M8[D]"))
    return axis.index(moments)
