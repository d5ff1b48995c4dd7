"""Running sums of one model's scores, so that no forecast has to be kept."""

from dataclasses import dataclass

import numpy as np

from motac_jax.data.counts import Counts
from motac_jax.evaluation import scores
from motac_jax.evaluation.diagnostics import PIT_BINS, pearson_residuals, pit_histogram
from motac_jax.evaluation.folds import Fold
from motac_jax.evaluation.hit_rate import flagged, rank_by_area
from motac_jax.forecast import Forecast

STRATA = ("empty", "quiet", "medium", "busy")
CURVE_SHARES = np.r_[0.0025, 0.005, np.arange(1, 101) / 100]

_OF_DATA = ("n", "events", "area")
_OF_RANKS = ("hits", "flagged_area")
_OF_MEANS = ("expected", "mae", "mse", "mpd")
_OF_DISTRIBUTIONS = ("log_score", "crps", "tw_crps", "coverage", "adjusted_coverage")
SUMS = (*_OF_DATA, *_OF_RANKS, *_OF_MEANS, "brier", *_OF_DISTRIBUTIONS)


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


def stratify(train: Counts) -> np.ndarray:
    """Each cell's index in `STRATA`: no event in training, or its third among the other cells.

    Cells with equal totals stay together, in the lower stratum.
    """
    totals = train.values.sum(1, where=train.mask[None, :])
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
        self._rng = np.random.default_rng(plan.seed)

    def add(self, index: int, forecast: Forecast | None, strata: np.ndarray) -> None:
        """Score the forecast made at `plan.origins[index]`. It may be short, or missing."""
        plan = self.plan
        origin, fold = plan.origins[index], plan.fold_of[index]
        stop = min(origin + plan.horizon, plan.folds[fold].score_stop)
        for ahead in np.flatnonzero(plan.counts.mask[origin:stop]):
            y = plan.counts.values[:, origin + ahead, None].astype(np.int64)
            values = {"n": np.ones(len(y)), "events": y, "area": plan.area}
            step = _step(forecast, ahead)
            if step is None:
                self.hits[fold] = np.nan
            else:
                values |= self._rank(step, y[:, 0], fold) | _score(step, y, plan)
            if ahead == 0:
                self._diagnose(index, step, y, values)
            sums = np.full((len(STRATA), len(SUMS)), np.nan)
            for column, name in enumerate(SUMS):
                if name in values:
                    sums[:, column] = np.bincount(strata, values[name].ravel(), len(STRATA))
            self.by_group[fold, ahead] += sums
            self.by_origin[index] += sums.sum(0)

    def _rank(self, step: Forecast, y: np.ndarray, fold: int) -> dict[str, np.ndarray]:
        area = self.plan.area
        above, tied = rank_by_area(np.ravel(step.chance if step.mean is None else step.mean), area)
        some = y > 0
        self.hits[fold] += flagged(above[some], tied[some], CURVE_SHARES) @ y[some]
        fraction = flagged(above, tied, self.plan.area_share)
        return {"hits": fraction * y, "flagged_area": fraction * area}

    def _diagnose(
        self, index: int, step: Forecast | None, y: np.ndarray, values: dict[str, np.ndarray]
    ) -> None:
        if "expected" in values:
            self.means[index] = values["expected"][:, 0]
        if step is not None and "below" in values:
            residual = pearson_residuals(step, y)
            alerts = values["below"] >= self.plan.alert_level
            values = values | {"residual": residual, "square": residual**2, "alerts": alerts}
            self.pit += pit_histogram(self._rng.uniform(values["below"], values["upto"]))
        else:
            self.pit[:] = np.nan
        for name, total in self.cells.items():
            total += np.ravel(values.get(name, np.nan))


def _step(forecast: Forecast | None, ahead: int) -> Forecast | None:
    """One step of a forecast, laid out compactly, if the forecast reaches that far."""
    if forecast is None or ahead >= forecast.shape[1]:
        return None
    where = np.zeros(forecast.shape, dtype=bool)
    where[:, ahead] = True
    return forecast if forecast.shape[1] == 1 else scores.select(forecast, where)


def _score(step: Forecast, y: np.ndarray, plan: Plan) -> dict[str, np.ndarray]:
    """Every score that this kind of forecast allows, by cell."""
    values = {}
    if step.mean is not None:
        mean = np.asarray(step.mean, dtype=np.float64)
        values |= {"expected": mean, "mae": np.abs(y - mean), "mse": (y - mean) ** 2}
        values["mpd"] = scores.poisson_deviance(mean, y)
    if step.chance is not None or step.rates is not None:
        values |= {"p_any": step.p_any, "brier": scores.brier_score(step, y)}
    if step.rates is not None:
        values["log_score"] = scores.log_score(step, y)
        values["crps"], values["tw_crps"] = scores.crps(step, y, threshold=(0, plan.tail_threshold))
        values["below"], values["upto"] = jump = scores.cdf_jump(step, y)
        values["coverage"], values["adjusted_coverage"] = scores.covered(*jump, plan.interval_level)
    return values
