"""A family's log-likelihood on the fast paths: in general, and in two quicker special cases.

Each leaves `-log y!` out, which is constant in a fit. A parameter that differs by cell has an
entry for each column of the rates.
"""

import functools
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from motac_jax.likelihood.observations import CountTable, EventList, Observations, is_zero
from motac_jax.probability.distributions import Distribution, NegativeBinomialCounts, PoissonCounts
from motac_jax.probability.formulas import log_rising_ratio
from motac_jax.support.arrays import Array
from motac_jax.support.products import dot


class Scoring(eqx.Module):
    """The general path, which takes `log_prob` and its derivatives at every count."""

    distribution: Distribution

    is_curvature_exact: ClassVar[bool] = False
    """Whether the curvature that `event_terms` gives is exact, and not an estimate."""

    def of_cells(self, found: Observations, mu: jax.Array) -> jax.Array:
        """The log-likelihood of some cells at this μ, less the terms that `of_counts` gives."""
        return self.by_column.log_prob(found.y, found.rate(mu)).sum()

    def of_counts(self, table: CountTable) -> Array:
        """The terms of the log-likelihood that do not depend on the rates."""
        return table.log_factorials.sum()

    def cost(self, found: Observations, mu: jax.Array) -> tuple[Array, Array]:
        """Each cell's `c` and `-∂c/∂μ`, where its score for μ is `Σ y · factor / λ - c`.

        For Poisson counts, `c` is the cell's exposure.
        """
        rate = found.rate(mu)
        (slope, curvature), inverse = (
            self.by_column.slopes(found.y, rate),
            1 / (rate + is_zero(found.y)),
        )
        cost = found.per_cell(found.factor * (found.y * inverse - slope))
        fall = found.per_cell(found.factor**2 * (found.y * inverse**2 + curvature))
        return cost, fall

    def of_zeros(self, rates: Array) -> jax.Array:
        """By row, the log-likelihood that `(rows, columns)` rates would have with no event."""
        return self.by_column.log_zero(rates).sum(1)

    def of_events(self, y: Array, rate: Array, distinct: Array, place: Array) -> jax.Array:
        """`log P(y) - log P(0) + log y!` for each count, where `y = distinct[place]` if above 0."""
        log_odds = self.distribution.log_prob(y, rate) - self.distribution.log_zero(rate)
        return jnp.where(y > 0, log_odds + gammaln(distinct + 1)[place], 0)

    def event_terms(self, y: Array, rate: Array) -> tuple[Array, Array, Array]:
        """For Newton's method: `log P(y) - log P(0)`, its slope in λ, and a curvature.

        The first is up to a constant. Summed over the events, the last estimates minus the second
        derivative of the whole log-likelihood. So each event also stands for the zeros that go with
        it, `P(0) / (1 - P(0))` of them.
        """
        own, zero = self.distribution, jnp.zeros_like(rate)
        (slope, curvature), (zero_slope, zero_curvature) = (
            own.slopes(y, rate),
            own.slopes(zero, rate),
        )
        curvature = -curvature - zero_curvature / jnp.expm1(-own.log_zero(rate))
        value = own.log_prob(y, rate) - own.log_zero(rate)
        return value, slope - zero_slope, jnp.where(y > 0, jnp.fmax(curvature, 0), 0)

    def at_columns(self, columns: Array) -> Self:
        """The scoring of counts that lie in these columns, if a parameter differs by cell."""
        return type(self)(self.distribution.rearranged(lambda by_column: by_column[columns]))

    @property
    def by_column(self) -> Distribution:
        """The distribution, ready for rates that are `(rows, columns)`."""
        return self.distribution.rearranged(lambda by_column: by_column[None, :])


class PoissonScoring(Scoring):
    """`Σ y log λ - Σ λ`, which needs λ itself only at the events."""

    is_curvature_exact: ClassVar[bool] = True

    def of_cells(self, found: Observations, mu: jax.Array) -> jax.Array:
        """`Σ y log λ - Σ λ`. If `found` holds only the events, `-Σ excitation` is left out."""
        if found.events is None:
            logs = found.per_cell(found.y * jnp.log(found.rate(mu) + is_zero(found.y))).sum()
        else:
            y, rate = _at_events(found.events, found.rate(mu))
            logs = (y * jnp.log(rate + is_zero(y))).sum()
        return (
            logs - dot(mu, found.exposure) - (found.excitation.sum() if found.cell is None else 0)
        )

    def of_counts(self, table: CountTable) -> Array:
        return 0.0

    def cost(self, found: Observations, mu: jax.Array) -> tuple[Array, Array]:
        return found.exposure, jnp.zeros_like(mu)

    def of_events(self, y: Array, rate: Array, distinct: Array, place: Array) -> jax.Array:
        return y * jnp.log(rate)

    def event_terms(self, y: Array, rate: Array) -> tuple[Array, Array, Array]:
        return y * jnp.log(rate), y / rate, y / rate / rate


