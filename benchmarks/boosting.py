"""What a user would try instead: LightGBM's Poisson regression on moving averages.

Its features are averages over five memories, of the cell, of its surroundings at three radii and of
the whole area, each over the cell's running mean; and that mean itself, the weekday and the place.
It averages three models, which learn a factor on the running mean times a power of the area's
recent level: trees alone cannot reach a level that they have not seen.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import lightgbm
import numpy as np
from scipy import sparse, spatial

import motac_jax as mj
from motac_jax.hawkes.drift.sums import MEMORIES, WINDOWS, fading, weighted_sums, window_weights
from motac_jax.hawkes.replay import sums_before
from motac_jax.models.baselines import calendar_factor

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
_FIRST, _VALIDATED_FROM = 0.25, 0.87  # as shares of the training window
_MOST_TREES, _PATIENCE = 1000, 50
_POWERS = (0, 0.5, 1)
_LEVEL = len(_RADII) + (len(_RADII) + 2) * (MEMORIES.index(64) + 1) - 1  # its column in a row


class _Features:
    """The fixed parts of the features: the calendar, the prior, and the smoothers."""

    def __init__(self, past: mj.Counts) -> None:
        self.seasonal, cells = mj.SeasonalMean().fit(past), past.substrate
        places = np.column_stack([cells.lon * np.cos(np.radians(cells.lat.mean())), cells.lat])
        self.places = places / np.median(spatial.KDTree(places).query(places, [2])[0])
        tree, self.smoothers = spatial.KDTree(self.places), []
        for radius in _RADII:
            pairs = tree.sparse_distance_matrix(tree, 3.01 * radius, output_type="ndarray")
            weights = np.exp(-1.2 * pairs["v"] / radius)
            weights /= np.bincount(pairs["j"], weights)[pairs["j"]]
            self.smoothers.append(sparse.csr_array((weights, (pairs["i"], pairs["j"])), dtype="f4"))

    def running_mean(self, sums: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        prior = self.seasonal.level
        return (prior.prior_shape + sums) / (prior.prior_shape / prior.prior_mean + exposure)

    def replay(self, past: mj.Counts, steps: np.ndarray) -> tuple[Any, ...]:
        """The counts and calendar factor at `steps`, and the running and recent rates before."""
        y = past.values[:, steps].astype(np.float32)
        factor = calendar_factor(self.seasonal, past, steps)

        def before(values: np.ndarray, kept: float) -> np.ndarray:
            return sums_before(values, kept).astype(np.float32)

        recent = (before(y, kept) / (before(factor, kept) + 1e-6) for kept in fading(MEMORIES))
        return y, factor, self.running_mean(before(y, 1), before(factor, 1)), recent

    def rows(self, running: np.ndarray, recent: Iterator[np.ndarray], at: Any, weekday: Any) -> Any:
        """One row for each cell and step in `at`, from rates of shape `(cells, steps)`."""
        columns = [(smoother @ running)[at] for smoother in self.smoothers]
        for rate in recent:
            columns += [rate[at], *((smoother @ rate)[at] for smoother in self.smoothers)]
            columns += [running[at] * (rate.sum(0) / running.sum(0))[at[1]]]
        ratios = np.column_stack(columns) / running[at][:, None]
        return np.column_stack([ratios, running[at], weekday, self.places[at[0]]])


def _guess(rows: np.ndarray, power: float) -> np.ndarray:
    """The running mean times a power of the area's level, which is shrunk a little towards 1."""
    return rows[:, -4] * (0.1 + 0.9 * rows[:, _LEVEL]) ** power


def _weekday(past: mj.Counts, steps: np.ndarray) -> np.ndarray:
    return steps % 7 * (past.axis.step == "1d")


def _sample(y: np.ndarray, running: np.ndarray, used: np.ndarray, zeros_per_event: int) -> Any:
    """Every event of the `used` steps and some zeros, more where the rate is high; and weights."""
    share = min(1, zeros_per_event * max((y > 0).mean(), 0.01))
    chance = np.where(y > 0, 1, (np.sqrt(running / running.mean()) * share).clip(max=1)) * used
    at = np.nonzero(np.random.default_rng(0).random(y.shape) < chance)
    return at, 1 / chance[at]


