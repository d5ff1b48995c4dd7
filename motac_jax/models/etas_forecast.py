"""Running the per-cell ETAS model forwards: simulation, and forecasts of counts."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import jax
import numpy as np
from scipy import linalg

from motac_jax.data.counts import Counts
from motac_jax.models import common
from motac_jax.models.etas import MAX_ITERATIONS, run_em
from motac_jax.models.timeline import TIMES_NOT_COUNTS, observed_time, step_starts, timeline
from motac_jax.probability.forecast import Forecast
from motac_jax.probability.shrinkage import gamma_prior
from motac_jax.support.arrays import parameter
from motac_jax.support.choices import whole_number
from motac_jax.support.errors import ExplosiveError, InputError
from motac_jax.support.limits import check_memory

_NAME = "etas-em"
_NEGLIGIBLE_THETA = 0.01
_DRIFT_DELAYS = 10  # a window of fewer mean delays than this does not show the decay
_LARGEST_MEAN = 1e9
_LARGEST_DISPERSION = 1e8


def simulate_etas(
    mu: Any, theta: float, omega: float, *, duration: float, key: jax.Array
) -> tuple[np.ndarray, np.ndarray]:
    """Draw events on `[0, duration)` generation by generation, from an empty history.

    Args:
        mu: Each cell's background rate, `(cells,)`.
        theta: The expected number of direct children of an event, below 1.
        omega: The rate of the exponential delay from parent to child.
        duration: The length of the window.
        key: A JAX random key.

    Returns:
        The events' times, ascending, and their cells.
    """
    rates = np.atleast_1d(parameter("mu", mu, sign="non-negative", scalar=False))
    delay = 1 / parameter("omega", omega)
    expected = rates * parameter("duration", duration)
    if rates.ndim != 1:
        raise InputError(f"mu must hold one rate per cell, not shape {rates.shape}; use mu.ravel()")
    if parameter("theta", theta, sign="non-negative") >= 1:
        raise ExplosiveError(f"theta must be below 1 for clusters to end, not {theta}; lower it")
    check_memory("simulating", 64 * expected.sum() / (1 - theta), "shorten the duration")
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    cell = np.repeat(np.arange(len(rates)), rng.poisson(expected))
    time = rng.uniform(0, duration, len(cell))
    generations = [(time, cell)]
    while len(time):
        parent = np.repeat(np.arange(len(time)), rng.poisson(theta, len(time)))
        born = time[parent] + rng.exponential(delay, len(parent))
        time, cell = born[born < duration], cell[parent[born < duration]]
        generations.append((time, cell))
    times, cells = map(np.concatenate, zip(*generations, strict=True))
    order = np.argsort(times)
    return times[order], cells[order]


@dataclass(frozen=True, eq=False, kw_only=True)
class ETASForecaster:
    """The model of `fit_etas_em`, with the end correction, as a forecaster of counts.

    Background rates are shrunk by an empirical Bayes gamma prior, so that no cell's is 0. A
    forecast is the negative binomial with the exact mean and variance of the count, which take
    in the offspring of events still to come. Times that are known only to the day or the step
    are spread at random within it for the fit, and put at its middle for a forecast.

    Attributes:
        seed: Fixes the spreading of coarse times.
        max_iterations: The limit on EM iterations.
        mu: Once fitted, each cell's shrunk background rate per day.
        theta: The expected number of direct children of an event.
        omega: The decay rate per day. Without a calendar a step is a day.
        log_likelihood: Of the event times, in days, at its maximum (before shrinkage).
        converged: Whether EM converged.
        notes: Cautions about the fit, in words.
    """

    seed: int = 0
    max_iterations: int = MAX_ITERATIONS
    mu: np.ndarray | None = field(default=None, repr=False)
    theta: float = 0.0
    omega: float = 1.0
    log_likelihood: float | None = None
    converged: bool = False
    notes: tuple[str, ...] = ()

    needs_events: ClassVar[bool] = True

    def __post_init__(self) -> None:
        whole_number("seed", self.seed, least=0)
        whole_number("max_iterations", self.max_iterations)

    def fit(self, past: Counts) -> "ETASForecaster":
        """Return a fitted copy. It starts afresh, because EM could never leave θ = 0."""
        common.check_whole_steps(_NAME, past)
        line = timeline(past, np.random.default_rng(self.seed))
        fit = run_em(line, past.n_cells, end_correction=True, max_iterations=self.max_iterations)
        days = observed_time(line.edges)
        shape, mean = gamma_prior(fit.mu * days, days)
        notes = line.findings
        if fit.theta >= _NEGLIGIBLE_THETA and fit.omega * days < _DRIFT_DELAYS:
            notes += ("So long a delay cannot be told from a slow drift in the background rate.",)
        return replace(
            self,
            mu=(shape + fit.mu * days) / (shape / mean + days),
            theta=fit.theta,
            omega=fit.omega,
            log_likelihood=fit.log_likelihood,
            converged=fit.converged,
            notes=notes,
        )

    def forecast(self, past: Counts, horizon: int = 1, *, key: jax.Array | None = None) -> Forecast:
        """The distribution of each cell's count in each of the next `horizon` steps."""
        mu = self._fitted()
        common.check_same_cells(_NAME, past, len(mu))
        n_bytes = 32 * len(mu) * whole_number("horizon", horizon)
        check_memory("this forecast", n_bytes, "shorten the horizon")
        line = timeline(past)
        starts = step_starts(past, past.n_steps + np.arange(horizon + 1))
        decayed = np.bincount(line.cell, np.exp(-self.omega * (starts[0] - line.time)), len(mu))
        with np.errstate(over="ignore", invalid="ignore"):
            mean, variance = count_moments(mu, self.theta, self.omega, decayed, np.diff(starts))
        if not np.all((mean < _LARGEST_MEAN) & np.isfinite(variance)):
            raise ExplosiveError(
                f"with theta = {self.theta:.3g} the forecast grows beyond {_LARGEST_MEAN:g} events "
                "a step; shorten the horizon"
            )
        excess = np.maximum(variance - mean, mean**2 / _LARGEST_DISPERSION)
        return Forecast.from_mean(mean, mean**2 / excess)

    def describe(self) -> dict[str, Any]:
        """The fit as plain values."""
        mu = self._fitted()
        findings = [
            "Events barely excite each other, so the decay rate means little."
            if self.theta < _NEGLIGIBLE_THETA
            else f"An event has {self.theta:.2g} direct children in its own cell on average, "
            f"after a mean delay of {1 / self.omega:.3g} days."
        ]
        if self.theta >= 1:
            findings.append("With a child or more per event, forecasts grow without bound.")
        return {
            "converged": self.converged,
            "log_likelihood": self.log_likelihood,
            "parameters": {
                "theta": self.theta,
                "omega_per_day": self.omega,
                "mean_mu_per_day": float(mu.mean()),
            },
            "findings": [*findings, *self.notes, TIMES_NOT_COUNTS],
        }

    def _fitted(self) -> np.ndarray:
        if self.mu is None:
            raise common.not_fitted(_NAME)
        return self.mu


