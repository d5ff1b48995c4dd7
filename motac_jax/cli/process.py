"""The command as a process of its own, which is short and spends much of its life starting."""

import atexit
import ctypes
import gc
import os
import sys
from contextlib import suppress

_OBJECTS_BETWEEN_COLLECTIONS = 1_000_000
_MALLOC = {-1: 2**28, -2: 2**24, -3: 2**27}  # M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD


def run() -> int:
    """`main`, with settings that a caller's own process should not be given."""
    # Our matrices are small, and idle BLAS threads spin on the cores that XLA needs. This must
    # come before NumPy is imported.
    if "OMP_NUM_THREADS" not in os.environ:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing and tracing make a million objects that last, which each collection would visit.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    _reuse_freed_memory()
    from motac_jax.cli.app import main

    status = main()
    atexit.register(_leave, status)
    return status


def _leave(status: int) -> None:
    """Run the other exit handlers, and end before the interpreter frees its objects one by one."""
    atexit.unregister(_leave)
    atexit._run_exitfuncs()  # noqa: SLF001
    with suppress(OSError, ValueError, AttributeError):  # a closed stream is for it to report
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)


def _reuse_freed_memory() -> None:
    """glibc would hand each evaluation's memory back, and fault it in again page by page."""
    is_tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if sys.platform == "linux" and not is_tuned and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        for setting in _MALLOC.items():
            libc.mallopt(*setting)
