"""What a user would try instead: LightGBM's Poisson regression on moving averages.

It learns a factor on each cell's running mean. Its features are averages over five memories, of
the cell, of its surroundings at three radii and of the whole area, each over that mean; and the
mean itself, the weekday and the place.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import lightgbm
import numpy as np
from scipy import signal, sparse, spatial

import motac_jax as mj
from motac_jax.hawkes.averages import MEMORIES, WINDOWS, fading, weighted_sums, window_weights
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
    "seed": 0,
}
_FIRST, _VALIDATED_FROM = 0.25, 0.87  # as shares of the training window
_MOST_TREES, _PATIENCE = 1000, 50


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

    def rows(self, running: np.ndarray, recent: Iterator[np.ndarray], at: Any, weekday: Any) -> Any:
        """One row for each cell and step in `at`, from rates of shape `(cells, steps)`."""
        columns = [(smoother @ running)[at] for smoother in self.smoothers]
        for rate in recent:
            columns += [rate[at], *((smoother @ rate)[at] for smoother in self.smoothers)]
            columns += [running[at] * (rate.sum(0) / running.sum(0))[at[1]]]
        ratios = np.column_stack(columns) / running[at][:, None]
        return np.column_stack([ratios, running[at], weekday, self.places[at[0]]])


def _weekday(past: mj.Counts, steps: np.ndarray) -> np.ndarray:
    return steps % 7 * (past.axis.step == "1d")


@dataclass(frozen=True)
class Boosted:
    """A forecaster of one step. The last weeks of training choose the number of trees."""

    features: _Features | None = None
    trees: lightgbm.Booster | None = None

    def fit(self, past: mj.Counts) -> "Boosted":
        features, steps = _Features(past), np.flatnonzero(past.mask)
        y = past.values[:, steps].astype(np.float32)
        factor = calendar_factor(features.seasonal, past, steps)

        def before(values: np.ndarray, kept: float) -> np.ndarray:
            return signal.lfilter([0, 1], [1, -kept], values).astype(np.float32)

        running = features.running_mean(before(y, 1), before(factor, 1))
        recent = (before(y, kept) / (before(factor, kept) + 1e-6) for kept in fading(MEMORIES))
        # Every event is kept, and the zeros are sampled, more of them where the rate is high.
        chance = np.sqrt(running / running.mean()) * min(1, 5 * max((y > 0).mean(), 0.01))
        chance = np.where(y > 0, 1, chance.clip(max=1)) * (steps >= _FIRST * past.n_steps)
        at = np.nonzero(np.random.default_rng(0).random(y.shape) < chance)
        x = features.rows(running, recent, at, _weekday(past, steps[at[1]]))
        labels, weights, offsets = y[at], 1 / chance[at], np.log(running[at] * factor[at[1]])

        def data(rows: Any) -> lightgbm.Dataset:
            return lightgbm.Dataset(
                x[rows], labels[rows], weight=weights[rows], init_score=offsets[rows]
            )

        late = steps[at[1]] >= _VALIDATED_FROM * past.n_steps
        stop = lightgbm.early_stopping(_PATIENCE, verbose=False)
        trial = lightgbm.train(_SETTINGS, data(~late), _MOST_TREES, [data(late)], callbacks=[stop])
        return Boosted(features, lightgbm.train(_SETTINGS, data(slice(None)), trial.best_iteration))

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
        boost = np.exp(self.trees.predict(x, raw_score=True))
        return mj.Forecast.from_mean(running * factor[-1] * boost[:, None])
