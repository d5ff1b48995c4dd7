"""Any family of counts as a `Distribution`. What it does not give is summed from its `log_prob`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from motac_jax.probability.distributions import Distribution
from motac_jax.support.arrays import (
    Array,
    as_float,
    compiled,
    is_traced,
    namespace,
    without_gradient,
)
from motac_jax.support.padding import next_power, padded

_TABLE_RATES = np.geomspace(1e-4, 1e3, 71)
_TABLE_COUNTS = 2048
_ROUNDED_SUM = 1e-5
_FAR = 10  # times the rate
_MOST_COUNTS = 10**6  # that a sum runs over, however heavy the tail


class GeneralCounts(Distribution):
    """The counts of a `family`: anything with the `log_prob`, `sample` and `mean` of a `Family`."""

    family: Any

    @property
    def name(self) -> str:
        return type(self.family).__name__

    @property
    def code(self) -> str:
        return self.name

    @property
    def differs_by_path(self) -> bool:
        return isinstance(self.family, FamilyByPath)

    def log_prob(self, y: Array, rate: Array) -> Array:
        return _in_kind(_log_prob, self.family, y, rate)

    def cdf(self, y: np.ndarray, rate: np.ndarray) -> np.ndarray:
        return _in_kind(_cdf, self.family, y, rate)

    def mean(self, rate: Array) -> Array:
        return _in_kind(_mean, self.family, rate)

    def variance(self, rate: Array) -> Array:
        return _in_kind(_variance, self.family, rate)

    def sample(self, key: jax.Array, rate: jax.Array) -> jax.Array:
        family, rate = without_gradient((self.family, rate))
        return jnp.where(rate > 0, family.sample(key, _positive(rate)), 0).astype(jnp.int32)


class FamilyByPath(eqx.Module):
    """Families of one class, stacked: one for each path, which is the first axis of the rates."""

    families: Any

    def log_prob(self, y: jax.Array, rate: jax.Array) -> jax.Array:
        """Each path's `log P(count = y)`."""
        return eqx.filter_vmap(lambda own, *rest: own.log_prob(*rest))(self.families, y, rate)

    def mean(self, rate: jax.Array) -> jax.Array:
        """Each path's expected count."""
        return eqx.filter_vmap(lambda own, rate: own.mean(rate))(self.families, rate)


def tabulated_mean(family: Any, rate: Array) -> jax.Array:
    """The family's mean, from a table of its ratio to the rate: exact if that is constant.

    The table leaves out the rates whose counts reach beyond it.
    """
    k, rates = jnp.broadcast_arrays(as_float(np.arange(_TABLE_COUNTS))[:, None], _TABLE_RATES[None])
    masses = jnp.exp(family.log_prob(k, as_float(rates)))
    ratios, tails = (k * masses).sum(0) / _TABLE_RATES, masses[_TABLE_COUNTS // 2 :].sum(0)
    n_within = jnp.cumprod((tails < 1e-12) & (masses.sum(0) > 0.5)).sum()
    largest = as_float(_TABLE_RATES)[jnp.maximum(n_within - 1, 0)]
    place = jnp.log(jnp.clip(rate, _TABLE_RATES[0], largest))
    return rate * jnp.interp(place, as_float(np.log(_TABLE_RATES)), ratios)


def _in_kind(function: Callable[..., jax.Array], family: Any, *arrays: Array) -> Array:
    """`function(family, *arrays)`; for NumPy arrays, in float64 and padded to sizes that repeat."""
    if namespace(arrays) is jnp or is_traced(family):
        with jax.numpy_rank_promotion("allow"):
            return function(family, *jnp.broadcast_arrays(*map(as_float, arrays)))
    given = np.broadcast_arrays(*(np.atleast_1d(x).astype(float) for x in arrays))
    width = given[0].shape[-1]
    with jax.enable_x64(True):
        found = function(family, *(padded(x, next_power(width, 4), -1) for x in given))
    return np.array(found)[..., :width].reshape(np.broadcast_shapes(*map(np.shape, arrays)))


def _positive(rate: jax.Array) -> jax.Array:
    """A family never sees a rate of 0, at which its formula need not hold."""
    return jnp.where(rate > 0, rate, 1)


@compiled
def _log_prob(family: Any, y: jax.Array, rate: jax.Array) -> jax.Array:
    return jnp.where(rate > 0, family.log_prob(y, _positive(rate)), jnp.where(y > 0, -jnp.inf, 0))


@compiled
def _mean(family: Any, rate: jax.Array) -> jax.Array:
    return jnp.where(rate > 0, family.mean(_positive(rate)), 0)


@compiled
def _cdf(family: Any, y: jax.Array, rate: jax.Array) -> jax.Array:
    return jnp.minimum(_expectation(family, rate, lambda k: k <= y, y.max()), 1)


@compiled
def _variance(family: Any, rate: jax.Array) -> jax.Array:
    family, rate = without_gradient((family, rate))
    mean = _mean(family, rate)
    return _expectation(family, rate, lambda k: (k - mean) ** 2, _MOST_COUNTS)


def _expectation(
    family: Any, rate: jax.Array, term: Callable[[jax.Array], jax.Array], last: Array
) -> jax.Array:
    """`Σ term(k) P(k)` from 0 to the count `last`, or until no probability is left."""
    rounding = jnp.finfo(rate.dtype).eps

    def add(state: Any) -> Any:
        k, total, covered, _ = state
        mass = jnp.exp(_log_prob(family, jnp.full_like(rate, k), rate))
        # A small mass may lie between two modes, and rounding may keep the sum short of 1.
        is_spent = (mass < rounding) & ((covered > 1 - _ROUNDED_SUM) | (k > _FAR * (rate + 1)))
        return k + 1, total + term(k) * mass, covered + mass, is_spent.all()

    start = jnp.zeros((), rate.dtype), jnp.zeros_like(rate), jnp.zeros_like(rate), False
    return lax.while_loop(lambda state: (state[0] <= last) & ~state[3], add, start)[1]
