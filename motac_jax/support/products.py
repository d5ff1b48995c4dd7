"""Products with a matrix of few rows and very many columns, in the forms that XLA does well."""

import jax
import jax.numpy as jnp
from jax import lax

from motac_jax.support.loops import by_platform

GRAM_BLOCK = 512


def _product(vector: jax.Array, features: jax.Array, known: jax.Array | None) -> jax.Array:
    return jnp.matmul(vector, features, precision="highest") if known is None else known


combine = jax.custom_vjp(_product)
"""`vector @ features`. Its automatic transpose takes a route in XLA that is 30 times slower.

`features` get no gradient. If the product is `known`, only its gradient is computed.
"""

combine.defvjp(
    lambda vector, features, known: (_product(vector, features, known), features),
    lambda features, slope: (jnp.matmul(features, slope, precision="highest"), None, None),
)


def gram(x: jax.Array, weights: jax.Array) -> jax.Array:
    """`x diag(weights) xᵀ`, for columns in a multiple of `GRAM_BLOCK`.

    A CPU takes it six times sooner in blocks that stay in its cache.
    """

    def product(x: jax.Array, weights: jax.Array) -> jax.Array:
        return jnp.matmul(x * weights[None], x.T, precision="highest")

    def add_block(i: jax.Array, total: jax.Array) -> jax.Array:
        parts = (lax.dynamic_slice_in_dim(a, i * GRAM_BLOCK, GRAM_BLOCK, -1) for a in (x, weights))
        return total + product(*parts)

    start, blocks = jnp.zeros((len(x), len(x)), x.dtype), x.shape[1] // GRAM_BLOCK
    return by_platform(
        lambda: lax.fori_loop(0, blocks, add_block, start), lambda: product(x, weights)
    )
