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
from jax.extend.core import find_top_trace

from motac_jax.support.errors import InputError

Array = Any
"""A NumPy array, a JAX array or a tracer."""

P = ParamSpec("P")
T = TypeVar("T")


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


# The lower level and, on JAX 0.10, the older code generator compile sooner; most code is as fast.
_USUAL: dict[str, Any] = {"xla_backend_optimization_level": 1}
if jax.__version_info__[:2] == (0, 10):
    _USUAL["xla_cpu_use_fusion_emitters"] = False
# Summing in stages takes a kernel for each, and float64 has no need of their accuracy.
_IN_FLOAT64 = _USUAL | {"xla_disable_hlo_passes": "tree_reduction_rewriter"}
_ON_ONE_CORE = _USUAL | {
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner"
}
_HASTY = _USUAL | {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}

_generation = 0


def is_tracing() -> bool:
    """Whether this call is inside `jit`, `grad`, `vmap` or the like."""
    return type(find_top_trace(())).__name__ != "EvalTrace"


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """`equinox.filter_jit`, for arguments that may be used both with float64 and without."""
    return _compiled(function, _USUAL, _IN_FLOAT64)


def hastily_compiled(function: Callable[P, T]) -> Callable[P, T]:
    """The same for little work: on a CPU it compiles in a third of the time, and runs slower."""
    return _compiled(function, _HASTY, _HASTY)


def thoroughly_compiled(function: Callable[P, T]) -> Callable[P, T]:
    """The same with XLA's own options, under which long loops of comparisons run sooner."""
    return _compiled(function, {}, {})


def compiled_for_one_core(function: Callable[P, T]) -> Callable[P, T]:
    """The same for work in float64 that runs in threads, each of which keeps a core busy."""
    return _compiled(function, _USUAL, _ON_ONE_CORE)


def _compiled(function: Callable[P, T], *in_32_and_64: dict[str, Any]) -> Callable[P, T]:
    def run(_generation: int, args: Any, kwargs: Any) -> T:
        return function(*args, **kwargs)

    run.__name__ = run.__qualname__ = function.__name__
    plain = eqx.filter_jit(run)
    hasty, usual, in_64 = (
        eqx.filter_jit(run, compiler_options=options)  # type: ignore[call-overload]
        for options in (_HASTY, *in_32_and_64)
    )

    def jitted() -> Any:
        if is_tracing() or jax.default_backend() != "cpu":
            return plain  # only the outermost program can have options
        if jax.config.read("jax_disable_most_optimizations"):
            return hasty
        return in_64 if jax.config.jax_enable_x64 else usual  # type: ignore[attr-defined]

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return jitted()(_generation, *jax.tree.map(_unshared, (args, kwargs)))

    call.jitted = jitted  # type: ignore[attr-defined]
    return call


def lowered(function: Any, *args: Any) -> Any:
    """A `compiled` function, traced for `args`. Its `compile()` spares a later call the wait."""
    return function.jitted().lower(_generation, *jax.tree.map(_unshared, (args, {})))


def forget_compiled() -> None:
    """Have every `compiled` function traced anew, since code that it calls has changed."""
    global _generation
    _generation += 1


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
    allowed = {"positive": array > 0, "non-negative": array >= 0, "any": True}[sign]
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
    """The same as an instance of `kind`, such as a subclass or a base class."""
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
    """Run `function` with JAX's float64 on, whatever the user's setting. Return NumPy from it."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped
