"""How busy each cell's surroundings are, which sets the mean of the prior on its μ.

Backgrounds are alike in nearby cells. Under a prior that ignored this, the neighbours' history
would stand in for it, and a smooth background would be reported as excitation. Letting the prior's
mean follow the neighbours' average rate leaves only the timing of events as evidence for α. This
is the correlated random effects model of observations statistics.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from motac_jax.hawkes.reach import Reach, reach_of
from motac_jax.likelihood.scored import ScoredCounts
from motac_jax.support.arrays import Array, namespace

SCALES = 2


def decays(reach: Reach) -> list[float]:
    """The β of the exponential weights: one for the nearest cells, one for all within reach."""
    return [1 / reach.near, 3 / reach.far]


def surroundings(
    matrix: Callable[[float], Any], betas: list[float], totals: Array, exposure: Array
) -> Array:
    """`(cells, SCALES)`: the log of the other cells' weighted rate over the overall rate.

    Args:
        matrix: Gives the matrix of `exp(-β d)` for a β, in SciPy or in JAX.
        betas: From `decays`.
        totals: Each cell's events.
        exposure: Each cell's exposure.
    """
    xp = namespace(totals)
    own = xp.stack([totals, exposure * totals.sum() / exposure.sum()], axis=1)
    # One event more on both sides keeps a cell with no neighbours at the overall rate.
    around = xp.stack([matrix(beta) @ own - own + 1 for beta in betas], axis=1)
    return xp.log(around[..., 0] / around[..., 1])


def surroundings_of(data: ScoredCounts) -> np.ndarray:
    """`surroundings` on the host."""
    times = data.substrate.travel_times()

    def matrix(beta: float) -> sparse.csr_array:
        return sparse.csr_array((np.exp(-beta * times.data), times.indices, times.indptr))

    return surroundings(matrix, decays(reach_of(data.substrate)), data.totals, data.exposure)
