"""From events to counts per cell and step."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from motac_jax.data.binning_totals import count_totals, steps_of_totals
from motac_jax.data.completeness import marked_incomplete, shown
from motac_jax.data.counts import Counts, EventLog
from motac_jax.data.coverage import Record
from motac_jax.data.events import Events
from motac_jax.data.joining import join_areas
from motac_jax.data.late_reports import with_delays, with_late_reports
from motac_jax.data.ledger import Ledger
from motac_jax.data.time_axis import TimeAxis, parse_step
from motac_jax.data.types import MOST_TYPES, choose_types
from motac_jax.substrate import earth
from motac_jax.substrate.substrate import Substrate, noun_of
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError
from motac_jax.support.labels import listing
from motac_jax.support.limits import check_limit, check_memory
from motac_jax.support.progress import advance

SNAP_M = 250.0

_TICK = np.timedelta64(1, "us")
_MOST_LOGGED = 100_000_000
_NEGLIGIBLE_SHARE = 0.02
_SMALLER = f"use a longer {option_name('step')}, or limit the dates with start= and end="


def bin_events(
    events: Events,
    substrate: Substrate,
    step: str | None = None,
    *,
    steps_from: Any = None,
    holidays: Any = None,
    snap_m: float | None = None,
    axis: TimeAxis | None = None,
    rank_types_before: Any = None,
    complete: bool = False,
) -> Counts:
    """Count events per cell and step. Every row is either used or counted in `Counts.dropped`.

    Steps run from the one that holds the first event to the one that holds the last, empty ones
    included. A first or last step keeps its events but is incomplete if a date range cuts it, or
    if the record starts or stops too far inside it for chance. So are last steps that are lower
    than the record's own variation can explain, and a silence that chance cannot is an outage.
    With dates of reports, the last steps take their `completeness` from the delays instead.

    Events with an `area` are joined to the area of that name. Failing an exact match, case and
    spaces are forgiven, then leading zeros and a trailing `.0`, then accents and punctuation. A
    name that fits two areas is an error, and one that fits none is dropped and reported.

    A table of totals is counted in its own periods, or in longer steps that they fill. Counts
    that it leaves unknown are marked unobserved.

    Events of several types are also counted apart, in `Counts.types`. Beyond six types, the five
    commonest are kept and the rest are pooled as "other".

    Args:
        events: From `read_events`.
        substrate: The cells of a grid, or areas.
        step: Hours, days, weeks from Monday, or months: "6h", "1d", "1w", "1mo". By default a
            day, or the period of a table of totals.
        steps_from: A time at which a step begins, such as "2024-01-07T06:00", for shifts or for
            weeks from Sunday. It may lie before, among or after the events, and drops none.
        holidays: A country's code such as "BR" or "US-IL", or a list of dates, past and coming.
            The axis keeps them, and the models' default calendars then have their effect.
        snap_m: An event in no cell goes to the nearest one within this many metres of its edge,
            unless it is outside an explicit `bbox`. By default 250, and 0 on a grid in degrees.
        axis: The calendar to use in place of `step`. Events before its start are dropped.
        rank_types_before: A date or time, such as the start of a test period. Only the events
            before it decide which types are the commonest.
        complete: Take low last steps and silences as they are, and not as incomplete.
    """
    if not isinstance(events, Events):
        raise InputError(f"bin_events takes Events, not {type(events).__name__}; use read_events")
    if axis and steps_from is not None:
        raise InputError("axis= and steps_from= both say where steps begin; give one of them")
    advance("Binning events")
    is_judged = not (complete or axis)  # a sequel is judged with the history that it is joined to

    def judged(counts: Counts) -> Counts:
        counts = with_late_reports(with_delays(counts, events.reports))
        return marked_incomplete(counts) if is_judged else counts

    ledger = Ledger(np.ones(len(events), dtype=bool), list(events.notes))
    if events.totals and events.area is not None:
        steps = steps_of_totals(events, step, steps_from, axis)
        steps = steps._replace(axis=_with_holidays(steps.axis, holidays))
        _note_unlisted_holidays(steps.axis, int(steps.of_period[-1]) + 1, ledger)
        cell = _join(events.area, substrate, ledger)
        listed = EventLog(cell, events.time, type=events.type)
        by_type = _rows_by_type(listed, events.count * ledger.keep, rank_types_before, ledger)
        counts = count_totals(events, substrate, cell, by_type, steps, ledger, is_sequel=bool(axis))
        counts = replace(counts, dropped=events.dropped | ledger.dropped, notes=ledger.close())
        return judged(counts)
    step = step or "1d"
    lattice = _with_holidays(axis or TimeAxis.containing(events.start, step, steps_from), holidays)
    _check_step(events, lattice)
    if events.area is None:
        cell, outside = _locate(events, substrate, snap_m, ledger)
    else:
        cell, outside = _join(events.area, substrate, ledger), np.empty(0, np.intp)
    if axis and events.start < (start := np.datetime64(axis.start)):
        remedy = f"the steps start on {axis.start} and the last event is on {events.end}"
        ledger.drop(events.time < start, "before the first step", fault=False, remedy=remedy)
        cell[~ledger.keep] = -1

    # Events off the grid still show when the record was running.
    ticks = events.time.view(np.int64)
    ticks, cell, count, *marks = _in_order(ticks, cell, events.count, events.magnitude, events.type)
    record = _record(events, ticks.view("M8[us]"))
    axis, share = _steps(record, events.period, step, steps_from, axis, ledger)
    axis = replace(axis, holidays=lattice.holidays)
    _note_unlisted_holidays(axis, len(share), ledger)
    size = substrate.n_cells * len(share) * (1 if events.type is None else 1 + MOST_TYPES)
    check_memory("holding the counts", 2 * size, f"{_SMALLER}, or use larger cells")

    used: Any = cell >= 0 if ledger.dropped else slice(None)
    log = EventLog(cell, record.time, *marks).only(used)
    count = None if count is None else count[used]
    edges = axis.times(np.arange(len(share) + 1)).astype("M8[us]")
    per_step = np.diff(np.searchsorted(log.time, edges))
    values = _tally(log.cell, per_step, count, substrate.n_cells)
    _alert_if_too_fine(substrate, len(log.cell) if count is None else int(count.sum()), ledger)
    whole_log = log if count is None else _repeated(log, count, ledger)
    types = {}
    for name, rows in _rows_by_type(log, count, rank_types_before, ledger).items():
        own, n = log.only(rows), None if count is None else count[rows]
        tally = _tally(own.cell, np.diff(np.searchsorted(own.time, edges)), n, substrate.n_cells)
        own_log = whole_log and (own if n is None else _repeated(own, n, ledger))
        types[name] = Counts(tally, substrate, log=own_log)
    span = record.reach(*events.period)
    counts = Counts(
        values,
        substrate,
        axis,
        completeness=share,
        span=span,
        stated=share > 0 if span[0] == events.period[0] else None,
        log=whole_log,
        types=types,
        outside=_by_step(events, outside, axis, len(share)),
        dropped=events.dropped | ledger.dropped,
        notes=ledger.close(),
    )
    return judged(counts)


def steps_of(events: Events, step: str, steps_from: Any = None) -> tuple[TimeAxis, np.ndarray]:
    """The calendar that `bin_events` would use on any grid, and which steps were observed."""
    if events.totals:
        axis, _, of_period, _ = steps_of_totals(events, step, steps_from)
        return axis, np.ones(of_period[-1] + 1, bool)
    _check_step(events, TimeAxis.containing(events.start, step, steps_from))
    record = _record(events, np.sort(events.time))
    ledger = Ledger(np.ones(len(events), dtype=bool), [])
    axis, share = _steps(record, events.period, step, steps_from, None, ledger)
    return axis, share == 1


def _record(events: Events, time: np.ndarray) -> Record:
    """The record of these ascending times, which runs on as far as its reports do."""
    record, reports, end = Record(time, events.resolution), events.reports, events.period[1]
    if not (reports and reports.runs_on_from(record.last)):
        return record
    runs_to = reports.as_of if end is None else min(reports.as_of, end)
    return replace(record, runs_to=max(runs_to, record.last))


def _with_holidays(axis: TimeAxis, holidays: Any) -> TimeAxis:
    return axis if holidays is None else replace(axis, holidays=holidays)


def _check_step(events: Events, axis: TimeAxis) -> None:
    step, (size, unit) = axis.step, parse_step(axis.step)
    if events.resolution == "month" and unit != "mo":
        raise InputError(
            f"the dates tell only the month, which cannot fill steps of {step}; "
            "use step='1mo' (--step 1mo)"
        )
    if events.resolution == "day" and unit == "h" and size % 24:
        raise InputError(
            f"the dates have no time of day, so they cannot fill steps of {step}; use step='1d' "
            f"(--step 1d), or give {option_name('time')} a clock column too, as DATE,CLOCK"
        )
    if events.resolution == "day" and not axis.start.endswith("T00:00:00"):
        raise InputError(
            f"the dates have no time of day, so they cannot fill steps that begin at "
            f"{axis.start[11:16]}; give {option_name('steps_from')} a date alone, or give "
            f"{option_name('time')} a clock column too, as DATE,CLOCK"
        )


def _locate(
    events: Events, substrate: Substrate, snap_m: float | None, ledger: Ledger
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's cell or -1, and the rows in no cell that an explicit `bbox` does not exclude."""
    cell, grid = substrate.locate(events.lon, events.lat), substrate.grid
    assert substrate.bbox  # locate has refused a substrate with no shapes
    if snap_m is None:
        snap_m = 0.0 if grid and not grid.cell_size_m else SNAP_M
    off = np.flatnonzero(cell < 0)
    cell[off] = substrate.locate(events.lon[off], events.lat[off], snap_m=snap_m)
    if snapped := np.count_nonzero(cell[off] >= 0):
        target = "a cell" if grid else "an area"
        ledger.notes.append(f"rows snapped to {target} within {snap_m:g} m: {snapped:,}")
    if len(off) - snapped == len(events):
        swapped = (substrate.locate(events.lat, events.lon) >= 0).any()
        remedy = (
            f"they would with longitude and latitude swapped, so exchange {option_name('lon')} "
            f"and {option_name('lat')}"
            if swapped
            else f"check the roads, {option_name('bbox')} and {option_name('crs')}"
            if grid
            else f"check the areas, their crs= (--areas-crs) and the events' {option_name('crs')}"
        )
        raise InputError(
            f"the events (W,S,E,N {earth.describe(events.bbox)}) and the {noun_of(substrate)}s "
            f"({earth.describe(substrate.bbox)}) do not overlap; {remedy}"
        )
    if len(off) and grid and grid.bounded:
        outside = np.zeros(len(events), dtype=bool)
        outside[off] = grid.keys_at(events.lon[off], events.lat[off]) < 0
        ledger.drop(outside, "outside the bbox", fault=False)
    missed = off[(cell[off] < 0) & ledger.keep[off]]
    ledger.drop(cell < 0, "outside the grid" if grid else "outside every area")
    return cell, missed


