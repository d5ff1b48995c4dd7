"""A forecast beside what is usual and what has just happened."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from motac_jax.data.counts import Counts, seen_in
from motac_jax.probability.forecast import Forecast
from motac_jax.probability.sums import INTERVAL_90, sum_quantiles
from motac_jax.report.usual import Usual, usual_level

LEAST_RISE, LEAST_EXTRA = 0.1, 0.01
"""A place stands out if it rises by this share of its usual level, and by this many events."""


@dataclass(frozen=True, eq=False)
class ForecastContext:
    """The forecast of one type of event, or of all, with its history and its usual level.

    Where the model gives only chances, everything counts the places with an event, not events.

    Attributes:
        forecast: The forecast; it has a mean.
        past: The counts before it.
        mean: Its mean, `(cells, horizon)`.
        usual: What the season and the last year suggest; `None` if nothing was observed.
    """

    forecast: Forecast
    past: Counts
    mean: np.ndarray
    usual: Usual | None

    @classmethod
    def of(cls, forecast: Forecast, past: Counts) -> "ForecastContext":
        """The context of any forecast. One that gives only chances takes them as its mean."""
        past = replace(past, log=None, types={})
        if forecast.mean is None:
            forecast, past = Forecast(forecast.p_any), replace(past, values=past.values > 0)
            past = replace(past, population=None)  # a chance has no rate
        usual = usual_level(past, forecast.shape[1])
        return cls(forecast, past, np.asarray(forecast.mean, np.float64), usual)

    @cached_property
    def chance(self) -> np.ndarray | None:
        """The chance of any event, `(cells, horizon)`; `None` with no distribution."""
        return None if self.forecast.rates is None else self.forecast.p_any

    def intervals(self, cells: list[int], spans: list[slice]) -> dict[int | None, list[Any]]:
        """The 90% interval of the count in each of the `spans`, by cell; `None` is all cells.

        Each interval is `[low, high]`, or `None` with no distribution.
        """
        n_cells = len(self.mean)
        each = sparse.eye_array(n_cells, format="csr")[cells]
        groups = sparse.vstack([sparse.csr_array(np.ones((1, n_cells))), each])
        if (found := sum_quantiles(self.forecast, INTERVAL_90, groups, spans)) is None:
            return {cell: [None] * len(spans) for cell in (None, *cells)}
        return dict(zip([None, *cells], np.moveaxis(found, 0, -1).tolist(), strict=True))

    def recorded(self, first: int, stop: int) -> tuple[int | None, bool]:
        """The count in steps `[first, stop)`, and whether all of them were wholly recorded.

        A step that was only partly recorded adds what it has. The count is `None` if no step was
        observed and none has an event.
        """
        seen = seen_in(self.past)[:, first:stop]
        total = int(self.past.values[:, first:stop].sum(dtype=np.int64))
        return total if total or seen.any() else None, bool(seen.all())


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
    return highest(np.where(stands_out, rise(expected, usual), 0), n)
