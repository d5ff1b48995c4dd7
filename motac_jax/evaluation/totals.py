"""Scores of a forecast's sums: over the whole area and over districts, for spans of steps.

A count's own interval can be right while that of a sum is far too narrow, since the noise of
independent counts averages away and a shock that they share does not.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from motac_jax.data.counts import Counts, seen_in
from motac_jax.data.time_axis import TimeAxis
from motac_jax.evaluation.scores import covered
from motac_jax.evaluation.tally import Plan
from motac_jax.probability.forecast import Forecast
from motac_jax.probability.sums import membership, sum_draws, summed
from motac_jax.support.arrays import with_fields

LEVELS = ("total", "district")

QUANTILES = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99]
"""The median, and the ends of the 11 central intervals of Bracher and others (2021)."""

_BANDS, _PER_BAND = 4, 3  # of latitude, and the districts that each is cut into
_MOST_ASKED = 60  # origins, where each takes a forecast of its own
_MOST_ORIGINS = 400
_DRAWS = 500  # of a forecast with no samples
_GOLDEN = (5**0.5 - 1) / 2
_SUMS = ("n", "observed", "coverage", "below", "above", "wis")
_SCHEMA: dict[str, Any] = {"model": pl.String, "level": pl.String, "span": pl.Int64, "n": pl.Int64}
_SCHEMA |= dict.fromkeys(("independent", *_SUMS[1:], "relative_wis"), pl.Float64)


def usual_spans(axis: TimeAxis | None) -> list[int]:
    """A step, a week and four weeks, in steps: those that are whole numbers of them."""
    lengths = [days / axis.step_days for days in (7, 28)] if axis else []
    return sorted({1, *(round(n) for n in lengths if abs(n - round(n)) < 1e-9)})


def default_districts(train: Counts) -> np.ndarray:
    """Each cell's district: named areas are their own, and other cells form about 12.

    Those hold equal shares of the events in `train`. They are 4 bands of latitude cut into 3 or,
    with no coordinates, runs of consecutive cells.
    """
    cells, order = train.substrate, np.arange(train.n_cells)
    if cells.names or train.n_cells <= _BANDS * _PER_BAND:
        return order
    weight = train.values.sum(1, where=seen_in(train)) + 1e-9
    if cells.lon is None or cells.lat is None:
        return _equal_parts(order, weight, _BANDS * _PER_BAND)
    lon = cells.grid.unwrap(cells.lon) if cells.grid else cells.lon
    band = _equal_parts(cells.lat, weight, _BANDS)
    district = _PER_BAND * band
    for inside in band == np.unique(band)[:, None]:
        district[inside] += _equal_parts(lon[inside], weight[inside], _PER_BAND)
    return district


def _equal_parts(position: np.ndarray, weight: np.ndarray, n: int) -> np.ndarray:
    order, share = np.argsort(position, kind="stable"), np.empty(len(weight))
    share[order] = (np.cumsum(weight[order]) - weight[order] / 2) / weight.sum()
    return np.minimum(share * n, n - 1).astype(int)


@dataclass(frozen=True, eq=False)
class TotalsPlan:
    """Which sums are scored: the same for every model and type of a backtest.

    Attributes:
        groups: `(1 + districts, cells)` of 0 and 1: the whole area, and then each district.
        spans: How many first steps of a forecast each sum takes, ascending.
        wanted: `(origins,)`, true where sums are scored.
    """

    groups: sparse.csr_array
    spans: tuple[int, ...]
    wanted: np.ndarray

    @classmethod
    def of(cls, plan: Plan, district: np.ndarray) -> "TotalsPlan":
        """For cells in these districts, `(cells,)`, or in none at -1."""
        groups = [membership(np.zeros(len(district), int), 1)]
        if len(np.unique(district)) > 1:
            groups.append(membership(district, district.max() + 1))
        spans = {min(span, plan.horizon) for span in usual_spans(plan.counts.axis)} | {plan.horizon}
        n, most = len(plan.origins), _MOST_ASKED if plan.horizon == 1 else _MOST_ORIGINS
        # One from each of equal stretches, at places within them that follow no weekday or hour.
        edges = np.linspace(0, n, min(n, most) + 1).astype(int)
        chosen = edges[:-1] + (np.diff(edges) * (np.arange(len(edges) - 1) * _GOLDEN % 1)).astype(
            int
        )
        wanted = np.isin(np.arange(n), chosen)
        return cls(sparse.csr_array(sparse.vstack(groups)), tuple(sorted(spans)), wanted)

    @property
    def n_districts(self) -> int:
        """How many districts hold a cell."""
        return int(np.count_nonzero(self.groups.sum(1))) - 1


def sum_scores(draws: np.ndarray, y: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The scores of `draws` of some sums, on a first axis, given what they came to.

    `coverage` is the part of the ranks that `y` could take among the draws which lies in the
    central `level`, and `below` and `above` are the rest. For a right forecast its mean is exactly
    `level`, however small the counts and however few the draws. `wis` is the weighted interval
    score, which is twice the mean pinball loss over `QUANTILES`.
    """
    low, high = np.array([(draws < y[None]).sum(0), (draws <= y[None]).sum(0) + 1]) / (
        len(draws) + 1
    )
    below = np.clip(((1 - level) / 2 - low) / (high - low), 0, 1)
    coverage = covered(low, high, level)[1]
    miss = y[None] - np.quantile(draws, QUANTILES, axis=0, method="inverted_cdf")
    wis = 2 * (miss * (QUANTILES.reshape(-1, *[1] * y.ndim) - (miss < 0))).mean(0)
    return {
        "coverage": coverage,
        "below": below,
        "above": (1 - coverage - below).clip(0),
        "wis": wis,
    }