def _by_step(events: Events, rows: np.ndarray, axis: TimeAxis, n_steps: int) -> np.ndarray | None:
    """The events of these rows in each step; `None` if there are no rows."""
    if not len(rows):
        return None
    rows = rows[(step := axis.index(events.time[rows])) >= 0]
    count = None if events.count is None else events.count[rows]
    return np.bincount(step[step >= 0], count, n_steps).astype(np.int64)


def _join(labels: np.ndarray, substrate: Substrate, ledger: Ledger) -> np.ndarray:
    if not substrate.names:
        raise InputError(
            f"the events were read with {option_name('area')}, and have no coordinates to put on "
            "these cells; make the places with Substrate.from_areas or from_names"
        )
    cell, problem = join_areas(labels, substrate)
    ledger.drop(cell < 0, "no such area")
    if problem:
        ledger.alert(problem)
    if len(absent := np.setdiff1d(np.arange(substrate.n_cells), cell)):
        ledger.notes.append(
            "areas with no row, which count as zeros: "
            + listing((substrate.names[each] for each in absent), 6)
        )
    return cell


def _rows_by_type(
    log: EventLog, count: np.ndarray | None, before: Any, ledger: Ledger
) -> dict[str, np.ndarray]:
    """The rows with events of each type, if there are several types."""
    if log.type is None:
        return {}
    rows = np.arange(len(log.type)) if count is None else np.flatnonzero(count)
    try:
        ranking = None if before is None else log.time[rows] < np.datetime64(before, "us")
    except ValueError:
        raise InputError(f"rank_types_before is a date like 2024-01-31, not {before!r}") from None
    types, note = choose_types(log.type[rows], None if count is None else count[rows], ranking)
    ledger.notes += [note] * bool(note)
    if len(types.names) < 2:
        return {}
    return {name: rows[types.number == number] for number, name in enumerate(types.names)}


