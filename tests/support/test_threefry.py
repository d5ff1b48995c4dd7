"""The host's random numbers are JAX's own."""

import jax
import numpy as np
import pytest

from motac_jax.support.threefry import HostKey


@pytest.mark.parametrize("seed", [0, 7, 2**31 - 1])
def test_keys_bits_and_uniforms_are_those_of_jax(seed):
    key, own = jax.random.key(seed), HostKey(0, seed)
    assert own.on_device() == key
    assert own.child(1) == HostKey.of(jax.random.split(key)[1])
    key, own = jax.random.fold_in(key, 2**32 - 2), own.child(2**32 - 2)
    assert own == HostKey.of(key)
    assert own.bits(1)[0] == jax.random.bits(key, dtype=np.uint32)
    found, expected = own.uniforms((350, 201)), jax.random.uniform(key, (350, 201), np.float32)
    np.testing.assert_array_equal(found, np.asarray(expected), strict=True)


def test_other_keys_are_left_to_jax():
    key = jax.random.key(0)
    for other in jax.random.key(0, impl="rbg"), jax.random.PRNGKey(0), jax.random.split(key), 0:
        assert HostKey.of(other) is None
    with jax.threefry_partitionable(False):
        assert HostKey.of(key) is None
