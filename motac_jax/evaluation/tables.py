"""From running sums to scores, differences between models, and tidy tables."""

from collections.abc import Collection, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import polars as pl

from motac_jax.evaluation.bootstrap import Interval, block_bootstrap
from motac_jax.evaluation.tally import STRATA, SUMS, Plan, Tally

BASELINES = ("cell-mean", "seasonal-mean", "moving-average")
CELL_MEAN, SEASONAL_MEAN, MOVING_AVERAGE = BASELINES
STRAIGHT_LINE = "-straight-line"
"""What is added to a model's name for its twin without roads."""

GROUPS = ("year", "fold", "horizon", "stratum")

# Score: the sum compared, what it is divided by, and the sign that makes an improvement positive.
_COMPARED = {
    "gain_per_event": ("log_score", "events", -1),
    **{name: (name, "n", -1) for name in ("log_score", "crps", "tw_crps", "mpd", "mae", "brier")},
    "hit_rate": ("hits", "events", 1),
}


def without_twins(names: Collection[str]) -> list[str]:
    """The models that are tested for their own sake."""
    twins = {name + STRAIGHT_LINE for name in names}
    return [name for name in names if name not in twins]


def _per(top: str | pl.Expr, bottom: str) -> pl.Expr:
    top = pl.col(top) if isinstance(top, str) else top
    return pl.when(pl.col(bottom) > 0).then(top / pl.col(bottom))


_SCORES = {
    "log_score": _per("log_score", "n"),
    "gain_per_event": _per(pl.col("reference") - pl.col("log_score"), "events"),
    **{name: _per(name, "n") for name in ("crps", "tw_crps", "mpd", "mae")},
    "rmse": _per("mse", "n").sqrt(),
    **{name: _per(name, "n") for name in ("brier", "coverage", "adjusted_coverage")},
    "hit_rate": _per("hits", "events"),
    "pai": _per(_per("hits", "events") * pl.col("area"), "flagged_area"),
}
SCORES = tuple(_SCORES)


def sums_frame(plan: Plan, tallies: Mapping[str, Tally]) -> pl.DataFrame:
    """One row of sums for each model, fold, horizon and stratum that has anything in it."""
    reference = tallies[CELL_MEAN].by_group
    fold, ahead, stratum = at = np.nonzero(reference[..., SUMS.index("n")])
    groups = pl.DataFrame(
        {
            "year": pl.Series([plan.folds[i].year for i in fold], dtype=pl.Int64),
            "fold": fold,
            "horizon": ahead + 1,
            "stratum": pl.Series(np.array(STRATA)[stratum].tolist(), dtype=pl.Enum(STRATA)),
            "reference": reference[at][:, SUMS.index("log_score")],
        }
    )
    names = pl.Enum(list(tallies))
    return pl.concat(
        groups.with_columns(
            model=pl.lit(name, dtype=names), **dict(zip(SUMS, tally.by_group[at].T, strict=True))
        )
        for name, tally in tallies.items()
    )


def score_table(sums: pl.DataFrame, by: Sequence[str]) -> pl.DataFrame:
    """Scores for each model and group: pooled within a test year, then averaged over years."""
    keys = ["model", *by]
    totals = pl.col("n", "events", "expected")
    yearly = (
        sums.group_by(list(dict.fromkeys([*keys, "year"])), maintain_order=True)
        .agg(pl.col(*SUMS, "reference").sum())
        .select(*dict.fromkeys([*keys, "year"]), totals, **_SCORES)
    )
    # NaN (the model gave nothing) spoils a mean over years; null (no event that year) does not.
    table = yearly.group_by(keys).agg(totals.sum(), pl.col(*SCORES).mean()).sort(keys)
    return table.fill_nan(None).with_columns(
        pl.col("n", "events").cast(pl.Int64), pl.col(pl.Enum).cast(pl.String)
    )


def series(tally: Tally, name: str) -> np.ndarray:
    """One of `SUMS` for each forecast, in order of time."""
    return tally.by_origin[:, SUMS.index(name)]


def year_weights(plan: Plan, sizes: np.ndarray) -> np.ndarray:
    """Weights by origin under which a ratio of sums over `sizes` is the mean of yearly ratios."""
    years = np.array([fold.year or 0 for fold in plan.folds])[plan.fold_of]
    _, group = np.unique(years, return_inverse=True)
    totals = np.bincount(group, sizes)[group]
    return np.divide(1, totals, out=np.zeros(len(sizes)), where=totals > 0)


def estimate(plan: Plan, top: np.ndarray, bottom: np.ndarray) -> Interval:
    """The headline value of `Σ top / Σ bottom`, with its bootstrap interval."""
    weights = year_weights(plan, bottom)
    top = np.where(weights > 0, top, 0) * weights
    block = -(-plan.block_steps // plan.stride)
    return block_bootstrap(top, bottom * weights, block_steps=block, seed=plan.seed)


def difference(model: Tally, reference: Tally, name: str) -> np.ndarray:
    """`model` less `reference` in one of `SUMS`, for each forecast."""
    with np.errstate(invalid="ignore"):  # two infinite scores cannot be compared
        return series(model, name) - series(reference, name)


def improvement(model: Tally, reference: Tally, score: str) -> Interval:
    """By how much `model` beats `reference`; positive is better, whatever the score."""
    name, per, sign = _COMPARED[score]
    return estimate(model.plan, sign * difference(model, reference, name), series(model, per))


def comparison_table(tallies: Mapping[str, Tally]) -> pl.DataFrame:
    """Each model against each other one, on the scores that both can give."""
    rows = []
    for reference, model in combinations(tallies, 2):
        for score in _COMPARED:
            found = improvement(tallies[model], tallies[reference], score)
            if not np.isnan(found.value):
                clear = None if np.isnan(found.low) else found.low > 0 or found.high < 0
                rows.append((model, reference, score, found.value, found.low, found.high, clear))
                rows.append((reference, model, score, -found.value, -found.high, -found.low, clear))
    schema: dict[str, Any] = dict.fromkeys(("model", "reference", "score"), pl.String)
    schema |= dict.fromkeys(("improvement", "low", "high"), pl.Float64)
    order = list(tallies).index
    rows.sort(key=lambda row: (order(row[0]), order(row[1])))
    return pl.DataFrame(rows, schema | {"significant": pl.Boolean}, orient="row").fill_nan(None)
