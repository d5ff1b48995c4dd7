"""Replaying history to see how forecasters would have done."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from motac_jax.data.counts import Counts, seen_in, steps_seen
from motac_jax.evaluation.candidate import Candidate
from motac_jax.evaluation.folds import Fold, Years, plan_folds
from motac_jax.evaluation.known_cells import KnownCells
from motac_jax.evaluation.origins import origins_of, shared_window
from motac_jax.evaluation.result import BacktestResult
from motac_jax.evaluation.scores import check_share
from motac_jax.evaluation.tables import (
    CELL_MEAN,
    MOVING_AVERAGE,
    SEASONAL_MEAN,
    STRAIGHT_LINE,
    without_twins,
)
from motac_jax.evaluation.tally import Plan, Tally, stratify
from motac_jax.evaluation.totals import TotalsPlan, TotalsTally, default_districts
from motac_jax.models.baselines import CellMean, SeasonalMean
from motac_jax.models.by_type import suited_to
from motac_jax.models.forecaster import Forecaster
from motac_jax.models.moving_average import MovingAverage
from motac_jax.substrate.districts import Districts, district_of_cell
from motac_jax.support.choices import whole_number
from motac_jax.support.errors import InputError
from motac_jax.support.limits import check_memory
from motac_jax.support.progress import advance


def backtest(
    counts: Counts,
    models: Mapping[str, Forecaster] | None = None,
    *,
    holdout: float | None = None,
    test_years: Years | None = None,
    refit_every: int | None = None,
    window: int | None = None,
    horizon: int = 1,
    stride: int = 1,
    key: jax.Array | None = None,
    area_share: float = 0.05,
    interval_level: float = 0.9,
    alert_level: float = 0.95,
    tail_threshold: int | None = None,
    block_steps: int | None = None,
    compare_roads: bool = True,
    districts: Districts | None = None,
) -> BacktestResult:
    """Fit on the past, forecast what followed, and score it.

    A forecaster is only ever handed a read-only copy of the steps before the one it forecasts.
    Its warnings are not raised but gathered in the result.

    On a grid that `Substrate.from_points` laid over the whole record, only the cells with an event
    before the test period are fitted and scored. Events in the others count as outside the grid.

    Args:
        counts: The whole history. If it has types, their total is scored, and each one too.
        models: Forecasters by name. "cell-mean", "seasonal-mean" and "moving-average" are added,
            unless you give your own under those names.
        holdout: Test on the last `holdout` steps or, if it is below 1, on that share of them.
        test_years: Or test on these years, refitting before each: `2023`, `"2018-2023"` or
            `range(2018, 2024)`. Headline scores are then unweighted means over the years.
        refit_every: Refit after this many steps, starting from the last fit.
        window: Train on only the last `window` steps. By default the window expands.
        horizon: The steps ahead that each forecast covers. All of them are scored.
        stride: The steps from one forecast to the next; more than 1 saves time.
        key: The JAX random key behind sampled paths, the PIT and the bootstrap.
        area_share: The share of the area flagged for the hit rate.
        interval_level: The level of the central interval whose coverage is measured.
        alert_level: The quantile above which a count is an alert.
        tail_threshold: The threshold of the weighted CRPS. By default it is the 90th percentile
            of the non-zero counts in the first training window.
        block_steps: The bootstrap's block length. By default it is the cube root of the number
            of forecasts, plus their overlap.
        compare_roads: Whether a model that uses roads is tested on straight lines too, under its
            name and "-straight-line". That takes as long again.
        districts: From `read_districts`: the places whose sums are scored, beside the whole
            area's. By default they are the areas, or else about 12 with equal training counts.
    """
    if not isinstance(counts, Counts):
        raise InputError(
            f"a backtest takes Counts, not {type(counts).__name__}; "
            "use bin_events(events, substrate) or Counts(y, substrate)"
        )
    candidates = _candidates({} if models is None else models)
    if compare_roads:
        candidates += _twins(candidates, counts)
    folds = plan_folds(
        counts, holdout=holdout, test_years=test_years, refit_every=refit_every, window=window
    )
    horizon = whole_number("horizon= (--horizon)", horizon)
    stride = whole_number("stride", stride)
    folds, origins, fold_of = _origins(counts, folds, horizon, stride)
    district = None if districts is None else district_of_cell(districts, counts.n_cells)
    if known := KnownCells.of(counts, folds[0].test_start):
        counts, district = known.counts(), None if district is None else district[known.cells]
    candidates = [replace(x, model=suited_to(counts, x.model), known=known) for x in candidates]
    first = counts.window(folds[0].train_start, folds[0].test_start)
    if block_steps is None:
        block_steps = stride * int(np.ceil(np.cbrt(len(origins)))) + max(horizon - stride, 0)
    key = jax.random.key(0) if key is None else key
    plan = Plan(
        counts=counts,
        folds=folds,
        origins=origins,
        fold_of=fold_of,
        area=_areas(counts),
        horizon=horizon,
        stride=stride,
        area_share=check_share("area_share", area_share),
        interval_level=check_share("interval_level", interval_level),
        alert_level=check_share("alert_level", alert_level),
        tail_threshold=_tail_threshold(first, tail_threshold),
        block_steps=whole_number("block_steps", block_steps),
        seed=_seed(key),
    )
    plans: dict[str | None, Plan] = {None: plan} | {
        name: replace(
            plan, counts=own, tail_threshold=_tail_threshold(first.types[name], tail_threshold)
        )
        for name, own in counts.types.items()
    }
    n_bytes = 4 * len(plans) * len(candidates) * len(origins) * counts.n_cells
    check_memory("this backtest", n_bytes, "test on fewer steps or models, or raise stride=")
    summing = TotalsPlan.of(plan, default_districts(first) if district is None else district)
    tallies = {
        name: {x.name: (Tally(own), TotalsTally(own, summing)) for x in candidates}
        for name, own in plans.items()
    }
    _replay(plans, summing, candidates, tallies, key)
    types = {
        name: BacktestResult(
            plans[name], summing, [replace(x, of_type=name) for x in candidates], tallies[name]
        )
        for name in counts.types
    }
    return BacktestResult(plan, summing, candidates, tallies[None], types)


def _replay(
    plans: Mapping[str | None, Plan],
    summing: TotalsPlan,
    candidates: list[Candidate],
    tallies: Mapping[str | None, Mapping[str, tuple[Tally, TotalsTally]]],
    key: jax.Array,
) -> None:
    """Fill each model's `tallies` for each type, and under `None` for all events together."""
    plan = plans[None]
    names = [candidate.name for candidate in candidates]
    # One step ahead, sums take forecasts of their own, which a straight-line twin is spared.
    summed = without_twins(names) if plan.horizon == 1 else names
    starts = np.array([fold.train_start for fold in plan.folds])
    longest_fit = max(fold.test_start - fold.train_start for fold in plan.folds)
    for candidate in candidates:
        candidate.reserve(longest_fit, int((plan.origins - starts[plan.fold_of]).max()))
    advance("Backtesting", 0, len(plan.origins))
    for number, fold in enumerate(plan.folds):
        train = shared_window(plan.counts, fold.train_start, fold.test_start)
        strata = {name: stratify(_of_type(train, name)) for name in plans}
        for candidate in candidates:
            candidate.fit(train, number)
        for index, origin in origins_of(plan, number, key):
            for candidate in candidates:
                for_sums = summing.wanted[index] and candidate.name in summed
                forecast, paths = candidate.forecast(
                    origin, plan.horizon, number, for_sums=for_sums
                )
                for name, own in tallies.items():
                    of_counts, of_sums = own[candidate.name]
                    of_counts.add(index, _of_type(forecast, name), strata[name])
                    of_sums.add(index, _of_type(paths, name))
            advance("Backtesting", index + 1, len(plan.origins))
        for name, own in tallies.items():
            for tally, _ in own.values():
                tally.settle(strata[name])


