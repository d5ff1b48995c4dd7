"""The entry point of `motac-jax`, with the settings that suit a process of its own."""

import gc
import os

from motac_jax.cli.cache import use_compilation_cache


def run() -> int:
    """Run the command in `sys.argv` and return its exit status.

    NumPy and JAX read the environment when they are imported, so the settings come first.
    """
    # Our matrices are small, and idle BLAS threads spin on the cores that XLA needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", os.environ.get("OMP_NUM_THREADS", "1"))
    # Importing and tracing make a million objects that last, which each collection would visit.
    gc.set_threshold(1_000_000)
    use_compilation_cache()
    from motac_jax.cli.app import main

    return main()
