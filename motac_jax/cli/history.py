"""A saved history, brought up to date from newer files."""

from pathlib import Path
from typing import Any

import motac_jax as mj
from motac_jax.cli.console import Output
from motac_jax.cli.loading import given
from motac_jax.cli.options import Reading
from motac_jax.support.errors import InputError


def how_read(reading: Reading, events: "mj.Events") -> dict[str, Any]:
    """What a model file keeps, to read newer files alike. A short one settles little by itself."""
    how = {k: v for k, v in given(reading).items() if k not in ("start", "end", "year")}
    if totals := events.totals:
        found = {"per": totals.per, "dated": totals.dated, "cumulative": totals.cumulative}
        how = (
            totals.columns
            | found
            | ({"missing": "unknown"} if totals.missing == "unknown" else {})
            | how
        )
    return {"reading": how, "date_order": events.date_order}


def history_of(
    saved: "mj.SavedModel", files: list[Path] | None, reading: Reading, output: Output
) -> "mj.Counts":
    """The saved history, with the newer events read as the first ones were."""
    past = saved.history
    if past is None or (files and past.axis is None):
        raise InputError("this model was saved without dated counts; save it with history=counts")
    if not files or past.axis is None:
        return past
    from motac_jax.reading.time.dates import AmbiguousOrderError

    how = saved.metadata.get("reading", {}) | given(reading)
    try:
        events = mj.read_events(files, **how)
    except AmbiguousOrderError:
        # A few days seldom settle the order, and the first file's stands in only then.
        if not (order := saved.metadata.get("date_order")):
            raise
        events = mj.read_events(files, **how, date_order=order)
    axis = past.axis.shifted(int(past.axis.index(events.period[0] or events.start)))
    newer = mj.bin_events(events, past.substrate, snap_m=saved.metadata.get("snap_m"), axis=axis)
    merged = mj.merge_history(past, newer)
    output.values["new_events"] = merged.n_events - past.n_events
    output.say(f"Added {merged.n_events - past.n_events:,} events to the history")
    output.account(merged.dropped, merged.notes)
    return merged
