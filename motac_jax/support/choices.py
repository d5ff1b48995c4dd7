"""The options that Python and the command line share. Importing this loads no JAX."""

from numbers import Integral
from typing import Any, Literal

from motac_jax.support.errors import InputError

StabilityMode = Literal["off", "warn", "penalty", "reject"]
PathName = Literal["auto", "basis", "sparse", "tiles"]
Precision = Literal["float64", "float32"]
Of = Literal["recorded", "true"]
Neighbourhood = Literal["sides", "travel-time"]


def option_name(name: str) -> str:
    """An option as it is spelled in Python and on the command line."""
    return f"{name}= (--{name.replace('_', '-')})"


def whole_number(name: str, value: Any, *, least: int = 1) -> int:
    """Check an option that counts something."""
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)
