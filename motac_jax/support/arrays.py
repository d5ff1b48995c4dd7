"""Conventions for arrays at the edge between NumPy and JAX.

Concrete parameters are stored as NumPy float64. JAX narrows them on use when the user has left
float64 off, so a model loses no digits by being built, fitted or saved in a float32 session.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.support.errors import InputError, TooLargeError

Array = Any
"""A NumPy array, a JAX array or a tracer."""

P = ParamSpec("P")
T = TypeVar("T")

# Most of a first fit is compilation. With these, a CPU compiles in about half the time.
_CPU_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 1}
if jax.__version_info__ < (0, 11):
    _CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `grad` or `vmap`, so has no value to check."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array or a tracer, and otherwise NumPy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def _unshared(value: Any) -> Any:
    """A new view of a NumPy array.

    Once compiled code has captured an array, JAX remembers the type that it gave that very object,
    and fails if the object comes back under the other float64 setting. A view is another object.
    """
    return value.view() if isinstance(value, np.ndarray) else value


def is_tracing(*trees: Any) -> bool:
    """Whether this call is inside `jit`, or has a leaf that `grad` or `vmap` traces."""
    return is_traced(trees, jax.device_put(0))


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """`equinox.filter_jit`, for arguments that may be used both with float64 and without."""
    plain = eqx.filter_jit(function)
    with_options = eqx.filter_jit(function, compiler_options=_CPU_OPTIONS)  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        args, kwargs = jax.tree.map(_unshared, (args, kwargs))
        # Only the outermost program may have options.
        is_plain = is_tracing(args, kwargs) or jax.default_backend() != "cpu"
        try:
            return (plain if is_plain else with_options)(*args, **kwargs)
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            raise TooLargeError(
                "the work ran out of memory; use larger cells, a longer step or a shorter cutoff, "
                "or for a forecast fewer paths or a shorter horizon"
            ) from error

    return call


def as_float(value: Any) -> jax.Array:
    """`value` as a JAX array of the session's float type."""
    return jnp.asarray(_unshared(value), dtype=jnp.result_type(float))


def parameter(name: str, value: Any, *, sign: str = "positive", scalar: bool = True) -> Array:
    """Check and store a parameter; `sign` is "positive", "non-negative" or "any"."""
    if is_traced(value):
        return as_float(value)
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; fill them in")
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numeric, not {value!r}") from None
    if scalar and array.ndim:
        raise InputError(f"{name} must be one number, not shape {array.shape}; use vmap for many")
    allowed = {"positive": array > 0, "non-negative": array >= 0, "any": array > -np.inf}[sign]
    bad = ~(np.isfinite(array) & allowed)
    if bad.any():
        rule = "finite" if sign == "any" else f"finite and {sign}"
        raise InputError(f"{name} must be {rule}, but holds {array[bad].flat[0]}")
    return array


def for_each_cell(name: str, value: Array, n_cells: int) -> Array:
    """A parameter that is one number, or one per cell, as one per cell."""
    if value.shape not in ((), (n_cells,)):
        raise InputError(
            f"{name} has shape {value.shape} but the substrate has {n_cells:,} cells; "
            "pass one number, or one per cell"
        )
    return value + np.zeros(n_cells) if not value.ndim else value


def with_fields(instance: T, **changes: Any) -> T:
    """A copy of a dataclass or Equinox module with some fields changed, bypassing `__init__`."""
    return recast(type(instance), instance, **changes)


def recast(kind: type[T], instance: Any, /, **changes: Any) -> T:
    """A copy of `instance`'s fields, with `changes`, in a subclass or base class `kind`."""
    copy = object.__new__(kind)
    for field in dataclasses.fields(kind):  # type: ignore[arg-type]
        value = changes[field.name] if field.name in changes else getattr(instance, field.name)
        object.__setattr__(copy, field.name, value)
    return copy


def without_gradient(tree: T) -> T:
    """`lax.stop_gradient` for a tree that may hold a user's functions."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def to_host(tree: T) -> T:
    """The same pytree with NumPy arrays in place of JAX arrays."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` with JAX's float64 on, whatever the user's setting. It should return NumPy."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped
