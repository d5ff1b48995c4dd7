"""Which steps train a model and which test it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from motac_jax.data.binning import steps_of
from motac_jax.data.counts import Counts, seen_in
from motac_jax.data.events import Events
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.choices import whole_number
from motac_jax.support.errors import InputError

Years = int | str | Iterable[int]


@dataclass(frozen=True)
class Fold:
    """One fit and the forecasts made from it, in step indices.

    Attributes:
        train_start: The fit sees steps `[train_start, test_start)`.
        test_start: The first step that is forecast.
        test_stop: Forecasts start at each step before this one.
        score_stop: The end of the test period or year. No step from here on is scored.
        year: The test year, in a walk-forward by years.
    """

    train_start: int
    test_start: int
    test_stop: int
    score_stop: int
    year: int | None = None


def plan_folds(
    counts: Counts,
    *,
    holdout: float | None = None,
    test_years: Years | None = None,
    refit_every: int | None = None,
    window: int | None = None,
) -> tuple[Fold, ...]:
    """The folds of a backtest, in order of time. `backtest` explains the options."""
    if (holdout is None) == (test_years is None):
        raise InputError(
            "a backtest needs one test period: give either holdout= (--holdout STEPS) "
            "or test_years= (--test-years 2018-2023)"
        )
    for name, value in (
        ("refit_every= (--refit-every)", refit_every),
        ("window= (--window)", window),
    ):
        if value is not None:
            whole_number(name, value)
    periods = _holdout(counts, holdout) if test_years is None else _years(counts, test_years)
    folds = []
    for year, (start, stop) in periods.items():
        if not seen_in(counts)[:, start:stop].any():
            raise InputError(
                f"no step of {year or 'the test period'} was wholly observed; "
                "test on a longer or an earlier period"
            )
        length = int(refit_every or stop - start)
        for first in range(start, stop, length):
            train_start = max(first - int(window), 0) if window else 0
            folds.append(Fold(train_start, first, min(first + length, stop), stop, year))
    return tuple(folds)


def first_test_time(events: Events, step: str, steps_from: Any, **period: Any) -> np.ndarray:
    """When a backtest of `events` would begin to test, given its `holdout` or `test_years`."""
    axis, observed = steps_of(events, step, steps_from)
    nowhere = Substrate.from_travel_times([[0.0]])
    blank = Counts(np.zeros((1, len(observed)), np.int16), nowhere, axis, observed)
    return axis.times(plan_folds(blank, **period)[0].test_start)


def _holdout(counts: Counts, holdout: float | None) -> dict[int | None, tuple[int, int]]:
    if isinstance(holdout, float | np.floating) and 0 < holdout < 1:
        steps = max(1, round(float(holdout) * counts.n_steps))
    elif isinstance(holdout, int | np.integer) and holdout >= 1:
        steps = int(holdout)
    else:
        raise InputError(
            "holdout= (--holdout) is a whole number of steps, or a share of them between 0 and 1 "
            f"such as 0.2, not {holdout!r}"
        )
    if steps >= counts.n_steps:
        raise InputError(
            f"holding out {steps:,} of the {counts.n_steps:,} steps leaves none to train on; "
            f"try holdout={max(counts.n_steps // 5, 1)} (--holdout), or a shorter step"
        )
    return {None: (counts.n_steps - steps, counts.n_steps)}


def _years(counts: Counts, test_years: Years) -> dict[int | None, tuple[int, int]]:
    """A step belongs to the year in which it starts, so a week to the year of its Monday."""
    if counts.axis is None:
        raise InputError("test_years= needs dates and these counts have none; use holdout=")
    starts = counts.axis.times(np.arange(counts.n_steps))
    year_of = starts.astype("datetime64[Y]").astype(int) + 1970
    periods: dict[int | None, tuple[int, int]] = {}
    for year in _parse_years(test_years):
        start, stop = np.searchsorted(year_of, [year, year + 1]).tolist()
        if start == stop or start == 0:
            raise InputError(
                f"test year {year} needs steps both in it and before it, but the steps run from "
                f"{year_of[0]} to {year_of[-1]}; choose other years, or use holdout= (--holdout)"
            )
        periods[year] = start, stop
    return periods


def _parse_years(given: Years) -> list[int]:
    years: list = []
    if isinstance(given, str):
        for part in given.split(","):
            match = re.fullmatch(r"\s*(\d{4})\s*(?:[-–]\s*(\d{4})\s*)?", part)
            span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else ()
            years += span or [None]
    else:
        years = list(given) if isinstance(given, Iterable) else [given]
    if not years or not all(isinstance(year, int | np.integer) for year in years):
        raise InputError(
            f"test_years= (--test-years) takes years such as 2023 or 2018-2023, not {given!r}"
        )
    return sorted({int(year) for year in years})
