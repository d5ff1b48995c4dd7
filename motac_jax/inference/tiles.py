"""The exact path, for any model: dense matrix products on tiles of nearby cells.

A tile's counts are spread in space first and in time second, so the counts stay narrow, nothing
of size cells by steps is held in floating point, and fitted lags cost little more than fixed ones.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from motac_jax.arrays import Array, with_fields
from motac_jax.hawkes.baseline import Design
from motac_jax.hawkes.intensity import weigh_padded
from motac_jax.hawkes.kernels import Kernel
from motac_jax.hawkes.lags import history
from motac_jax.inference.cells import Cells, CountTable, Panel, Prior, score_panel
from motac_jax.inference.path import Path, Terms

_WEIGHTS_AT_ONCE = 2**18  # bounds the memory of a neural kernel's hidden layer


class TilePath(Path):
    """Tiles in chunks; the leading axes are `(chunks, tiles in a chunk)`.

    Attributes:
        counts: The rows of the counts that this device reads, and a last row of zeros.
        sources: Each tile's sources, as rows of `counts`.
        own: Each tile's receivers, as rows of `counts`.
        seconds: Each tile's block of travel times.
        table: Each cell's counts, when κ is per cell.
        dtype: The type of the matrix products.
    """

    counts: Array
    sources: Array
    own: Array
    seconds: Array
    live: Array
    design: Design
    table: CountTable | None
    dtype: str = eqx.field(static=True)

    def weights(self, kernel: Kernel) -> jax.Array:
        if self.seconds.size <= _WEIGHTS_AT_ONCE:
            return weigh_padded(kernel, self.seconds)
        return lax.map(jax.checkpoint(lambda seconds: weigh_padded(kernel, seconds)), self.seconds)

    def row_sums(self, weights: jax.Array) -> jax.Array:
        return weights.sum(-1).ravel()

    def panel(self, terms: Terms) -> Panel:
        common, chunks = self._split(terms, None)
        stacked = lax.map(lambda chunk: _panel(common, chunk), chunks)
        whole = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), stacked)
        return with_fields(whole, factor=terms.cell_factor * terms.step_factor)

    def log_likelihood(
        self, terms: Terms, cells: Cells, prior: Prior, solve: dict[str, bool]
    ) -> tuple[jax.Array, Cells]:
        def score(common: Any, chunk: Any) -> tuple[jax.Array, Cells]:
            panel, prior = _panel(common, chunk), common["prior"]
            value, cells = score_panel(panel, chunk["cells"], prior, solve)
            return value - panel.excitation.sum() if prior.kappa is None else value, cells

        common, chunks = self._split(terms, cells)
        value, cells = _sum_over_chunks((common | {"prior": prior}, chunks), score)
        return value, jax.tree.map(jnp.ravel, cells)

    def _split(self, terms: Terms, cells: Cells | None) -> tuple[dict[str, Any], dict[str, Any]]:
        """What every chunk reads, and what each has of its own."""
        common = {"counts": self.counts, "lags": terms.lags}
        common |= {"step_factor": terms.step_factor, "scored": terms.scored}
        by_cell = {"cell_factor": terms.cell_factor, "exposure": terms.exposure, "cells": cells}
        by_cell |= {"live": self.live, "table": self.table}
        chunks = jax.tree.map(lambda x: x.reshape(len(self.own), -1, *x.shape[1:]), by_cell)
        blocks = terms.weights.astype(self.dtype)
        return common, chunks | {"blocks": blocks, "sources": self.sources, "own": self.own}


def _panel(common: dict[str, Any], chunk: dict[str, Any]) -> Panel:
    counts, blocks, scored = common["counts"], chunk["blocks"], common["scored"][None, :]

    def rows(index: jax.Array) -> jax.Array:
        return counts.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    spread = jnp.matmul(blocks, rows(chunk["sources"]).astype(blocks.dtype), precision="highest")
    excitation = history(spread.reshape(-1, counts.shape[1]), common["lags"].astype(blocks.dtype))
    return Panel(
        y=rows(chunk["own"].ravel()) * scored,
        excitation=excitation * scored,
        factor=chunk["cell_factor"] * common["step_factor"],
        exposure=chunk["exposure"],
        live=chunk["live"],
        table=chunk["table"],
    )


Score = Callable[[Any, Any], tuple[jax.Array, Any]]


@eqx.filter_custom_vjp
def _sum_over_chunks(inputs: tuple[Any, Any], score: Score) -> tuple[jax.Array, Any]:
    """`Σ score(common, chunk)`, and the scores' stacked by-products, which carry no gradient.

    The gradient is taken inside the scan, while a chunk is in cache, so none is kept or redone.
    """
    common, chunks = inputs
    values, extra = lax.map(lambda chunk: score(common, chunk), chunks)
    return values.sum(), extra


@_sum_over_chunks.def_fwd
def _forward(perturbed: Any, inputs: tuple[Any, Any], score: Score) -> tuple[Any, Any]:
    (common, chunks), (held_common, held_chunks) = eqx.partition(inputs, perturbed)

    def step(total: Any, chunk: tuple[Any, Any]) -> tuple[Any, Any]:
        def moving(common: Any, own: Any) -> tuple[jax.Array, Any]:
            return score(eqx.combine(common, held_common), eqx.combine(own, chunk[1]))

        result, gradients = jax.value_and_grad(moving, (0, 1), has_aux=True)(common, chunk[0])
        return jax.tree.map(jnp.add, total, gradients[0]), (result, gradients[1])

    start = jax.tree.map(jnp.zeros_like, common)
    total, ((values, extra), each) = lax.scan(step, start, (chunks, held_chunks))
    return (values.sum(), extra), (total, each)


@_sum_over_chunks.def_bwd
def _backward(gradients: Any, cotangent: Any, *_: Any) -> Any:
    return jax.tree.map(lambda g: (cotangent[0] * g).astype(g.dtype), gradients)
