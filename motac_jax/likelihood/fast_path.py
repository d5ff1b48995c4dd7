"""What the objective asks of a fast path."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from motac_jax.hawkes.parts.baseline import Design
from motac_jax.hawkes.parts.kernels import Kernel
from motac_jax.likelihood.observations import Observations
from motac_jax.support.arrays import Array
from motac_jax.support.products import dot

Score = Callable[[Observations, Any], tuple[jax.Array, Any]]
"""A pytree that scores some cells, given their entries of a pytree of arrays by cell.

Beside the value it returns more arrays by cell, which carry no gradient.
"""


class Terms(eqx.Module):
    """The model at one point, as one device needs it. To spread counts, α and W are enough.

    Attributes:
        alpha: α: one number, or among other types a vector with the type's own first.
        kernel: W.
        lags: g.
        step_factor: The background's factor by step, `(1, steps)`; 0 where a step is unscored.
        cell_factor: Its factor by cell, `(cells, 1)` or `(cells, steps)`.
        exposure: `(cells,)`: each cell's `exposure · exp(x·γ)`, summed over its scored steps.
        scored: `(steps,)`, 1 or 0.
    """

    alpha: Array
    kernel: Kernel
    lags: Array = None
    step_factor: Array = None
    cell_factor: Array = None
    exposure: Array = None
    scored: Array = None

    @classmethod
    def of(
        cls, path: Any, alpha: Array, kernel: Kernel, g: Array, factors: Any, scored: Array
    ) -> "Terms":
        """From the background's factors by step and by the path's cells."""
        step_factor, cell_factor = factors[0] * scored[None, :], factors[1]
        exposure = path.exposure(cell_factor, step_factor)
        return cls(alpha, kernel, g, step_factor, cell_factor, exposure, scored)


def exposure_of(cell_factor: Array, step_factor: Array, seen: Array | None = None) -> jax.Array:
    """`Σ_t cell_factor[j,t] · step_factor[t]` for each cell, over `seen` counts if given."""
    by_cell = cell_factor if seen is None else cell_factor * seen
    return dot(by_cell, step_factor[0] if by_cell.shape[1] > 1 else step_factor.sum(1))


class FastPath(eqx.Module):
    """One device's part of the data, arranged so that the likelihood is cheap.

    Attributes:
        live: Which of this device's cells are not padding.
        design: The covariates that vary by cell, for this device's cells.
    """

    live: eqx.AbstractVar[Array]
    design: eqx.AbstractVar[Design]

    def exposure(self, cell_factor: Array, step_factor: Array) -> jax.Array:
        """Each cell's `exposure · exp(x·γ)`, summed over its scored steps."""
        return exposure_of(cell_factor, step_factor)

    @abc.abstractmethod
    def row_sums(self, kernel: Kernel) -> tuple[jax.Array, jax.Array]:
        """`Σ_k W[j, k]` for each cell, and the least weight."""

    @abc.abstractmethod
    def observations(self, terms: Terms) -> Observations:
        """All of this device's observations at once."""

    @abc.abstractmethod
    def log_likelihood(self, terms: Terms, score: Score, by_cell: Any) -> tuple[jax.Array, Any]:
        """The sum of `score` over this device's cells, and the arrays that it returns by cell.

        Terms that depend only on the counts and a shared κ, such as `-log y!`, are left out.
        """
