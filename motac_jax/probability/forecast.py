"""The predictive distribution that every model returns."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import numpy as np

from motac_jax.probability import mixtures
from motac_jax.probability.distributions import log_zero
from motac_jax.support.arrays import Array
from motac_jax.support.errors import InputError, UnsupportedError

_CHUNK = 2**18  # rates held at once as float64
_NOTHING = 1e-30


class Forecast(eqx.Module):
    """Counts to come, for each cell and each step ahead.

    The distribution of a count is an equal mixture, over paths, of Poisson or NB2 distributions
    with means `rates`. A model with a closed form has one path. A mixture gives every count
    some probability, including one that no path happened to sample.

    Attributes:
        mean: Expected counts, `(cells, horizon)`. `None` if the model only gives `chance`.
        rates: Each path's conditional mean, `(paths, cells, horizon)`. `None` for a point forecast.
        dispersion: κ, broadcastable to `(cells, horizon)`, or with a first axis of paths if it
            differs between them. `None` for Poisson.
        samples: The sampled counts, `(paths, cells, horizon)`, for sums over cells or steps.
        chance: P(at least one event), `(cells, horizon)`, from a model that gives only that.
        types: For counts with types, the forecast of each. The rest is then of their total.
    """

    mean: Array | None = None
    rates: Array | None = None
    dispersion: Array | None = None
    samples: Array | None = None
    chance: Array | None = None
    types: "dict[str, Forecast]" = eqx.field(default_factory=dict)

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
        return self._joined([-np.expm1(log_zero(r, kappa)).mean(0) for _, r, kappa in runs(self)])

    @property
    def variance(self) -> np.ndarray:
        """The variance of each count, `(cells, horizon)`."""
        return self._joined(
            [
                rates.var(0) + (rates if kappa is None else rates + rates**2 / kappa).mean(0)
                for _, rates, kappa in runs(self)
            ]
        )

    def cdf(self, y: Any) -> np.ndarray:
        """`P(count <= y)` for `y` broadcastable to `(cells, horizon)`."""
        y = np.broadcast_to(y, self.shape).ravel()
        return self._joined([mixtures.cdf(y[at], rates, kappa) for at, rates, kappa in runs(self)])

    def log_prob(self, y: Any) -> np.ndarray:
        """`log P(count = y)` for `y` broadcastable to `(cells, horizon)`."""
        y = np.broadcast_to(y, self.shape).ravel().astype(np.float64)
        return self._joined(
            [mixtures.log_prob(y[at], rates, kappa) for at, rates, kappa in runs(self)]
        )

    def quantile(self, q: Any) -> np.ndarray:
        """The least count whose `cdf` reaches `q`; shape `q.shape + (cells, horizon)`."""
        levels = np.asarray(q, dtype=np.float64)
        if not np.all((levels > 0) & (levels < 1)):
            raise InputError(f"quantile levels lie strictly between 0 and 1, not {q}; 95% is 0.95")
        parts = [mixtures.quantiles(levels.ravel(), rates, kappa) for _, rates, kappa in runs(self)]
        return np.concatenate(parts, axis=1).reshape(levels.shape + self.shape)

    def _joined(self, parts: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(parts).reshape(self.shape)


def total_of(types: Mapping[str, Forecast]) -> Forecast:
    """The forecast of several types together, which keeps each in `types`.

    On a path the types are independent. So Poisson ones add up exactly, and others are given the
    κ that matches their total's variance at the mean.
    """
    every: list[Any] = list(types.values())

    def summed(name: str) -> Array | None:
        parts = [getattr(each, name) for each in every]
        return None if any(part is None for part in parts) else sum(parts)

    mean, rates, kappa, chance = summed("mean"), summed("rates"), None, None
    spread = [each.mean**2 / each.dispersion for each in every if each.dispersion is not None]
    if spread and mean is not None:
        kappa = (mean**2 + _NOTHING) / (sum(spread) + _NOTHING)
    if all(each.chance is not None for each in every):
        chance = 1 - math.prod(1 - each.chance for each in every)
    return Forecast(mean, rates, kappa, summed("samples"), chance, dict(types))


def runs(forecast: Forecast) -> Iterator[tuple[slice, np.ndarray, np.ndarray | None]]:
    """Flat runs of cell-steps, with their rates `(paths, n)` and κ `(1 or paths, n)`."""
    if forecast.rates is None:
        raise UnsupportedError(
            "this model gives no distribution of counts; use one that does, such as hawkes"
        )
    rates, (n_cells, horizon), kappa = np.asarray(forecast.rates), forecast.shape, None
    if forecast.dispersion is not None:
        kappa = np.asarray(forecast.dispersion, np.float64)
        kappa = np.broadcast_to(kappa, (len(kappa) if kappa.ndim == 3 else 1, *forecast.shape))
    cells = max(1, _CHUNK // (len(rates) * horizon))

    def flat(by_path: np.ndarray, first: int) -> np.ndarray:
        part = np.ascontiguousarray(by_path[:, first : first + cells], dtype=np.float64)
        return part.reshape(len(by_path), -1)

    for first in range(0, n_cells, cells):
        at = slice(first * horizon, (first + cells) * horizon)
        yield at, flat(rates, first), None if kappa is None else flat(kappa, first)
