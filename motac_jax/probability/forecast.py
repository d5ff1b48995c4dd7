"""The predictive distribution that every model returns."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np
from scipy import special

from motac_jax.support.arrays import Array
from motac_jax.support.errors import InputError, UnsupportedError

_CHUNK = 2**18  # rates held at once as float64
_RECURRENCE_UP_TO = 16


class Forecast(eqx.Module):
    """Counts to come, for each cell and each step ahead.

    The distribution of a count is an equal mixture, over paths, of Poisson or NB2 distributions
    with means `rates`. A model with a closed form has one path. A mixture gives every count
    some probability, including one that no path happened to sample.

    Attributes:
        mean: Expected counts, `(cells, horizon)`. `None` if the model only gives `chance`.
        rates: Each path's conditional mean, `(paths, cells, horizon)`. `None` for a point forecast.
        dispersion: κ, broadcastable to `(cells, horizon)`. `None` for Poisson.
        samples: The sampled counts, `(paths, cells, horizon)`, for sums over cells or steps.
        chance: P(at least one event), `(cells, horizon)`, from a model that gives only that.
    """

    mean: Array | None = None
    rates: Array | None = None
    dispersion: Array | None = None
    samples: Array | None = None
    chance: Array | None = None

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
        return self._joined(
            [-np.expm1(_log_zero(r, kappa)).mean(0) for _, r, kappa in self._chunks()]
        )

    @property
    def variance(self) -> np.ndarray:
        """The variance of each count, `(cells, horizon)`."""
        return self._joined(
            [
                rates.var(0) + (rates if kappa is None else rates + rates**2 / kappa).mean(0)
                for _, rates, kappa in self._chunks()
            ]
        )

    def cdf(self, y: Any) -> np.ndarray:
        """`P(count <= y)` for `y` broadcastable to `(cells, horizon)`."""
        y = np.broadcast_to(y, self.shape).ravel()
        return self._joined([_cdf(y[at], rates, kappa) for at, rates, kappa in self._chunks()])

    def log_prob(self, y: Any) -> np.ndarray:
        """`log P(count = y)` for `y` broadcastable to `(cells, horizon)`."""
        y = np.broadcast_to(y, self.shape).ravel().astype(np.float64)
        return self._joined([_log_prob(y[at], rates, kappa) for at, rates, kappa in self._chunks()])

    def quantile(self, q: Any) -> np.ndarray:
        """The least count whose `cdf` reaches `q`; shape `q.shape + (cells, horizon)`."""
        levels = np.asarray(q, dtype=np.float64)
        if not np.all((levels > 0) & (levels < 1)):
            raise InputError(f"quantile levels lie strictly between 0 and 1, not {q}; 95% is 0.95")
        parts = [_quantiles(levels.ravel(), rates, kappa) for _, rates, kappa in self._chunks()]
        return np.concatenate(parts, axis=1).reshape(levels.shape + self.shape)

    def _chunks(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray | None]]:
        """Flat runs of cell-steps, each with its rates `(paths, n)` and dispersions `(n,)`."""
        if self.rates is None:
            raise UnsupportedError(
                "this model gives no distribution of counts; use one that does, such as hawkes"
            )
        rates, (n_cells, horizon), kappa = np.asarray(self.rates), self.shape, None
        if self.dispersion is not None:
            kappa = np.broadcast_to(np.asarray(self.dispersion, np.float64), self.shape).ravel()
        cells = max(1, _CHUNK // (len(rates) * horizon))
        for first in range(0, n_cells, cells):
            at = slice(first * horizon, (first + cells) * horizon)
            part = np.ascontiguousarray(rates[:, first : first + cells], dtype=np.float64)
            yield at, part.reshape(len(rates), -1), None if kappa is None else kappa[at]

    def _joined(self, parts: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(parts).reshape(self.shape)


def _log_zero(rates: np.ndarray, kappa: np.ndarray | None) -> np.ndarray:
    return -rates if kappa is None else -kappa * np.log1p(rates / kappa)


def _log_prob(y: np.ndarray, rates: np.ndarray, kappa: np.ndarray | None) -> np.ndarray:
    # NumPy rather than `distributions`: backtests score many shapes, and each would compile.
    log_p = _log_zero(rates, kappa) + special.xlogy(y, rates)
    if kappa is None:
        log_p -= special.gammaln(y + 1)
    else:
        some = np.maximum(y, 1)
        ways = np.where(y > 0, -np.log(some) - special.betaln(some, kappa), 0)
        log_p += ways - y * np.log(kappa + rates)
    return log_p[0] if len(rates) == 1 else special.logsumexp(log_p, axis=0) - np.log(len(rates))


def _cdf(y: np.ndarray, rates: np.ndarray, kappa: np.ndarray | None) -> np.ndarray:
    above = np.floor(np.maximum(y, 0)) + 1.0
    if kappa is None:
        each = special.gammaincc(above, rates)
    else:
        each = 1 - special.betainc(above, kappa, rates / (kappa + rates))
    return np.where(y < 0, 0, each.mean(0))


def _quantiles(levels: np.ndarray, rates: np.ndarray, kappa: np.ndarray | None) -> np.ndarray:
    """Walk up the small counts by recurrence, which settles most cells, then bisect the rest."""
    found = np.zeros((len(levels), rates.shape[1]), dtype=np.int64)
    left = np.arange(rates.shape[1])
    mass = np.exp(_log_zero(rates, kappa))
    total = np.zeros(len(left))
    for count in range(_RECURRENCE_UP_TO):
        total = total + mass.mean(0)
        found[:, left] += total < levels[:, None]
        keep = total < levels.max()
        left, total, mass, rates = left[keep], total[keep], mass[:, keep], rates[:, keep]
        if not len(left):
            return found
        mass = mass * rates / (count + 1)
        if kappa is not None:
            kappa = kappa[keep]
            mass *= (kappa + count) / (kappa + rates)
    for row, level in enumerate(levels):
        low = np.full(len(left), -1)
        high = np.ceil(rates.max(0) / (1 - level)).astype(np.int64)  # by Markov's inequality
        while np.any(high - low > 1):
            middle = (low + high) // 2
            reached = _cdf(middle, rates, kappa) >= level
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        found[row, left] = high
    return found
