"""Sampled paths for the baselines, whose rates do not follow a path's own counts."""

import abc
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from motac_jax.data.counts import Counts
from motac_jax.probability.distributions import PoissonCounts
from motac_jax.probability.forecast import Forecast
from motac_jax.probability.sampling import LARGEST_MEAN
from motac_jax.probability.shock_fit import StepTotals, fit_shocks
from motac_jax.probability.shocks import Shocks
from motac_jax.support.arrays import with_fields
from motac_jax.support.choices import whole_number
from motac_jax.support.limits import check_memory


@dataclass(frozen=True, eq=False, kw_only=True)
class WithPaths(abc.ABC):
    """What a baseline has for its sums. Each single count stays Poisson, for scores to compare.

    Attributes:
        n_paths: How many paths a forecast samples, if it is given a key.
        shocks: Those that cells share on a path. `fit` sets them, from the errors in `totals`.
        totals: The area's total at each step, and what had been forecast for it.
    """

    n_paths: int = 200
    shocks: Shocks | None = field(default=None, repr=False)
    totals: StepTotals | None = field(default=None, repr=False)

    @abc.abstractmethod
    def forecast(self, past: Counts, horizon: int, *, key: jax.Array | None = None) -> Forecast:
        """The next `horizon` steps, with paths only if there is a `key`."""

    def with_paths(self, forecast: Forecast, key: jax.Array | None, stream: int = 0) -> Forecast:
        """The forecast with samples. Other `stream`s of one key have the common shocks alike."""
        if key is None:
            return forecast
        mean, n_paths = np.asarray(forecast.mean), whole_number("n_paths", self.n_paths)
        remedy = "lower n_paths (--paths) or the horizon"
        check_memory(f"a forecast of {n_paths:,} paths", 4 * n_paths * mean.size, remedy)
        seed, shape = jax.random.key_data(key).tolist(), (2, mean.shape[1], n_paths)
        common, own = (np.random.default_rng([x, *seed]) for x in (0, 1 + stream))
        shocks = self.shocks or Shocks()
        passing, lasting = shocks.factors(common.normal(size=shape), own.normal(size=shape))
        samples = np.empty((n_paths, *mean.shape), np.int32)
        for path, factor in zip(samples, (passing * lasting).T, strict=True):
            path[:] = own.poisson(np.minimum(mean * factor, LARGEST_MEAN))
        return with_fields(forecast, samples=samples)


def from_errors(
    observed: np.ndarray,
    expected: np.ndarray,
    factor: np.ndarray,
    levels: Iterable[tuple[float, float]] = (),
) -> dict[str, Any]:
    """The `shocks` and `totals` of a baseline with these forecasts of the area's total.

    `expected` is 0 at a step that is not to be learnt from. `factor` is the calendar's, and
    `levels` are the discount and the weight of each average by which it follows the counts.
    """
    totals = StepTotals(observed * (expected > 0), expected, 0 * expected)
    shocks = fit_shocks(totals, PoissonCounts(), levels=levels, factor=factor)
    return {"shocks": shocks, "totals": totals}
