"""The usual level of each place: what the season and the last year suggest."""

from dataclasses import dataclass

import numpy as np

from motac_jax.data.calendar import YEAR_DAYS
from motac_jax.data.counts import Counts, seen_in
from motac_jax.models.baselines import CellMean, SeasonalMean, calendar_factor

_LEAST_STEPS_A_YEAR = 4
_LEAST_SEEN = 0.75  # of the times of year; a season would be guesswork over a longer gap


@dataclass(frozen=True, eq=False)
class Usual:
    """Each place's average over the last year, times a calendar factor that all places share.

    Attributes:
        mean: The usual counts in the coming steps, `(cells, horizon)`.
        steps: The past steps that were averaged: the last year up to the last observed step, or
            all of a shorter or undated record.
        terms: The calendar terms. They are fitted to all the whole years up to that step, and
            have "annual" if three quarters of the times of year were observed in those.
        known: `(cells,)`, false for a place that was never observed, whose `mean` is that of all
            places. One that was not observed in `steps` has its average over the whole record.
    """

    mean: np.ndarray
    steps: range
    terms: tuple[str, ...]
    known: np.ndarray


def usual_level(past: Counts, horizon: int) -> Usual | None:
    """The usual level in the `horizon` steps after `past`; `None` if nothing was observed."""
    seen, axis = seen_in(past), past.axis
    if not len(observed := np.flatnonzero(seen.any(0))):
        return None
    stop = int(observed[-1]) + 1
    year = max(round(YEAR_DAYS / axis.step_days), 1) if axis else stop
    # Over whole years a trend looks like a sawtooth, whose fitted season is neutral at their end.
    first, terms = stop % year if stop >= year else 0, axis.default_calendar if axis else ()
    times_of_year = np.unique(observed[observed >= first] % year)
    if axis and stop >= year >= _LEAST_STEPS_A_YEAR and len(times_of_year) >= _LEAST_SEEN * year:
        terms = (*terms, "annual")
    seasonal = SeasonalMean(calendar=terms).fit_rates(past.window(first, stop))
    factor = calendar_factor(seasonal, past, np.arange(past.n_steps + horizon))
    steps = range(max(stop - year, 0), stop)
    level, known = _level(past, steps, factor), np.broadcast_to(seen.any(1), past.n_cells)
    if (lapsed := known & ~seen[:, steps].any(1)).any():
        level = np.where(lapsed, _level(past, range(stop), factor), level)
    return Usual(np.outer(level, factor[past.n_steps :]), steps, seasonal.terms, known)


def _level(past: Counts, steps: range, factor: np.ndarray) -> np.ndarray:
    """Each place's average over these steps, at a calendar factor of 1."""
    rates = np.asarray(CellMean().fit(past.window(steps.start, steps.stop)).rates)
    # A cell that was never observed has the rate of all cells, so takes the steps that any had.
    seen = seen_in(past)[:, steps]
    seen = np.where(seen.any(1, keepdims=True), seen, seen.any(0))
    return rates * seen.sum(1) / (seen @ factor[steps])
