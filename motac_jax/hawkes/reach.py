"""The scale of a substrate's travel times, by which kernels choose their ranges."""

from dataclasses import dataclass

import numpy as np

from motac_jax.substrate.derived import derived
from motac_jax.substrate.substrate import Substrate


@dataclass(frozen=True)
class Reach:
    """The scale of a substrate's travel times between different cells, in seconds.

    Attributes:
        shortest: The shortest positive time.
        near: The median time from a cell's nearest neighbour.
        far: The longest time.
    """

    shortest: float = 1.0
    near: float = 1.0
    far: float = 1.0


@derived
def reach_of(substrate: Substrate) -> Reach:
    """The scale of the substrate's travel times."""
    seconds = np.where(substrate.seconds > 0, substrate.seconds, np.inf)
    nearest = np.minimum.reduceat(seconds, substrate.indptr[:-1])
    nearest = nearest[np.isfinite(nearest)]
    if not len(nearest):
        return Reach()
    return Reach(float(nearest.min()), float(np.median(nearest)), float(substrate.seconds.max()))
