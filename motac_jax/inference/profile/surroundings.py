"""How busy each cell's surroundings are, which sets the mean of the prior on its μ.

Backgrounds are alike in nearby cells. Under a prior that ignored this, the neighbours' history
would stand in for it, and a smooth background would be reported as excitation. Letting the prior's
mean follow the neighbours' average rate leaves only the timing of events as evidence for α. This
is the correlated random effects model of panel data.
"""

import numpy as np
from scipy import sparse

from motac_jax.hawkes.reach import reach_of
from motac_jax.likelihood.scored import ScoredCounts

SCALES = 2


def surroundings_of(data: ScoredCounts) -> np.ndarray:
    """`(cells, SCALES)`: the log of the other cells' weighted rate over the overall rate.

    The weights are exponential in travel time: over the nearest cells, and over all within reach.
    """
    times, reach = data.substrate.travel_times(), reach_of(data.substrate)
    totals, exposure = data.totals, data.exposure
    own, logs = np.column_stack([totals, exposure * totals.sum() / exposure.sum()]), []
    for beta in 1 / reach.near, 3 / reach.far:
        weights = sparse.csr_array((np.exp(-beta * times.data), times.indices, times.indptr))
        # One event more on both sides keeps a cell with no neighbours at the overall rate.
        seen, due = (weights @ own - own + 1).T
        logs.append(np.log(seen / due))
    return np.column_stack(logs)