def _train(table: Any, late: np.ndarray, patience: int, **settings: Any) -> lightgbm.Booster:
    """On all of the `table`, with as many trees as suit its `late` rows."""
    (x, labels, weights, guess), settings = table, _SETTINGS | settings
    early, check, whole = (
        lightgbm.Dataset(x[at], labels[at], weight=weights[at], init_score=np.log(guess[at]))
        for at in (~late, late, slice(None))
    )
    stop = lightgbm.early_stopping(patience, verbose=False)
    trial = lightgbm.train(settings, early, _MOST_TREES, [check], callbacks=[stop])
    return lightgbm.train(settings, whole, trial.best_iteration)


def quick_backtest(counts: mj.Counts, holdout: int) -> float:
    """The gain over `cell-mean` of one quickly trained model, which predicts all steps at once."""
    split, steps = counts.n_steps - holdout, np.flatnonzero(counts.mask)
    features = _Features(train := counts.window(0, split))
    y, factor, running, recent = features.replay(counts, steps)
    at, weights = _sample(y, running, (steps >= _FIRST * split) & (steps < split), 5)
    test = np.nonzero(np.broadcast_to(steps >= split, y.shape))
    both = tuple(np.hstack([at, test]))
    x = features.rows(running, recent, both, _weekday(counts, steps[both[1]]))
    guess, n = _guess(x, 0) * factor[both[1]], len(weights)
    late = steps[at[1]] >= _VALIDATED_FROM * split
    trees = _train((x[:n], y[at], weights, guess[:n]), late, 30, learning_rate=0.08, seed=0)
    mean = guess[n:] * np.exp(trees.predict(x[n:], raw_score=True))
    usual = mj.CellMean().fit(train).rates[test[0]]
    return float((y[test] * np.log(mean / usual) - mean + usual).sum() / y[test].sum())


@dataclass(frozen=True)
class Boosted:
    """A forecaster of one step. The last weeks of training choose the number of trees."""

    features: _Features | None = None
    trees: tuple[lightgbm.Booster, ...] = ()

    def fit(self, past: mj.Counts) -> "Boosted":
        features, steps = _Features(past), np.flatnonzero(past.mask)
        y, factor, running, recent = features.replay(past, steps)
        at, weights = _sample(y, running, steps >= _FIRST * past.n_steps, zeros_per_event=10)
        x = features.rows(running, recent, at, _weekday(past, steps[at[1]]))
        late = steps[at[1]] >= _VALIDATED_FROM * past.n_steps

        def train(seed: int, power: float) -> lightgbm.Booster:
            guess = _guess(x, power) * factor[at[1]]
            return _train((x, y[at], weights, guess), late, _PATIENCE, seed=seed)

        return Boosted(features, tuple(train(*each) for each in enumerate(_POWERS)))

    def forecast(self, past: mj.Counts, horizon: int, *, key: Any = None) -> mj.Forecast:
        if horizon > 1:
            raise mj.UnsupportedError("LightGBM was trained for one step ahead")
        factor = calendar_factor(self.features.seasonal, past, np.arange(past.n_steps + 1))
        windows = window_weights(past.mask, WINDOWS)
        sums, exposure = weighted_sums(windows, past.values)[..., None], windows @ factor[:-1]
        running = self.features.running_mean(sums[-1], exposure[-1])
        recent = (sums[i] / (exposure[i] + 1e-6) for i in range(len(MEMORIES)))
        at = np.arange(past.n_cells), np.zeros(past.n_cells, int)
        x = self.features.rows(running, recent, at, _weekday(past, at[1] + past.n_steps))
        means = [
            _guess(x, power) * np.exp(trees.predict(x, raw_score=True))
            for power, trees in zip(_POWERS, self.trees, strict=True)
        ]
        return mj.Forecast.from_mean(factor[-1] * np.mean(means, 0)[:, None])
