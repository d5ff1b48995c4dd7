"""Drawing counts. Most rates on a grid are small, and inversion needs one uniform for each."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from motac_jax.support.arrays import Array, namespace

LARGEST_MEAN = 1e9
"""Of a count that is drawn, which must fit in 32 bits."""

_INVERT_BELOW = 12.0
_NORMAL_FROM = 1e5  # JAX's Poisson sampler works in float32, and beyond this its variance is off
_TERMS_PER_PASS = 8  # each pass rereads every array, and one is usually enough


def uniforms(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """float32 whatever the session's precision, so that a key means one thing."""
    return jax.random.uniform(key, shape, jnp.float32)


def uniforms_for(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Those that `sample_counts` draws from `key`."""
    return uniforms(jax.random.fold_in(key, 0), shape)


def is_large(mean: Array, dispersion: Array | None) -> Array:
    """Where counts reach too far to be drawn by inversion."""
    return (mean if dispersion is None else mean + mean / dispersion) > _INVERT_BELOW


def sample_counts(
    key: jax.Array,
    mean: jax.Array,
    dispersion: Array | None = None,
    uniform: Array | None = None,
    *,
    only_small: bool = False,
) -> jax.Array:
    """Poisson counts, or with `dispersion` NB2 counts, as int32 in the shape of `mean`.

    A loop of many small draws saves most of its time by passing `uniform`, drawn beforehand.
    `only_small` leaves out the samplers that are slow to compile, and gives 0 where `is_large`.
    """
    mean = lax.stop_gradient(mean)
    kappa = None
    if dispersion is not None:
        kappa = jnp.broadcast_to(lax.stop_gradient(dispersion), mean.shape).astype(mean.dtype)
    wide = is_large(mean, kappa)
    if uniform is None:
        uniform = uniforms_for(key, mean.shape)
    small = _invert(uniform.astype(mean.dtype), jnp.where(wide, 0, mean), kappa)
    if only_small:
        return small

    def with_large(state: Any) -> Any:
        next_key, gamma_key, poisson_key = jax.random.split(jax.random.fold_in(state[1], 1), 3)
        rate = jnp.where(wide, mean, 0)
        if kappa is not None:
            rate *= jax.random.gamma(gamma_key, kappa, dtype=mean.dtype) / kappa
        large = _poisson(poisson_key, rate)
        return jnp.array(False), next_key, jnp.where(wide, large, state[2])

    # A loop of at most one pass: under vmap a `cond` would run its costly branch every time.
    # The key changes in the loop, or XLA would hoist the draws out of it.
    return lax.while_loop(lambda state: state[0], with_large, (wide.any(), key, small))[2]


def _poisson(key: jax.Array, rate: jax.Array) -> jax.Array:
    """For a large rate, a normal draw with the Cornish-Fisher term for the skew."""
    is_huge, rate = rate >= _NORMAL_FROM, jnp.minimum(rate, 2 * LARGEST_MEAN)
    exact = jax.random.poisson(key, jnp.where(is_huge, 0, rate), dtype=jnp.int32)
    z, whole = jax.random.normal(key, rate.shape, jnp.float32), jnp.floor(rate)
    offset = jnp.rint(rate - whole + z * jnp.sqrt(rate) + (z**2 - 1) / 6)
    return jnp.where(is_huge, whole.astype(jnp.int32) + offset.astype(jnp.int32), exact)


@jax.jit
def observe(
    key: jax.Array, latent: jax.Array, detection_probability: Array, false_positive_rate: Array
) -> jax.Array:
    """Thin `latent` counts and add Poisson false positives. The marker -1 passes through."""
    # The first two children of a key belong to the simulation that was drawn with it.
    thin_key, false_key = jax.random.split(key, 4)[2:]
    kept = jax.random.binomial(thin_key, jnp.maximum(latent, 0), detection_probability)
    spurious = sample_counts(false_key, jnp.full(latent.shape, false_positive_rate))
    return jnp.where(latent < 0, latent, kept.astype(latent.dtype) + spurious)


def small_counts(uniform: np.ndarray, mean: np.ndarray, dispersion: Array | None) -> np.ndarray:
    """`sample_counts` in NumPy, where no mean `is_large`. Most draws end at once, at 0."""
    counts = np.zeros(mean.shape, np.int32)
    at = np.unravel_index(np.flatnonzero(uniform >= 1 - mean), mean.shape)  # P(0) ≥ 1 - mean
    kappa = None if dispersion is None else np.broadcast_to(dispersion, mean.shape)[at]
    mean = mean[at]
    state = _before_inversion(uniform[at].astype(mean.dtype), mean, kappa)
    while state[3].max(initial=0) >= state[0]:
        state = _inverted_further(state, mean, kappa)
    counts[at] = state[3]
    return counts


def _invert(uniform: jax.Array, mean: jax.Array, kappa: jax.Array | None) -> jax.Array:
    """Count how many values of the distribution function lie at or below `uniform`."""
    shape, (uniform, mean, kappa) = mean.shape, jax.tree.map(jnp.ravel, (uniform, mean, kappa))
    advance = functools.partial(_inverted_further, mean=mean, kappa=kappa)
    start = _before_inversion(uniform, mean, kappa)
    counts = lax.while_loop(lambda s: s[3].max() >= s[0], advance, start)[3]
    return counts.astype(jnp.int32).reshape(shape)


def _before_inversion(uniform: Array, mean: Array, kappa: Array | None) -> Any:
    xp = namespace(mean)
    zero = xp.exp(-mean if kappa is None else -kappa * xp.log1p(mean / kappa))
    # The counts are floats, whose maximum XLA finds several times sooner.
    return xp.zeros((), mean.dtype), zero, uniform, xp.zeros_like(mean)


def _inverted_further(state: Any, mean: Array, kappa: Array | None) -> Any:
    xp, (k, mass, rest, counts) = namespace(mean), state
    for _ in range(_TERMS_PER_PASS):
        # Rounding can leave a sliver of `rest` that the vanishing tail would never use up.
        counts = xp.where((rest >= mass) & ((mass > 1e-9) | (k < mean)), k + 1, counts)
        rest -= mass
        mass *= (mean if kappa is None else mean * (kappa + k) / (kappa + mean)) / (k + 1)
        k += 1
    return k, mass, rest, counts
