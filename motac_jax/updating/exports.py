"""Newer exports, read as a model's first one was and counted on its cells and steps."""

import itertools
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from motac_jax.data.binning import bin_events
from motac_jax.data.counts import Counts, span_of
from motac_jax.data.events import Events
from motac_jax.reading.events import read_events
from motac_jax.reading.time.dates import AmbiguousOrderError
from motac_jax.support.errors import InputError


def how_read(options: Mapping[str, Any], events: Events) -> dict[str, Any]:
    """What a model file keeps, to read newer files alike. A short one settles little by itself."""
    how = {k: v for k, v in options.items() if k not in ("start", "end", "year")}
    if totals := events.totals:
        found = {"per": totals.per, "dated": totals.dated, "cumulative": totals.cumulative}
        unknown = {"missing": "unknown"} if totals.missing == "unknown" else {}
        how = totals.columns | found | unknown | how
    return {"reading": how, "date_order": events.date_order}


def exports_in(
    newer: Any, metadata: Mapping[str, Any], options: Mapping[str, Any]
) -> list[Events | Counts]:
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
    if len(sources) > 1 and (each := _successive(sources, metadata, options)):
        return [*each]
    return [_read(sources, metadata, options)]


def _read(source: Any, metadata: Mapping[str, Any], options: Mapping[str, Any]) -> Events:
    how = metadata.get("reading", {}) | dict(options)
    try:
        return read_events(source, **how)
    except AmbiguousOrderError:
        # A few days seldom settle the order, and the first file's stands in only then.
        if not (order := metadata.get("date_order")):
            raise
        return read_events(source, **how, date_order=order)


def _successive(
    sources: list[Any], metadata: Mapping[str, Any], options: Mapping[str, Any]
) -> list[Events] | None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            each = [_read(source, metadata, options) for source in sources]
        except InputError:  # a part may be unreadable alone, as when a filter leaves it no row
            return None
    if any(own.totals and own.totals.cumulative for own in each):
        return None
    if not all(itertools.starmap(_are_versions, itertools.combinations(each, 2))):
        return None
    for warning in caught:
        warnings.warn(warning.message, stacklevel=2)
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
        return counted_like(history, _from(export, joint), snap_m)
    return counts


def _from(table: Events, start: np.datetime64) -> Events:
    """The rows of a table of totals from `start` on."""
    rows = table.time >= start

    def cut(record: Any) -> Any:
        columns = {k: v for k, v in vars(record).items() if isinstance(v, np.ndarray)}
        return replace(record, **{name: column[rows] for name, column in columns.items()})

    return replace(cut(table), totals=cut(table.totals))
