"""Products on the host that a backtest asks for again after every step.

As a step passes, a window's old entries all fade by one ratio, and a few are added to. So the last
product is scaled, and only the entries that did otherwise are multiplied anew. Any other input
gives the right answer too, at the full cost. Nothing here is negative.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from motac_jax.data.beginnings import begins_with, is_frozen
from motac_jax.hawkes.averages import weighted_sums
from motac_jax.support.arrays import Array

Summing = Callable[[Array, Array], Array]
"""`weighted_sums`, or a `RunningSums`."""

_ROUNDING = 1e-13
_NOTHING = 1e-30


class RunningSums:
    """`weighted_sums` for a history that grows from call to call."""

    def __init__(self) -> None:
        self._last: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def __call__(self, weights: np.ndarray, y: np.ndarray) -> np.ndarray:
        last = self._last
        if last and len(last[0]) == len(weights) and begins_with(y, last[1]):
            before = np.hstack([last[0], np.zeros((len(weights), y.shape[1] - last[1].shape[1]))])
            sums = _updated(last[2], before, weights, lambda w, at: weighted_sums(w, y[:, at]))
        else:
            sums = weighted_sums(weights, y)
        self._last = weights.copy(), y if is_frozen(y) else y.copy(), sums
        return sums.copy()


class RunningMatrix:
    """A SciPy matrix that multiplies the cells' sums, `(cells,)` or `(cells, windows)`."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    @functools.cached_property
    def _by_source(self) -> sparse.csr_array:
        return sparse.csr_array(self._matrix.T)

    def __matmul__(self, sums: np.ndarray) -> np.ndarray:
        rows, last = np.array(sums.T, ndmin=2, order="C"), self._last
        if last and last[0].shape == rows.shape:
            product = _updated(last[1], last[0], rows, lambda x, at: x @ self._by_source[at])
        else:
            product = (self._matrix @ rows.T).T
        self._last = rows, product
        return product.T.reshape(sums.shape).copy()


def _updated(
    product: np.ndarray, before: np.ndarray, now: np.ndarray, times: Callable[..., np.ndarray]
) -> np.ndarray:
    """The `product` of `before` made that of `now`, by `times(some columns, their numbers)`."""
    first = np.arange(len(now)), (now > 0).argmax(1)
    kept = (now[first] / np.maximum(before[first], now[first] + 1e-300))[:, None]
    change = now - kept * before
    at = np.flatnonzero((np.abs(change) > _ROUNDING * now + _NOTHING).any(0))
    return np.maximum(kept * product + times(change[:, at], at), 0)
