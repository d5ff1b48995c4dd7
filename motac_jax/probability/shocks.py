"""Shocks that all places share: busy and quiet steps, and levels that wander together."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from motac_jax.probability.distributions import Distribution
from motac_jax.support.arrays import Array, is_traced, namespace, parameter
from motac_jax.support.errors import InputError


class Shocks(eqx.Module):
    """Random factors with a mean of 1 that multiply the rates of all cells at once.

    They leave every expected count as it is, and widen the intervals of sums. Each size is the
    standard deviation of a factor's logarithm, so 0.1 is about 10%. A fit sets every argument.

    Args:
        passing: Of a factor that is drawn anew at each step, such as the weather's. The events
            that it adds excite others, and move drift's levels.
        lasting: Of a factor that stays through a whole forecast, as its level was misjudged.
        wander: Of the change in that lasting factor from each step to the next.
        correlation: Among several types of event, that of the logarithms of their factors.
    """

    passing: Array
    lasting: Array
    wander: Array
    correlation: Array

    def __init__(
        self, passing: Any = 0.0, lasting: Any = 0.0, wander: Any = 0.0, *, correlation: Any = 1.0
    ) -> None:
        self.passing = parameter("passing", passing, sign="non-negative")
        self.lasting = parameter("lasting", lasting, sign="non-negative")
        self.wander = parameter("wander", wander, sign="non-negative")
        self.correlation = parameter("correlation", correlation, sign="non-negative")
        if not is_traced(self.correlation) and self.correlation > 1:
            raise InputError(f"correlation is at most 1, not {correlation}")

    def variance(self, steps: int = 1) -> Array:
        """The variance of the whole factor at each of the first `steps` of a forecast."""
        logs = self.passing**2 + self.lasting**2 + self.wander**2 * np.arange(steps)
        return namespace(self).expm1(logs)

    def factors(self, common: Array, own: Array) -> tuple[Array, Array]:
        """The passing and the lasting factor, each `(steps, paths)`.

        They come from standard normal draws, `(2, steps, paths)`: some `common` to all types of
        event, and this type's `own`.
        """
        xp, first = namespace(self, common), np.arange(common.shape[1])[:, None] == 0
        z = xp.sqrt(self.correlation) * common + xp.sqrt(1 - self.correlation) * own
        change = xp.where(first, self.lasting, self.wander)
        passing = xp.exp(self.passing * z[0] - self.passing**2 / 2)
        return passing, xp.exp(xp.cumsum(change * z[1] - change**2 / 2, 0))

    def given(self, family: Distribution) -> Distribution:
        """A count's distribution once the factors are known.

        The `family` was fitted to counts that had the shocks in them, so their share is taken out.
        """
        return family.without_factor(self.variance()[0])


def acting(shocks: Shocks | None) -> Shocks | None:
    """The shocks, or `None` if they are known to be of no size."""
    return shocks if shocks is None or is_traced(shocks) or shocks.variance(2).any() else None


def marginal(shocks: Shocks | None, family: Distribution, steps: int) -> Distribution:
    """A count's distribution over all that any shocks may do, for rates `(cells, steps)`."""
    if (shocks := acting(shocks)) is None:
        return family
    return shocks.given(family).with_factor(shocks.variance(steps)[None])


def covariance_between(shocks: Sequence[Shocks | None], means: Sequence[Array]) -> Array:
    """What the types' common shocks add to the variance of their total, given each one's mean."""
    loads = [
        mean * (own.correlation * own.variance(mean.shape[1])[None]) ** 0.5
        for own, mean in zip(map(acting, shocks), means, strict=False)
        if own is not None
    ]
    return sum(loads) ** 2 - sum(x**2 for x in loads)
