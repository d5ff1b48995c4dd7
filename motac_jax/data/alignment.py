"""Two records of the same cells, put on the same steps and in the same types."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from motac_jax.data.counts import Counts, EventLog, check_cells, completeness_of, span_of
from motac_jax.data.time_axis import TimeAxis
from motac_jax.data.types import UNKNOWN, among, is_about_types
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError
from motac_jax.support.labels import factorized, listing
from motac_jax.support.limits import check_limit, check_memory


def aligned(old: Counts, newer: Counts) -> tuple[Counts, Counts]:
    """Both records, from the first step of either to the last, in the types of `old`.

    Each is unobserved beyond its own steps, and has its `span`.
    """
    if old.axis is None or newer.axis is None:
        raise InputError("both histories need dates to be joined; make them with bin_events")
    if newer.n_cells == old.n_cells and newer.substrate.grid != old.substrate.grid:
        raise InputError("the histories are on different grids; bin both on the model's substrate")
    check_cells(newer.substrate, old.substrate)
    offset = old.axis.offset_of(newer.axis)
    first, stop = min(offset, 0), max(old.n_steps, offset + newer.n_steps)
    remedy = "check the dates of the newer events"
    check_limit("steps", stop - first, remedy)
    size = old.n_cells * (stop - first) * (1 + len(old.types))
    check_memory("joining the histories", 12 * size, remedy)
    axis = old.axis.shifted(first)
    newer = replace(_in_types_of(old, newer), substrate=old.substrate)
    return padded(old, axis, stop - first), padded(newer, axis, stop - first)


def padded(counts: Counts, axis: TimeAxis, n_steps: int) -> Counts:
    """`counts` on an axis that holds all of its steps, with the others unobserved."""
    assert counts.axis
    before = axis.offset_of(counts.axis)

    def pad(values: np.ndarray) -> np.ndarray:
        steps = before, n_steps - before - counts.n_steps
        return np.pad(values, [(0, 0)] * (values.ndim - 1) + [steps])

    types = {
        name: Counts(pad(own.values), own.substrate, log=own.log)
        for name, own in counts.types.items()
    }
    return replace(
        counts,
        values=pad(counts.values),
        axis=axis,
        observed=None,
        completeness=by_step_if_alike(pad(completeness_of(counts))),
        types=types,
        outside=None,
        span=span_of(counts),
        stated=None if counts.stated is None else pad(counts.stated),
    )


def by_step_if_alike(share: np.ndarray) -> np.ndarray:
    """`(cells, steps)` values as `(steps,)`, if all cells have the same."""
    return share[0] if (share == share[0]).all() else share


def layers_of(counts: Counts) -> np.ndarray:
    """The counts as `(types, cells, steps)`, with one type if they have none."""
    return np.array([own.values for own in counts.types.values() or [counts]], np.int32)


def with_layers(like: Counts, layers: np.ndarray) -> Counts:
    """`like` with these `(types, cells, steps)` counts, and no log."""
    types = {name: Counts(y, like.substrate) for name, y in zip(like.types, layers, strict=False)}
    return replace(like, values=layers.sum(0), types=types, log=None)


def typed_log(counts: Counts) -> EventLog | None:
    """The single events, each with the name of its type if the counts have types."""
    logs = {name: own.log for name, own in counts.types.items() if own.log}
    if not counts.types:
        return counts.log and replace(counts.log, type=None)
    return EventLog.of_types(logs) if len(logs) == len(counts.types) else None


def with_log(like: Counts, log: EventLog, names: list[str] | None = None) -> Counts:
    """`like` with the events of `log`, counted in its own types or in those of `names`."""

    def values(own: EventLog) -> Any:
        assert like.axis
        entries = np.ones(len(own.cell), np.int32), (own.cell, like.axis.index(own.time))
        return sparse.coo_array(entries, like.shape)

    logs = {name: log.only(np.flatnonzero(log.type == name)) for name in names or like.types}
    types = {name: Counts(values(own), like.substrate, log=own) for name, own in logs.items()}
    return replace(like, values=values(log), log=log, types=types)


def _in_types_of(old: Counts, newer: Counts) -> Counts:
    """`newer`, with each event in one of the types of `old`."""
    names, notes = list(old.types), [note for note in newer.notes if not is_about_types(note)]
    if not names:
        return replace(newer, types={}, notes=tuple(notes))
    if newer.log and newer.log.type is not None:
        # Its own pooling, or its having one type only, has lost nothing here.
        labels, label = factorized(newer.log.type)
        number = among([each or UNKNOWN for each in labels], names, notes)[label]
        log = replace(newer.log, type=np.array(names, dtype=object)[number])
        return replace(with_log(newer, log, names), notes=tuple(notes))
    if not newer.types:
        raise InputError(
            f"the history has types, {listing(names)}, and the newer events have none; read them "
            f"with {option_name('type')}"
        )
    values = np.zeros((len(names), *newer.shape), dtype=np.int32)
    np.add.at(values, among(list(newer.types), names, notes), layers_of(newer))
    types = {name: Counts(y, newer.substrate) for name, y in zip(names, values, strict=True)}
    return replace(newer, types=types, log=None, notes=tuple(notes))
