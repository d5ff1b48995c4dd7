"""A guess at the objective's curvature, from the counts alone."""

import functools
from typing import Any

import numpy as np

from motac_jax.hawkes.drift.sums import WINDOWS, discounts
from motac_jax.hawkes.drift.terms import term_table
from motac_jax.hawkes.parts.families import distribution_of
from motac_jax.hawkes.parts.kernels import host_weights
from motac_jax.inference.drift.profile import WARM_UP
from motac_jax.inference.parameters.selection import SMALL_BRANCHING
from motac_jax.inference.problem import Problem
from motac_jax.inference.profile.background import Inner
from motac_jax.inference.solver.lbfgsb import Solution
from motac_jax.likelihood.spreading import nonzero
from motac_jax.support.products import exponential_sums

_USUAL_BRANCHING = 0.2
_MOST_CLUSTERED = 0.7  # as a branching ratio
_RINGS = 64  # bands of travel time, into which the pairs of cells are grouped
_MOST_EXCITING = 5  # coordinates of α, the kernel and the lags
_NUDGE = 1e-5
_CAUTION = 0.3  # added to the diagonal, as a share: overshooting costs more than falling short
_SURE = 50  # `_CAUTION` is halved for a coordinate whose unit is this many standard errors


def scale_at(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Roughly the square root of the curvature along each coordinate, for any model."""
    coordinates, data = problem.coordinates, problem.data
    b = min(max(float(coordinates.values(x).get("alpha", _USUAL_BRANCHING)), 0.01), 1)
    by_slot = {
        "alpha": (b + SMALL_BRANCHING) * 0.8,
        "cross": 2 * SMALL_BRANCHING,
        "kernel": 0.3 * (b + 0.1),
        "lags": 0.3 * (b + 0.1),
        "family": 0.2,
        "baseline": 0.4,
        "prior": 0.6 * np.sqrt(min(data.counts.n_cells / data.n_events, 1)),
    }
    return np.sqrt(data.n_events) * np.array([by_slot[n.split(".")[0]] for n in coordinates.names])


class Information:
    """The curvature that a search begins with.

    With drift, whose evaluations are dear, it is the Fisher information of independent counts for
    the excitation and for the covariates by step. All else has the diagonal of `scale_at`.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, names = problem, problem.coordinates.names
        drifts, columns = problem.schedule.drifts, problem.data.design.columns
        self._columns = {
            names.index(f"baseline.{name}"): column[0]
            for name, column in columns.items()
            if drifts and f"baseline.{name}" in names and column.shape[0] == 1 < column.shape[1]
        }
        self._by_step = list(self._columns)
        exciting = [i for i, n in enumerate(names) if n.startswith(("alpha", "kernel", "lags"))]
        is_simple = "alpha" in names and len(exciting) <= _MOST_EXCITING and not problem.probes
        self._exciting = exciting if drifts and is_simple else []

    def at(self, x: np.ndarray, inner: Inner) -> np.ndarray:
        """A positive definite matrix, in the solver's coordinates."""
        matrix = np.diag(scale_at(self._problem, x) ** 2)
        if self._by_step:
            matrix[np.ix_(self._by_step, self._by_step)] = self._of_covariates(inner)
        if self._exciting:
            found = self._of_excitation(x)
            own = np.diag(found).copy()
            found += np.diag(_CAUTION * (own + 1) / (1 + np.sqrt(own) / _SURE))
            matrix[np.ix_(self._exciting, self._exciting)] = found
        return matrix

    def correction(self, there: Solution) -> np.ndarray:
        """A Newton step in the covariates by step, which hardly depend on the rest."""
        step, own = np.zeros(len(there.x)), self._by_step
        if own and np.isfinite(there.gradient).all():
            step[own] = -np.linalg.solve(self._of_covariates(there.aux.inner), there.gradient[own])
        return step.clip(-0.5, 0.5)

    def step(self, there: Solution, longest: float) -> np.ndarray:
        """A Newton step, scaled so that no coordinate moves by more than `longest`.

        The covariates by step are exempt, and take their own `correction`. Left to the solver,
        their gradient would spoil its estimate of the other parameters' curvature.
        """
        step = -np.linalg.solve(self.at(there.x, there.aux.inner), there.gradient)
        step[self._by_step] = 0
        return step / max(1, np.abs(step).max(initial=0) / longest) + self.correction(there)

    def reaches(self, x: np.ndarray, there: Solution) -> bool:
        """Whether a Newton step from `there` towards `x` would go that far, or cannot be taken."""
        move = x - there.x
        return not (there.gradient + self.at(there.x, there.aux.inner) @ move) @ move > 0

    def _of_covariates(self, inner: Any) -> np.ndarray:
        """The information in γ, `Σ_t events[t] · x xᵀ + I`, with `x` less what drift follows."""
        windows = term_table(len(inner.weights)).scale_of % len(WINDOWS)
        shares = np.bincount(windows, inner.weights, len(WINDOWS)) / inner.weights.sum()
        x = np.tensordot(shares, self._unfollowed, 1)
        return (x * self._events) @ x.T + np.eye(len(x))

    @functools.cached_property
    def _unfollowed(self) -> np.ndarray:
        """`(WINDOWS, covariates, steps)`: each covariate less its average in the window."""
        x = np.array([self._problem.coordinates.unit[i] * v for i, v in self._columns.items()])
        ones = np.ones(x.shape[1])
        means = [
            exponential_sums(x, k) / np.maximum(exponential_sums(ones, k), 1)
            for k in discounts(WINDOWS)
        ]
        return x - np.array(means)

    @functools.cached_property
    def _events(self) -> np.ndarray:
        """The effective number of events in each step, and 0 in the warm-up."""
        y, family = self._problem.data.scored_counts, self._problem.coordinates.start.family
        _, steps, counts = nonzero(y)
        # If counts are overdispersed, each event of a large one says less.
        distinct, place = np.unique(np.r_[1.0, counts], return_inverse=True)
        worth = distinct**2 / distribution_of(family).variance(distinct)
        events = np.bincount(steps, (worth / worth[0])[place[1:]], y.shape[1])
        events[: int(WARM_UP * len(events))] = 0
        return events

    def _of_excitation(self, x: np.ndarray) -> np.ndarray:
        """`Σ ∂a ∂aᵀ · (source's events) / (receiver's rate + a)`, where `a = α W(d) g[l]`."""
        seconds, per_cell, events, rates = self._rings

        def factors(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            shared = self._problem.coordinates.decode(x)
            w, g = host_weights(shared.kernel, seconds), np.asarray(shared.lags)
            return shared.alpha * w / (w @ per_cell or 1), g / g.sum()

        u, g = factors(x)
        nudged = [factors(x + _NUDGE * np.eye(len(x))[i]) for i in self._exciting]
        du = np.array([each[0] - u for each in nudged]) / _NUDGE
        dg = np.array([each[1] - g for each in nudged]) / _NUDGE
        weight = (1 - WARM_UP) * events / (rates + u * (g @ g))
        mixed = np.outer(du @ (weight * u), dg @ g)
        found = (du * weight) @ du.T * (g @ g) + mixed + mixed.T + dg @ dg.T * (weight @ u**2)
        # Events come in clusters, which tell more of α than independent counts would.
        found[0, 0] /= np.sqrt(1 - min(u @ per_cell, _MOST_CLUSTERED))
        return found if np.isfinite(found).all() else np.zeros_like(found)

    @functools.cached_property
    def _rings(self) -> tuple[np.ndarray, ...]:
        """By band of travel time: a time, pairs per cell, sources' events, receivers' rate."""
        data = self._problem.data
        substrate, events, times = data.substrate, data.totals + 1.0, data.substrate.seconds
        ring = np.ceil((_RINGS - 1) * np.sqrt(times / (times.max() or 1))).astype(np.intp)
        seconds, sent = np.zeros(_RINGS), events[substrate.sources]
        seconds[ring] = times
        pairs, total, ratios = (
            np.bincount(ring, each, _RINGS)
            for each in (None, sent, sent / events[substrate.receivers])
        )
        rates = np.divide(total, ratios * data.scored.sum(), np.ones(_RINGS), where=pairs > 0)
        return seconds, pairs / substrate.n_cells, total, rates
