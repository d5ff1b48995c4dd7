"""Where a parameter may lie, declared beside the parameter."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Domain:
    """The range of a parameter that cannot be negative.

    Attributes:
        small: Below this size only absolute changes matter; above it, relative ones.
        low: The least value that a fit may reach.
        high: The greatest.
        setting: Whether a fit leaves the parameter alone unless it is named in `free`.
    """

    small: float
    low: float = 0.0
    high: float = math.inf
    setting: bool = False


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
