"""Estimating shared shocks from a model's own errors in the whole area's total.

Sums over 1, 3, 9 and more steps are each taken as negative binomial, with the variance that a
forecast's paths would give them. The shocks maximise the sum of those likelihoods, in which a span
counts for less as its sums overlap more.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from motac_jax.probability.distributions import Distribution
from motac_jax.probability.formulas import log_negbin
from motac_jax.probability.shocks import Shocks
from motac_jax.support.arrays import with_fields
from motac_jax.support.padding import padded

_SPANS = (1, 3, 9, 27, 81)
_LEAST_SUMS = 8  # that the record must have room for, or a span is not used
_LEAST_NATS = 3.0  # that the shocks must gain, which counts with none seldom do
_LEAST_KEPT = 0.1  # of a forecast, when the part that came from later errors is taken out
_UNITS = np.array([0.1, 0.01, 0.001])  # of the three variances, times a step's expected total
_LARGEST = np.array([4.0, 4.0, 0.1])


class StepTotals(NamedTuple):
    """Sums over the observed cells, `(steps,)`. All are 0 at a step that is not to be learnt from.

    Attributes:
        observed: The counts.
        expected: Their means, as forecast one step before.
        squares: The squares of those means.
    """

    observed: np.ndarray
    expected: np.ndarray
    squares: np.ndarray

    def variance(self, family: Distribution, shocks: Shocks | None = None) -> np.ndarray:
        """Of each step's total, if counts follow `family` and share any `shocks`."""
        shared = 0 if shocks is None else shocks.variance()[0]
        given = family if shocks is None else shocks.given(family)
        own = (1 + shared) * overdispersion(given) * self.squares
        return self.expected + own + shared * self.expected**2


class _Sums(NamedTuple):
    """The sums over each span from each origin, end to end.

    Attributes:
        steps: The span.
        observed: What happened.
        expected: What was forecast at the origin.
        concentration: `Σ mean² / (Σ mean)²` over the cells, at the origin.
        amplification: The variance of a path's sum, in variances of one step's new events.
    """

    steps: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    concentration: np.ndarray
    amplification: np.ndarray

    def log_likelihood(self, shocks: Shocks, overdispersion: float) -> float:
        n, mean = self.steps, self.expected
        squared = (mean / n) ** 2 * (1 + shocks.passing**2)
        new = mean / n + squared * (shocks.passing**2 + overdispersion * self.concentration)
        level = shocks.lasting**2 + shocks.wander**2 * (n - 1) * (2 * n - 1) / (6 * n)
        excess = np.maximum(self.amplification * new - mean, 0) / mean**2 + np.expm1(level)
        overlap = (2 * n**2 + 1) / (3 * n)  # Σ correlation² between a sum and all the others
        return float(log_negbin(self.observed, mean, 1 / (excess + 1e-12)) @ (1 / overlap))


def fit_shocks(
    totals: StepTotals,
    family: Distribution,
    *,
    levels: Iterable[tuple[float, float]] = (),
    offspring: np.ndarray | None = None,
    factor: np.ndarray | None = None,
    paths_feed_back: bool = False,
) -> Shocks:
    """The likeliest shocks, or shocks of no size unless they explain more than chance would.

    Args:
        totals: The model's forecasts of one step, beside what happened.
        family: The distribution of one count, with one dispersion for all cells.
        levels: The discount and the weight of each average by which the model follows the counts.
        offspring: The events that one event excites at each lag, from 1 on.
        factor: The calendar's factor at each step.
        paths_feed_back: Whether a sampled path follows its own counts in those ways too.
    """
    none = Shocks()
    if not (totals.observed * totals.expected).any():
        return none
    lags = np.arange(_SPANS[-1])
    feedback = 0.0 * lags if offspring is None else padded(offspring[: len(lags)], len(lags))
    response = _response(feedback + sum(w * (1 - left) * left**lags for left, w in levels))
    factor = np.ones(len(totals.expected)) if factor is None else np.where(factor > 0, factor, 1)
    of_paths = response if paths_feed_back else 1.0 * (lags == 0)
    sums = _sums(totals, response, factor, of_paths)

    # Variances that are just too small to see. Above them the search moves on a log scale.
    unit = _UNITS[: 3 if sums.steps.max() > 1 else 1] / (1 + sums.expected[sums.steps == 1].mean())

    def shocks_at(x: np.ndarray) -> Shocks:
        return Shocks(*np.sqrt(unit * np.expm1(x)))

    def loss(shocks: Shocks) -> float:
        return -sums.log_likelihood(shocks, overdispersion(shocks.given(family)))

    bounds = [(0, most) for most in np.log1p(_LARGEST[: len(unit)] / unit)]
    best = scipy.optimize.minimize(
        lambda x: loss(shocks_at(x)), np.ones(len(unit)), bounds=bounds, options={"eps": 1e-5}
    )
    return shocks_at(best.x) if loss(none) - best.fun > _LEAST_NATS else none


