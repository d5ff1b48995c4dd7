"""The synthetic city on which speed is measured."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

import motac_jax as mj

BETA = 1 / 60
BOUND = 0.5
LAGS = np.exp(-np.arange(1, 15) / 3) / np.exp(-np.arange(1, 15) / 3).sum()


@dataclass(frozen=True)
class City:
    """Travel times, true parameters and counts."""

    d: sparse.csr_array
    mu: np.ndarray
    alpha: float
    y: np.ndarray

    def model(self, *, true: bool = False, **parts: Any) -> "mj.RoadHawkes":
        """A model with the city's lags, at its true parameters or at the defaults."""
        truth = {"mu": self.mu, "alpha": self.alpha, "kernel": mj.ExponentialKernel(BETA)}
        parts = {"lags": LAGS} | (truth if true else {}) | parts
        return mj.RoadHawkes(mj.Substrate.from_travel_times(self.d), **parts)


def grid_times(rows: int, columns: int, rng: np.random.Generator) -> sparse.csr_array:
    """Neighbours within 5 cells, at 40 s per cell times a uniform 1 to 1.5."""
    row, column = np.divmod(np.arange(rows * columns, dtype=np.int32), columns)
    down, right = np.mgrid[-5:6, -5:6].reshape(2, -1).astype(np.int32)
    near = np.hypot(down, right) <= 5
    to_row, to_column = row[:, None] + down[near], column[:, None] + right[near]
    inside = (to_row >= 0) & (to_row < rows) & (to_column >= 0) & (to_column < columns)
    seconds = np.broadcast_to(40 * np.hypot(down, right, dtype=float)[near], inside.shape)[inside]
    entries = seconds * rng.uniform(1, 1.5, len(seconds)), (to_row * columns + to_column)[inside]
    return sparse.csr_array((*entries, np.r_[0, inside.sum(1).cumsum()]), shape=(len(row),) * 2)


def weights(d: sparse.csr_array, beta: float) -> sparse.csr_array:
    """`exp(-β d)` on the stored entries."""
    return sparse.csr_array((np.exp(-beta * d.data), d.indices, d.indptr), shape=d.shape)


def city(
    rows: int = 100,
    columns: int = 100,
    steps: int = 1000,
    *,
    mean_mu: float = 0.02,
    dispersion: float | None = None,
    seed: int = 0,
) -> City:
    """Simulate in NumPy. The defaults are the city workload: about 3.5% of counts are not zero."""
    rng = np.random.default_rng(seed)
    d = grid_times(rows, columns, rng)
    w = weights(d, BETA)
    mu, alpha = rng.exponential(mean_mu, rows * columns), BOUND / w.sum(1).max()
    y = np.zeros((len(LAGS) + steps, len(mu)), dtype=np.int16)
    for t in range(steps):
        rate = mu + alpha * (w @ (LAGS[::-1] @ y[t : t + len(LAGS)]))
        if dispersion:
            rate *= rng.gamma(dispersion, 1 / dispersion, len(mu))
        y[t + len(LAGS)] = rng.poisson(rate)
    return City(d, mu, float(alpha), np.ascontiguousarray(y[len(LAGS) :].T))
