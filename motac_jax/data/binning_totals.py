"""From the rows of a table of totals to counts per place and step."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from motac_jax.data.counts import Counts
from motac_jax.data.events import Events
from motac_jax.data.ledger import Ledger
from motac_jax.data.periods import lay_out, usual_dating
from motac_jax.data.time_axis import TimeAxis, parse_step
from motac_jax.data.totals import Totals, observed_in
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError
from motac_jax.support.labels import factorized, folded, listing
from motac_jax.support.limits import check_limit, check_memory

_LONG_SILENCE = 12  # periods
_SMALL_COUNT = 5  # a table with none below this would have few zeros to leave out


class Steps(NamedTuple):
    """Where a table's periods fall, from the start of its first step to the end of its last.

    Attributes:
        axis: The steps.
        period: Each row's period.
        of_period: Each period's step; negative before the axis.
        n_silent: The periods after the last row, of which nothing has been reported yet.
    """

    axis: TimeAxis
    period: np.ndarray
    of_period: np.ndarray
    n_silent: int


def steps_of_totals(
    events: Events, step: str | None, steps_from: Any, axis: TimeAxis | None = None
) -> Steps:
    """The steps of a table of totals, given the options of `bin_events`."""
    own, period = _periods(events, axis.step if axis else step)
    wanted = axis or _axis_for(own, step or own.step, steps_from)
    (size, unit), (whole, wanted_unit) = _in_days_or_months(own), _in_days_or_months(wanted)
    if (unit != wanted_unit or whole % size) and (size, unit) != (1, "d"):
        raise InputError(
            f"each row is a total for {own.in_words(1)}, which cannot fill steps of "
            f"{wanted.in_words(1)}; leave {option_name('step')} out or give a multiple of "
            f"{own.step}, or if a row stands for another time, give that as {option_name('per')}"
        )
    if not wanted.start.endswith("T00:00:00") or (wanted.step_days % 1 and wanted_unit == "d"):
        raise InputError(
            f"the dates have no time of day, so they cannot fill steps of {wanted.step} from "
            f"{wanted.start[11:16]}; use whole days, and give {option_name('steps_from')} a date"
        )
    n, spare = int(period.max()) + 1, int(wanted.step_days / own.step_days) + 3
    reports, n_silent = events.reports, 0
    if reports and reports.runs_on_from(own.times(n).astype("M8[us]")[()]):
        end = reports.as_of if events.period[1] is None else min(reports.as_of, events.period[1])
        n_silent = max(int(own.index(end)) - n, 0)
        n += n_silent
    check_limit("steps", n, "check the table's first and last dates")
    periods = np.arange(-spare, n + spare)
    if (size, unit) == (whole, wanted_unit):
        steps = periods - (n - 1) + _step_of(own.dates(n - 1), wanted)
    else:
        steps = wanted.index(own.dates(periods))
    used = (steps >= steps[spare]) & (steps <= steps[spare + n - 1])
    first = 0 if axis else int(steps[spare])
    return Steps(wanted.shifted(first), period - periods[used][0], steps[used] - first, n_silent)


def _periods(events: Events, step: str | None) -> tuple[TimeAxis, np.ndarray]:
    """The table's own periods. A shorter `step` stands in where a few dates leave them open."""
    assert events.totals
    assert events.area is not None
    per, dated, days = events.totals.per, events.totals.dated, events.time.astype("M8[D]")
    if step and not events.totals.is_sure and _days_in(step) < _days_in(per or "99y"):
        per = step if _days_in(step) >= 1 else "1d"
        dated = "end" if dated == "end" else usual_dating(days, per)
    return lay_out(days, factorized(events.area)[1], per or "1d", dated)


def _days_in(step: str) -> float:
    return TimeAxis("1970-01", step).step_days


def _in_days_or_months(axis: TimeAxis) -> tuple[float, str]:
    size, unit = parse_step(axis.step)
    return (size, unit) if unit == "mo" else (axis.step_days, "d")


