"""`motac-jax inspect`."""

import motac_jax as mj
from motac_jax.cli.console import reporting
from motac_jax.cli.loading import given, scale_values
from motac_jax.cli.options import AsJson, EventFiles, Reading


def inspect(file: EventFiles, reading: Reading, as_json: AsJson = False) -> None:
    """Show how events are read: columns, dates, bounds, rows dropped, and the scale to use.

    Example: `motac-jax inspect crashes.csv`
    """
    with reporting(as_json) as output:
        events = mj.read_events(file, **given(reading))
        start, end = (str(time.astype("datetime64[s]")) for time in (events.start, events.end))
        output.values |= {"rows": events.rows, "events": events.n_events}
        output.values |= {"start": start, "end": end, "bbox": events.bbox}
        scale = mj.choose_scale(events)
        output.values |= scale_values(scale)
        output.say(
            f"{events.n_events:,} events from {events.rows:,} rows",
            f"From {start} to {end}",
            f"Within {','.join(f'{side:.5f}' for side in events.bbox)} (west, south, east, north)",
            f"With no roads and no options, a fit has {scale}",
        )
        output.account(events.dropped, [*events.notes, *scale.notes])
