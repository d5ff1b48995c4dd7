"""Work in a second process, while this one is busy importing JAX and reading the events."""

import multiprocessing
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any, TypeVar

T = TypeVar("T")


def _can_fork() -> bool:
    """Whether that is safe: on Linux, before anything has started threads of its own."""
    is_alone = threading.active_count() == 1 and not {"jax", "polars"} & sys.modules.keys()
    return sys.platform == "linux" and is_alone


@contextmanager
def head_start(work: Callable[[], T]) -> Iterator[Callable[[], T | None]]:
    """Begin `work` in a fork. Gives a function that waits for its result.

    That is `None` if there could be no fork, or if the work failed or warned. Do it here then, and
    any trouble shows as usual.
    """
    if not _can_fork():
        yield lambda: None
        return
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_send, args=(work, receiver, sender), daemon=True)

    def result() -> T | None:
        try:
            return receiver.recv()
        except (EOFError, OSError):
            return None

    with receiver:
        with sender, suppress(OSError):  # with no room for a process, the pipe ends at once
            child.start()
        try:
            yield result
        finally:
            if child.pid is not None:
                child.terminate()
                child.join()


def _send(work: Callable[[], Any], receiver: Connection, sender: Connection) -> None:
    receiver.close()  # so that sending fails if the command has died
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the command answers Ctrl-C, and ends this
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # which removes any temporary files
    with warnings.catch_warnings(record=True) as raised, suppress(Exception):
        warnings.simplefilter("always", UserWarning)
        found = work()
        sender.send(None if raised else found)
