"""The share of each step's events that has been reported, from a reporting triangle.

Let C[t, d] be the events of step t that were known d steps later. The reverse-time hazard is
g[t, d] = 1 - C[t, d-1] / C[t, d], and the share known at age a is the product of 1 - g over d > a.
A hazard is estimated from the steps that have reached its lag, so right truncation does not bias it
(Lawless 1994). Each comes from earlier steps alone. So the estimator's own past errors choose how
far it looks back and whether it follows the week, and they give its variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

LEAST_VARIANCE = 0.005
"""The floor on p (1 - p), so that a share near 0 or 1 can still be wrong."""

_LEAST_EVENTS = 30  # that a lag needs for a hazard
_HALF_LIVES = (26, 6, 2)  # weeks, or steps if those are longer
_PRIOR_EVENTS = 20  # with which a recent hazard is drawn to the long-run one
_CYCLE_PRIORS = (None, 300, 3)  # the same for one weekday's hazard; None is no cycle
_JUDGED_OVER = 12  # the half-life of past errors
_MOST_DISPERSION = 0.5
_MOST_HAZARD = 1 - 1e-6


class Shares(NamedTuple):
    """What a triangle tells of each of its steps.

    Attributes:
        by_lag: `(steps, lags)`, the share p of the final count that is in by each lag.
        dispersion: `(steps,)`, ρ in Var(p) = ρ p (1 - p), at the step's own age.
        has_cycle: Whether the hazards differ by weekday or by time of day.
    """

    by_lag: np.ndarray
    dispersion: np.ndarray
    has_cycle: bool


@dataclass(frozen=True)
class Triangle:
    """Reports by step of the event and lag.

    Attributes:
        new: `(steps, lags)`, the events reported at each lag.
        age: `(steps,)`, the last lag that each step has reached.
        first: `(steps,)`, the first lag of each step at which its reports can be dated.
        week: The steps in a week, or 1 if they are longer.
        cycles: The periods, in steps, with which reporting may vary, shortest first.
    """

    new: np.ndarray
    age: np.ndarray
    first: np.ndarray
    week: float
    cycles: Sequence[int]

    def shares(self) -> Shares | None:
        """The estimates, up to the last lag with enough events; `None` if there is none."""
        known, valid = self.known()
        enough = ((known * valid).sum(0) >= _LEAST_EVENTS) & (valid.sum(0) >= 2)
        if not enough.any():
            return None
        own = self.up_to(int(np.flatnonzero(enough)[-1]))
        busy = np.abs(own.new * own.known()[1]).sum(0).cumsum()
        trial = own.up_to(max(int(np.searchsorted(busy, 0.9 * busy[-1])), 1))
        settings = product(_HALF_LIVES, _CYCLE_PRIORS if self.cycles else [None])
        half_life, prior = min(settings, key=lambda each: trial.error(*each))
        stays = 1 - own.hazards(half_life, prior)[:, :0:-1]
        by_lag = np.pad(stays.cumprod(1)[:, ::-1], ((0, 0), (0, 1)), constant_values=1)
        return Shares(by_lag, own.dispersion(by_lag), prior is not None)

    def up_to(self, lag: int) -> "Triangle":
        """The same without the longer lags."""
        return replace(self, new=self.new[:, : lag + 1])

    def known(self) -> tuple[np.ndarray, np.ndarray]:
        """C, and where it shows a hazard."""
        lag = np.arange(self.new.shape[1])
        valid = (lag >= np.maximum(self.first, 1)[:, None]) & (lag <= self.age[:, None])
        return self.new.cumsum(1).clip(0), valid

    def hazards(self, half_life: float, cycle_prior: float | None) -> np.ndarray:
        """`(steps, lags)`: g, from the same lag of earlier steps."""
        known, valid = self.known()
        new, known = self.new * valid, known * valid
        step, lag = np.indices(new.shape, sparse=True)
        now = int((step[:, 0] + self.age).max())
        # Evidence ages with the time of its report, and no further once the reports end.
        ago = (now - step - lag).clip(0) / self.week

        def pooled(towards: np.ndarray, prior: float, life: float, period: int) -> np.ndarray:
            weight = 0.5 ** (ago / life).clip(0, 500)
            events, among = (_earlier(x * weight, period) / weight for x in (new, known))
            return ((events + prior * towards) / (among + prior)).clip(-1, _MOST_HAZARD)

        hazard = pooled(np.zeros(1), 1, 4 * _HALF_LIVES[0], 1)
        hazard = pooled(hazard, _PRIOR_EVENTS, half_life, 1)
        for period in self.cycles if cycle_prior else ():
            when = np.minimum(step + lag, now + 1 + (step + lag - now - 1) % period)
            sums = (np.bincount(when.ravel(), x.clip(0).ravel()) for x in (new, hazard * known))
            found, due = (_earlier(each, period) + 1 for each in sums)
            hazard = 1 - (1 - hazard) ** (found / due)[when].clip(0, 50)
            hazard = pooled(hazard, cycle_prior or 0, 2 * half_life, period)
        return hazard

    def error(self, half_life: float, cycle_prior: float | None) -> float:
        """The Brier score of the hazards, with most weight on recent reports."""
        known, valid = self.known()
        misses = (self.new - self.hazards(half_life, cycle_prior) * known) ** 2 / known.clip(1)
        ago = (self.age[:, None] - np.arange(known.shape[1])).clip(0) / self.week
        return float((misses * valid * 0.5 ** (ago / _JUDGED_OVER)).sum())

    def dispersion(self, by_lag: np.ndarray) -> np.ndarray:
        """The beta-binomial ρ of each age, by moments, from how the older steps turned out."""
        known, valid = self.known()
        rows, lag = np.arange(len(known)), np.arange(known.shape[1])
        age = self.age.clip(0, lag[-1])
        final, reached = known[rows, age, None], by_lag[rows, age, None]
        due, noise = by_lag / reached, 1 / final.clip(1)
        binomial = (due * (1 - due)).clip(0)
        excess = ((known * noise - due) ** 2 - binomial * noise) / binomial.clip(LEAST_VARIANCE)
        # A step tells of an age once half of what was then to come is in. The first few steps had
        # nothing to be estimated from.
        told = np.roll(valid, -1, 1) & (np.abs(1 - reached) <= 0.5 * np.abs(1 - by_lag) + 0.01)
        told &= (final > 1) & (told.cumsum(0) > np.minimum(told.sum(0) // 3, 3 * self.week))
        recent = told * 0.5 ** (self.age[:, None].clip(0) / self.week / _JUDGED_OVER).clip(0, 500)
        floor = 1 / ((recent * final).sum(0) + 1 / _MOST_DISPERSION)
        rho = floor + 0.01
        for _ in range(4):
            weight = recent / (noise + rho) ** 2
            mean = (weight * excess).sum(0) / (weight * (1 - noise)).sum(0).clip(1e-300)
            rho = np.clip(mean, floor, _MOST_DISPERSION)
        return np.where(self.age < lag[-1], rho[age], 0)


def _earlier(values: np.ndarray, period: int) -> np.ndarray:
    """For each row, the sum of the rows that are a multiple of `period` before it."""
    n, rest = len(values), values.shape[1:]
    padded = np.pad(values, [(period, -n % period)] + [(0, 0)] * len(rest))
    return padded.reshape(-1, period, *rest).cumsum(0).reshape(-1, *rest)[:n]
