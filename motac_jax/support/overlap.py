"""Using a second core. XLA compiles and runs without Python's lock, so other work can go on."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

S = TypeVar("S")
T = TypeVar("T")


@contextmanager
def meanwhile(work: Callable[[], T]) -> Iterator[Future[T]]:
    """Do `work` during the block, whose end waits for it and raises its error.

    Only one of the two may catch warnings, which is not safe in threads.
    """
    with ThreadPoolExecutor(1) as thread:
        yield (done := thread.submit(work))
    done.result()


def in_threads(work: Callable[[S], T], items: Iterable[S], threads: int) -> Iterator[T]:
    """`map`, with so many `threads` running ahead. What has not begun is dropped on an error."""
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(work, items)
    finally:
        pool.shutdown(cancel_futures=True)