def correlated(shocks: Sequence[Shocks], totals: Sequence[StepTotals]) -> list[Shocks]:
    """Several types' shocks, with the correlation that matches the covariance of their errors."""
    sizes = np.array([own.variance()[0] ** 0.5 for own in shocks])[:, None]
    loads = sizes * [own.expected for own in totals]
    errors = (loads > 0) * [own.observed - own.expected for own in totals]
    # Each step weighs by its precision, so that one outbreak does not decide.
    variance = sum(own.expected for own in totals) + loads.sum(0) ** 2
    found, most = (x.sum(0) ** 2 - (x**2).sum(0) for x in (errors, loads))
    weights = most / np.maximum(variance, 1e-12) ** 2
    share = np.clip(weights @ found / (weights @ most), 0, 1) if weights.any() else 1.0
    return [with_fields(own, correlation=np.array(share)) for own in shocks]


def overdispersion(family: Distribution) -> float:
    """`(variance - mean) / mean²` at a rate of 1, which for NB2 is `1 / κ` at every rate."""
    mean, variance = family.mean(np.ones(1)), family.variance(np.ones(1))
    return max(float(((variance - mean) / mean**2).item()), 0)


def _response(feedback: np.ndarray) -> np.ndarray:
    """The events that follow from one more at lag 0, itself included, at each lag."""
    response = np.eye(len(feedback))[0]
    for lag in range(1, len(response)):
        response[lag] = feedback[:lag] @ response[:lag][::-1]
    return response


def _sums(
    totals: StepTotals, response: np.ndarray, factor: np.ndarray, of_paths: np.ndarray
) -> _Sums:
    """Each span's sums. The model is linear, so its forecasts follow from its one-step errors."""
    observed, expected, squares = totals
    origins, n_steps = np.flatnonzero(expected > 0), len(expected)
    spans = [n for n in _SPANS if n == 1 or n * _LEAST_SUMS <= len(origins)]
    errors, ahead = (observed - expected) / factor, expected.copy()
    found, happened, forecast = [], np.zeros(n_steps), np.zeros(n_steps)
    for lead in range(spans[-1]):
        if lead:  # the forecast of each step from one origin earlier
            ahead[lead:] -= response[lead] * errors[:-lead] * factor[lead:]
        happened[: n_steps - lead] += observed[lead:]
        kept = np.maximum(ahead, _LEAST_KEPT * expected) * (expected > 0)
        forecast[: n_steps - lead] += kept[lead:]
        if (n := lead + 1) in spans:
            at = origins[origins + lead <= origins[-1]]
            concentration = squares[at] / expected[at] ** 2
            amplification = (np.cumsum(of_paths[:n]) ** 2).sum()
            own = n, happened[at], forecast[at], concentration, amplification
            found.append(np.array(np.broadcast_arrays(*own)))
    return _Sums(*np.hstack(found))
