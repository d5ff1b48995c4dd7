"""A plain function as a kernel, frozen with the values that it closes over."""

import hashlib
import re
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.support.arrays import Array, as_float, is_traced
from motac_jax.support.errors import InputError

Function = Callable[[Array], Array]


def _traced(function: Function) -> Any:
    """What `function` does to one travel time, as a pytree whose leaves are its constants."""
    return eqx.filter_closure_convert(lambda d: function(d[None])[0], as_float(0))


class _Snapshot:
    """A function's program in both precisions. Equal programs share compiled code."""

    def __init__(self, function: Function) -> None:
        self.function, self._programs = function, {}
        for wide in False, True:
            with jax.enable_x64(wide):
                self._programs[wide] = jax.tree.map(_copied, _traced(function))
        program = self._programs[True]
        digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(program.jaxpr)).encode())
        for constant in filter(eqx.is_array, jax.tree.leaves(program)):
            digest.update(np.asarray(constant).tobytes())
        self._digest = digest.digest()

    def __call__(self, d: Array) -> jax.Array:
        return self._programs[jnp.result_type(float) == jnp.float64](d)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Snapshot) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return repr(self.function)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __getstate__(self) -> tuple[Function, np.ndarray]:
        return self.function, self._sample()

    def __setstate__(self, state: tuple[Function, np.ndarray]) -> None:
        _Snapshot.__init__(self, state[0])
        if not np.allclose(self._sample(), state[1], equal_nan=True):
            raise InputError(
                f"the kernel {state[0]!r} now gives other weights than when its model was built; "
                "hold its values in an Equinox module, or store the model with save_model"
            )

    def _sample(self) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(jax.vmap(self)(as_float(np.r_[0, np.geomspace(1e-2, 1e5, 63)])))


def _copied(constant: Any) -> Any:
    return constant.copy() if isinstance(constant, np.ndarray) else constant


class FunctionKernel(eqx.Module):
    """A function as it was when its model was built.

    Compiled code is looked up by its arguments, and would not see a change in a variable that a
    function reads. Its only leaves are the traced values that it closes over, if there are any.
    """

    traced: Any
    snapshot: _Snapshot | None = eqx.field(static=True)

    def __init__(self, function: Function) -> None:
        program = _traced(function)
        self.traced = program if is_traced(program) else None
        self.snapshot = None if is_traced(program) else _Snapshot(function)

    def __call__(self, d: Array) -> jax.Array:
        d = as_float(d)
        return jax.vmap(self.snapshot or self.traced)(d.ravel()).reshape(d.shape)