def _in_order(ticks: np.ndarray, *columns: np.ndarray | None) -> list[Any]:
    """All the columns sorted by `ticks`, with ties left in the table's order."""
    if (ticks[1:] >= ticks[:-1]).all():
        return [ticks, *columns]
    # Sorting numbers is several times quicker than argsort, so each time carries its row number
    # in its lowest bits. Times that then agree in all the bits left are put right afterwards.
    order, row_bits = ticks - ticks.min(), len(ticks).bit_length()
    order >>= max(0, int(order.max()).bit_length() + row_bits - 63)
    order <<= row_bits
    order |= np.arange(len(ticks), dtype=np.uint32)
    order.sort()
    order &= (1 << row_bits) - 1
    ticks = ticks.take(order)
    if (ticks[1:] < ticks[:-1]).any():
        finer = ticks.argsort(kind="stable")
        order, ticks = order[finer], ticks[finer]
    return [ticks, *(None if column is None else column.take(order) for column in columns)]


def _steps(
    record: Record,
    period: tuple[Any, Any],
    step: str,
    steps_from: Any,
    axis: TimeAxis | None,
    ledger: Ledger,
) -> tuple[TimeAxis, np.ndarray]:
    """The axis, and the share of each of its steps that the record covers."""
    start, end = period
    if start is None and axis is not None:
        start = min(np.datetime64(axis.start, "us"), record.first)
    # A date range says how far the record reaches, unless the events contradict it.
    if start is not None and not record.could_be_quiet(start, record.first):
        ledger.notes.append(
            f"the record is taken to start at its first event, {shown(record.first)}"
        )
        start = None
    if end is not None and not record.could_be_quiet(record.last, end):
        ledger.notes.append(
            f"the record is taken to end at its last event, {shown(record.time[-1])}"
        )
        end = None
    opens = record.first if start is None else start
    closes = record.last if end is None else end
    axis = axis or TimeAxis.containing(min(opens, record.first), step, steps_from)
    first, last = (int(axis.index(time)) for time in (opens, max(closes, record.last) - _TICK))
    check_limit("steps", last + 1, _SMALLER)

    covered = 1.0 * (np.arange(last + 1) >= first)
    edges: list[tuple[str, int, Any, Any, bool]] = [
        ("first", first, axis.times(first), opens, start is not None),
        ("last", last, closes, axis.times(last + 1), end is not None),
    ]
    for which, index, gap_start, gap_stop, stated in edges:
        share = (gap_stop - gap_start) / np.timedelta64(1, "D") / axis.step_days
        if index < 0 or share <= (0 if stated else _NEGLIGIBLE_SHARE):
            continue
        if stated or not record.could_be_quiet(gap_start, gap_stop):
            begins, ends = axis.times([index, index + 1])
            covered[index] = record.share_covered(begins, ends, opens, closes)
            use = "it counts as history but is not fitted or scored"
            if covered.max() < 1:
                covered[index], use = 1, "it is the only one, so it is used as it is"
            ledger.notes.append(
                f"the {which} step, from {shown(axis.times(index))}, is partly recorded; {use}"
            )
    return axis, covered


