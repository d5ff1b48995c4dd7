"""How busy each cell's surroundings are, which sets the mean of the prior on its μ.

Backgrounds are alike in nearby cells. Under a prior that ignored this, the neighbours' history
would stand in for it, and a smooth background would be reported as excitation. Letting the prior's
mean follow the neighbours' average rate leaves only the timing of events as evidence for α. This
is the correlated random effects model of panel statistics.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from motac_jax.hawkes.domains import Reach
from motac_jax.support.arrays import Array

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
    xp = np if isinstance(totals, np.ndarray) else jnp
    own = xp.stack([totals, exposure * totals.sum() / exposure.sum()], axis=1)
    # One event more on both sides keeps a cell with no neighbours at the overall rate.
    around = xp.stack([matrix(beta) @ own - own + 1 for beta in betas], axis=1)
    return xp.log(around[..., 0] / around[..., 1])
