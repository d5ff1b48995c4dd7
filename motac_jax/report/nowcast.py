"""The estimated final counts of the last steps in words, for the forecast page and the terminal."""

import polars as pl

HEADING = ("step", "so far", "complete", "estimate", "90% interval")

_MOST_SHOWN = 7


def in_words(nowcast: pl.DataFrame) -> tuple[str, list[tuple[str, ...]]]:
    """A caption for the whole area's `nowcast`, and its last few rows as text under `HEADING`."""
    some = f", for the last {_MOST_SHOWN} of {len(nowcast):,} such steps"
    caption = "Counts that are not final, and what they are estimated to come to"
    return caption + some * (len(nowcast) > _MOST_SHOWN), [
        (
            f"{time:%Y-%m-%d %H:%M}".removesuffix(" 00:00"),
            f"{reported:,}",
            f"{share:.0%}",
            f"{estimate:,.{int(estimate < 10)}f}",
            f"{lower:,} to {upper:,}",
        )
        for time, reported, share, estimate, lower, upper in nowcast.tail(_MOST_SHOWN).rows()
    ]
