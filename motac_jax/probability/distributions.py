"""The Poisson and negative binomial (NB2) distributions, accurate in float32.

Wherever a `dispersion` may be `None`, that means Poisson. The formulas take NumPy or JAX arrays
and answer in kind: a backtest scores arrays of many shapes, and in JAX each would compile.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from motac_jax.support.arrays import Array, as_float, namespace

_STIRLING_FROM = 20.0


def poisson_logpmf(y: Array, mean: Array) -> jax.Array:
    """`y log(mean) - mean - log y!`, elementwise. A count of 0 at a mean of 0 gives 0."""
    return logpmf(as_float(y), as_float(mean), None)


def negbin_logpmf(y: Array, mean: Array, dispersion: Array) -> jax.Array:
    """The NB2 log-probability, elementwise, with `Var = mean + mean² / dispersion`.

    It tends to `poisson_logpmf` as the dispersion grows, with no loss of precision.
    """
    return logpmf(as_float(y), as_float(mean), as_float(dispersion))


def logpmf(y: Array, mean: Array, dispersion: Array | None) -> Array:
    """The log-probability under either family."""
    xp = namespace(y, mean, dispersion)
    if xp is jnp and jnp.result_type(mean) == jnp.float32:
        with jax.numpy_rank_promotion("allow"):
            return _saddle_point(as_float(y), mean, dispersion)
    with np.errstate(divide="ignore"), jax.numpy_rank_promotion("allow"):
        # With no event, `y log(mean)` and its gradient are 0 even at a mean of 0.
        log_p = y * xp.log(xp.where(y > 0, mean, 1)) + log_zero(mean, dispersion)
        ways = -_log_gamma(y + 1.0)
        if dispersion is not None:
            log_p -= y * xp.log1p(mean / dispersion)
            ways = ways + log_rising_ratio(y, dispersion)
        return log_p + xp.where(y == 0, 0, ways)


def _saddle_point(y: Array, mean: Array, kappa: Array | None) -> jax.Array:
    """`logpmf` as its value at `mean = y` less half the deviance (Loader, 2000).

    The textbook terms grow as `y log y` and cancel, which float32 cannot afford.
    """

    def shortfall(ratio: Array, x: Array) -> jax.Array:
        """`log(ratio) - x`, where `x` is `ratio - 1` with all its digits."""
        is_near = jnp.abs(x) < 0.25
        u = jnp.where(is_near, x, 0) / (2 + jnp.where(is_near, x, 0))
        series = 2 * u**3 * (1 / 3 + u**2 * (1 / 5 + u**2 / 7)) - x * u
        return jnp.where(is_near, series, jnp.log(ratio) - x)

    n, m = jnp.where(y > 0, y, 1), jnp.where(y > 0, mean, 1)
    peak = -jnp.log(2 * np.pi * n) / 2 - _stirling_error(n)
    if kappa is None:
        fall = n * shortfall(m / n, (m - n) / n)
    else:
        peak += _stirling_error(n + kappa) - _stirling_error(kappa) - jnp.log1p(n / kappa) / 2
        ratio, gap = (n + kappa) / (m + kappa), (m - n) / (m + kappa)
        fall = n * shortfall(m / n * ratio, gap * kappa / n) + kappa * shortfall(ratio, -gap)
    return jnp.where(y > 0, peak + fall, log_zero(mean, kappa))


def _stirling_series(x: Array) -> Array:
    z = 1 / x
    return z * (1 / 12 - z**2 * (1 / 360 - z**2 * (1 / 1260 - z**2 / 1680)))


def _stirling_error(x: Array) -> jax.Array:
    """`log Γ(x)` less Stirling's formula for it, to the precision of float32."""
    large, small = jnp.where(x >= 3, x, 3), jnp.where(x >= 3, 1, x)
    direct = _log_gamma(small) - (small - 0.5) * jnp.log(small) + small - np.log(2 * np.pi) / 2
    return jnp.where(x >= 3, _stirling_series(large), direct)


def log_zero(mean: Array, dispersion: Array | None) -> Array:
    """The log-probability of no event."""
    if dispersion is None:
        return -mean
    return -dispersion * namespace(mean, dispersion).log1p(mean / dispersion)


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
