"""The options that Python and the command line share. Importing this loads no JAX."""

from typing import Literal

StabilityMode = Literal["off", "warn", "penalty", "reject"]
PathName = Literal["auto", "basis", "sparse", "tiles"]
Precision = Literal["float64", "float32"]


def option_name(name: str) -> str:
    """An option as it is spelled in Python and on the command line."""
    return f"{name}= (--{name.replace('_', '-')})"


Neighbourhood = Literal["sides", "travel-time"]
