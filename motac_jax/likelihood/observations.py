"""The likelihood of a group of cells, given their excitation."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from motac_jax.probability.distributions import log_rising_ratio
from motac_jax.support.arrays import Array


class CountTable(eqx.Module):
    """How often each count occurs, so that gamma functions are taken once per distinct count."""

    values: Array
    times: Array

    def log_rising(self, kappa: Array) -> jax.Array:
        """The NB2 terms that depend on the count and κ alone, summed over the last axis."""
        kappa = jnp.broadcast_to(jnp.asarray(kappa)[..., None], self.values.shape)
        return (self.times * log_rising_ratio(self.values, kappa)).sum(-1)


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
    """

    y: Array
    excitation: Array
    factor: Array
    exposure: Array
    live: Array
    cell: Array | None = None
    table: CountTable | None = None

    def rate(self, mu: jax.Array) -> jax.Array:
        """λ."""
        return (mu if self.cell is None else mu[self.cell])[None, :] * self.factor + self.excitation

    def _per_cell(self, terms: jax.Array) -> jax.Array:
        if self.cell is None:
            return terms.sum(0)
        columns = sum(iter(terms))  # far quicker than a reduction, over so few rows
        return jax.ops.segment_sum(columns, self.cell, len(self.live), indices_are_sorted=True)

    def log_likelihood(self, mu: jax.Array, kappa: Array | None) -> jax.Array:
        """Less `Σ log y!`; for one κ, less `log_rising`; at events alone, less `Σ excitation`."""
        rate = self.rate(mu)
        if kappa is None:
            logs = self._per_cell(self.y * jnp.log(rate + _is_zero(self.y))).sum()
            return logs - mu @ self.exposure - (self.excitation.sum() if self.cell is None else 0)
        if self.table is None:
            return _negbin_columns(self.y, rate, jnp.full(rate.shape[1], kappa)).sum()
        return (_negbin_columns(self.y, rate, kappa) + self.table.log_rising(kappa)).sum()

    def moments(self, mu: jax.Array, *powers: int) -> list[jax.Array]:
        """`Σ y (factor / λ)^n` for each cell and each power n."""
        share = self.factor / (self.rate(mu) + _is_zero(self.y))
        return [self._per_cell(self.y * share**n) for n in powers]

    def cost(self, mu: jax.Array, kappa: Array | None) -> tuple[Array, Array]:
        """What the score for μ lacks of the first moment, and the rate at which that falls."""
        if kappa is None:
            return self.exposure, jnp.zeros_like(mu)
        share = self.factor / (kappa + self.rate(mu))
        weighted = (kappa + self.y) * share
        return self._per_cell(weighted), self._per_cell(weighted * share)


def _is_zero(y: jax.Array) -> jax.Array:
    """1 where a count is 0, to keep `y log λ` finite. Unlike `where`, it fuses into sums."""
    return jnp.maximum(1 - y, 0)


def _negbin_sums(y: jax.Array, rate: jax.Array, kappa: jax.Array) -> tuple[jax.Array, jax.Array]:
    ratio = rate * (1 / kappa)[None, :]
    logs = jnp.log1p(ratio).sum(0)
    return (y * jnp.log(rate / (1 + ratio) + _is_zero(y))).sum(0) - kappa * logs, logs


@jax.custom_jvp
def _negbin_columns(y: jax.Array, rate: jax.Array, kappa: jax.Array) -> jax.Array:
    """`Σ y log λ - (y + κ) log(1 + λ/κ)` by column. Its derivative by hand halves the passes."""
    return _negbin_sums(y, rate, kappa)[0]


@_negbin_columns.defjvp
def _negbin_columns_jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> Any:
    (y, rate, kappa), (_, by_rate, by_kappa) = primals, tangents
    value, logs = _negbin_sums(y, rate, kappa)
    down = (y + kappa[None, :]) / (rate + kappa[None, :])
    slope = y / (rate + _is_zero(y)) - down
    return value, (slope * by_rate).sum(0) + ((down * rate).sum(0) / kappa - logs) * by_kappa
