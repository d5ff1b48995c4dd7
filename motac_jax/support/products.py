"""Products with a matrix of few rows and very many columns, in the forms that XLA does well."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from motac_jax.support.loops import by_platform

T = TypeVar("T")

BLOCK = 512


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


def sum_over_columns(work: Callable[[Any], T], arrays: Any) -> T:
    """`work(arrays)`, if that is a sum over their last axis, whose size is a multiple of `BLOCK`.

    A CPU takes it several times sooner in blocks that stay in its cache. Scalars pass as they are.
    """
    work, columns = jax.jit(work), max(x.shape[-1] for x in jax.tree.leaves(arrays) if x.ndim)

    def block(i: Any) -> Any:
        cut = lambda x: lax.dynamic_slice_in_dim(x, i * BLOCK, BLOCK, -1) if x.ndim else x  # noqa: E731
        return jax.tree.map(cut, arrays)

    def add(i: jax.Array, total: T) -> T:
        return jax.tree.map(jnp.add, total, work(block(i)))

    start = jax.tree.map(jnp.zeros_like, jax.eval_shape(work, block(0)))
    return by_platform(lambda: lax.fori_loop(0, columns // BLOCK, add, start), lambda: work(arrays))
