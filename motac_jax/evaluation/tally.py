"""Running sums of one model's scores, so that no forecast has to be kept."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from scipy import sparse, special

from motac_jax.data.counts import Counts, seen_in, steps_seen
from motac_jax.evaluation import arithmetic, scores
from motac_jax.evaluation.diagnostics import (
    PIT_BINS,
    morans_i,
    overdispersion_test,
    pearson_residuals,
    pit_histogram,
    pit_l1,
)
from motac_jax.evaluation.folds import Fold
from motac_jax.evaluation.hit_rate import flagged, rank_by_area
from motac_jax.probability.forecast import Forecast, distribution_in
from motac_jax.probability.mixtures import Mixtures

STRATA = ("empty", "quiet", "medium", "busy")
CURVE_SHARES = np.r_[0.0025, 0.005, np.arange(1, 101) / 100]

_BATCH = 2**16  # numbers in the steps that are scored together


class _Step(NamedTuple):
    """A `Forecast` at one step: its arrays by name, with cells on their last axis, and `family`."""

    arrays: dict[str, np.ndarray]
    family: Any = None

    def is_like(self, other: "_Step") -> bool:
        """Whether the two can be scored together."""
        shapes = [{name: x.shape for name, x in each.arrays.items()} for each in (self, other)]
        return shapes[0] == shapes[1] and bool(eqx.tree_equal(self.family, other.family))


_OF_DATA = ("n", "events", "area")
_OF_RANKS = ("hits", "flagged_area")
_OF_MEANS = ("expected", "mae", "mse", "mpd")
_OF_DISTRIBUTIONS = ("log_score", "crps", "tw_crps", "coverage", "adjusted_coverage")
SUMS = (*_OF_DATA, *_OF_RANKS, *_OF_MEANS, "brier", *_OF_DISTRIBUTIONS)
DIAGNOSTICS = (
    *("pit_l1", "pearson_dispersion", "alert_rate", "morans_i", "morans_p_value"),
    *("lr_statistic", "lr_log10_p_value", "lr_dispersion", "lr_gain_per_event"),
)


@dataclass(frozen=True, eq=False)
class Plan:
    """What is scored and how: the same for every model of a backtest.

    Attributes:
        origins: The first forecast step of each forecast that has something to score.
        fold_of: The fold of each origin.
        area: Each cell's area, in any unit.

    The other fields are the options of `backtest`.
    """

    counts: Counts
    folds: tuple[Fold, ...]
    origins: np.ndarray
    fold_of: np.ndarray
    area: np.ndarray
    horizon: int
    stride: int
    area_share: float
    interval_level: float
    alert_level: float
    tail_threshold: int
    block_steps: int
    seed: int

    @cached_property
    def seen(self) -> np.ndarray:
        """`(cells, steps)`, true for a count that can be scored."""
        return np.broadcast_to(seen_in(self.counts), self.counts.shape)

    @cached_property
    def mask(self) -> np.ndarray:
        """`(steps,)`, true for a step with any count that can be scored."""
        return steps_seen(self.counts)

    @cached_property
    def y(self) -> np.ndarray:
        """The counts, with 0 where they cannot be scored."""
        return (
            self.counts.values if self.counts.observed is None else self.counts.values * self.seen
        )

    @property
    def targets(self) -> tuple[np.ndarray, np.ndarray]:
        """The step of each origin and horizon, and whether it is scored."""
        steps = np.add.outer(self.origins, np.arange(self.horizon))
        stops = np.array([fold.score_stop for fold in self.folds])[self.fold_of, None]
        within = np.minimum(steps, stops - 1)
        return within, (steps < stops) & self.mask[within]

    @property
    def scored_steps(self) -> np.ndarray:
        """The steps that at least one forecast is scored on."""
        steps, scored = self.targets
        return np.unique(steps[scored])

    @property
    def held_out_events(self) -> int:
        """The events in those steps, each counted once however many forecasts reach it."""
        return int(self.y.sum(0)[self.scored_steps].sum())


def stratify(train: Counts) -> np.ndarray:
    """Each cell's index in `STRATA`: no event in training, or its third among the other cells.

    Cells with equal totals stay together, in the lower stratum.
    """
    totals = train.values.sum(1, where=seen_in(train))
    if not totals.any():
        return np.zeros(train.n_cells, dtype=np.intp)
    return np.searchsorted([0, *np.quantile(totals[totals > 0], [1 / 3, 2 / 3])], totals)


class Tally:
    """One model's sums. A sum that the model could not contribute to is NaN from then on.

    Attributes:
        by_group: `SUMS` by `(folds, horizon, strata, sums)`.
        by_origin: `SUMS` by `(origins, sums)`, the time series that the bootstrap resamples.
        hits: Events caught at each of `CURVE_SHARES`, by `(folds, shares)`.
        means: The one-step expected counts, `(origins, cells)`.
        pit: The histogram of the one-step randomised PIT.
        cells: One-step sums by cell: of chances, residuals, their squares, and alerts.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        folds, origins, cells = len(plan.folds), len(plan.origins), plan.counts.n_cells
        self.by_group = np.zeros((folds, plan.horizon, len(STRATA), len(SUMS)))
        self.by_origin = np.zeros((origins, len(SUMS)))
        self.hits = np.zeros((folds, len(CURVE_SHARES)))
        self.means = np.full((origins, cells), np.nan, dtype=np.float32)
        self.pit = np.zeros(PIT_BINS)
        self.cells = {name: np.zeros(cells) for name in ("p_any", "residual", "square", "alerts")}
        self._over_poisson = 0.0
        self._rng = np.random.default_rng(plan.seed)
        self._waiting: list[dict[int, _Step]] = [{} for _ in range(plan.horizon)]

    def add(self, index: int, forecast: Forecast | None, strata: np.ndarray) -> None:
        """Take the forecast made at `plan.origins[index]`. It may be short, or missing.

        Steps of one form wait to be scored together, so `settle` must follow a fold's last.
        """
        plan = self.plan
        origin, fold = plan.origins[index], plan.fold_of[index]
        stop = min(origin + plan.horizon, plan.folds[fold].score_stop)
        for ahead in np.flatnonzero(plan.mask[origin:stop]).tolist():
            step, waiting = _step(forecast, ahead), self._waiting[ahead]
            if waiting and not step.is_like(next(iter(waiting.values()))):
                self._score_waiting(ahead, strata)
            waiting[index] = step
            size = sum(part.size for part in step.arrays.values())
            if len(waiting) * size >= _BATCH or not size:
                self._score_waiting(ahead, strata)

    def settle(self, strata: np.ndarray) -> None:
        """Score all that is still waiting."""
        for ahead, waiting in enumerate(self._waiting):
            if waiting:
                self._score_waiting(ahead, strata)

    def _score_waiting(self, ahead: int, strata: np.ndarray) -> None:
        """Score the waiting forecasts of one lead time, as arrays `(cells, origins)`."""
        plan, waiting = self.plan, self._waiting[ahead]
        indices, steps = np.array(list(waiting)), list(waiting.values())
        waiting.clear()
        fold, targets = plan.fold_of[indices[0]], plan.origins[indices] + ahead
        y, seen = plan.y.take(targets, 1).astype(np.int64), plan.seen[:, targets]
        values = {"n": np.ones(y.shape), "events": y}
        values["area"] = np.broadcast_to(plan.area[:, None], y.shape)
        names, family = steps[0]
        parts: dict[str, Any] = {k: np.stack([each.arrays[k] for each in steps], -1) for k in names}
        forecast = Forecast(**parts, family=family) if parts else None
        if forecast is None:
            self.hits[fold] = np.nan
        else:
            values |= self._rank(forecast, y, seen, fold) | _score(forecast, y, plan)
        values = _where_seen(values, seen)
        if ahead == 0:
            self._add_first_steps(indices, forecast, y, seen, values)
        members = sparse.csr_array(strata == np.arange(len(STRATA))[:, None], dtype=float)
        sums = np.full((len(STRATA), len(indices), len(SUMS)), np.nan)
        for column, name in enumerate(SUMS):
            if name in values:
                sums[..., column] = members @ values[name]
        self.by_group[fold, ahead] += sums.sum(1)
        self.by_origin[indices] += sums.sum(0)

    def diagnose(self, scored: np.ndarray, y: np.ndarray, adjacency: Any) -> dict[str, Any]:
        """`DIAGNOSTICS`, given the counts `y` of the `scored` origins, if the model allows."""
        if not y.size or np.isnan(self.pit).any():
            return {}
        means, n_seen = self.means[scored], self.plan.seen[:, self.plan.origins[scored]].sum()
        moran = morans_i(self.cells["residual"], adjacency, seed=self.plan.seed)
        ratio = overdispersion_test(means, y)
        # What the best single κ gains over Poisson, less what the model's own distribution does.
        possible_gain = ratio.statistic / 2 - self._over_poisson
        values = (
            pit_l1(self.pit),
            *(self.cells[total].sum() / n_seen for total in ("square", "alerts")),
            *(moran.statistic, moran.p_value),
            *(
                ratio.statistic,
                ratio.log10_p_value,
                ratio.dispersion,
                possible_gain / max(y.sum(), 1),
            ),
        )
        return dict(zip(DIAGNOSTICS, values, strict=True))

    def _rank(
        self, steps: Forecast, y: np.ndarray, seen: np.ndarray, fold: int
    ) -> dict[str, np.ndarray]:
        area, risk = self.plan.area, np.asarray(steps.chance if steps.mean is None else steps.mean)
        above, tied = np.ones((2, *y.shape))
        for i, at in enumerate(seen.T):
            at = slice(None) if at.all() else at
            above[at, i], tied[at, i] = rank_by_area(risk[at, i], area[at])
        some = y > 0
        self.hits[fold] += flagged(above[some], tied[some], CURVE_SHARES) @ y[some]
        fraction = flagged(above, tied, self.plan.area_share)
        return {"hits": fraction * y, "flagged_area": fraction * area[:, None]}

    def _add_first_steps(
        self,
        indices: np.ndarray,
        steps: Forecast | None,
        y: np.ndarray,
        seen: np.ndarray,
        values: dict[str, np.ndarray],
    ) -> None:
        if "expected" in values:
            self.means[indices] = values["expected"].T
        if steps is not None and "below" in values:
            residual = pearson_residuals(steps, y)
            alerts = values["below"] >= self.plan.alert_level
            more = {"residual": residual, "square": residual**2, "alerts": alerts}
            values = values | _where_seen(more, seen)
            # Drawn origin by origin, so that the batches make no difference.
            drawn = self._rng.random(y.T.shape).T
            pit = values["below"] + (values["upto"] - values["below"]) * drawn
            self.pit += pit_histogram(pit[seen])
            # The Poisson log-likelihood is the saturated one less half the deviance.
            some = y[y > 0]
            saturated = np.sum(some * np.log(some) - some - special.gammaln(some + 1))
            self._over_poisson += values["mpd"].sum() / 2 - saturated - values["log_score"].sum()
        else:
            self.pit[:] = np.nan
        for name, total in self.cells.items():
            total += values[name].sum(1) if name in values else np.nan


