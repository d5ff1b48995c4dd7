"""Padding arrays to sizes that repeat, so that similar data reuses what JAX has compiled."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

_ALIGNMENT = 64


def bucket(needed: float) -> int:
    """The least size of at least `needed` among four for each doubling: at most a quarter more."""
    size = max(math.ceil(needed), 1)
    unit = max(next_power(size) // 8, 1)
    return unit * -(-size // unit)


@dataclass(frozen=True)
class Room:
    """The padded sizes of one series of fits, which they share so as to compile only once.

    Attributes:
        steps: The number of steps to make room for, if the data is going to grow.
        sizes: The size that each kind of array has been given so far.
        spare: For data sets of differing sizes, the factor to spare once a size is outgrown.
    """

    steps: int = 0
    sizes: dict[Hashable, int] = field(default_factory=dict)
    spare: float = 1.0

    def size(self, kind: Hashable, needed: int, expected: float = 0) -> int:
        """A size of at least `needed`: that of this `kind` so far, unless it is much too large.

        A new size is the `bucket` of `needed`, or of `expected` if that is more.
        """
        wanted, size = max(needed, expected), self.sizes.get(kind, math.inf)
        if not needed <= size <= 1.5 * self.spare**2 * wanted + 2:
            self.sizes[kind] = bucket(wanted * (self.spare if needed > size else 1))
        return self.sizes[kind]


def next_power(n: int, base: int = 2) -> int:
    """The least power of `base` that is at least `n`."""
    power = 1
    while power < n:
        power *= base
    return power


def padded(array: np.ndarray, length: int, axis: int = 0, *, repeat: bool = False) -> np.ndarray:
    """`array` lengthened along `axis` with zeros or, with `repeat`, with its last entries."""
    shape, used = list(array.shape), array.shape[axis]
    if used == length:
        return array
    shape[axis] = length
    longer = aligned_zeros(shape, array.dtype)
    view, given = longer.swapaxes(0, axis), array.swapaxes(0, axis)
    view[:used] = given
    if repeat:
        view[used:] = given[-1]
    return longer


def take_rows(array: np.ndarray, index: np.ndarray, fill: Any = 0) -> np.ndarray:
    """`array[index]`, where the index `len(array)` marks padding and gives `fill`."""
    rows = aligned_zeros((*index.shape, *array.shape[1:]), array.dtype)
    if array.flags.c_contiguous:  # `take` would first copy any other
        array.take(index, 0, rows, "clip")
    else:
        rows[:] = array[np.minimum(index, len(array) - 1)]
    rows[index == len(array)] = fill
    return rows


def take_padded(
    rows: Sequence[np.ndarray] | np.ndarray, index: np.ndarray, length: int
) -> np.ndarray:
    """`take_rows`, each `padded` along its last axis, with no copy of them all in between."""
    if isinstance(rows, np.ndarray) and rows.shape[-1] == length:
        return take_rows(rows, index)
    taken = aligned_zeros((index.size, *rows[0].shape[:-1], length), rows[0].dtype)
    for into, at in zip(taken, index.ravel().tolist(), strict=True):
        if at < len(rows):
            row = rows[at]
            into[..., : row.shape[-1]] = row
    return taken.reshape(*index.shape, *taken.shape[1:])


def aligned_zeros(shape: Sequence[int], dtype: Any = float) -> np.ndarray:
    """Zeros at an address where JAX on a CPU uses them in place; elsewhere it makes a copy."""
    n_bytes = math.prod(map(int, shape)) * np.dtype(dtype).itemsize
    buffer = np.zeros(n_bytes + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, buffer, -buffer.__array_interface__["data"][0] % _ALIGNMENT)
