"""The parameters that all cells share, and the flat softplus coordinates that the solver moves."""

from collections.abc import Collection
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.hawkes.domains import Domain
from motac_jax.hawkes.kernels import Kernel
from motac_jax.hawkes.lags import Lags
from motac_jax.support.arrays import Array
from motac_jax.support.errors import InputError

_KNEE = 1e-6
"""Parameters are `softplus(u + log _KNEE)`, shifted to be 0 at `u = 0` and scaled by their domain.

The shift lets a parameter reach its boundary with a gradient that does not vanish. The small knee
keeps softplus in its exponential range, where a step in `u` is a relative change.
"""


class Shared(eqx.Module):
    """What the solver fits; μ, and κ per cell, are solved inside the objective.

    Attributes:
        alpha: When it is fitted, this holds the branching ratio `α Σg ΣW`, which is nearly
            independent of the kernel's shape; α itself is strongly tied to it.
        kernel: W.
        lags: g.
        baseline: γ by name.
        dispersion: `1 / κ`, so that the Poisson limit is a bound and not infinitely far away.
        prior: The gamma prior on μ, if any: its mean as background "events" per cell, the
            "slopes" of that mean on each cell's surroundings, and its "spread", which is 1 / shape.
    """

    alpha: Array
    kernel: Kernel
    lags: Lags
    baseline: dict[str, Array]
    dispersion: Array | None
    prior: dict[str, Array]


def named_leaves(tree: Any) -> dict[str, Array]:
    """The floating-point arrays of a pytree under dotted names, such as "kernel.beta"."""
    return {
        leaf_name(path): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
        if eqx.is_inexact_array(leaf)
    }


def leaf_name(path: Any) -> str:
    """The dotted name of the leaf at a pytree path."""
    return jax.tree_util.keystr(path, simple=True, separator=".")


def matching(patterns: str | Collection[str], names: Collection[str], option: str) -> set[str]:
    """The names that a pattern picks: "kernel.beta" is picked by itself, "beta" and "kernel"."""
    picked: set[str] = set()
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        found = {name for name in names if f".{pattern}." in f".{name}."}
        if not found and pattern not in ("kernel", "lags", "baseline"):
            raise InputError(
                f"{option} names {pattern!r}, which this model does not have; "
                f"choose from {', '.join(names)}"
            )
        picked |= found
    return picked


class Coordinates(eqx.Module):
    """The map between `Shared` and a flat vector in which 1 is a large move for every entry.

    Attributes:
        held: `Shared`, with `None` in place of every fitted leaf.
        layout: The name and shape of each fitted leaf, in order.
        unit: The scale of each entry.
        positive: Which entries pass through softplus.
        lower: The least coordinates.
        upper: The greatest.
    """

    held: Shared
    layout: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    unit: Array
    positive: Array
    lower: Array
    upper: Array

    def __init__(self, shared: Shared, fitted: dict[str, Domain | float]) -> None:
        """`fitted` gives each fitted leaf its domain, or its scale if it may take any value."""
        leaves = named_leaves(shared)
        self.held = jax.tree.map_with_path(
            lambda p, x: None if leaf_name(p) in fitted else x, shared
        )
        self.layout = tuple((name, leaf.shape) for name, leaf in leaves.items() if name in fitted)
        rows = [
            (d.small, True, d.low, d.high) if isinstance(d, Domain) else (d, False, -np.inf, np.inf)
            for d in (fitted[name] for name in self.names)
        ]
        unit, positive, low, high = np.array(rows, dtype=np.float64).reshape(-1, 4).T
        self.unit, self.positive = unit, positive.astype(bool)
        self.lower, self.upper = self._inverse(low), self._inverse(high)

    @property
    def names(self) -> list[str]:
        """The leaf that each entry belongs to."""
        return [name for name, shape in self.layout for _ in range(int(np.prod(shape)))]

    def fits(self, name: str) -> bool:
        """Whether the leaf `name`, or any leaf under it, is fitted."""
        return any(f"{leaf}.".startswith(f"{name}.") for leaf, _ in self.layout)

    def encode(self, shared: Shared) -> np.ndarray:
        """The coordinates nearest to `shared`."""
        leaves = named_leaves(shared)
        values = np.concatenate([np.zeros(0), *(np.ravel(leaves[name]) for name, _ in self.layout)])
        return np.clip(self._inverse(values), self.lower, self.upper)

    def decode(self, x: Array) -> Shared:
        """The parameters at `x`, in NumPy or in JAX as `x` is."""
        xp = np if isinstance(x, np.ndarray) else jnp
        grown = xp.log1p(_KNEE * xp.expm1(xp.where(self.positive, x, 0))) / _KNEE
        values = self.unit * xp.where(self.positive, grown, x)
        fitted, start = {}, 0
        for name, shape in self.layout:
            size = int(np.prod(shape))
            fitted[name], start = values[start : start + size].reshape(shape), start + size
        return jax.tree.map_with_path(
            lambda path, leaf: fitted.get(leaf_name(path), leaf),
            self.held,
            is_leaf=lambda x: x is None,
        )

    def _inverse(self, values: np.ndarray) -> np.ndarray:
        ratio = values / self.unit
        grown = np.clip(_KNEE * np.where(self.positive, ratio, 0), 0, 500)
        return np.where(self.positive, np.log1p(np.expm1(grown) / _KNEE), ratio)
