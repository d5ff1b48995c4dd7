"""The choices that `HawkesForecaster` makes from its training counts, each with its reason."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from motac_jax.data.counts import Counts, seen_in, steps_seen
from motac_jax.hawkes.parts.families import Family, NegativeBinomial, Poisson, distribution_of
from motac_jax.likelihood.spreading import nonzero
from motac_jax.models.baselines import area_totals
from motac_jax.models.moving_average import MovingAverage, one_step_means
from motac_jax.probability.dispersion import likeliest_dispersion
from motac_jax.probability.formulas import log_poisson
from motac_jax.probability.shrinkage import gamma_prior
from motac_jax.support.arrays import to_host

_LEAST_GAIN = 0.005  # nats per event, for the negative binomial to be worth its cost
_LEAST_NATS = 5.0  # and in all, for it to be more than chance
_CLEARLY_LESS = 0.75  # a gain around cell means below this share of those settles on Poisson
_BINS_PER_E = 20  # means are rounded to a few percent, which makes the counts a small table
_BINS = 1024
_LEAST_YEARS = 1.5
_MONTH_DAYS = 28
_SIGNIFICANCE = 0.01
_SIGNIFICANCE_UNDER_TWO_YEARS = 0.001  # some months were seen once, and one wave is no season


class _Pairs(NamedTuple):
    """The counts above zero and their means; the means of zeros, and how many have each."""

    y: np.ndarray
    of_y: np.ndarray
    of_zeros: np.ndarray
    n_zeros: np.ndarray


def _around_cell_means(past: Counts) -> Iterator[_Pairs]:
    """A count's mean is from its cell's other counts."""
    seen = seen_in(past)
    cell, _, y = nonzero(past.values if seen.all() else past.values * seen)
    totals, n_seen = np.bincount(cell, y, past.n_cells), seen.sum(1) + np.zeros(past.n_cells)
    shape, mean = gamma_prior(totals, np.maximum(n_seen, 1))
    events, steps = shape + totals, shape / mean + np.maximum(n_seen - 1, 0)
    n_zeros = n_seen - np.bincount(cell, minlength=past.n_cells)
    yield _Pairs(y, (events[cell] - y) / steps[cell], events / steps, n_zeros)


def _around_moving_average(past: Counts) -> Iterator[_Pairs]:
    for counts, means in one_step_means(MovingAverage().fit(past), past):
        y, mean = counts.ravel("F"), means.ravel("F")
        events = np.flatnonzero(y > 0)
        yield _Pairs(y[events], mean[events], mean, y == 0)


def _bins(mean: np.ndarray) -> np.ndarray:
    return (_BINS_PER_E * (np.log(np.clip(mean, 1e-9, 1e9)) + 21) + 0.5).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Scatter:
    """A table of counts `y` against a plain forecast's `mean`, and the `times` each pair occurs."""

    y: np.ndarray
    mean: np.ndarray
    times: np.ndarray

    @classmethod
    def of(cls, past: Counts) -> "Scatter":
        """The table around a `MovingAverage`, or around cell means if Poisson fits those well."""
        steady = cls._tabulated(_around_cell_means(past))
        if isinstance(steady.best_family(_CLEARLY_LESS), Poisson):
            return steady
        return cls._tabulated(_around_moving_average(past))

    @classmethod
    def _tabulated(cls, parts: Iterable[_Pairs]) -> "Scatter":
        zeros, keys = np.zeros(_BINS), [np.arange(_BINS)]
        for part in parts:
            zeros += np.bincount(_bins(part.of_zeros), part.n_zeros, _BINS)
            keys.append(_BINS * part.y.astype(np.int64) + _bins(part.of_y))
        distinct, times = np.unique(np.concatenate(keys), return_counts=True)
        y, bins = np.divmod(distinct, _BINS)
        return cls(y, np.exp(bins / _BINS_PER_E - 21), np.r_[zeros, times[_BINS:]])

    @property
    def _worthwhile(self) -> float:
        return max(_LEAST_GAIN * (self.times @ self.y), _LEAST_NATS)

    def best_family(self, share: float = 1.0) -> Family:
        """The likeliest NB2, if it gains on Poisson counts this `share` of what is worthwhile.

        Counts that are not overdispersed around this forecast will not be around a better one.
        """
        kappa, log_likelihood = likeliest_dispersion(self.y, self.mean, self.times)
        gain = log_likelihood - self.times @ log_poisson(self.y, self.mean)
        return NegativeBinomial(kappa) if gain >= share * self._worthwhile else Poisson()

    def matters(self, family: Family) -> bool:
        """Whether the family of a better model is still far enough from Poisson to keep."""
        counts, rate = to_host(distribution_of(family)), np.ones(1)
        mean, variance = counts.mean(rate), counts.variance(rate)
        excess = self.mean * np.abs((variance - mean) / mean**2).max()  # for NB2, the mean over κ
        # The divergence of two normal distributions with these variances
        return bool(self.times @ (excess - np.log1p(excess)) / 2 >= self._worthwhile / 2)


def annual_pattern(past: Counts) -> tuple[bool, str]:
    """Whether to fit the annual term, and a sentence that says why.

    The log of each four weeks' total is regressed on the one before and a trend, so that a
    wandering level does not pass for a season. The sine and cosine must then pass an F-test, and
    a stricter one if the record is shorter than two years.
    """
    axis = past.axis
    if axis is None or axis.step_days > 100:
        return False, ""
    mask = steps_seen(past)
    if (years := mask.sum() * axis.step_days / 365) < _LEAST_YEARS:
        return False, f"No annual pattern was fitted, as that takes {_LEAST_YEARS:g} years of data."
    size = max(round(_MONTH_DAYS / axis.step_days), 1)
    steps = np.arange(past.n_steps % size, past.n_steps).reshape(-1, size)
    observed, totals = mask[steps], area_totals(past)[steps]
    logs = np.log((0.5 + (totals * observed).sum(1)) / np.maximum(observed.sum(1), 1))
    whole = observed.mean(1) >= 0.5
    rows = 1 + np.flatnonzero(whole[1:] & whole[:-1])
    waves = [wave.mean(1) for wave in axis.calendar(("annual",), steps[rows]).values()]
    x = np.column_stack([np.ones(len(rows)), rows, logs[rows - 1], *waves])
    free = len(rows) - x.shape[1]
    if free > 0:
        without, within = (_squared_error(each, logs[rows]) for each in (x[:, :-2], x))
        chance = special.fdtrc(2, free, (without - within) / 2 / (within / free))
        if chance < (_SIGNIFICANCE if years >= 2 else _SIGNIFICANCE_UNDER_TWO_YEARS):
            return True, "An annual pattern was fitted, as the totals show one."
    return False, "No annual pattern was fitted, as the totals show none clearly."


def _squared_error(x: np.ndarray, y: np.ndarray) -> float:
    return float(((y - x @ np.linalg.lstsq(x, y)[0]) ** 2).sum()) + 1e-12
