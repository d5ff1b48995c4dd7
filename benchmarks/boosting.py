"""What a user would try instead: LightGBM's Poisson regression on moving averages.

Its features are averages over five memories, of the cell, of its surroundings at three radii and of
the whole area, each over the cell's running mean; and that mean itself, the weekday and the place.
The trees learn a factor on a first guess: the running mean times a power of the area's recent
level, since trees alone cannot reach a level that they have not seen.

A timed process imports this module, so it must import neither `motac_jax` nor JAX.
"""

from collections.abc import Iterator
from typing import Any

import lightgbm
import numpy as np
from scipy import sparse, spatial

MEMORIES = (1, 4, 16, 64, 256)  # in steps
TRAINED_FROM, VALIDATED_FROM = 0.25, 0.87  # as shares of the training window

_RADII = (0.7, 2, 5)  # in cells
_SETTINGS = {
    "objective": "poisson",
    "learning_rate": 0.05,
    "num_leaves": 15,
    "min_data_in_leaf": 300,
    "lambda_l2": 10,
    "feature_fraction": 0.6,
    "max_bin": 63,
    "verbose": -1,
}
_MOST_TREES = 1000
_LEVEL = len(_RADII) + (len(_RADII) + 2) * (MEMORIES.index(64) + 1) - 1  # its column in a row


class Features:
    """For cells centred at `lon` and `lat`, whose rates have a gamma prior."""

    def __init__(self, lon: Any, lat: Any, prior_shape: float, prior_mean: float) -> None:
        self.prior_events, self.prior_steps = prior_shape, prior_shape / prior_mean
        places = np.column_stack([lon * np.cos(np.radians(lat.mean())), lat])
        self.places = places / np.median(spatial.KDTree(places).query(places, [2])[0])
        tree, self.smoothers = spatial.KDTree(self.places), []
        for radius in _RADII:
            pairs = tree.sparse_distance_matrix(tree, 3.01 * radius, output_type="ndarray")
            weights = np.exp(-1.2 * pairs["v"] / radius)
            weights /= np.bincount(pairs["j"], weights)[pairs["j"]]
            self.smoothers.append(sparse.csr_array((weights, (pairs["i"], pairs["j"])), dtype="f4"))

    def running_mean(self, events: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """The posterior mean rate."""
        return (self.prior_events + events) / (self.prior_steps + exposure)

    def rates_before(self, y: np.ndarray, factor: np.ndarray) -> tuple[Any, Iterator[np.ndarray]]:
        """The running mean and the rate in each memory, before each step of `y`, `(cells, steps)`.

        `factor` is each step's calendar factor, which the rates are divided by.
        """
        recent = (_sums_before(y, m) / (_sums_before(factor, m) + 1e-6) for m in MEMORIES)
        return self.running_mean(_sums_before(y, np.inf), _sums_before(factor, np.inf)), recent

    def rows(self, running: np.ndarray, recent: Iterator[np.ndarray], at: Any, weekday: Any) -> Any:
        """One row for each cell and step in `at`, from rates of shape `(cells, steps)`."""
        own = running[at]
        columns = [(smoother @ running)[at] for smoother in self.smoothers]
        for rate in recent:
            columns += [rate[at], *((smoother @ rate)[at] for smoother in self.smoothers)]
            columns += [own * (rate.sum(0) / running.sum(0))[at[1]]]
        ratios = np.column_stack(columns) / own[:, None]
        return np.column_stack([ratios, own, weekday, self.places[at[0]]])


def _sums_before(values: np.ndarray, memory: float) -> np.ndarray:
    """Along the last axis, the sum of the earlier values, which fade by e in `memory` steps."""
    sums, total = np.empty(values.shape, np.float32), np.zeros(values.shape[:-1])
    kept = np.exp(-1 / memory)
    for step in range(values.shape[-1]):
        sums[..., step] = total
        total = kept * total + values[..., step]
    return sums


def first_guess(rows: np.ndarray, power: float) -> np.ndarray:
    """The running mean times a power of the area's level, which is shrunk a little towards 1."""
    return rows[:, -4] * (0.1 + 0.9 * rows[:, _LEVEL]) ** power


def subsample(y: np.ndarray, running: np.ndarray, used: np.ndarray, zeros_per_event: int) -> Any:
    """Every event of the `used` steps and some zeros, more where the rate is high; and weights."""
    share = min(1, zeros_per_event * max((y > 0).mean(), 0.01))
    chance = np.where(y > 0, 1, (np.sqrt(running / running.mean()) * share).clip(max=1)) * used
    at = np.nonzero(np.random.default_rng(0).random(y.shape) < chance)
    return at, 1 / chance[at]


def train(table: Any, late: np.ndarray, patience: int, **settings: Any) -> lightgbm.Booster:
    """On all of the `table`, with as many trees as suit its `late` rows."""
    (x, labels, weights, guess), settings = table, _SETTINGS | settings
    early, check, whole = (
        lightgbm.Dataset(x[at], labels[at], weight=weights[at], init_score=np.log(guess[at]))
        for at in (~late, late, slice(None))
    )
    stop = lightgbm.early_stopping(patience, verbose=False)
    trial = lightgbm.train(settings, early, _MOST_TREES, [check], callbacks=[stop])
    return lightgbm.train(settings, whole, trial.best_iteration)
