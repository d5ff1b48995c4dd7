"""Splitting work over devices with JAX's own sharding. With one device, all of it is a no-op."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from motac_jax.support.errors import InputError
from motac_jax.support.hardware import default_device, device_memory

T = TypeVar("T")

_AXIS = "devices"


@dataclass(frozen=True)
class DeviceMesh:
    """The devices that share a job. Arrays are split, and joined, along their first axis."""

    devices: tuple[Any, ...]

    @classmethod
    def of(cls, devices: Sequence[Any] | None) -> "DeviceMesh":
        """The given devices, or the default one."""
        if devices is None:
            return cls((default_device(),))
        if not (isinstance(devices, Sequence) and devices and isinstance(devices[0], jax.Device)):
            raise InputError(
                f"devices is a list of JAX devices, not {devices!r}; try jax.devices()"
            )
        return cls(tuple(devices))

    @staticmethod
    def find(addresses: Sequence[tuple[str, int]]) -> list[Any] | None:
        """The devices at these `addresses`, if this process has them all."""
        everywhere = [*jax.devices(), *jax.devices(default_device().platform)]
        here = {(device.platform, device.id): device for device in everywhere}
        return [here[each] for each in addresses] if here.keys() >= set(addresses) else None

    @property
    def addresses(self) -> tuple[tuple[str, int], ...]:
        """Each device's platform and number."""
        return tuple((device.platform, device.id) for device in self.devices)

    @property
    def size(self) -> int:
        """The number of devices."""
        return len(self.devices)

    @property
    def is_cpu(self) -> bool:
        """Whether the devices are CPUs."""
        return self.devices[0].platform == "cpu"

    @property
    def memory(self) -> int:
        """Bytes on all the devices together."""
        return device_memory(self.devices)

    def place(self, piece: Callable[[int], T]) -> T:
        """One pytree whose device `i` holds only `piece(i)`. The pieces have equal shapes."""
        pieces = [jax.device_put(piece(self.devices.index(d)), d) for d in self._local()]
        if self.size == 1:
            return pieces[0]
        sharding = NamedSharding(self._jax_mesh(), PartitionSpec(_AXIS))

        def join(*parts: jax.Array) -> jax.Array:
            shape = (len(parts[0]) * self.size, *parts[0].shape[1:])
            return jax.make_array_from_single_device_arrays(shape, sharding, list(parts))

        return jax.tree.map(join, *pieces)

    def run(
        self, work: Callable[[Any, Any], T], split: Any, whole: Any, *, joined: bool = False
    ) -> T:
        """Call `work(own piece of split, whole)` on each device.

        The result is the same on every device, or, if `joined`, one piece of an array on each.
        """
        if self.size == 1:
            return work(split, whole)
        arrays, rest = eqx.partition(whole, eqx.is_array)
        return jax.shard_map(
            lambda own, arrays: work(own, eqx.combine(arrays, rest)),
            mesh=self._jax_mesh(),
            in_specs=(PartitionSpec(_AXIS), PartitionSpec()),
            out_specs=PartitionSpec(_AXIS) if joined else PartitionSpec(),
            check_vma=False,
        )(split, arrays)

    def total(self, part: T) -> T:
        """Inside `run`: the sum over devices."""
        return part if self.size == 1 else lax.psum(part, _AXIS)

    def gather(self, part: T) -> T:
        """Inside `run`: every device's piece, joined."""
        return part if self.size == 1 else lax.all_gather(part, _AXIS, tiled=True)

    def own(self, whole: T) -> T:
        """Inside `run`: this device's piece."""
        if self.size == 1:
            return whole
        index = lax.axis_index(_AXIS)
        return jax.tree.map(lambda x: x.reshape(self.size, -1, *x.shape[1:])[index], whole)

    def agreed(self, x: T) -> T:
        """Inside `run`: `x`, whose gradient is then the same on every device.

        Each device differentiates its own copy of a common result, so the parts are averaged.
        """
        return x if self.size == 1 else _averaged_backwards(x)

    def _local(self) -> list[Any]:
        return [d for d in self.devices if d.process_index == jax.process_index()]

    def _jax_mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (_AXIS,))


@jax.custom_vjp
def _averaged_backwards(x: Any) -> Any:
    return x


_averaged_backwards.defvjp(lambda x: (x, None), lambda _, g: (lax.pmean(g, _AXIS),))
