"""The places whose forecast rests on no recent record."""

from collections.abc import Iterator

import numpy as np

from motac_jax.data.counts import Counts, seen_in
from motac_jax.data.time_axis import duration
from motac_jax.substrate.names import place_names
from motac_jax.substrate.substrate import noun_of
from motac_jax.substrate.values import counted
from motac_jax.support.labels import listing

_RECENT_STEPS = 8


def unrecorded(past: Counts) -> Iterator[str]:
    """A caution on the places that were never observed, and one on those that lately were not."""
    if len(seen := seen_in(past)) == 1:
        return
    ever, lately = seen.any(1), seen[:, seen.any(0)][:, -_RECENT_STEPS:].any(1)
    names, noun = np.array(place_names(past.substrate), object), noun_of(past.substrate)
    if not ever.all():
        yield (
            f"Nothing was ever recorded for {counted(int((~ever).sum()), noun)} "
            f"({listing(names[~ever], 6)}). The forecast there is a guess from the other {noun}s, "
            "and is part of the total."
        )
    if (lapsed := ever & ~lately).any():
        yield (
            f"The last {duration(past.axis, _RECENT_STEPS)} of records have nothing for "
            f"{counted(int(lapsed.sum()), noun)} ({listing(names[lapsed], 6)}), so the forecast "
            "there rests on older counts."
        )
