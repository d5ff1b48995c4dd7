"""A forecast beside what is usual and what has just happened."""

from dataclasses import dataclass, replace

import numpy as np

from motac_jax.data.counts import Counts, seen_in
from motac_jax.models.baselines import SeasonalMean
from motac_jax.probability.forecast import Forecast
from motac_jax.report.totals import total_quantiles

LEAST_RISE = 0.1
"""A place stands out if it rises by this share of its usual level, and of the average place's."""

_INTERVAL = (0.05, 0.95)
_YEAR_DAYS = 365
_FEWEST_USUAL_STEPS = 12


@dataclass(frozen=True, eq=False)
class Outlook:
    """One type of event, or all together.

    Where the model gives only chances, everything counts the places with an event, not events.

    Attributes:
        forecast: The forecast; it has a mean.
        past: The counts before it.
        mean: Its mean, `(cells, horizon)`.
        usual: What the seasonal mean of recent steps expects; `None` if none was observed.
        usual_steps: How many steps that looks back.
    """

    forecast: Forecast
    past: Counts
    mean: np.ndarray
    usual: np.ndarray | None
    usual_steps: int

    @classmethod
    def of(cls, forecast: Forecast, past: Counts) -> "Outlook":
        """With the usual level from the last year or, for undated counts, the last 365 steps."""
        past = replace(past, log=None, types={})
        if forecast.mean is None:
            forecast, past = Forecast(forecast.p_any), replace(past, values=past.values > 0)
        year = round(_YEAR_DAYS / past.axis.step_days) if past.axis else _YEAR_DAYS
        n_steps = min(max(year, _FEWEST_USUAL_STEPS), past.n_steps)
        recent, usual = past.window(past.n_steps - n_steps, past.n_steps), None
        if seen_in(recent).any():
            usual = np.asarray(SeasonalMean().fit(recent).forecast(recent, forecast.shape[1]).mean)
        return cls(forecast, past, np.asarray(forecast.mean, np.float64), usual, n_steps)

    def interval(self, steps: slice, cell: int | None = None) -> list[int] | None:
        """The 90% interval of the count over `steps`, in one cell or in all."""
        cells = slice(None) if cell is None else slice(cell, cell + 1)
        found = total_quantiles(self.forecast, _INTERVAL, cells, steps)
        return None if found is None else found.tolist()

    def recorded(self, first: int, stop: int) -> tuple[int | None, bool]:
        """The count in steps `[first, stop)`, `None` if unobserved, and whether it is whole."""
        window = self.past.window(first, stop)
        seen = seen_in(window)
        total = int(window.values.sum(dtype=np.int64, where=seen)) if seen.any() else None
        return total, bool(seen.all())


def rise(expected: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """How far above usual, in Poisson standard deviations.

    The 1 keeps near-empty cells from leading: among them, it is simply the extra events.
    """
    return (expected - usual) / np.sqrt(usual + 1)


def highest(values: np.ndarray, n: int) -> list[int]:
    """Up to `n` cells with the highest positive `values`, in order."""
    return [cell for cell in np.argsort(-values, kind="stable")[:n].tolist() if values[cell] > 0]


def furthest_above(expected: np.ndarray, usual: np.ndarray, n: int) -> list[int]:
    """Up to `n` of the cells that stand out, by their `rise`."""
    stands_out = expected - usual >= LEAST_RISE * np.maximum(usual, usual.mean())
    return highest(rise(expected, usual) * stands_out, n)
