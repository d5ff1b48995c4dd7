"""Do the intervals of sums hold? People act on a district's week, not on one cell's day.

`HawkesForecaster` is fitted once, and forecasts from origins spread over the test period.
"""

import warnings
from collections.abc import Sequence

import jax
import numpy as np

import motac_jax as mj
from benchmarks.harness import Row, data_file, in_fresh_process
from benchmarks.panels import PANELS
from motac_jax.evaluation.totals import default_districts, sum_scores
from motac_jax.probability.sums import membership, summed

_ORIGINS, _PATHS = 26, 100
_LEVELS = np.array([0.05, *np.linspace(0.1, 0.9, 9), 0.95])
_SUMS = [
    f"{place}, {span}"
    for place in ("whole area", "a district")
    for span in ("a week", "four weeks")
]
_CHRONOS = 0.1064, 0.0606, 0.0368, 0.0795, 0.1380, 0.2017, 0.2880, 0.2776
"""The loss of Chronos-2 (`amazon/chronos-2`) on each panel, given up to 208 earlier sums."""


def scores(counts: mj.Counts, holdout: int, spans: Sequence[int], origins: int) -> np.ndarray:
    """`(2, 2, 2, spans)`: with shocks or not; coverage or quantile loss; area or districts."""
    start, steps = counts.n_steps - holdout, [slice(span) for span in spans]
    train, last = counts.window(0, start), np.flatnonzero(counts.mask)[-1] + 1 - spans[-1]
    district, found = default_districts(train), []
    for shocks in True, False:
        fitted, each = mj.HawkesForecaster(n_paths=_PATHS, shocks=shocks).fit(train), []
        for origin in np.unique(np.linspace(start, last, origins).astype(int)).tolist():
            ahead = fitted.forecast(counts.window(0, origin), spans[-1], key=jax.random.key(origin))
            for groups in None, membership(district, district.max() + 1):
                y = summed(counts.values[:, origin:], groups, steps)
                draws = summed(ahead.samples, groups, steps)
                error, levels = y - np.quantile(draws, _LEVELS, axis=0), _LEVELS[:, None, None]
                loss = 2 * (error * (levels - (error < 0))).mean(0).sum(0)
                each.append([sum_scores(draws, y, 0.9)["coverage"].mean(0), loss, y.sum(0)])
        coverage, losses, events = np.reshape(each, (-1, 2, 3, len(spans))).mean(0).swapaxes(0, 1)
        found.append([coverage, losses / events])
    return np.array(found)


def of_panel(name: str) -> np.ndarray:
    """`scores` for a week and four weeks."""
    panel = PANELS[name]
    spans = (7, 28) if panel.step == "1d" else (1, 4)
    return scores(panel.counts(), panel.holdout, spans, _ORIGINS).reshape(2, 2, len(_SUMS))


def _one_step(name: str, counts: mj.Counts, holdout: int, least: float, most: float | None) -> Row:
    own, without = scores(counts, holdout, (1,), holdout)[:, 0, 0, 0]
    return Row(
        f"{name}: the total's 90% interval", own, "held", least, most, f"{without:.2f} without"
    )


def _chicago_by_week() -> mj.Counts:
    with warnings.catch_warnings(action="ignore", category=mj.DataWarning):
        areas = mj.Substrate.from_areas(
            data_file("skill/chicago_community_areas.gpkg"), "COMMUNITY"
        )
        counts = mj.bin_events(mj.read_events(data_file("skill/chicago_crime.csv.gz")), areas, "1w")
    return counts.window(0, int(np.flatnonzero(counts.mask)[-1]) + 1)


def _steady() -> mj.Counts:
    rng, line = np.random.default_rng(0), 60.0 * np.arange(40)
    cells = mj.Substrate.from_travel_times(np.abs(line[:, None] - line))
    y = rng.poisson(rng.gamma(2, 0.5, (40, 1)), (40, 1000))
    return mj.Counts(y, cells, mj.TimeAxis("2024-01-01"))


def run() -> list[Row]:
    """Each panel has a process of its own, which returns its memory."""
    found = np.array([in_fresh_process(of_panel, name)[0] for name in PANELS])
    coverage, losses = found.swapaxes(0, 2)  # each (with or without, panels, sums)
    rows = [
        Row(f"{name}: {_SUMS[1]}", own[1], "held", detail=", ".join(f"{x:.2f}" for x in own))
        for name, own in zip(PANELS, coverage[0], strict=True)
    ]
    for name, own, rival in zip(PANELS, np.exp(np.log(losses[0]).mean(1)), _CHRONOS, strict=True):
        detail = f"{own:.4f} against {rival:.4f}"
        rows += [Row(f"{name}: quantile loss", own / rival, "× Chronos-2's", None, 1.1, detail)]
    for name, own, without in zip(_SUMS, *coverage.mean(1), strict=True):
        rows += [Row(f"Mean: {name}", own, "held", 0.83, 0.96, f"{without:.2f} without shocks")]
    return [
        *rows,
        Row(
            "Quantile loss",
            np.exp(np.log(losses[0] / losses[1]).mean()),
            "× without",
            None,
            0.99,
        ),
        _one_step("Chicago's 77 areas by week", _chicago_by_week(), 52, 0.8, None),
        _one_step("Steady synthetic Poisson counts", _steady(), 500, 0.85, 0.95),
    ]
