"""Loops over cells or events, in a form for a CPU and a form for an accelerator.

A CPU is quickest on small pieces that stay in its cache, one after another. An accelerator pays
for every step of such a chain, so it takes as much at once as its memory allows. The form is
picked when a program is lowered, so it follows the data's device and an export's platform.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")

_AT_ONCE = 2**26  # numbers in the largest array of one step on an accelerator


def by_platform(on_cpu: Callable[[], T], elsewhere: Callable[[], T]) -> T:
    """One of two forms of the same work. Both are traced, and only one is compiled."""
    return lax.platform_dependent(cpu=on_cpu, default=elsewhere)


def pieces_at_once(total: int, size: int) -> int:
    """How many of `total` pieces an accelerator takes in a step, if each holds `size` numbers."""
    return max(1, min(total, _AT_ONCE // max(size, 1)))


def map_pieces(work: Callable[[Any], T], pieces: Any, size: int, *, on_cpu: int = 1) -> T:
    """`lax.map`, in batches of `on_cpu` or of what an accelerator has room for.

    `size` is how many numbers the work on one piece holds.
    """
    total, work = len(jax.tree.leaves(pieces)[0]), jax.jit(work)

    def in_batches(batch: int) -> T:
        if batch == 1:
            return lax.map(work, pieces)
        return jax.vmap(work)(pieces) if batch >= total else lax.map(work, pieces, batch_size=batch)

    if total <= on_cpu:
        return in_batches(on_cpu)
    return by_platform(lambda: in_batches(on_cpu), lambda: in_batches(pieces_at_once(total, size)))


@jax.custom_vjp
def decayed_sums(decay: jax.Array, added: jax.Array) -> jax.Array:
    """`x[i] = decay[i] · (x[i - 1] + added[i])` along the first axis, from `x[-1] = 0`.

    `added` broadcasts to the shape of `decay`, which is data: it gets no gradient.
    """
    return _decayed_sums(decay, added, reverse=False)


def _backward(saved: tuple[jax.Array, jax.Array], slope: jax.Array) -> tuple[None, jax.Array]:
    decay, added = saved
    broadcast = tuple(axis for axis, size in enumerate(added.shape) if size == 1)
    return None, _decayed_sums(decay, slope, reverse=True).sum(broadcast, keepdims=True)


def _forward(decay: jax.Array, added: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    return _decayed_sums(decay, added, reverse=False), (decay, added)


decayed_sums.defvjp(_forward, _backward)


@functools.partial(jax.jit, static_argnames="reverse")
def _decayed_sums(decay: jax.Array, added: jax.Array, *, reverse: bool) -> jax.Array:
    def in_turn() -> jax.Array:
        def advance(x: jax.Array, now: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            x = now[0] * (x + now[1])
            return x, x

        start = jnp.zeros(decay.shape[1:], decay.dtype)
        return lax.scan(advance, start, (decay, added), reverse=reverse)[1]

    def by_doubling() -> jax.Array:
        # An associative scan in Hillis and Steele's order. A CPU has to trace it too, and
        # `lax.associative_scan` has several times the operations.
        x, carried, zero = decay * added, decay, jnp.zeros((), decay.dtype)
        for level in range((len(x) - 1).bit_length()):
            by = -(2**level) if reverse else 2**level
            shift = [(by, -by, 0)] + [(0, 0, 0)] * (x.ndim - 1)
            x = lax.add(x, lax.mul(carried, lax.pad(x, zero, shift)))
            carried = lax.mul(carried, lax.pad(carried, zero, shift))
        return x

    return by_platform(in_turn, by_doubling)


def entry(stacked: T, number: jax.Array) -> T:
    """One entry on the first axis of each array of a pytree."""
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, number, keepdims=False), stacked)