class TotalsTally:
    """One model's scores of sums, added up over the districts at each origin."""

    def __init__(self, plan: Plan, totals: TotalsPlan) -> None:
        self._plan, self._totals = plan, totals
        self._sums = np.zeros((len(plan.origins), len(LEVELS), len(totals.spans), len(_SUMS)))

    def add(self, index: int, forecast: Forecast | None) -> None:
        """Score the forecast made at `plan.origins[index]`, over the spans that it reaches."""
        if forecast is None:
            return
        plan, groups = self._plan, self._totals.groups
        origin, stop = plan.origins[index], plan.folds[plan.fold_of[index]].score_stop
        steps = slice(origin, min(origin + forecast.shape[1], stop))
        spans = [slice(n) for n in self._totals.spans if n <= steps.stop - origin]
        seen, y = plan.seen[:, steps], summed(plan.y[:, steps], groups, spans)
        draws = sum_draws(_where_seen(forecast, seen), groups, spans, most=_DRAWS, seed=index)
        if draws is None:
            return
        values = {"n": np.ones(y.shape), "observed": y} | sum_scores(draws, y, plan.interval_level)
        stacked = np.stack([values[name] for name in _SUMS], -1)
        stacked *= (summed(seen, groups, spans) > 0)[..., None]
        self._sums[index, :, : len(spans)] = stacked[0], stacked[1:].sum(0)

    def rows(self) -> list[tuple[Any, ...]]:
        """The level, span and figures of each kind of sum that was scored."""
        rows = []
        for (level, column), n in np.ndenumerate(self._sums[..., 0].sum(0)):
            if n:
                own, span = self._sums[:, level, column], self._totals.spans[column]
                observed, *shares, wis = own.sum(0)[1:] / n
                head = LEVELS[level], span, int(n), self._independent(own, span)
                rows.append((*head, observed, *shares, wis, wis / observed if observed else None))
        return rows

    def _independent(self, sums: np.ndarray, span: int) -> float:
        """About how many independent sums the `sums`, `(origins, _SUMS)`, are worth.

        Spans that overlap count for the steps that they add. An origin's districts count for as
        many as would make their coverage vary so much between origins, by Kish's design effect.
        """
        scored = sums[:, 0] > 0
        n, coverage = sums[scored, 0], sums[scored, _SUMS.index("coverage")] / sums[scored, 0]
        stretches = 1 + np.minimum(np.diff(self._plan.origins[scored]) / span, 1).sum()
        if stretches < 2:
            return 1.0
        level = self._plan.interval_level
        variance = max(level * (1 - level), coverage.mean() * (1 - coverage.mean()))
        between = coverage.var() * stretches / (stretches - 1)
        return float(stretches * np.clip(variance / max(between, 1e-12), 1, n.mean()))


def _where_seen(forecast: Forecast, seen: np.ndarray) -> Forecast:
    """The forecast with no events where a count was not observed."""
    if seen.all():
        return forecast
    mask = np.pad(seen, ((0, 0), (0, forecast.shape[1] - seen.shape[1])))[None]
    paths = {name: getattr(forecast, name) for name in ("rates", "samples")}
    return with_fields(forecast, **{k: x * mask for k, x in paths.items() if x is not None})


def totals_table(tallies: Mapping[str, TotalsTally]) -> pl.DataFrame:
    """One row for each model, level and span that was scored."""
    rows = [(name, *row) for name, tally in tallies.items() for row in tally.rows()]
    return pl.DataFrame(rows, _SCHEMA, orient="row")