def _of_type(whole: Any, name: str | None) -> Any:
    return whole if whole is None or name is None else whole.types[name]


def _candidates(models: Mapping[str, Forecaster]) -> list[Candidate]:
    if not isinstance(models, Mapping) or not all(isinstance(name, str) for name in models):
        raise InputError('models must map names to forecasters, as in {"mine": forecaster}')
    baselines: dict[str, Forecaster] = {CELL_MEAN: CellMean(), SEASONAL_MEAN: SeasonalMean()}
    baselines[MOVING_AVERAGE] = MovingAverage()
    return [Candidate(name, model) for name, model in {**baselines, **models}.items()]


def _twins(candidates: list[Candidate], counts: Counts) -> list[Candidate]:
    """The straight-line twin of each model that offers one and has none yet."""
    names, twins = {candidate.name for candidate in candidates}, []
    for candidate in candidates:
        name, make = (
            candidate.name + STRAIGHT_LINE,
            getattr(candidate.model, "on_straight_lines", None),
        )
        if make and name not in names and (twin := make(counts)) is not None:
            twins.append(Candidate(name, twin))
    return twins


def _origins(
    counts: Counts, folds: tuple[Fold, ...], horizon: int, stride: int
) -> tuple[tuple[Fold, ...], np.ndarray, np.ndarray]:
    """The folds with something to score, the steps at which forecasts begin, and their folds."""
    first = {fold.year: fold.test_start for fold in reversed(folds)}
    longest = max(fold.score_stop - fold.test_start for fold in folds)
    if horizon > longest:
        raise InputError(
            f"a horizon of {horizon:,} steps reaches beyond the {longest:,} that are tested; "
            "shorten horizon= (--horizon) or lengthen the test period"
        )
    mask = steps_seen(counts)
    pairs = [
        (origin, number)
        for number, fold in enumerate(folds)
        for origin in range(fold.test_start, fold.test_stop)
        if (origin - first[fold.year]) % stride == 0
        and mask[origin : min(origin + horizon, fold.score_stop)].any()
    ]
    if not pairs:
        raise InputError(f"a stride of {stride} meets no observed step; use a smaller one")
    origins, numbers = np.array(pairs).T
    used, fold_of = np.unique(numbers, return_inverse=True)
    return tuple(folds[number] for number in used), origins, fold_of


def _areas(counts: Counts) -> np.ndarray:
    """Cells sized in metres count as equal, or their slight differences would break ties."""
    cells = counts.substrate
    differ = cells.areas or (cells.grid and not cells.grid.cell_size_m)
    return cells.area_km2 if differ else np.ones(counts.n_cells)


def _tail_threshold(train: Counts, given: int | None) -> int:
    if given is not None:
        return whole_number("tail_threshold", given, least=0)
    some = train.values[(train.values > 0) & seen_in(train)]
    return int(np.quantile(some, 0.9, method="lower")) if len(some) else 1


def _seed(key: jax.Array) -> int:
    """A seed for NumPy that does not depend on JAX's float64 setting."""
    try:
        return int(jax.random.bits(key, dtype=np.uint32))
    except (TypeError, ValueError):
        raise InputError(
            f"key must be one JAX key such as jax.random.key(0), not {key!r}"
        ) from None
