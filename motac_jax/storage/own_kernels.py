"""Saving a user's own kernel without its code.

The file holds the kernel's value at every travel time of the substrate, which is all that a
forecast needs, and its arrays, which can be put back into an instance that the user supplies.
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from motac_jax.hawkes.kernels import Kernel, TabulatedKernel, weigh
from motac_jax.hawkes.model import RoadHawkes
from motac_jax.inference.parameters import leaf_name
from motac_jax.support.arrays import in_float64, with_fields
from motac_jax.support.errors import InputError


def _arrays(kernel: Kernel) -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves_with_path(kernel)
    return {leaf_name(path): np.asarray(leaf) for path, leaf in leaves if _is_numeric(leaf)}


def _is_numeric(leaf: Any) -> bool:
    return eqx.is_array(leaf) and not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


@in_float64
def tabulated(model: RoadHawkes) -> tuple[RoadHawkes, dict[str, np.ndarray]]:
    """`model` with a table in place of its kernel, and the kernel's arrays by name."""
    seconds = np.union1d(model.substrate.seconds, [model.substrate.seconds.max() + 1])
    table = TabulatedKernel(seconds, np.asarray(weigh(model.kernel, seconds)))
    return with_fields(model, kernel=table), _arrays(model.kernel)


@in_float64
def restored(model: RoadHawkes, arrays: dict[str, np.ndarray], template: Kernel) -> RoadHawkes:
    """The inverse of `tabulated`, given a kernel of the same structure."""
    saved, given = ({k: v.shape for k, v in named.items()} for named in (arrays, _arrays(template)))
    if saved != given:
        raise InputError(
            f"the saved kernel has the arrays {saved} but kernel= has {given}; "
            "pass one of the same class and size, or leave kernel= out"
        )
    kernel = jax.tree.map_with_path(lambda path, x: arrays.get(leaf_name(path), x), template)
    seconds, weights = model.kernel.seconds[:-1], model.kernel.weights[:-1]
    if not np.allclose(weigh(kernel, seconds), weights, rtol=1e-4, atol=1e-6 * weights.max()):
        raise InputError(
            "with the saved arrays, kernel= does not give the saved weights, so its code or "
            "settings differ from those fitted; leave kernel= out to use the saved weights"
        )
    return with_fields(model, kernel=RoadHawkes(model.substrate, kernel=kernel).kernel)
