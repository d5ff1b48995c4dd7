"""Size limits, checked before the memory is asked for."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

from motac_jax.support.errors import TooLargeError

LIMITS = {
    "cells": 5_000_000,
    "steps": 1_000_000,
    "edges": 500_000_000,
    "unpacked bytes": 16 * 2**30,
}

_ROOT = Path("/")


def check_limit(what: str, size: float, remedy: str) -> None:
    """Refuse `size` if it is beyond `LIMITS[what]`."""
    if size > LIMITS[what]:
        raise TooLargeError(f"{size:,.0f} {what} is beyond the limit of {LIMITS[what]:,}; {remedy}")


def host_memory() -> int:
    """Bytes of memory that this process may use: the machine's, or less if it is under a limit."""
    return min(psutil.virtual_memory().total, *_cgroup_limits(), *_slurm_limits(), _address_limit())


def _cgroup_limits() -> Iterator[int]:
    """The memory limits of this process's control group and all above it, in versions 1 and 2.

    A container may list the host's name for its group and yet mount that group as the root.
    """
    v1, v2 = ("memory", "memory.limit_in_bytes"), ("", "memory.max")
    groups = {v1: "/", v2: "/"}
    for line in _text(_ROOT / "proc/self/cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            groups[v1 if controllers else v2] = group
    for (mount, name), group in groups.items():
        own = PurePosixPath(group.lstrip("/"))
        for folder in own, *own.parents:
            if limit := _number(_text(_ROOT / "sys/fs/cgroup" / mount / folder / name)):
                yield limit


def _slurm_limits() -> Iterator[int]:
    """What the job asked for on this node. Slurm counts in MiB, and 0 is all that there is."""
    per_node, per_cpu, cpus = (
        _number(os.environ.get(f"SLURM_{name}", ""))
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    if mebibytes := per_node or per_cpu * cpus:
        yield mebibytes * 2**20


def _address_limit() -> int:
    """The bytes of address space that `ulimit -v` still allows. JAX alone maps over a gigabyte."""
    if sys.platform == "win32":
        return sys.maxsize
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return max(limit - psutil.Process().memory_info().vms, 1) if limit > 0 else sys.maxsize


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""


def _number(text: str) -> int:
    """0 for anything but a whole number, such as "max"."""
    return int(text) if text.strip().isdecimal() else 0


def check_memory(job: str, n_bytes: float, remedy: str, *, capacity: int | None = None) -> None:
    """Refuse a job whose estimated size exceeds `capacity`, by default the host's memory."""
    capacity = capacity or host_memory()
    if n_bytes > capacity:
        raise TooLargeError(
            f"{job} needs about {n_bytes / 1e9:,.1f} GB of memory and there is "
            f"{capacity / 1e9:,.1f} GB; {remedy}"
        )
