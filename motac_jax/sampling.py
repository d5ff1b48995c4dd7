"""Drawing counts. Most rates on a grid are small, and inversion needs one uniform for each."""

import jax
import jax.numpy as jnp
from jax import lax

from motac_jax.arrays import Array

_INVERT_BELOW = 12.0
_TERMS_PER_PASS = 8


def sample_counts(key: jax.Array, mean: jax.Array, dispersion: Array | None = None) -> jax.Array:
    """Poisson counts, or with `dispersion` NB2 counts, as int32 in the shape of `mean`."""
    mean = lax.stop_gradient(mean)
    kappa = None
    spread = mean
    if dispersion is not None:
        kappa = jnp.broadcast_to(lax.stop_gradient(dispersion), mean.shape).astype(mean.dtype)
        spread = mean + mean / kappa
    is_large = spread > _INVERT_BELOW
    uniform_key, gamma_key, poisson_key = jax.random.split(key, 3)
    # float32 uniforms whatever the session's precision, so that a key means one thing.
    uniform = jax.random.uniform(uniform_key, mean.shape, jnp.float32).astype(mean.dtype)
    small = _invert(uniform, jnp.where(is_large, 0, mean), kappa)

    def with_large(counts: jax.Array) -> jax.Array:
        rate = jnp.where(is_large, mean, 0)
        if kappa is not None:
            rate *= jax.random.gamma(gamma_key, kappa, dtype=mean.dtype) / kappa
        return jnp.where(is_large, jax.random.poisson(poisson_key, rate, dtype=jnp.int32), counts)

    # A loop of at most one pass: under vmap a `cond` would run its costly branch every time.
    state = (is_large.any(), small)
    return lax.while_loop(lambda s: s[0], lambda s: (jnp.array(False), with_large(s[1])), state)[1]


@jax.jit
def observe(
    key: jax.Array, latent: jax.Array, detection_probability: Array, false_positive_rate: Array
) -> jax.Array:
    """Thin `latent` counts and add Poisson false positives. The marker -1 passes through."""
    thin_key, false_key = jax.random.split(key)
    kept = jax.random.binomial(thin_key, jnp.maximum(latent, 0), detection_probability)
    spurious = sample_counts(false_key, jnp.full(latent.shape, false_positive_rate))
    return jnp.where(latent < 0, latent, kept.astype(latent.dtype) + spurious)


def _invert(uniform: jax.Array, mean: jax.Array, kappa: jax.Array | None) -> jax.Array:
    """Count how many values of the distribution function lie at or below `uniform`."""

    def advance(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        k, mass, rest, counts = state
        for _ in range(_TERMS_PER_PASS):
            # Rounding can leave a sliver of `rest` that the vanishing tail would never use up.
            counts += (rest >= mass) & ((mass > 1e-9) | (k < mean))
            rest -= mass
            mass *= (mean if kappa is None else mean * (kappa + k) / (kappa + mean)) / (k + 1)
            k += 1
        return k, mass, rest, counts

    zero = jnp.exp(-mean if kappa is None else -kappa * jnp.log1p(mean / kappa))
    start = (jnp.zeros((), mean.dtype), zero, uniform, jnp.zeros(mean.shape, jnp.int32))
    return lax.while_loop(lambda s: s[3].max() >= s[0], advance, start)[3]
