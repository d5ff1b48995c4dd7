"""The estimated final counts of the last steps, as the commands report them."""

import motac_jax as mj
from motac_jax.cli.console import Output


def report_nowcast(counts: "mj.Counts", output: Output) -> None:
    """Add the whole area's nowcast: all of its steps as JSON, and the last few as a table."""
    from motac_jax.report.nowcast import HEADING, in_words

    output.values["nowcast"] = []
    if not counts.axis or (found := mj.nowcast(counts)).is_empty():
        return
    output.values["nowcast"] = [row | {"time": row["time"].isoformat()} for row in found.to_dicts()]
    caption, rows = in_words(found)
    output.say(f"{caption}:")
    output.table(HEADING, rows)
