"""Products with small or narrow matrices, in the forms that XLA does well."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from scipy.linalg import lapack

from motac_jax.support.arrays import as_float
from motac_jax.support.loops import by_platform, map_pieces

T = TypeVar("T")

BLOCK = 256

_CONVERTED_AT_ONCE = 2**16
_ROWS = 64


def dot(a: Any, b: Any) -> jax.Array:
    """`a @ b` with every digit. By default, a GPU rounds float32 to 10 bits for a product."""
    return jnp.matmul(a, b, precision="highest")


def take(values: Any, index: Any) -> jax.Array:
    """`values[..., index]`, for an index that is known to be in bounds."""
    return (
        jnp.asarray(values)
        .at[..., index]
        .get(mode="promise_in_bounds", wrap_negative_indices=False)
    )


def written_out(x: jax.Array) -> jax.Array:
    """`x`, forced into memory. Otherwise XLA recomputes it for each entry gathered.

    A CPU drops the barrier that is meant for this, and needs a branch. An accelerator must not
    have one, as it would wait for the host.
    """
    return by_platform(
        lambda: lax.cond(jnp.isnan(x.ravel()[0]), lambda: jnp.full_like(x, jnp.nan), lambda: x),
        lambda: lax.optimization_barrier(x),
    )


def largest(x: jax.Array) -> jax.Array:
    """`x.max()` of a vector, for use under a gradient.

    JAX shares that gradient among the entries that equal the maximum. XLA may work them out anew
    and round them differently, so that none does, and the gradient is NaN.
    """
    return take(x, jnp.argmax(x))


square_root = jax.custom_jvp(jnp.sqrt)
"""`jnp.sqrt`. XLA would turn the usual gradient's division into an operation that is not SIMD."""

square_root.defjvps(lambda change, root, _: change / (root + root))


def row_totals(x: jax.Array) -> jax.Array:
    """`x.sum(-1)`, which for short rows XLA finds sooner as a product."""
    return dot(x, jnp.ones(x.shape[-1], x.dtype))


def saved_for_gradient(x: jax.Array) -> jax.Array:
    """`x`, marked so that `rematerialised` work saves it."""
    return checkpoint_name(x, "saved")


def rematerialised(work: Callable[..., T]) -> Callable[..., T]:
    """`work`, whose gradient recomputes in cache all that is not `saved_for_gradient`."""
    return jax.checkpoint(work, policy=jax.checkpoint_policies.save_only_these_names("saved"))


def _product(vector: jax.Array, features: jax.Array, known: jax.Array | None) -> jax.Array:
    return dot(vector, features) if known is None else known


combine = jax.custom_vjp(_product)
"""`vector @ features`. Its automatic transpose takes a route in XLA that is 30 times slower.

`features` get no gradient. If the product is `known`, only its gradient is computed.
"""

combine.defvjp(
    lambda vector, features, known: (_product(vector, features, known), features),
    lambda features, slope: (dot(features, slope), None, None),
)


def over_few(x: jax.Array) -> jax.Array:
    """`x.sum(0)` for a few long rows, which XLA would not fuse with what makes them."""
    return sum(x[1:], x[0])


scaled_rows = jax.custom_vjp(lambda row, rows: row * rows)
"""`row * rows`, where `row` may have 1 for its first axis, over which the gradient is summed."""


def _scaled_rows_backward(saved: tuple[jax.Array, jax.Array], slope: jax.Array) -> tuple[Any, Any]:
    row, rows = saved
    return over_few(slope * rows)[None] if len(row) == 1 else slope * rows, slope * row


scaled_rows.defvjp(lambda row, rows: (row * rows, (row, rows)), _scaled_rows_backward)


def _mix(each: jax.Array, maps: jax.Array) -> jax.Array:
    return sum((a * b for a, b in zip(each[1:], maps[1:], strict=True)), each[0] * maps[0])


def _mix_backward(saved: tuple[jax.Array, jax.Array], slope: jax.Array) -> tuple[Any, Any]:
    each, maps = saved
    of_maps = each * slope[None]
    if each.shape == maps.shape:
        return maps * slope[None], of_maps
    return _mix(slope[:, None], maps.swapaxes(0, 1))[:, None], of_maps


mix = jax.custom_vjp(_mix)
"""`(each * maps).sum(0)`, without the whole product, which XLA would first write out.

`maps` is `(few, few, columns)`. `each` may have 1 for its second axis.
"""

# Several parts of a gradient read the sum, and XLA would work it out anew in each.
mix.defvjp(lambda each, maps: (written_out(_mix(each, maps)), (each, maps)), _mix_backward)


def sum_over_columns(work: Callable[[Any], T], arrays: Any, wanted: jax.Array) -> T:
    """`work(arrays)`, if that is a sum over their last axis, whose size is a multiple of `BLOCK`.

    A CPU takes it several times sooner in blocks that stay in its cache, and skips those before
    and after the `wanted` columns, which alone may add to the sum. Scalars pass as they are.
    """
    work = jax.jit(work)

    def block(i: Any) -> Any:
        cut = lambda x: lax.dynamic_slice_in_dim(x, i * BLOCK, BLOCK, -1) if x.ndim else x  # noqa: E731
        return jax.tree.map(cut, arrays)

    def in_blocks() -> T:
        start = jax.tree.map(jnp.zeros_like, jax.eval_shape(work, block(0)))
        add = lambda i, total: jax.tree.map(jnp.add, total, work(block(i)))  # noqa: E731
        blocks = jnp.arange(len(wanted)) // BLOCK
        first = blocks.min(where=wanted, initial=len(wanted))
        return lax.fori_loop(first, 1 + blocks.max(where=wanted, initial=0), add, start)

    return by_platform(in_blocks, lambda: work(arrays))


def sums_of_rows(weights: Any, y: Any) -> jax.Array:
    """`weights @ y.T`, without a floating-point copy of all the counts `y`."""
    return map_pieces(lambda row: dot(weights, as_float(row)), y, y.shape[1], on_cpu=_ROWS).T


def weighted_sums(weights: np.ndarray, y: np.ndarray) -> np.ndarray:
    """`sums_of_rows`, on the host."""
    rows = max(1, _CONVERTED_AT_ONCE // max(y.shape[1], 1))
    return np.hstack([weights @ y[i : i + rows].T.astype(float) for i in range(0, len(y), rows)])


def exponential_sums(values: np.ndarray, discount: float) -> np.ndarray:
    """On the host, `s[t] = discount · s[t - 1] + values[t - 1]` along the last axis, from 0."""
    # The recursion is a banded triangular system. `scipy.signal` takes a second to import.
    later = np.zeros(values.shape)
    later[..., 1:] = values[..., :-1]
    band = np.outer([1, -discount], np.ones(values.shape[-1]))
    columns = later.reshape(-1, values.shape[-1]).T
    return lapack.dtbtrs(band, columns, "L", diag="U", overwrite_b=True)[0].T.reshape(values.shape)