def _axis_for(own: TimeAxis, step: str, steps_from: Any) -> TimeAxis:
    """Steps of the table's own periods, or else of the calendar if those fit in it."""
    is_same = _in_days_or_months(TimeAxis("1970-01", step)) == _in_days_or_months(own)
    if is_same and steps_from is None:
        return replace(own, step=step)
    axis = TimeAxis.containing(own.dates(0), step, steps_from)
    if is_same and own.dated is not None:
        day = int((own.dates(0) - axis.times(0)) / np.timedelta64(1, "D"))
        return replace(axis, dated=own.dated if axis.start == own.start else day)
    in_step = str(own.times(own.index(axis.start))) == axis.start
    same_unit = _in_days_or_months(own)[1] == _in_days_or_months(axis)[1]
    return TimeAxis(own.start, step) if steps_from is None and same_unit and not in_step else axis


def _step_of(date: np.ndarray, axis: TimeAxis) -> int:
    """The step that is dated nearest to `date`, or on an axis with no table, that holds it."""
    near = int(axis.index(date)) + np.arange(-1, 2)
    return int(near[1 if axis.dated is None else np.abs(axis.dates(near) - date).argmin()])


def count_totals(
    events: Events,
    substrate: Substrate,
    cell: np.ndarray,
    types: Mapping[str, np.ndarray],
    steps: Steps,
    ledger: Ledger,
    *,
    is_sequel: bool,
) -> Counts:
    """The counts of a table of totals. A step is observed if all of its periods are.

    Args:
        events: The rows.
        substrate: The places.
        cell: Each row's place, or -1.
        types: The rows of each type, if there are several.
        steps: From `steps_of_totals`.
        ledger: Receives the rows that are left out, and the rules that were used.
        is_sequel: Whether the table carries on a history, which may have places that it lacks.
    """
    (axis, period, step, n_silent), totals, count = steps, events.totals, events.count
    assert totals
    assert count is not None
    remedy = f"the steps start on {axis.start} and the last row is of {events.end}"
    ledger.drop(step[period] < 0, "before the first step", fault=False, remedy=remedy)
    shape, kept = (substrate.n_cells, len(step)), ledger.keep
    size = (20 + 4 * len(types)) * shape[0] * max(shape[1], int(step[-1]))
    check_memory("holding the counts", size, "limit the dates with start= and end=")
    slot = cell.astype(np.int64) * shape[1] + period
    _check_named_once(events, slot, kept)

    def tally(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        rows = rows[kept[rows]]
        return np.bincount(slot[rows], weights[rows], shape[0] * shape[1]).reshape(shape)

    def by_step(values: np.ndarray) -> np.ndarray:
        opens = np.flatnonzero(np.diff(step, prepend=-np.inf) * (step >= 0))
        sums = np.add.reduceat(values.astype(np.int64), opens, axis=1)
        return np.pad(sums, ((0, 0), (step[opens[0]], 0)))

    every = np.arange(len(cell))
    values, has_row = tally(every, count), np.isin(np.arange(shape[0]), cell[kept])
    seen, span = np.zeros(shape, bool), slice(period.min(), period.max() + 1 + n_silent)
    listed = (tally(every, ~totals.nil) > 0)[has_row, span]
    seen[has_row, span] = observed_in(values[has_row, span], listed, totals.missing, ledger.notes)
    if not is_sequel or _leaves_out_zeros(totals, count):
        seen[~has_row] = seen.any(0)
    seen &= tally(every, totals.unknown) == 0
    share = by_step(seen) / np.maximum(by_step(np.ones((1, shape[1]))), 1)
    if not ((share[has_row] == 1).any() or is_sequel):
        raise InputError(
            f"no step of {axis.in_words(1)} is wholly known in any place; if blanks and missing "
            f"rows are zeros, give {option_name('missing')} zero, or else use a shorter step"
        )
    if cut := int(np.isin(step[[0, -1]], np.delete(step, span)).sum()):
        ledger.notes.append(f"first or last steps that the table covers only in part: {cut}")
    if not is_sequel:
        _alert_if_gone(seen[:, span], substrate, ledger)
    return Counts(
        by_step(values),
        substrate,
        axis,
        span=_span(events, axis, int(step[-1]) + 1, n_silent, is_cut=bool(cut)),
        stated=by_step(tally(every, ~totals.nil)) > 0,
        completeness=share[0] if (share == share[0]).all() else share,
        types={name: Counts(by_step(tally(own, count)), substrate) for name, own in types.items()},
        population=_population(totals, np.where(kept, cell, -1), period, shape[0], ledger),
    )


def _span(
    events: Events, axis: TimeAxis, n_steps: int, n_silent: int, *, is_cut: bool
) -> np.ndarray:
    """From the start of the table's first period to the end of its last."""
    own, period = _periods(events, axis.step)
    span = own.times([period.min(), period.max() + 1 + n_silent])
    whole = axis.times([_step_of(own.dates(period.min()), axis), n_steps])
    return np.clip(span if is_cut else whole, *axis.times([0, n_steps])).astype("M8[us]")


def _alert_if_gone(seen: np.ndarray, substrate: Substrate, ledger: Ledger) -> None:
    """Report the places that have long had no count, as after a change of name."""
    recent = seen[:, -max(seen.shape[1] // 4, _LONG_SILENCE) :]
    if recent.shape[1] >= _LONG_SILENCE and len(gone := np.flatnonzero(~recent.any(1))):
        ledger.alert(
            f"places with no count in the last {recent.shape[1]:,} periods, which are still "
            f"forecast: {listing((substrate.names[cell] for cell in gone), 6)}; if they were "
            f"renamed or closed, spell them alike or leave them out with {option_name('where')}"
        )


def _leaves_out_zeros(totals: Totals, count: np.ndarray) -> bool:
    small = (count[~totals.unknown & ~totals.nil] < _SMALL_COUNT).any()
    return totals.missing == "zero" or (totals.missing == "by chance" and bool(small))


def _check_named_once(events: Events, slot: np.ndarray, kept: np.ndarray) -> None:
    """Refuse two names of one place in one period, such as `7` and `07`, as rows that repeat."""
    assert events.area is not None
    labels, label = factorized(events.area)
    name = factorized(np.array(list(map(folded, labels)), dtype=object))[1][label]
    rows = np.flatnonzero(kept)[slot[kept].argsort(kind="stable")]
    if len(twice := np.flatnonzero((np.diff(slot[rows]) == 0) & (np.diff(name[rows]) != 0))):
        first, second = rows[twice[0] : twice[0] + 2]
        raise InputError(
            f"{events.area[first]!r} and {events.area[second]!r} are one area, and both have a row "
            f"for {events.time[first].astype('M8[D]')}; spell them alike, or leave one out with "
            f"{option_name('where')}"
        )


def _population(
    totals: Totals,
    cell: np.ndarray,
    period: np.ndarray,
    n_cells: int,
    ledger: Ledger,
) -> np.ndarray | None:
    """Each place's latest population. Rows that differ in it, such as age groups, are added."""
    if totals.population is None:
        return None
    rows = np.flatnonzero((cell >= 0) & (totals.population > 0))
    latest = np.full(n_cells, -1)
    np.maximum.at(latest, cell[rows], period[rows])
    if lacking := int((latest < 0).sum()):
        ledger.notes.append(f"there are no rates, as some places have no population: {lacking:,}")
        return None
    rows = rows[period[rows] == latest[cell[rows]]]
    places, people = np.unique([cell[rows], totals.population[rows]], axis=1)
    return np.bincount(places.astype(np.int64), people, n_cells)
