"""The LightGBM rival as a forecaster, so that `mj.backtest` scores it beside ours."""

from dataclasses import dataclass
from typing import Any

import lightgbm
import numpy as np

import motac_jax as mj
from benchmarks import boosting

_PATIENCE = 50
_POWERS = (0, 0.5, 1)


@dataclass(frozen=True)
class Boosted:
    """The average of three models, whose first guesses differ. It forecasts one day or week.

    Attributes:
        week: The calendar factor of the first seven steps, which repeats.
    """

    week: np.ndarray | None = None
    features: boosting.Features | None = None
    trees: tuple[lightgbm.Booster, ...] = ()

    def fit(self, past: mj.Counts) -> "Boosted":
        """The last weeks of training choose the number of trees."""
        seasonal = mj.SeasonalMean().fit(past)
        level, cells = seasonal.level, past.substrate
        week = np.roll(seasonal.forecast(past, 7).mean[0] / level.rates[0], past.n_steps)
        features = boosting.Features(cells.lon, cells.lat, level.prior_shape, level.prior_mean)

        steps = np.flatnonzero(past.mask)
        y, factor = past.values[:, steps].astype(np.float32), week[steps % 7]
        running, recent = features.rates_before(y, factor)
        used = steps >= boosting.TRAINED_FROM * past.n_steps
        at, weights = boosting.subsample(y, running, used, zeros_per_event=10)
        x = features.rows(running, recent, at, _weekday(past, steps[at[1]]))
        late = steps[at[1]] >= boosting.VALIDATED_FROM * past.n_steps

        def train(seed: int, power: float) -> lightgbm.Booster:
            guess = boosting.first_guess(x, power) * factor[at[1]]
            return boosting.train((x, y[at], weights, guess), late, _PATIENCE, seed=seed)

        return Boosted(week, features, tuple(train(*each) for each in enumerate(_POWERS)))

    def forecast(self, past: mj.Counts, horizon: int, *, key: Any = None) -> mj.Forecast:
        """Poisson counts for the step after `past`."""
        if horizon > 1:
            raise mj.UnsupportedError("LightGBM was trained for one step ahead")
        factor = np.resize(self.week, past.n_steps + 1)
        age = past.mask.sum() - past.mask.cumsum()
        windows = np.exp(-age / np.array([*boosting.MEMORIES, np.inf])[:, None]) * past.mask
        windows[windows < 1e-30] = 0  # subnormal numbers are slow
        sums, exposure = (windows @ past.values.T)[..., None], windows @ factor[:-1]
        running = self.features.running_mean(sums[-1], exposure[-1])
        recent = (own / (steps + 1e-6) for own, steps in zip(sums[:-1], exposure[:-1], strict=True))
        at = np.arange(past.n_cells), np.zeros(past.n_cells, int)
        x = self.features.rows(running, recent, at, _weekday(past, at[1] + past.n_steps))
        means = [
            boosting.first_guess(x, power) * np.exp(trees.predict(x, raw_score=True))
            for power, trees in zip(_POWERS, self.trees, strict=True)
        ]
        return mj.Forecast.from_mean(factor[-1] * np.mean(means, 0)[:, None])


def _weekday(past: mj.Counts, steps: np.ndarray) -> np.ndarray:
    return steps % 7 * (past.axis.step == "1d")
