"""Using a second core. XLA compiles and runs without Python's lock, so other work can go on."""

import importlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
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


def importing_plots(wanted: bool = True) -> AbstractContextManager[object]:
    """Import matplotlib, which at first searches for fonts, during a block that waits for XLA.

    The import catches warnings, so the block must not.
    """
    return meanwhile(lambda: wanted and importlib.import_module("matplotlib.figure"))