def count_moments(
    mu: np.ndarray, theta: float, omega: float, decayed: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance, each `(cells, steps)`, of the counts in steps of these `lengths`.

    `decayed` is `s = Σ exp(-ω age)` over a cell's events. The intensity is `μ + θ ω s`, and at an
    event both s and the count N rise by 1, so their first two moments obey linear differential
    equations. A matrix exponential solves them over a step.
    """
    gain, net = theta * omega, (theta - 1) * omega
    rates = np.array(
        [  # μ, E s, Var s, E N, Cov(N, s), Var N
            [0, 0, 0, 0, 0, 0],
            [1, net, 0, 0, 0, 0],
            [1, gain, 2 * net, 0, 0, 0],
            [1, gain, 0, 0, 0, 0],
            [1, gain, gain, 0, net, 0],
            [1, gain, 0, 0, 2 * gain, 0],
        ]
    )
    over = {length: linalg.expm(rates * length)[:, :3] for length in set(lengths)}
    state = np.stack([mu, decayed, np.zeros(len(mu))])
    mean, variance = np.empty((2, len(mu), len(lengths)))
    for step, length in enumerate(lengths):
        moments = over[length] @ state
        state, mean[:, step], variance[:, step] = moments[:3], moments[3], moments[5]
    return mean, variance
