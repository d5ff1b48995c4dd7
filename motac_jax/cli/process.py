"""The command as a process of its own, which is short and spends much of its life starting."""

import gc
import os

_OBJECTS_BETWEEN_COLLECTIONS = 1_000_000


def run() -> int:
    """`main`, with settings that a caller's own process should not be given."""
    # Our matrices are small, and idle BLAS threads spin on the cores that XLA needs. This must
    # come before NumPy is imported.
    if "OMP_NUM_THREADS" not in os.environ:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing and tracing make a million objects that last, which each collection would visit.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    from motac_jax.cli.app import main

    status = main()
    gc.freeze()  # the interpreter collects several times as it exits
    return status
