"""Whether some counts are the first steps of others, without reading them where that is known."""

import weakref
from collections.abc import Hashable

import numpy as np

_histories: dict[int, Hashable] = {}  # by the id of each living array that begins one


def note_beginning(y: np.ndarray, history: Hashable) -> None:
    """Promise that `y`, which `is_frozen`, is the first steps of `history`."""
    _histories[id(y)] = history
    weakref.finalize(y, _histories.pop, id(y), None)


def is_frozen(y: np.ndarray) -> bool:
    """Whether `y` is read-only, and no view of an array that could change."""
    return y.base is None and not y.flags.writeable


def begins_with(y: np.ndarray, start: np.ndarray) -> bool:
    """Whether `start` is the first steps of `y`. Both are `(cells, steps)`."""
    history = _histories.get(id(y))
    if history is not None and history == _histories.get(id(start)) and is_frozen(y):
        return y.shape[1] >= start.shape[1]
    return np.array_equal(y[:, : start.shape[1]], start)
