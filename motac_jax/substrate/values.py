"""Immutable values compared by content, and numbers in options and notes."""

import hashlib
from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np

from motac_jax.support.errors import InputError


class ByContent:
    """Gives a frozen dataclass read-only arrays, and equality and a hash from what it holds.

    JAX compares static arguments on every call, so the content is digested only once.
    """

    def __post_init__(self) -> None:
        for name, value in self._fields().items():
            if isinstance(value, np.ndarray):
                object.__setattr__(self, name, read_only(value))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        ByContent.__post_init__(self)  # a pickle's arrays can be written to

    def _fields(self: Any) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self) if field.compare}

    @cached_property
    def _digest(self) -> bytes:
        digest = hashlib.sha256()
        for value in self._fields().values():
            if isinstance(value, np.ndarray):
                digest.update(f"{value.dtype}{value.shape}".encode())
                digest.update(value.ravel().data)
            else:
                digest.update(repr(getattr(value, "_digest", value)).encode())
        return digest.digest()

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, type(self)) and self._digest == other._digest)

    def __hash__(self) -> int:
        return hash(self._digest)


def read_only(array: np.ndarray) -> np.ndarray:
    """A view of `array` that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view


def check_number(option: str, value: Any, *, at_least: float, finite: bool = True) -> float:
    """`value` as a float, or an error that names `option`."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = np.nan
    if not number >= at_least or (finite and np.isinf(number)):
        kind = "a finite number" if finite else "a number"
        raise InputError(f"{option} must be {kind} of at least {at_least:g}, not {value!r}")
    return number


def counted(n: int, noun: str) -> str:
    """A number with its noun: 1 cell, 1,200 cells."""
    return f"{n:,} {noun}{'' if n == 1 else 's'}"
