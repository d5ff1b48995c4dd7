"""What an update changed in a history, in plain values."""

from typing import Any

import numpy as np

from motac_jax.data.alignment import layers_of, padded
from motac_jax.data.counts import Counts, completeness_of, span_of
from motac_jax.substrate.names import place_names

_LARGEST = 10


def changes_between(old: Counts, new: Counts) -> dict[str, Any]:
    """How `new`, which holds every step of `old`, differs from it. See `Update.changes`."""
    assert old.axis
    assert new.axis
    first = new.axis.offset_of(old.axis)
    own, old = slice(first, first + old.n_steps), padded(old, new.axis, new.n_steps)
    before, after = (np.broadcast_to(completeness_of(x), new.shape) for x in (old, new))
    was_known, difference = before > 0, layers_of(new) - layers_of(old)
    revised = difference * was_known
    differs = revised.any(0)
    names, net = place_names(new.substrate), revised.sum(0)
    cells, steps = np.nonzero(net)
    largest = np.argsort(-np.abs(net[cells, steps]), kind="stable")[:_LARGEST]
    is_same = own == slice(0, new.n_steps) and np.array_equal(span_of(old), span_of(new))
    return {
        "changed": not (is_same and np.allclose(before, after) and not difference.any()),
        "new_steps": int(((after > 0).any(0) & ~was_known.any(0)).sum()),
        "events_in_new_steps": int((difference * ~was_known).sum(dtype=np.int64)),
        "added": int(revised.clip(0).sum(dtype=np.int64)),
        "removed": int((-revised).clip(0).sum(dtype=np.int64)),
        "revised_steps": int(differs.any(0).sum()),
        "revised_places": int(differs.any(1).sum()),
        "largest_revisions": [
            {
                "place": names[cell],
                "cell": cell,
                "time": str(new.axis.dates(step)),
                "before": int(old.values[cell, step]),
                "after": int(new.values[cell, step]),
            }
            for cell, step in zip(cells[largest].tolist(), steps[largest].tolist(), strict=True)
        ],
    }
