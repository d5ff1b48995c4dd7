"""The Poisson and negative binomial (NB2) log-probabilities, accurate in float32.

They take NumPy or JAX arrays and answer in kind: a backtest scores arrays of many shapes, and in
JAX each would compile.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from motac_jax.support.arrays import Array, as_float, namespace

_STIRLING_FROM = 20.0


def poisson_logpmf(y: Array, mean: Array) -> jax.Array:
    """`y log(mean) - mean - log y!`, elementwise. A count of 0 at a mean of 0 gives 0."""
    return log_poisson(as_float(y), as_float(mean))


def negbin_logpmf(y: Array, mean: Array, dispersion: Array) -> jax.Array:
    """The NB2 log-probability, elementwise, with `Var = mean + mean² / dispersion`.

    It tends to `poisson_logpmf` as the dispersion grows, with no loss of precision.
    """
    return log_negbin(as_float(y), as_float(mean), as_float(dispersion))


def log_poisson(y: Array, mean: Array) -> Array:
    """`poisson_logpmf`, in NumPy or in JAX as its arguments are."""
    xp = namespace(y, mean)
    with np.errstate(divide="ignore"), jax.numpy_rank_promotion("allow"):
        if _is_float32(xp, mean):
            n, m = _where_positive(y, mean)
            return jnp.where(y > 0, _peak(n) + n * _shortfall(m / n, (m - n) / n), -mean)
        return _y_log(y, mean) - mean - xp.where(y == 0, 0, _log_gamma(y + 1.0))


def log_negbin(y: Array, mean: Array, kappa: Array) -> Array:
    """`negbin_logpmf`, in NumPy or in JAX as its arguments are."""
    xp = namespace(y, mean, kappa)
    with np.errstate(divide="ignore"), jax.numpy_rank_promotion("allow"):
        log_growth = xp.log1p(mean / kappa)
        if _is_float32(xp, mean):
            n, m = _where_positive(y, mean)
            peak = _stirling_error(n + kappa) - _stirling_error(kappa) - jnp.log1p(n / kappa) / 2
            ratio, gap = (n + kappa) / (m + kappa), (m - n) / (m + kappa)
            fall = n * _shortfall(m / n * ratio, gap * kappa / n) + kappa * _shortfall(ratio, -gap)
            return jnp.where(y > 0, _peak(n) + peak + fall, -kappa * log_growth)
        ways = xp.where(y == 0, 0, log_rising_ratio(y, kappa) - _log_gamma(y + 1.0))
        return _y_log(y, mean) - kappa * log_growth - y * log_growth + ways


def _y_log(y: Array, mean: Array) -> Array:
    """`y log(mean)`. With no event, it and its gradient are 0 even at a mean of 0."""
    xp = namespace(y, mean)
    return y * xp.log(xp.where(y > 0, mean, 1))


def _is_float32(xp: Any, mean: Array) -> bool:
    """Whether to use the saddle-point form: the value at `mean = y`, less half the deviance.

    The textbook terms grow as `y log y` and cancel, which float32 cannot afford (Loader, 2000).
    """
    return xp is jnp and jnp.result_type(mean) == jnp.float32


def _where_positive(y: Array, mean: Array) -> tuple[jax.Array, jax.Array]:
    return jnp.where(y > 0, as_float(y), 1), jnp.where(y > 0, mean, 1)


def _peak(n: Array) -> jax.Array:
    """The Poisson log-probability of `n` at a mean of `n`."""
    return -jnp.log(2 * np.pi * n) / 2 - _stirling_error(n)


def _shortfall(ratio: Array, x: Array) -> jax.Array:
    """`log(ratio) - x`, where `x` is `ratio - 1` with all its digits."""
    is_near = jnp.abs(x) < 0.25
    u = jnp.where(is_near, x, 0) / (2 + jnp.where(is_near, x, 0))
    series = 2 * u**3 * (1 / 3 + u**2 * (1 / 5 + u**2 / 7)) - x * u
    return jnp.where(is_near, series, jnp.log(ratio) - x)


def _stirling_series(x: Array) -> Array:
    z = 1 / x
    return z * (1 / 12 - z**2 * (1 / 360 - z**2 * (1 / 1260 - z**2 / 1680)))


def _stirling_error(x: Array) -> jax.Array:
    """`log Γ(x)` less Stirling's formula for it, to the precision of float32."""
    large, small = jnp.where(x >= 3, x, 3), jnp.where(x >= 3, 1, x)
    direct = _log_gamma(small) - (small - 0.5) * jnp.log(small) + small - np.log(2 * np.pi) / 2
    return jnp.where(x >= 3, _stirling_series(large), direct)


def log_rising_ratio(y: Array, kappa: Array) -> Array:
    """`log Γ(y + κ) - log Γ(κ) - y log κ`.

    The three terms cancel for large κ, so there the difference is taken inside Stirling's series.
    """
    series = _stirling_series
    xp, is_large = namespace(y, kappa), kappa >= _STIRLING_FROM
    large, small = xp.where(is_large, kappa, _STIRLING_FROM), xp.where(is_large, 1, kappa)
    return xp.where(
        is_large,
        (y + large - 0.5) * xp.log1p(y / large) - y + series(y + large) - series(large),
        _log_gamma(y + small) - _log_gamma(small) - y * xp.log(small),
    )


def _log_gamma(x: Array) -> Array:
    return (jax.scipy.special if namespace(x) is jnp else scipy.special).gammaln(x)
