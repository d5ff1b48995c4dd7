"""A forecast beside what is usual and what has just happened."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from motac_jax.data.counts import Counts, seen_in
from motac_jax.models.baselines import SeasonalMean
from motac_jax.probability.forecast import Forecast
from motac_jax.probability.sums import sum_quantiles

LEAST_RISE, LEAST_EXTRA = 0.1, 0.01
"""A place stands out if it rises by this share of its usual level, and by this many events."""

_INTERVAL = (0.05, 0.95)


@dataclass(frozen=True, eq=False)
class ForecastContext:
    """The forecast of one type of event, or of all, with its history and its usual level.

    Where the model gives only chances, everything counts the places with an event, not events.

    Attributes:
        forecast: The forecast; it has a mean.
        past: The counts before it.
        mean: Its mean, `(cells, horizon)`.
        usual: What the seasonal mean expects; `None` if nothing was observed. It is that of the
            whole record: against a recent part, a place that has fallen would seem to rise, as
            a model draws it back to its long-run rate.
    """

    forecast: Forecast
    past: Counts
    mean: np.ndarray
    usual: np.ndarray | None

    @classmethod
    def of(cls, forecast: Forecast, past: Counts) -> "ForecastContext":
        """The context of any forecast. One that gives only chances takes them as its mean."""
        past = replace(past, log=None, types={})
        if forecast.mean is None:
            forecast, past = Forecast(forecast.p_any), replace(past, values=past.values > 0)
        usual = None
        if seen_in(past).any():
            usual = np.asarray(SeasonalMean().fit(past).forecast(past, forecast.shape[1]).mean)
        return cls(forecast, past, np.asarray(forecast.mean, np.float64), usual)

    @cached_property
    def chance(self) -> np.ndarray | None:
        """The chance of any event, `(cells, horizon)`; `None` with no distribution."""
        return None if self.forecast.rates is None else self.forecast.p_any

    def interval(self, steps: slice, cell: int | None = None) -> list[int] | None:
        """The 90% interval of the count over `steps`, in one cell or in all."""
        group = None if cell is None else np.arange(len(self.mean))[None] == cell
        found = sum_quantiles(self.forecast, _INTERVAL, group, [steps])
        return None if found is None else found.ravel().tolist()

    def recorded(self, first: int, stop: int) -> tuple[int | None, bool]:
        """The count in steps `[first, stop)`, `None` if unobserved, and whether it is whole."""
        window = self.past.window(first, stop)
        seen = seen_in(window)
        total = int(window.values.sum(dtype=np.int64, where=seen)) if seen.any() else None
        return total, bool(seen.all())


def rise(expected: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """`(expected - usual) / √(usual + 1)`: how far above usual, in Poisson standard deviations.

    The 1 keeps near-empty cells from leading: among them, it is simply the extra events.
    """
    return (expected - usual) / np.sqrt(usual + 1)


def highest(values: np.ndarray, n: int) -> list[int]:
    """Up to `n` cells with the highest positive `values`, in order."""
    return [cell for cell in np.argsort(-values, kind="stable")[:n].tolist() if values[cell] > 0]


def furthest_above(expected: np.ndarray, usual: np.ndarray, n: int) -> list[int]:
    """Up to `n` of the cells that stand out, by their `rise`."""
    stands_out = expected - usual >= np.maximum(LEAST_RISE * usual, LEAST_EXTRA)
    return highest(rise(expected, usual) * stands_out, n)
