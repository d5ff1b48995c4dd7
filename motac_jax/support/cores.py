"""Running like pieces of compiled work on all of the host's cores."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

from motac_jax.support.arrays import in_float64

S = TypeVar("S")
T = TypeVar("T")


def n_cores() -> int:
    """How many of the host's this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def shares_of(count: int, most: int) -> list[np.ndarray]:
    """Up to `most` runs of `range(count)`, of one length. The last may run past the end."""
    each = -(-count // most)
    return [np.arange(i, i + each, dtype=np.uint32) for i in range(0, count, each)]


def in_threads(
    work: Callable[[S], T], items: Sequence[S], threads: int, *, first: int = 1
) -> Iterator[T]:
    """`map` in float64. The `first` items go alone, so that a program is compiled only once.

    A thread would not have the settings of a JAX context that the caller is in, so there all go
    in turn.
    """
    work, settings = in_float64(work), in_float64(lambda: jax.config.values)
    pool = ThreadPoolExecutor(max(threads, 1))
    try:
        is_parallel = threads > 1 and pool.submit(settings).result() == settings()
        alone = first if is_parallel else len(items)
        yield from map(work, items[:alone])
        yield from pool.map(work, items[alone:])
    finally:
        pool.shutdown(cancel_futures=True)
