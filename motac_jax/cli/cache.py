"""The settings of JAX's compilation cache, which keeps compiled programs between commands."""

import os
from pathlib import Path

_MAX_BYTES = 256 * 2**20
_MIN_COMPILE_TIME_S = 0.2


def use_compilation_cache() -> None:
    """Point JAX at a folder in the user's cache, unless they have named one themselves.

    JAX reads these variables when it is imported, so this must be called before that.
    """
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = user_cache / "motac-jax" / "compiled"
        # An entry is machine code, which JAX runs as it finds it, so only the user may write here.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return  # with no home to write to, every command compiles afresh
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_MAX_BYTES))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", str(_MIN_COMPILE_TIME_S))
