"""The predictive distribution that every model returns."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import numpy as np

from motac_jax.probability.distributions import (
    Distribution,
    PoissonCounts,
    with_dispersion,
)
from motac_jax.probability.general import GeneralCounts
from motac_jax.probability.mixtures import Mixtures
from motac_jax.probability.shocks import Shocks, covariance_between
from motac_jax.support.arrays import Array, to_host
from motac_jax.support.errors import InputError, UnsupportedError

_CHUNK = 2**18  # rates held at once as float64
_NOTHING = 1e-30


class Forecast(eqx.Module):
    """Counts to come, for each cell and each step ahead.

    The distribution of a count is an equal mixture, over paths, of Poisson or NB2 distributions
    with means `rates`, or of a `family` at those rates. A model with a closed form has one path.
    A mixture gives every count some probability, including one that no path happened to sample.

    Attributes:
        mean: Expected counts, `(cells, horizon)`. `None` if the model only gives `chance`.
        rates: Each path's intensity λ, `(paths, cells, horizon)`. `None` for a point forecast.
        dispersion: κ, broadcastable to `(cells, horizon)`, or with a first axis of paths if it
            differs between them. `None` for Poisson.
        samples: The sampled counts, `(paths, cells, horizon)`. They alone carry the dependence
            between cells, steps and types, so take every sum from them.
        chance: P(at least one event), `(cells, horizon)`, from a model that gives only that.
        types: For counts with types, the forecast of each. The rest is then of their total.
        family: In place of `dispersion`, a `Family` with its own `log_prob`.
        of: Whether it is of the "recorded" events, or of the "true" ones behind a `Recording`.
    """

    mean: Array | None = None
    rates: Array | None = None
    dispersion: Array | None = None
    samples: Array | None = None
    chance: Array | None = None
    types: "dict[str, Forecast]" = eqx.field(default_factory=dict)
    family: Any = None
    of: str = eqx.field(default="recorded", static=True)

    @classmethod
    def from_mean(cls, mean: Array, dispersion: Array | None = None) -> "Forecast":
        """A Poisson forecast, or with `dispersion` an NB2 one, around `(cells, horizon)` means."""
        return cls(mean=mean, rates=mean[None], dispersion=dispersion)

    @property
    def shape(self) -> tuple[int, int]:
        """`(cells, horizon)`."""
        return np.shape(self.chance if self.mean is None else self.mean)  # type: ignore[arg-type]

    @property
    def p_any(self) -> np.ndarray:
        """The chance of at least one event, `(cells, horizon)`."""
        if self.chance is not None:
            return np.asarray(self.chance)
        return self._joined([each.p_any for _, each in runs(self)])

    @property
    def variance(self) -> np.ndarray:
        """The variance of each count, `(cells, horizon)`."""
        return self._joined([each.variance for _, each in runs(self)])

    def cdf(self, y: Any) -> np.ndarray:
        """`P(count <= y)` for `y` broadcastable to `(cells, horizon)`."""
        y = np.broadcast_to(y, self.shape).ravel()
        return self._joined([each.cdf(y[at]) for at, each in runs(self)])

    def log_prob(self, y: Any) -> np.ndarray:
        """`log P(count = y)` for `y` broadcastable to `(cells, horizon)`."""
        y = np.broadcast_to(y, self.shape).ravel()
        return self._joined([each.log_prob(y[at]) for at, each in runs(self)])

    def quantile(self, q: Any) -> np.ndarray:
        """The least count whose `cdf` reaches `q`; shape `q.shape + (cells, horizon)`."""
        levels = np.asarray(q, dtype=np.float64)
        if not np.all((levels > 0) & (levels < 1)):
            raise InputError(f"quantile levels lie strictly between 0 and 1, not {q}; 95% is 0.95")
        parts = [each.quantiles(levels.ravel()) for _, each in runs(self)]
        return np.concatenate(parts, axis=1).reshape(levels.shape + self.shape)

    def _joined(self, parts: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(parts).reshape(self.shape)


def distribution_in(forecast: Forecast) -> Distribution:
    """The distribution of a count, given its rate on one of the forecast's paths."""
    if forecast.family is not None:
        return GeneralCounts(forecast.family)
    return with_dispersion(forecast.dispersion)


def forecast_of(
    distribution: Distribution, mean: Array, rates: Array, samples: Array | None = None
) -> Forecast:
    """A forecast whose counts follow `distribution` at `rates`, `(paths, cells, horizon)`."""
    kappa, family = (getattr(distribution, name, None) for name in ("kappa", "family"))
    return Forecast(mean, rates, kappa, samples, family=family)


def total_of(types: Mapping[str, Forecast], shocks: Sequence[Shocks | None] = ()) -> Forecast:
    """The forecast of several types together, which keeps each in `types`.

    On a path the types are independent but for their `shocks`, if their distributions hold any. So
    Poisson ones add up exactly, and others get the κ that matches their total's variance.
    """
    every: list[Any] = list(types.values())
    distributions = list(map(distribution_in, every))

    def summed(parts: list[Array | None]) -> Any:
        return None if any(part is None for part in parts) else sum(parts)  # type: ignore[arg-type]

    mean, rates, kappa, chance = summed([each.mean for each in every]), None, None, None
    if all(each.rates is not None for each in every):
        pairs = list(zip(distributions, every, strict=True))
        rates = sum(own.mean(each.rates) for own, each in pairs)
        if not all(isinstance(own, PoissonCounts) for own in distributions):
            excess = sum(_excess_variance(own, each) for own, each in pairs)
            excess += covariance_between(shocks, [each.mean for each in every])
            kappa = (mean**2 + _NOTHING) / (excess + _NOTHING)
    if all(each.chance is not None for each in every):
        chance = 1 - math.prod(1 - each.chance for each in every)
    samples = summed([each.samples for each in every])
    return Forecast(mean, rates, kappa, samples, chance, dict(types), of=every[0].of)


def _excess_variance(distribution: Distribution, forecast: Any) -> Array:
    """How far a count's variance on the average path exceeds its mean, and at least 0."""
    rate = forecast.mean if forecast.family is None else forecast.rates.mean(0)
    return (distribution.variance(rate) - distribution.mean(rate)).clip(0)


def runs(forecast: Forecast) -> Iterator[tuple[slice, Mixtures]]:
    """The forecast in pieces that fit in cache: a slice of the flat counts, and their mixtures."""
    if forecast.rates is None:
        raise UnsupportedError(
            "this model gives no distribution of counts; use one that does, such as hawkes"
        )
    rates, (n_cells, horizon) = np.asarray(forecast.rates), forecast.shape
    distribution, cells = to_host(distribution_in(forecast)), max(1, _CHUNK // rates[:, 0].size)

    def flat(first: int, values: Any) -> np.ndarray:
        values = np.broadcast_to(values, (*(np.shape(values)[:-2] or [1]), n_cells, horizon))
        part = np.ascontiguousarray(values[:, first : first + cells], dtype=np.float64)
        return part.reshape(len(values), -1)

    for first in range(0, n_cells, cells):
        at, own = slice(first * horizon, (first + cells) * horizon), partial(flat, first)
        yield at, Mixtures(own(rates), distribution.rearranged(own))
