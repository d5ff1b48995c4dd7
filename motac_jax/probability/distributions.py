"""The Poisson and negative binomial (NB2) distributions, accurate in float32.

Wherever a `dispersion` may be `None`, that means Poisson.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from motac_jax.support.arrays import Array, as_float

_STIRLING_FROM = 20.0


def poisson_logpmf(y: Array, mean: Array) -> jax.Array:
    """`y log(mean) - mean - log y!`, elementwise. A count of 0 at a mean of 0 gives 0."""
    y, mean = jnp.broadcast_arrays(as_float(y), as_float(mean))
    return count_times_log(y, mean) - mean - jnp.where(y == 0, 0, gammaln(y + 1))


def negbin_logpmf(y: Array, mean: Array, dispersion: Array) -> jax.Array:
    """The NB2 log-probability, elementwise, with `Var = mean + mean² / dispersion`.

    It tends to `poisson_logpmf` as the dispersion grows, with no loss of precision.
    """
    y, mean, dispersion = jnp.broadcast_arrays(as_float(y), as_float(mean), as_float(dispersion))
    return (
        jnp.where(y == 0, 0, log_rising_ratio(y, dispersion) - gammaln(y + 1))
        + count_times_log(y, mean)
        - (y + dispersion) * jnp.log1p(mean / dispersion)
    )


def logpmf(y: Array, mean: Array, dispersion: Array | None) -> jax.Array:
    """The log-probability under either family."""
    return poisson_logpmf(y, mean) if dispersion is None else negbin_logpmf(y, mean, dispersion)


def count_times_log(y: Array, mean: Array) -> jax.Array:
    """`y log(mean)`, whose value and gradient are 0 where `y` is 0."""
    return y * jnp.log(jnp.where(y > 0, mean, 1))


def log_rising_ratio(y: Array, kappa: Array) -> jax.Array:
    """`log Γ(y + κ) - log Γ(κ) - y log κ`.

    The three terms cancel for large κ, so there the difference is taken inside Stirling's series.
    """

    def series(x: Array) -> Array:
        z = 1 / x
        return z * (1 / 12 - z**2 * (1 / 360 - z**2 * (1 / 1260 - z**2 / 1680)))

    is_large = kappa >= _STIRLING_FROM
    large, small = jnp.where(is_large, kappa, _STIRLING_FROM), jnp.where(is_large, 1, kappa)
    return jnp.where(
        is_large,
        (y + large - 0.5) * jnp.log1p(y / large) - y + series(y + large) - series(large),
        gammaln(y + small) - gammaln(small) - y * jnp.log(small),
    )
