"""The device that work runs on, and whether the work fits in its memory and the host's."""

from collections.abc import Sequence
from typing import Any

import jax

from motac_jax.support.limits import check_memory, host_memory

_COMPILING = 2e8  # bytes on the host


def default_device() -> Any:
    """Where JAX puts new arrays. `jax.default_device` takes a device or a platform's name."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def device_memory(devices: Sequence[Any]) -> int:
    """Bytes on all the devices together. The CPU devices of one process share the host's."""
    if devices[0].platform == "cpu":
        return host_memory() * len({device.process_index for device in devices})
    local = (device for device in devices if device.process_index == jax.process_index())
    limits = ((device.memory_stats() or {}).get("bytes_limit") for device in local)
    return min(limit or host_memory() for limit in limits) * len(devices)


def check_device_memory(
    job: str,
    n_bytes: float,
    remedy: str,
    *,
    devices: Sequence[Any] | None = None,
    on_host: float | None = None,
) -> None:
    """`check_memory` for compiled work, on `devices` or the default one.

    Beside an accelerator, the host holds `on_host` bytes: by default, as many again.
    """
    devices = devices or [default_device()]
    if devices[0].platform == "cpu":
        n_bytes += _COMPILING
    else:
        check_memory(job, _COMPILING + (n_bytes if on_host is None else on_host), remedy)
        job = f"on the {devices[0].platform.upper()}, {job}"
        remedy += "; or run on the CPU, with JAX_PLATFORMS=cpu"
    check_memory(job, n_bytes, remedy, capacity=device_memory(devices))
