"""The p-values of clusters, and which of the many that overlap are reported."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from motac_jax.evaluation.alerts.scan import Clusters
from motac_jax.evaluation.alerts.zones import WHOLE_AREA, Zones

_DIGITS = 6  # scores that agree so far are equal, though their sums were taken in another order


class Chosen(NamedTuple):
    """A cluster to report. Its `kind` is 0 for all events, and from 1 for the types."""

    kind: int
    cells: np.ndarray
    window: int
    score: float
    p_value: float


def apart(
    zones: Zones, clusters: Sequence[Clusters], highest: np.ndarray, level: float
) -> Iterator[Chosen]:
    """Clusters within the `level`, of which no two have events in common.

    The strongest that is still free is taken each time, and cut down to its core. Quiet neighbours
    lower a zone's relative overdispersion, so they can raise its score with no excess of their own.
    The core is the cluster inside it, still within the level, with the highest Poisson score.

    Args:
        zones: The zones.
        clusters: Those of all events, and then those of each type.
        highest: Each path's highest score, in ascending order.
        level: The largest p-value to report.
    """
    score, poisson, centre, size, window = map(np.concatenate, zip(*clusters, strict=True))
    kind = np.repeat(np.arange(len(clusters)), [len(own.score) for own in clusters])
    n_lower = np.searchsorted(highest, score - 10.0**-_DIGITS)
    p_values = (1 + len(highest) - n_lower) / (1 + len(highest))
    within = np.flatnonzero(p_values <= level)

    def ranked(scores: np.ndarray) -> np.ndarray:
        """Of equals, one type comes before all, and the smallest zone and window first."""
        keys = window, size, -kind, -scores.round(_DIGITS)
        return within[np.lexsort([key[within] for key in keys])]

    taken, cores = np.zeros((len(clusters), zones.n_cells), bool), ranked(poisson)
    for top in ranked(score):
        if taken[kind[top], cells := zones.cells(centre[top], size[top])].any():
            continue
        may_fit = (kind[cores] == kind[top]) & (size[cores] <= size[top])
        may_fit &= (window[cores] <= window[top]) & np.isin(centre[cores], [*cells, WHOLE_AREA])
        core = next(
            at for at in cores[may_fit] if np.isin(zones.cells(centre[at], size[at]), cells).all()
        )
        cells = zones.cells(centre[core], size[core])
        taken[[[0], [kind[core]]] if kind[core] else slice(None), cells] = True
        yield Chosen(kind[core], cells, window[core], float(score[core]), float(p_values[core]))
