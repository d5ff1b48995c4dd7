"""`motac-jax inspect`."""

import motac_jax as mj
from motac_jax.cli.console import Output, reporting
from motac_jax.cli.loading import given, list_events, load_counts, scale_values
from motac_jax.cli.options import AsJson, EventFiles, Gridding, Reading


def inspect(
    file: EventFiles, reading: Reading, gridding: Gridding, as_json: AsJson = False
) -> None:
    """Show how events are read: columns, dates, bounds, types, rows dropped, and the scale to use.

    With named places, dates of reports or options for the cells, it also counts as a fit would.

    Example: `motac-jax inspect crashes.csv`
    """
    with reporting(as_json) as output:
        events = mj.read_events(file, **given(reading)) if gridding == Gridding() else None
        if events and events.area is None and not events.reports:
            output.values |= {"rows": events.rows, "events": events.n_events}
            output.say(f"{events.n_events:,} events from {events.rows:,} rows")
            _describe_extent(events, output)
            _describe_unbinned(events, output)
            return
        events, counts = load_counts(file, reading, gridding, output, events=events)
        _describe_extent(events, output)
        if names := counts.substrate.names:
            totals = counts.values.sum(1).tolist()
            list_events("area", dict(zip(names, totals, strict=True)), output)


def _describe_extent(events: "mj.Events", output: Output) -> None:
    start, end = (str(time.astype("datetime64[s]")) for time in (events.start, events.end))
    bbox = events.bbox if events.area is None else None
    output.values |= {"start": start, "end": end, "bbox": bbox}
    lines = [f"From {start} to {end}"]
    if bbox:
        lines += [f"Within {','.join(f'{side:.5f}' for side in bbox)} (west, south, east, north)"]
    output.say(*lines)


def _describe_unbinned(events: "mj.Events", output: Output) -> None:
    from motac_jax.data.types import Types, choose_types

    scale = mj.choose_scale(events)
    output.values |= scale_values(scale)
    output.say(f"With no roads and no options, a fit has {scale}")
    notes = [*events.notes, *scale.notes]
    if events.type is not None:
        found = Types.of(events.type, events.count)
        list_events("type", dict(zip(found.names, found.events.tolist(), strict=True)), output)
        notes += filter(None, [choose_types(events.type, events.count, None)[1]])
    output.account(events.dropped, notes)
