"""Drawing counts. Most rates on a grid are small, and inversion needs one uniform for each."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

LARGEST_MEAN = 1e9
"""The largest mean at which a count is drawn, since the count must fit in 32 bits."""

_INVERT_BELOW = 12.0
_NORMAL_FROM = 1e5  # JAX's Poisson sampler works in float32, and beyond this its variance is off
_MOST_BATCHES, _LEAST_BATCH = 16, 1024
_TERMS_PER_PASS = 8  # each pass rereads every array, and one is usually enough


def uniforms(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Uniform draws in float32, so that a key gives the same ones with float64 on or off."""
    return jax.random.uniform(key, shape, jnp.float32)


def mixed_poisson(
    distribution: Any, key: jax.Array, uniform: jax.Array, mean: jax.Array
) -> jax.Array:
    """Poisson or NB2 counts as int32: small ones by inverting `uniform`, large ones from `key`."""
    distribution, mean = lax.stop_gradient((distribution, mean))
    shape, mean = mean.shape, mean.ravel()
    distribution = jax.tree.map(lambda x: jnp.asarray(x, mean.dtype), distribution)
    distribution = distribution.rearranged(lambda x: jnp.broadcast_to(x, shape).ravel())
    is_large = distribution.spread(mean) > _INVERT_BELOW
    small = _invert(distribution, uniform.astype(mean.dtype).ravel(), jnp.where(is_large, 0, mean))
    batch = max(-(-mean.size // _MOST_BATCHES), min(mean.size, _LEAST_BATCH))

    def with_large(state: Any) -> Any:
        """Those are slow to draw and often few, so they are gathered a batch at a time."""
        left, key, counts = state
        key, factor_key, poisson_key = jax.random.split(jax.random.fold_in(key, 1), 3)
        [at] = jnp.nonzero(left, size=batch, fill_value=mean.size)
        own = distribution.rearranged(lambda x: x.at[at].get(mode="clip"))
        rate = own.mixed(factor_key, mean.at[at].get(mode="fill", fill_value=0))
        counts = counts.at[at].set(_poisson(poisson_key, rate), mode="drop")
        return left.at[at].set(False, mode="drop"), key, counts

    counts = lax.while_loop(lambda state: state[0].any(), with_large, (is_large, key, small))[2]
    return counts.reshape(shape)


def _poisson(key: jax.Array, rate: jax.Array) -> jax.Array:
    """For a large rate, a normal draw with the Cornish-Fisher term for the skew."""
    is_huge, rate = rate >= _NORMAL_FROM, jnp.minimum(rate, 2 * LARGEST_MEAN)
    exact = jax.random.poisson(key, jnp.where(is_huge, 0, rate), dtype=jnp.int32)
    z, whole = jax.random.normal(key, rate.shape, jnp.float32), jnp.floor(rate)
    offset = jnp.rint(rate - whole + z * jnp.sqrt(rate) + (z**2 - 1) / 6)
    return jnp.where(is_huge, whole.astype(jnp.int32) + offset.astype(jnp.int32), exact)


def _invert(distribution: Any, uniform: jax.Array, mean: jax.Array) -> jax.Array:
    """Count how many values of the distribution function lie at or below `uniform`."""

    def advance(state: Any) -> Any:
        k, mass, rest, counts = state
        for _ in range(_TERMS_PER_PASS):
            # Rounding can leave a sliver of `rest` that the vanishing tail would never use up.
            counts = jnp.where((rest >= mass) & ((mass > 1e-9) | (k < mean)), k + 1, counts)
            k, mass, rest = k + 1, mass * distribution.ratio(k, mean), rest - mass
        return k, mass, rest, counts

    # The counts are floats, whose maximum XLA finds several times sooner.
    zero = jnp.exp(distribution.log_zero(mean))
    start = jnp.zeros((), mean.dtype), zero, uniform, jnp.zeros_like(mean)
    counts = lax.while_loop(lambda state: state[3].max() >= state[0], advance, start)[3]
    return counts.astype(jnp.int32)
