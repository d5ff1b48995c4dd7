"""JAX's default random numbers, bit for bit, in NumPy. Compiling them takes longer than a forecast.

The generator is Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011).
"""

import math
from typing import NamedTuple

import jax
import numpy as np

_NAME = "threefry2x32"
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA
_BLOCK = 2**15  # numbers that stay in cache through all the rounds


class HostKey(NamedTuple):
    """A key's two words. `HostKey(0, seed)` is `jax.random.key(seed)`."""

    high: int
    low: int

    @classmethod
    def of(cls, key: jax.Array) -> "HostKey | None":
        """`None` unless it is one concrete key of JAX's default kind, in its default mode."""
        if not isinstance(key, jax.Array) or isinstance(key, jax.core.Tracer) or key.shape:
            return None
        is_usual = str(key.dtype) == "key<fry>" and jax.config.values["jax_threefry_partitionable"]
        return cls(*np.asarray(jax.random.key_data(key)).tolist()) if is_usual else None

    def on_device(self) -> jax.Array:
        """As JAX's key."""
        return jax.random.wrap_key_data(jax.device_put(np.array(self, np.uint32)), impl=_NAME)

    def child(self, number: int) -> "HostKey":
        """`fold_in(key, number)`, which is also that entry of `split(key)`."""
        return HostKey(*(int(word[0]) for word in self._hashed(number, number + 1)))

    def bits(self, size: int) -> np.ndarray:
        """`bits(key, (size,), uint32)`."""
        bits = np.empty(size, np.uint32)
        for first in range(0, size, _BLOCK):
            stop = min(first + _BLOCK, size)
            np.bitwise_xor(*self._hashed(first, stop), out=bits[first:stop])
        return bits

    def uniforms(self, shape: tuple[int, ...]) -> np.ndarray:
        """`uniform(key, shape, float32)`."""
        return (self.bits(math.prod(shape)) >> 9).astype(np.float32).reshape(shape) / 2**23

    def _hashed(self, first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The two words for each of these counters."""
        words = self.high, self.low, self.high ^ self.low ^ _PARITY
        x = np.full(stop - first, self.high, np.uint32)
        y, spare = np.arange(first, stop, dtype=np.uint32) + np.uint32(self.low), np.empty_like(x)
        for group in range(1, 6):
            for places in _ROTATIONS[1 - group % 2]:
                x += y
                np.left_shift(y, places, out=spare)
                y >>= 32 - places
                y |= spare
                y ^= x
            x += words[group % 3]
            y += (words[(group + 1) % 3] + group) % 2**32
        return x, y
