"""The interface through which every part of a model declares its parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

import equinox as eqx
import jax
import numpy as np

from motac_jax.hawkes.reach import Reach
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import Array, is_traced
from motac_jax.support.errors import InputError


@dataclass(frozen=True)
class Domain:
    """Where a parameter may lie, and how a fit treats it.

    Attributes:
        low: The least valid value. From 0 up, the parameter is fitted through softplus.
        high: The greatest.
        scale: The size of a change that matters. For a parameter that cannot be negative, changes
            are relative above this size. By default a fit finds it by trying values.
        search: A narrower range for a fit to stay in. A value of `low` that it stays clear of is
            itself invalid.
        role: "fitted"; "setting", which is held unless it is named in `free`; or "data", which
            is never fitted.
        reciprocal: Whether a fit moves `1 / value`, which brings an infinite limit within reach.
            `scale` is then that of the reciprocal.
        redundant: How many of an array's entries are not free, for the AIC: 1 under a softmax.
    """

    low: float = -math.inf
    high: float = math.inf
    scale: float | None = None
    search: tuple[float, float] | None = None
    role: Literal["fitted", "setting", "data"] = "fitted"
    reciprocal: bool = False
    redundant: int = 0

    def __post_init__(self) -> None:
        low, high = self.search or (self.low, self.high)
        if not self.low <= low < high <= self.high:
            raise InputError(f"a domain needs low < high, and search within them, not {self}")
        if self.scale is not None and not 0 < self.scale < math.inf:
            raise InputError(f"a domain's scale must be positive and finite, not {self.scale}")
        if self.role not in ("fitted", "setting", "data"):
            raise InputError(f"a domain's role is fitted, setting or data, not {self.role!r}")
        if self.reciprocal and not low > 0:
            raise InputError("a reciprocal domain must stay above 0; give search=(least, most)")


class Part(eqx.Module):
    """A kernel, lag kernel, family, background or prior. Every method has a default.

    Fitting, naming, summaries and saving know a part by these methods alone.
    """

    def domains(self, reach: Reach) -> dict[str, Domain]:
        """The domain of each parameter, by name. One that is left out may take any value."""
        return {}

    def penalty(self) -> Array:
        """What a fit of this part adds to minus the log-likelihood, in nats."""
        return 0.0

    def starts(self, reach: Reach, count: int) -> list[dict[str, Any]]:
        """Up to `count` sets of values to start from, the widest kernel or longest memory first.

        Those of lags are tried only by a search that has ended at α = 0.
        """
        return []

    def alternatives(self, reach: Reach) -> list[dict[str, Any]]:
        """For a kernel that a search has ended at, values nearby that no gradient would lead to."""
        return []

    def on(self, substrate: Substrate) -> Self:
        """This part, made ready for the cells of a model."""
        return self

    def parameters(self) -> dict[str, Array]:
        """The parameters by name: by default every floating-point array, under its dotted path."""
        return named_leaves(self)

    def with_parameters(self, values: Mapping[str, Array]) -> Self:
        """A copy with some of `parameters` replaced."""
        return with_leaves(self, values)


class _PlainModule(Part):
    """A module that declares nothing. Its copies are plain modules again."""

    module: Any

    def on(self, substrate: Substrate) -> Any:
        return self.module

    def parameters(self) -> dict[str, Array]:
        return named_leaves(self.module)

    def with_parameters(self, values: Mapping[str, Array]) -> Any:
        return with_leaves(self.module, values)


def as_part(module: Any) -> Part:
    """`module` itself if it is a part, and otherwise a view of it with every default."""
    return module if isinstance(module, Part) else _PlainModule(module)


def check_domains(module: Any, reach: Reach) -> None:
    """Refuse a part whose values lie outside the domains that it declares."""
    part = as_part(module)
    values = part.parameters()
    for name, value in values.items():
        if not is_traced(value) and np.isnan(value).any():
            raise InputError(f"{name} must be a number, but holds nan")
    for name, domain in part.domains(reach).items():
        if name not in values:
            raise InputError(
                f"{type(module).__name__} declares a domain for {name!r}, but its parameters are "
                f"{list(values)}; a parameter is a floating-point array, such as jnp.array(2.0)"
            )
        if is_traced(values[name]):
            continue
        value, is_open = np.asarray(values[name]), domain.search and domain.search[0] > domain.low
        inside = (value > domain.low if is_open else value >= domain.low) & (value <= domain.high)
        if not inside.all():
            rules = [f"{'above' if is_open else 'at least'} {domain.low:g}"] * (
                domain.low > -np.inf
            )
            rules += [f"at most {domain.high:g}"] * (domain.high < np.inf)
            raise InputError(
                f"{name} must be {' and '.join(rules) or 'a number'}, "
                f"but holds {value[~inside].flat[0]:g}"
            )


def leaf_name(path: Any) -> str:
    """The dotted name of the leaf at a pytree path."""
    return jax.tree_util.keystr(path, simple=True, separator=".")


def named_leaves(tree: Any) -> dict[str, Array]:
    """The floating-point arrays of a pytree under their dotted paths."""
    leaves = jax.tree.leaves_with_path(tree)
    return {leaf_name(path): leaf for path, leaf in leaves if eqx.is_inexact_array(leaf)}


def with_leaves(tree: Any, values: Mapping[str, Array]) -> Any:
    """A copy of a pytree with the leaves at these dotted paths replaced."""
    return jax.tree.map_with_path(lambda path, leaf: values.get(leaf_name(path), leaf), tree)
