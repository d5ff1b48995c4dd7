"""Using a second core. XLA compiles and runs without Python's lock, so other work can go on."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")


@contextmanager
def meanwhile(work: Callable[[], T]) -> Iterator[Future[T]]:
    """Do `work` during the block, whose end waits for it and raises its error.

    Only one of the two may catch warnings, which is not safe in threads.
    """
    with ThreadPoolExecutor(1) as thread:
        yield (done := thread.submit(work))
    done.result()


def one_ahead(items: Iterator[T]) -> Iterator[T]:
    """`items`, none of which is `None`. Each is made in a thread while the last is in use."""
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = thread.submit(next, items, None)
            yield item
