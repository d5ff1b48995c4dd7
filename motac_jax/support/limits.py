"""Size limits, checked before the memory is asked for."""

from pathlib import Path

import psutil

from motac_jax.support.errors import TooLargeError

LIMITS = {
    "cells": 5_000_000,
    "steps": 1_000_000,
    "edges": 500_000_000,
    "unpacked bytes": 16 * 2**30,
}


def check_limit(what: str, size: float, remedy: str) -> None:
    """Refuse `size` if it is beyond `LIMITS[what]`."""
    if size > LIMITS[what]:
        raise TooLargeError(f"{size:,.0f} {what} is beyond the limit of {LIMITS[what]:,}; {remedy}")


def host_memory() -> int:
    """Bytes of memory that this process may use: the machine's, or its container's if less."""
    total = psutil.virtual_memory().total
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def check_memory(job: str, n_bytes: float, remedy: str, *, capacity: int | None = None) -> None:
    """Refuse a job whose estimated size exceeds `capacity`, by default the host's memory."""
    capacity = capacity or host_memory()
    if n_bytes > capacity:
        raise TooLargeError(
            f"{job} needs about {n_bytes / 1e9:,.1f} GB of memory and there is "
            f"{capacity / 1e9:,.1f} GB; {remedy}"
        )
