"""Work on cells in chunks, each while it is in cache."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from motac_jax.support.arrays import Array, as_float, namespace
from motac_jax.support.padding import take_rows

_ChunkScore = Callable[[Any, Any], tuple[jax.Array, Any]]


def by_slot(by_cell: Array, cells: Array, fill: float = 0) -> Array:
    """An array's rows for the cell in each slot, with `fill` at the padding."""
    if namespace(by_cell, cells) is np:
        return take_rows(by_cell, cells, fill)
    return as_float(by_cell).at[cells].get(mode="fill", fill_value=fill)


def in_chunks(x: Array, n_chunks: int) -> jax.Array:
    """From `(..., 1 or slots)` to `(chunks, ..., 1 or slots in a chunk)`."""
    if x.shape[-1] == 1:
        return jnp.broadcast_to(x, (n_chunks, *x.shape))
    return jnp.moveaxis(x.reshape(*x.shape[:-1], n_chunks, -1), -2, 0)


def joined(x: Array) -> jax.Array:
    """From `(chunks, ..., slots in a chunk)` to `(..., slots)`."""
    return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)


@eqx.filter_custom_vjp
def sum_over_chunks(inputs: tuple[Any, Any], score: _ChunkScore) -> tuple[jax.Array, Any]:
    """`Σ score(common, chunk)`, and the scores' stacked by-products, which carry no gradient.

    The gradient is taken inside the scan, while a chunk is in cache, so none is kept or redone.
    """
    common, chunks = inputs
    values, extra = lax.map(lambda chunk: score(common, chunk), chunks)
    return values.sum(), extra


@sum_over_chunks.def_fwd
def _forward(perturbed: Any, inputs: tuple[Any, Any], score: _ChunkScore) -> tuple[Any, Any]:
    (common, chunks), (held_common, held_chunks) = eqx.partition(inputs, perturbed)

    def step(total: Any, chunk: tuple[Any, Any]) -> tuple[Any, Any]:
        def moving(common: Any, own: Any) -> tuple[jax.Array, Any]:
            return score(eqx.combine(common, held_common), eqx.combine(own, chunk[1]))

        result, gradients = jax.value_and_grad(moving, (0, 1), has_aux=True)(common, chunk[0])
        return jax.tree.map(jnp.add, total, gradients[0]), (result, gradients[1])

    start = jax.tree.map(jnp.zeros_like, common)
    total, ((values, extra), each) = lax.scan(step, start, (chunks, held_chunks))
    return (values.sum(), extra), (total, each)


@sum_over_chunks.def_bwd
def _backward(gradients: Any, cotangent: Any, *_: Any) -> Any:
    return jax.tree.map(lambda g: (cotangent[0] * g).astype(g.dtype), gradients)
