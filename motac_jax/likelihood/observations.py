"""The likelihood of a group of cells, given their excitation."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from motac_jax.probability.distributions import log_rising_ratio
from motac_jax.support.arrays import Array
from motac_jax.support.products import over_few, scaled_rows, take


class CountTable(eqx.Module):
    """How often each count occurs, so that gamma functions are taken once per distinct count."""

    values: Array
    times: Array

    def log_rising(self, kappa: Array) -> jax.Array:
        """The NB2 terms that depend on the count and κ alone, summed over the last axis."""
        kappa = jnp.broadcast_to(jnp.asarray(kappa)[..., None], self.values.shape)
        return (self.times * log_rising_ratio(self.values, kappa)).sum(-1)


class EventList(eqx.Module):
    """Some slots' scored counts above zero. Padding has a count of 0."""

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
        events: If the columns are cells and most counts are zero, the others.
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
        """λ."""
        if self.cell is None:
            return mu[None, :] * self.factor + self.excitation
        return scaled_rows(take(mu, self.cell)[None], self.factor) + self.excitation

    def _per_cell(self, terms: jax.Array) -> jax.Array:
        if self.cell is None:
            return terms.sum(0)
        columns = over_few(terms)
        return jax.ops.segment_sum(columns, self.cell, len(self.live), indices_are_sorted=True)

    def log_likelihood(self, mu: jax.Array, kappa: Array | None) -> jax.Array:
        """Less `Σ log y!`; for one κ, less `log_rising`; at events alone, less `Σ excitation`."""
        rate = self.rate(mu)
        if kappa is None:
            if self.events is None:
                logs = self._per_cell(self.y * jnp.log(rate + _is_zero(self.y))).sum()
            else:
                logs = _at_events(self.events, rate, None)
            return logs - mu @ self.exposure - (self.excitation.sum() if self.cell is None else 0)
        rising = 0 if self.table is None else self.table.log_rising(kappa).sum()
        kappa = jnp.full(rate.shape[1], kappa)
        if self.events is None:
            return _negbin_columns(self.y, rate, kappa).sum() + rising
        return _at_events(self.events, rate, kappa) + _negbin_zeros(rate, kappa).sum() + rising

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


def _at_events(events: EventList, rate: jax.Array, kappa: jax.Array | None) -> jax.Array:
    """The terms of the log-likelihood that have the count as a factor."""
    at = events.step * rate.shape[1] + events.slot
    y, rate = events.y.astype(float), rate.ravel().at[at].get(mode="promise_in_bounds")
    odds = rate if kappa is None else rate / (1 + rate / kappa[events.slot])
    return (y * jnp.log(odds + _is_zero(y))).sum()


def _log1p_columns(x: jax.Array) -> jax.Array:
    """`log1p(x).sum(0)`. As `(1 + a)(1 + b) = 1 + a + b + ab`, one logarithm serves many rows."""
    ways = 8 if x.dtype == jnp.float64 else 2  # as many as cannot overflow
    parts = jnp.pad(x, ((0, -len(x) % ways), (0, 0))).reshape(ways, -1, x.shape[1])
    return jnp.log1p(functools.reduce(lambda a, b: a + b + a * b, iter(parts))).sum(0)


@jax.custom_jvp
def _negbin_zeros(rate: jax.Array, kappa: jax.Array) -> jax.Array:
    """`-Σ κ log(1 + λ/κ)` by column: the log-likelihood if every count were 0."""
    return -kappa * _log1p_columns(rate * (1 / kappa)[None, :])


@_negbin_zeros.defjvp
def _negbin_zeros_jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> Any:
    (rate, kappa), (by_rate, by_kappa) = primals, tangents
    logs, down = _log1p_columns(rate * (1 / kappa)[None, :]), 1 / (rate + kappa[None, :])
    return -kappa * logs, ((down * rate).sum(0) - logs) * by_kappa - kappa * (down * by_rate).sum(0)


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