def _note_unlisted_holidays(axis: TimeAxis, n_steps: int, ledger: Ledger) -> None:
    """Report a list of holidays that leaves out a whole year of the record."""
    if axis.holidays and (dates := axis.holidays.dates):
        (first, last), (start, end) = np.array(dates, "M8[D]")[[0, -1]], axis.times([0, n_steps])
        if max(first - start, end - last) > np.timedelta64(366, "D"):
            ledger.notes.append(
                f"the holidays are listed from {first} to {last}, and the steps run from "
                f"{shown(start)} to {shown(end)}; any that are not listed count as ordinary days"
            )


def _alert_if_too_fine(substrate: Substrate, n_events: int, ledger: Ledger) -> None:
    """Report a grid of lone cells with an event each, from which no model can learn."""
    n_cells = substrate.n_cells
    sparse_grid = substrate.grid and n_cells >= 100 and n_events < 2 * n_cells
    if sparse_grid and 2 * len(substrate.isolated) > n_cells:
        ledger.alert(
            f"the {n_cells:,} cells hold {n_events / n_cells:.1f} events each and most have no "
            "neighbour, so a fit can learn little; choose_scale(events) gives cells that suit, as "
            "the commands do without --cell-size and --cutoff"
        )


def _tally(cell: np.ndarray, per_step: np.ndarray, count: np.ndarray | None, n_cells: int) -> Any:
    """Counts, dense or sparse, from each row's cell in order of time and the rows in each step."""
    shape = n_cells, len(per_step)
    index = np.repeat(np.arange(shape[1]), per_step)
    if count is not None or 20 * len(cell) < shape[0] * shape[1]:
        weights = np.ones(len(cell), dtype=np.int32) if count is None else count
        return sparse.coo_array((weights, (cell, index)), shape=shape)
    values = np.zeros(shape, dtype=np.int32)
    index += cell * np.int64(shape[1])
    np.add.at(values.reshape(-1), index, np.int32(1))
    return values


def _repeated(log: EventLog, count: np.ndarray, ledger: Ledger) -> EventLog | None:
    if count.sum() > _MOST_LOGGED:
        ledger.notes.append(f"over {_MOST_LOGGED:,} events, so only their counts are kept")
        return None
    return log.only(np.arange(len(count)).repeat(count))
