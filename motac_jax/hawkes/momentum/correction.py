"""`Momentum`: a factor on the rate, which a network computes from the recent trend."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.hawkes.momentum.trend import FEATURES
from motac_jax.hawkes.parts.kernels import ExponentialKernel
from motac_jax.hawkes.parts.part import Part
from motac_jax.hawkes.reach import reach_of
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import Array, is_traced, parameter, with_fields
from motac_jax.support.choices import whole_number
from motac_jax.support.errors import InputError
from motac_jax.support.products import dot

_BOUND = 3.0  # the log of the largest factor
_NEAR = 0.6  # the neighbourhood's scale, in times to the nearest neighbour


class GrowthNetwork(eqx.Module):
    """Momentum's default network: a linear term and one layer of tanh units. It starts at 0.

    Args:
        width: The number of units.
    """

    inner: Array
    biases: Array
    outer: Array
    linear: Array
    offset: Array

    def __init__(self, width: int = 32) -> None:
        n, width = len(FEATURES), whole_number("width", width)
        self.inner = np.random.default_rng(0).normal(0, n**-0.5, (n, width))
        self.biases, self.outer = np.zeros(width), np.zeros(width)
        self.linear, self.offset = np.zeros(n), np.zeros(())

    def __call__(self, x: Array) -> jax.Array:
        """The log of the factor, from one cell's features."""
        hidden = jnp.tanh(dot(x, self.inner) + self.biases)
        return dot(hidden, self.outer) + dot(x, self.linear) + self.offset


class Momentum(Part):
    """A learned factor on the rate, for counts that speed up and turn as no linear model can.

    A network reads `Momentum.features`, which are known before the step: the growth of the cell,
    of its neighbourhood and of the whole area. The factor is `exp(weight · network(features))`,
    softly bounded, and it fades towards 1 as a forecast leaves the last recorded step behind.
    `HawkesForecaster` trains the network and sets the weight.

    Args:
        network: An Equinox module from the features, `(len(Momentum.features),)`, to one number.
            By default, a `GrowthNetwork`.
        weight: From 0, where the model is as it would be without momentum, to 1.

    Attributes:
        untrained: The network as it was given. Every training starts from it, since one that had
            seen the held-out steps would flatter itself on them.
        centre: What is taken from each feature before the network reads it.
        spread: What it is then divided by.
        near: The kernel that weighs a cell's neighbourhood.
    """

    network: Callable[[Array], Array]
    untrained: Callable[[Array], Array]
    weight: Array
    centre: Array
    spread: Array
    near: Any

    features = FEATURES

    def __init__(
        self, network: Callable[[Array], Array] | None = None, *, weight: Any = 0.0
    ) -> None:
        self.network = self.untrained = GrowthNetwork() if network is None else network
        self.weight = parameter("weight", weight, sign="non-negative")
        if not is_traced(self.weight) and self.weight > 1:
            raise InputError(f"momentum's weight is at most 1, not {weight}")
        self.centre, self.spread, self.near = np.zeros(len(FEATURES)), np.ones(len(FEATURES)), None

    def on(self, substrate: Substrate) -> Self:
        """With neighbourhoods of a width that suits these cells."""
        return with_fields(self, near=ExponentialKernel(1 / (_NEAR * reach_of(substrate).near)))

    def restarted(self) -> Self:
        """As it was before any training, and with no weight."""
        return with_fields(self, network=self.untrained, weight=np.zeros(()))

    def log_factor(self, features: Array) -> jax.Array:
        """At full weight, for `features` on the last axis."""
        rows = (features.reshape(-1, len(FEATURES)) - self.centre[None]) / self.spread[None]
        unbounded = jax.vmap(self.network)(rows).reshape(features.shape[:-1])
        return _BOUND * jnp.tanh(unbounded / _BOUND)

    def factor(self, features: Array, freshness: Array) -> jax.Array:
        """For `features`, `(cells, *paths, features)`, and the `Trend.freshness` of each cell."""
        weight = self.weight * freshness.reshape(-1, *[1] * (features.ndim - 2))
        return jnp.exp(weight * self.log_factor(features))


def acting_momentum(momentum: Momentum | None) -> Momentum | None:
    """The momentum, or `None` if it is known to have no weight."""
    return momentum if momentum is None or is_traced(momentum.weight) or momentum.weight else None