def _where_seen(values: dict[str, np.ndarray], seen: np.ndarray) -> dict[str, np.ndarray]:
    """The values, with 0 for a count that was not observed."""
    if seen.all():
        return values
    return {name: np.where(seen, each, 0) for name, each in values.items()}


def _step(forecast: Forecast | None, ahead: int) -> _Step:
    """One step of a forecast, or nothing if the forecast does not reach that far."""
    if forecast is None or ahead >= forecast.shape[1]:
        return _Step({})
    given = {name: getattr(forecast, name) for name in ("mean", "rates", "dispersion", "chance")}
    shape = forecast.shape
    parts = {
        name: (x if x.shape[-2:] == shape else np.broadcast_to(x, x.shape[:-2] + shape))[..., ahead]
        for name, x in given.items()
        if x is not None
    }
    # The first step's paths are usually all alike, and then one will do.
    may_be_alike = ahead == 0 and "rates" in parts and not distribution_in(forecast).differs_by_path
    if may_be_alike and (parts["rates"] == parts["rates"][0]).all():
        parts["rates"] = parts["rates"][:1]
    # A forecaster may write its next answer in the same arrays.
    return _Step({name: values.copy() for name, values in parts.items()}, forecast.family)


def _score(step: Forecast, y: np.ndarray, plan: Plan) -> dict[str, np.ndarray]:
    """Every score that this kind of forecast allows, by cell, in one pass over its paths."""

    def together(y: np.ndarray, mixtures: Mixtures) -> np.ndarray:
        crps = arithmetic.crps(y, mixtures, (0, plan.tail_threshold))
        return np.concatenate([arithmetic.probabilities(y, mixtures), crps])

    values: dict[str, np.ndarray] = {}
    if step.mean is not None:
        mean = np.asarray(step.mean, dtype=np.float64)
        values |= {"expected": mean, "mae": np.abs(y - mean), "mse": (y - mean) ** 2}
        values["mpd"] = scores.poisson_deviance(mean, y)
    if step.rates is not None:
        names = ("below", "upto", "log_score", "p_any", "crps", "tw_crps")
        values |= dict(zip(names, arithmetic.evaluate(together, step, y), strict=True))
        coverage = scores.covered(values["below"], values["upto"], plan.interval_level)
        values["coverage"], values["adjusted_coverage"] = coverage
    if step.chance is not None:
        values["p_any"] = np.asarray(step.chance, dtype=np.float64)
    if "p_any" in values:
        values["brier"] = (values["p_any"] - (y > 0)) ** 2
    return values
