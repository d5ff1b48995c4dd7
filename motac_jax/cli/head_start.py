"""Work in a second process, since Python's lock keeps threads from using a second core."""

import importlib
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

Work = Callable[[Callable[[], Any]], Any]
"""It is given a function that waits for what `Fork.send` sends."""


class Fork(NamedTuple):
    """Work that is under way.

    Attributes:
        send: Hands it something that was not known at the start.
        result: Waits for its next piece, and repeats its warnings. That gives `None` if there could
            be no fork, or if that piece or an earlier one failed. Do it here then, to see why.
        is_busy: Whether `result` would have to wait.
        leave_a_core: Has XLA use one core fewer, if this comes before JAX runs.
    """

    send: Callable[[Any], None] = lambda _: None
    result: Callable[[], Any] = lambda: None
    is_busy: Callable[[], bool] = lambda: False
    leave_a_core: Callable[[], None] = lambda: None


def import_all(*modules: str) -> None:
    """Import what will be needed next, in time that would be spent waiting."""
    for module in modules:
        importlib.import_module(module)


def _leave_a_core() -> None:
    """XLA's threads wait for each other, so one that shares a core holds all of them up."""
    from motac_jax.support.cores import n_cores

    if "NPROC" not in os.environ:
        os.environ.setdefault("PJRT_NPROC", str(max(n_cores() - 1, 1)))


def _can_fork() -> bool:
    """Whether that is safe: on Linux, before anything has started threads of its own."""
    is_alone = threading.active_count() == 1 and not {"jax", "polars"} & sys.modules.keys()
    return sys.platform == "linux" and is_alone


@contextmanager
def head_start(*work: Work) -> Iterator[Fork]:
    """Begin the pieces of `work`, one after another, in a fork that ends with the block."""
    if not _can_fork():
        yield Fork()
        return
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    child = context.Process(target=_serve, args=(work, ours, theirs), daemon=True)

    def send(message: Any) -> None:
        with suppress(OSError):
            ours.send(message)

    def result() -> Any:
        try:
            found, raised = ours.recv()
        except (EOFError, OSError):
            return None
        for message, category in raised:
            warnings.warn(message, category, stacklevel=2)
        return found

    with ours:
        with theirs, suppress(OSError):  # with no room for a process, the pipe ends at once
            child.start()
        try:
            yield Fork(send, result, lambda: not ours.poll(), _leave_a_core)
        finally:
            if child.pid is not None:
                child.terminate()
                child.join()


def _serve(work: Sequence[Work], parents: Connection, own: Connection) -> None:
    parents.close()  # so that the pipe ends if the command dies
    os.environ["JAX_PLATFORMS"] = "cpu"  # any accelerator is the command's
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the command answers Ctrl-C, and ends this
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # which removes any temporary files
    with warnings.catch_warnings(record=True) as raised, suppress(Exception):
        warnings.simplefilter("always", UserWarning)
        for piece in work:
            own.send((piece(own.recv), [(str(each.message), each.category) for each in raised]))
            raised.clear()
