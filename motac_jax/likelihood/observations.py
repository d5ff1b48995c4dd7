"""The counts of a group of cells, and what makes up their rates."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from motac_jax.support.arrays import Array
from motac_jax.support.products import over_few, scaled_rows, take


class CountTable(eqx.Module):
    """How often each count occurs, so that gamma functions are taken once per distinct count.

    Attributes:
        values: The distinct counts, `(distinct,)` or `(cells, distinct)`.
        times: How often each occurs.
        log_factorials: `Σ log y!` over the last axis.
    """

    values: Array
    times: Array
    log_factorials: Array

    @classmethod
    def of(cls, values: np.ndarray, times: np.ndarray) -> "CountTable":
        """With its `log_factorials`."""
        return cls(values, times, np.array((times * special.gammaln(values + 1)).sum(-1)))


class EventList(eqx.Module):
    """The scored counts above zero of some cells: each one's step, column and count.

    Padding has a count of 0.
    """

    step: Array
    slot: Array
    y: Array


class Observations(eqx.Module):
    """Columns of observations with `λ = μ · factor + excitation`. Unscored entries are all zero.

    Either each column is a cell with all its steps, or, for Poisson, columns hold only the steps
    with events and `cell` says whose they are.

    Attributes:
        y: Counts, `(height, columns)`.
        excitation: `(height, columns)`.
        factor: Broadcastable to `(height, columns)`.
        exposure: Each cell's sum of `factor` over all scored steps.
        live: False for cells that are padding.
        cell: Each column's cell, ascending, or `None`.
        table: Each cell's counts, when κ is per cell.
        events: A list of the counts above zero, if the columns are cells and most counts are 0.
    """

    y: Array
    excitation: Array
    factor: Array
    exposure: Array
    live: Array
    cell: Array | None = None
    table: CountTable | None = None
    events: EventList | None = None

    def rate(self, mu: jax.Array) -> jax.Array:
        """`λ = μ · factor + excitation`, `(height, columns)`, given μ for each cell."""
        if self.cell is None:
            return mu[None, :] * self.factor + self.excitation
        return scaled_rows(take(mu, self.cell)[None], self.factor) + self.excitation

    def per_cell(self, terms: jax.Array) -> jax.Array:
        """The sum of each cell's `terms`, which are `(height, columns)`."""
        if self.cell is None:
            return terms.sum(0)
        columns = over_few(terms)
        return jax.ops.segment_sum(columns, self.cell, len(self.live), indices_are_sorted=True)

    def moments(self, mu: jax.Array, *powers: int) -> list[jax.Array]:
        """`Σ y (factor / λ)^n` for each cell and each power n."""
        share = self.factor / (self.rate(mu) + is_zero(self.y))
        return [self.per_cell(self.y * share**n) for n in powers]


def is_zero(y: jax.Array) -> jax.Array:
    """1 where a count is 0, to keep `y log λ` finite. Unlike `where`, it fuses into sums."""
    return jnp.maximum(1 - y, 0)
