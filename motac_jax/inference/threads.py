"""One evaluation of a drifting model, shared among the host's cores.

XLA splits each operation on a chunk among the cores, which then spend what they gain in passing
the chunk between their caches. Here each thread has a share of the chunks instead: it finds their
excitation, and, once the rest of the objective has been differentiated, their part of the gradient.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.inference.drift.path import DriftPath
from motac_jax.inference.drift.profile import DriftProfile
from motac_jax.inference.profile.background import Inner
from motac_jax.inference.solver.objective import Objective
from motac_jax.likelihood.tiles.path import TilePath
from motac_jax.support.arrays import (
    Array,
    compiled,
    compiled_for_one_core,
    lowered,
    recast,
    to_host,
)
from motac_jax.support.cores import in_threads, n_cores, shares_of


class _Share(NamedTuple):
    """What a thread finds: `DriftPath.row_sums`, and `by_chunk` with its sums by step added up."""

    rows: tuple[Array, Array]
    at_entries: Array
    by_step: Array


class _Found(DriftPath):
    """A path that answers from the threads' `shares`."""

    shares: Sequence[_Share]

    def row_sums(self, *_: Any) -> tuple[jax.Array, jax.Array]:
        return self.shares[0].rows

    def by_chunk(self, *_: Any, **__: Any) -> tuple[jax.Array, ...]:
        by_step = jnp.stack([share.by_step for share in self.shares], 1)
        return jnp.concatenate([share.at_entries for share in self.shares]), *by_step


def can_share(objective: Objective, path: Any) -> bool:
    """Whether there are idle cores, the threads would hand back little, and redo little."""
    profile = objective.profile
    if not isinstance(profile, DriftProfile) or not objective.mesh.is_one_cpu:
        return False
    is_packed = isinstance(path.tiles, TilePath) and path.tiles.counts is None
    return n_cores() > 1 and profile.is_summed(path) and is_packed


def evaluate(objective: Objective, path: DriftPath, x: Array, inner: Inner) -> Any:
    """What `evaluate_on_device` gives."""
    chunks = shares_of(len(path.so_far), n_cores())

    def by_thread(program: Callable[..., Any], *each: Sequence[Any]) -> list[Any]:
        def work(own: tuple[Any, ...]) -> Any:
            return to_host(program(objective, path, x, *own))

        return list(in_threads(work, list(zip(*each, strict=True)), len(chunks), first=0))

    shares = by_thread(_share, chunks)
    found, (gradient, slopes) = to_host(_from_shares(objective, path, x, inner, shares))
    return found, np.sum([gradient, *by_thread(_gradient_of_share, chunks, shares, slopes)], 0)


def lowered_programs(
    objective: Objective, path: DriftPath, x: Array, inner: Inner
) -> Iterator[Any]:
    """Those of `evaluate`, each of which can compile while the next is traced."""
    given, chunks = (objective, path, x), shares_of(len(path.so_far), n_cores())
    yield lowered(_share, *given, chunks[0])
    shapes = eqx.filter_eval_shape(_share, *given, chunks[0])
    share = jax.tree.map(lambda each: np.zeros(each.shape, each.dtype), shapes)
    yield lowered(_from_shares, *given, inner, [share] * len(chunks))
    yield lowered(_gradient_of_share, *given, chunks[0], share, share)


@compiled_for_one_core
def _share(objective: Objective, path: DriftPath, x: Array, chunks: Array) -> _Share:
    return _given_rows(objective, path, chunks, x, _rows(objective, path, x))


def _rows(objective: Objective, path: DriftPath, x: Array) -> tuple[Array, Array]:
    return path.row_sums(objective.coordinates.decode(x).kernel)


def _given_rows(
    objective: Objective, path: DriftPath, chunks: Array, x: Array, rows: tuple[Array, Array]
) -> _Share:
    profile: Any = objective.profile
    shared = objective.coordinates.decode(x)
    terms, _ = objective.terms(path, shared, rows[0])
    _, gain = profile.calendar(terms, shared)
    real = jnp.minimum(chunks, len(path.so_far) - 1)
    at_entries, *by_step = path.by_chunk(terms, gain, profile.drift, summed=True, only=real)
    return _Share(rows, at_entries, jnp.stack([1.0 * (chunks == real) @ x for x in by_step]))


@compiled
def _from_shares(
    objective: Objective, path: DriftPath, x: Array, inner: Inner, shares: Sequence[_Share]
) -> Any:
    def value(x: Array, shares: Sequence[_Share]) -> Any:
        return objective(recast(_Found, path, shares=shares), x, inner)

    return jax.value_and_grad(value, (0, 1), has_aux=True)(x, shares)


@compiled_for_one_core
def _gradient_of_share(
    objective: Objective, path: DriftPath, x: Array, chunks: Array, share: _Share, slope: _Share
) -> jax.Array:
    own, of_rows = jax.vjp(partial(_given_rows, objective, path, chunks), x, share.rows)[1](slope)
    return own + jax.vjp(partial(_rows, objective, path), x)[1](of_rows)[0]
