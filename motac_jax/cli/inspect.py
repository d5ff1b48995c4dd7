"""`motac-jax inspect`."""

import motac_jax as mj
from motac_jax.cli.console import reporting
from motac_jax.cli.loading import given
from motac_jax.cli.options import AsJson, EventsFile, Reading


def inspect(file: EventsFile, reading: Reading, as_json: AsJson = False) -> None:
    """Show how an events file is read: columns, dates, bounds in degrees, and rows dropped.

    Example: `motac-jax inspect crashes.csv`
    """
    with reporting(as_json) as output:
        events = mj.read_events(file, **given(reading))
        start, end = (str(time.astype("datetime64[s]")) for time in (events.start, events.end))
        output.values |= {"rows": events.rows, "events": events.n_events}
        output.values |= {"start": start, "end": end, "bbox": events.bbox}
        output.say(
            f"{events.n_events:,} events from {events.rows:,} rows",
            f"From {start} to {end}",
            f"Within {','.join(f'{side:.5f}' for side in events.bbox)} (west, south, east, north)",
        )
        output.account(events.dropped, events.notes)
