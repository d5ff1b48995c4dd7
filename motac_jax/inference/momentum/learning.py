"""Momentum on top of a fitted model, with the weight that it earns on steps it has not seen."""

from typing import NamedTuple

import jax
import numpy as np
import scipy

from motac_jax.hawkes.model import RoadHawkes
from motac_jax.hawkes.momentum.correction import Momentum
from motac_jax.hawkes.parts.families import distribution_of, pooled
from motac_jax.hawkes.simulation import sample_paths
from motac_jax.inference.momentum.replay import Block, Replay
from motac_jax.inference.momentum.sample import Rows, emphasis, gain, sampled
from motac_jax.inference.momentum.training import FOLDS, Trained, fold_of, train
from motac_jax.likelihood.scored import ScoredCounts
from motac_jax.probability.dispersion import likeliest_dispersion
from motac_jax.probability.shock_fit import overdispersion
from motac_jax.support.arrays import to_host, with_fields
from motac_jax.support.progress import advance

_WARM_UP = 0.1  # of the steps, in which the rates and the trend have too little history
_LEAST_COUNTS = 100  # above zero, after the warm-up
_SEGMENTS = 4 * FOLDS
_WEIGHTS = np.linspace(0, 1, 21)
_LEAST_CLEARNESS = 1.5  # a gain over its standard error
_LEAST_CHANGE = 0.02  # of an expected count, to be worth slower forecasts and an inexact mean
_STEPS_AHEAD, _PATHS, _ORIGINS = 4, 31, 48


class Learnt(NamedTuple):
    """A trained momentum, and what follows from its held-out forecasts of one step.

    Attributes:
        momentum: With its weight, which is 0 if it earned none. The rest is then as by default.
        sharpening: The factor by which the negative binomial's κ rises.
        change: The share by which it changes an expected count, on average.
    """

    momentum: Momentum
    sharpening: float = 1.0
    change: float = 0.0


def learn(momentum: Momentum, model: RoadHawkes, data: ScoredCounts) -> Learnt:
    """Train `momentum` for a `model` that was fitted to `data`."""
    idle = to_host(momentum.restarted())
    fitted = data.scored & (np.cumsum(data.scored) > _WARM_UP * data.scored.sum())
    if fitted.sum() < _SEGMENTS or np.count_nonzero(data.scored_counts[:, fitted]) < _LEAST_COUNTS:
        return Learnt(idle)
    advance("Learning momentum")
    with jax.enable_x64(False):  # twice as quick, and a network needs no more digits
        study = _Study(idle, model, data, fitted)
        trained = train(idle, study.rows, study.weights)
        gains = study.gains(trained)
        if study.change(trained, _earned(gains)) < _LEAST_CHANGE:
            return Learnt(idle)
        weight = _earned(gains + study.gains_ahead(trained))
        if (change := study.change(trained, weight)) < _LEAST_CHANGE:
            return Learnt(idle)
        before, after = (study.dispersion(trained, w) for w in (0, weight))
        whole = with_fields(trained.whole, weight=np.array(weight))
        return Learnt(whole, after / before, change)


def _earned(gains: np.ndarray) -> float:
    """The best of `_WEIGHTS`, given the gains of each by segment, shrunk as far as it is in doubt.

    Momentum has none unless its gain stands clear of the scatter between the segments.
    """
    best = int(gains.sum(1).argmax())
    clearness = gains[best].mean() / (scipy.stats.sem(gains[best]) or np.inf)
    return float(_WEIGHTS[best] * (1 - clearness**-2)) if clearness > _LEAST_CLEARNESS else 0.0


class _Study:
    """A record cut into segments of time, each of which is forecast by a momentum that missed it.

    Attributes:
        rows: A sample of its counts.
        weights: Each one's weight in a score.
    """

    def __init__(
        self, idle: Momentum, model: RoadHawkes, data: ScoredCounts, fitted: np.ndarray
    ) -> None:
        self._replay = Replay(model, idle, data, fitted)
        self._counts = to_host(distribution_of(model.family, 2))
        self._overdispersion = overdispersion(to_host(distribution_of(pooled(model.family))))
        starts = self._replay.starts
        used = [s for s in starts if self._replay.mask[:, s : s + starts.step].any()]
        self._segment_at = {s: n * _SEGMENTS // len(used) for n, s in enumerate(used)}
        parts = map(self._rows_of, self._replay.blocks())
        self.rows = sampled(parts, self._overdispersion)
        self.weights = self.rows.times * emphasis(self.rows.means, self._overdispersion)

    def gains(self, trained: Trained) -> np.ndarray:
        """`(_WEIGHTS, segments)`: of the forecasts of one step."""
        rows = self.rows
        each = (
            self.weights * gain(rows.counts, rows.means, w * trained.held_out) for w in _WEIGHTS
        )
        return np.array([np.bincount(rows.segments, own, _SEGMENTS) for own in each])

    def change(self, trained: Trained, weight: float) -> float:
        """The share by which this weight changes an expected count, on average."""
        each = np.abs(np.expm1(weight * trained.held_out))
        return float(np.average(each, weights=self.rows.times * self.rows.means))

    def dispersion(self, trained: Trained, weight: float) -> float:
        """The likeliest κ around the held-out means at this weight."""
        means = self.rows.means * np.exp(weight * trained.held_out)
        return likeliest_dispersion(self.rows.counts, means, self.rows.times)[0]

    def gains_ahead(self, trained: Trained) -> np.ndarray:
        """`gains` for the later steps of forecasts from sampled paths, at some origins.

        Three weights are tried, on the same random numbers, and a parabola gives the others.
        """
        found, tried = np.zeros((3, _SEGMENTS)), np.linspace(0, 1, 3)
        origins = list(self._segment_at)[:: -(-len(self._segment_at) // _ORIGINS)]
        for block in self._replay.blocks():
            if block.start in origins:
                own = trained.folds[fold_of(self._segment_at[block.start])]
                means = np.array(
                    [self._ahead(block, with_fields(own, weight=np.array(w))) for w in tried]
                )
                counts, mask = self._replay.scored(block.start, _STEPS_AHEAD)
                weights = mask * emphasis(means[0], self._overdispersion)
                each = weights * gain(counts, means[0], np.log(means / means[0]))
                found[:, self._segment_at[block.start]] += each[..., 1:].sum((1, 2))
        return np.vander(_WEIGHTS, 3) @ np.linalg.solve(np.vander(tried), found)

    def _rows_of(self, block: Block) -> Rows:
        means = self._counts.mean(self._replay.mean_records(block.rates.astype(float), block.start))
        counts, mask = self._replay.scored(block.start, means.shape[1])
        used = mask & (means > 0)
        ones = np.ones(used.sum(), int)
        segments = self._segment_at.get(block.start, 0) * ones
        return Rows(block.features[used], means[used], 1.0 * counts[used], segments, ones)

    def _ahead(self, block: Block, momentum: Momentum) -> np.ndarray:
        """The expected records of the steps from a block's start, `(cells, steps)`."""
        stretch = self._replay.stretch(block, momentum, _STEPS_AHEAD)
        [(rates, _)] = sample_paths([stretch], _PATHS, jax.random.key(block.start))
        rates = np.nan_to_num(rates, nan=1e9)[..., :-1].mean(-1, dtype=float).T
        return self._counts.mean(self._replay.mean_records(rates, block.start)) + 1e-12