class NegativeBinomialScoring(Scoring):
    """`Σ y log λ - (y + κ) log(1 + λ/κ)`, and gamma functions once for each distinct count."""

    distribution: NegativeBinomialCounts

    @classmethod
    def at(cls, kappa: Array) -> Self:
        """With this κ."""
        return cls(NegativeBinomialCounts(kappa))

    def of_cells(self, found: Observations, mu: jax.Array) -> jax.Array:
        """The sum above. If κ differs by cell, the gamma functions are included too."""
        rate, rising = found.rate(mu), 0 if found.table is None else self.of_counts(found.table)
        kappa = jnp.full(rate.shape[1], self.distribution.kappa)
        if found.events is None:
            return _negbin_columns(found.y, rate, kappa).sum() + rising
        y, there = _at_events(found.events, rate)
        logs = y * jnp.log(there / (1 + there / kappa[found.events.slot]) + is_zero(y))
        return logs.sum() + _negbin_zeros(rate, kappa).sum() + rising

    def of_counts(self, table: CountTable) -> Array:
        kappa = jnp.broadcast_to(
            jnp.asarray(self.distribution.kappa)[..., None], table.values.shape
        )
        return (table.times * log_rising_ratio(table.values, kappa)).sum()

    def cost(self, found: Observations, mu: jax.Array) -> tuple[Array, Array]:
        kappa = jnp.reshape(self.distribution.kappa, (1, -1))
        share = found.factor / (kappa + found.rate(mu))
        weighted = (kappa + found.y) * share
        return found.per_cell(weighted), found.per_cell(weighted * share)

    def of_events(self, y: Array, rate: Array, distinct: Array, place: Array) -> jax.Array:
        kappa = self.distribution.kappa
        rising = (
            log_rising_ratio(y, kappa) if kappa.ndim else log_rising_ratio(distinct, kappa)[place]
        )
        return y * (jnp.log(rate) - jnp.log1p(rate / kappa)) + jnp.where(y > 0, rising, 0)

    def event_terms(self, y: Array, rate: Array) -> tuple[Array, Array, Array]:
        damping = self.distribution.kappa / (self.distribution.kappa + rate)
        return y * jnp.log(rate * damping), y * damping / rate, y * damping / rate / rate


_SPECIAL_CASES: dict[Any, Any] = {
    PoissonCounts: PoissonScoring,
    NegativeBinomialCounts: NegativeBinomialScoring,
}


def scoring_of(distribution: Any) -> Scoring:
    """The closed form for Poisson or negative binomial counts, and else the general scoring."""
    return _SPECIAL_CASES.get(type(distribution), Scoring)(distribution)


def _at_events(events: EventList, rate: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The counts above zero, and their rates."""
    at = events.step * rate.shape[1] + events.slot
    return events.y.astype(float), rate.ravel().at[at].get(mode="promise_in_bounds")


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
    return (y * jnp.log(rate / (1 + ratio) + is_zero(y))).sum(0) - kappa * logs, logs


@jax.custom_jvp
def _negbin_columns(y: jax.Array, rate: jax.Array, kappa: jax.Array) -> jax.Array:
    """`Σ y log λ - (y + κ) log(1 + λ/κ)` by column. Its derivative by hand halves the passes."""
    return _negbin_sums(y, rate, kappa)[0]


@_negbin_columns.defjvp
def _negbin_columns_jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> Any:
    (y, rate, kappa), (_, by_rate, by_kappa) = primals, tangents
    value, logs = _negbin_sums(y, rate, kappa)
    down = (y + kappa[None, :]) / (rate + kappa[None, :])
    slope = y / (rate + is_zero(y)) - down
    return value, (slope * by_rate).sum(0) + ((down * rate).sum(0) / kappa - logs) * by_kappa
