"""Newer exports, read as a model's first one was and counted on its cells and steps."""

import itertools
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from motac_jax.data.binning import bin_events
from motac_jax.data.counts import Counts, span_of
from motac_jax.data.earlier_events import seam_of, unheard_of, with_earlier
from motac_jax.data.events import Events
from motac_jax.reading.events import read_events
from motac_jax.reading.record.report_dates import NoReportColumnError
from motac_jax.reading.time.dates import AmbiguousOrderError
from motac_jax.storage.model_file import SavedModel
from motac_jax.support.errors import DataWarning, InputError

_YEAR = np.timedelta64(366, "D")


def how_read(options: Mapping[str, Any], events: Events) -> dict[str, Any]:
    """What a model file keeps, to read newer files alike. A short one settles little by itself."""
    how = {k: v for k, v in options.items() if k not in ("start", "end", "year")}
    if reports := events.reports:
        how["reported"] = reports.column
        how |= {"repeats": "last" if reports.are_versions else "sum"} if events.totals else {}
    if totals := events.totals:
        found = {"per": totals.per, "dated": totals.dated, "cumulative": totals.cumulative}
        unknown = {"missing": "unknown"} if totals.missing == "unknown" else {}
        how = totals.columns | found | unknown | how
    return {"reading": how, "date_order": events.date_order}


def exports_in(newer: Any, saved: SavedModel, options: Mapping[str, Any]) -> list[Events | Counts]:
    """The exports in `newer`, earliest first.

    Several files are successive exports if their dates are apart or their common rows agree. They
    are parts of one export if they tell of other events in the same dates.
    """
    sources = list(newer) if isinstance(newer, list | tuple) else [newer]
    if sources and all(isinstance(each, Events | Counts) for each in sources):
        if options:
            raise InputError(
                f"{next(iter(options))}= says how to read a file, and these are already read; give "
                "it to read_events"
            )
        return sources
    # In a short table, an epidemic's rise would pass for running totals.
    is_table = saved.history and saved.history.axis and saved.history.axis.dated is not None
    how = ({"cumulative": False} if is_table else {}) | saved.metadata.get("reading", {})
    as_told = partial(_read, date_order=saved.metadata.get("date_order"))

    def read(source: Any) -> Events:
        try:
            return as_told(source, how | dict(options))
        except NoReportColumnError:  # the history's delays then stand in
            return as_told(source, how | {"reported": None} | dict(options))

    if len(sources) > 1 and (each := _successive(sources, read)):
        return [*each]
    return [read(sources)]


def _read(source: Any, how: dict[str, Any], date_order: str | None) -> Events:
    """One export, with any thin lead-in: only the history tells that from an outbreak's start."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            events = read_events(source, **how)
        except AmbiguousOrderError:
            # A few days seldom settle the order, and the first file's stands in only then.
            if not date_order:
                raise
            how = {**how, "date_order": date_order}
            events = read_events(source, **how)
    if "thin lead-in" not in events.dropped:
        _repeat(caught)
    else:
        events = read_events(source, **how | {"start": events.start.astype("M8[D]") - _YEAR})
        events = replace(events, period=(None, events.period[1]))
    return replace(events, notes=tuple(n for n in events.notes if "if that lead-in" not in n))


def _repeat(caught: list[warnings.WarningMessage]) -> None:
    for warning in caught:
        warnings.warn(warning.message, stacklevel=2)


def _successive(sources: list[Any], read: Callable[[Any], Events]) -> list[Events] | None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            each = list(map(read, sources))
        except InputError:  # a part may be unreadable alone, as when a filter leaves it no row
            return None
    if any(own.totals and own.totals.cumulative for own in each):
        return None
    if not all(itertools.starmap(_are_versions, itertools.combinations(each, 2))):
        return None
    _repeat(caught)
    return sorted(each, key=lambda own: own.end)


def _are_versions(first: Events, second: Events) -> bool:
    """Whether most rows of the time that both cover, if there is any, are in both."""
    start, end = max(first.start, second.start), min(first.end, second.end)

    def rows(events: Events) -> Counter:
        place = [events.lon, events.lat] if events.area is None else [events.area]
        columns = [c for c in (events.time, *place, events.type, events.count) if c is not None]
        used = (events.time >= start) & (events.time <= end)
        used &= events.count is None or events.count > 0
        return Counter(zip(*(column[used].tolist() for column in columns), strict=True))

    ours, theirs = rows(first), rows(second)
    return 2 * (ours & theirs).total() >= min(ours.total(), theirs.total())


def counted_like(history: Counts, export: Events | Counts, snap_m: float | None) -> Counts:
    """An export on the cells and steps of `history`."""
    if isinstance(export, Counts):
        return export
    assert history.axis
    opens = export.start if export.period[0] is None else export.period[0]
    axis = history.axis.shifted(int(history.axis.index(opens)))
    counts = bin_events(export, history.substrate, snap_m=snap_m, axis=axis)
    (start, end), joint = span_of(counts), span_of(history)[1]
    if export.totals and axis.times(0) < start < joint < min(axis.times(1), end):
        # Neither record has the whole step, and a history's step cannot be split, so the rows are.
        return counted_like(history, export.only(export.time >= joint), snap_m)
    return counts


def with_lead_in(
    history: Counts, export: Events | Counts, snap_m: float | None
) -> tuple[Counts, Events | Counts]:
    """For an export cut by report date: `history` with its late reports, and the export's rest."""
    if isinstance(export, Counts) or (seam := seam_of(history, export)) is None:
        return history, export
    rest = replace(export.only(export.time >= seam), period=(seam, export.period[1]))
    late, counts = unheard_of(history, export, seam), None
    # They may all be outside the history's places, and are counted among the dropped rows already.
    with suppress(InputError), warnings.catch_warnings(action="ignore", category=DataWarning):
        counts = late and counted_like(history, replace(late, reports=None), snap_m)
    if not (late and late.reports and counts):
        return history, export
    return with_earlier(history, counts, late.reports, seam), rest
