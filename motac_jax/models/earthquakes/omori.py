"""Ogata's (1988) ETAS model with Omori's law, fitted to each cell on its own.

λ(t) = μ + Σ_{t_i < t} K exp(a (M_i - 3)) (t - t_i + c)^-p        in days
"""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy import optimize

from motac_jax.data.counts import Counts
from motac_jax.models import common
from motac_jax.models.earthquakes.magnitudes import filled_magnitudes, typical_magnitude
from motac_jax.models.timeline import (
    TIMES_NOT_COUNTS,
    Timeline,
    observed_time,
    step_starts,
    timeline,
)
from motac_jax.probability.forecast import Forecast
from motac_jax.probability.shrinkage import gamma_prior
from motac_jax.support import progress
from motac_jax.support.arrays import Array, compiled, in_float64
from motac_jax.support.choices import whole_number
from motac_jax.support.hardware import check_device_memory
from motac_jax.support.loops import decayed_sums
from motac_jax.support.padding import next_power, padded

PARAMETER_NAMES = ("mu", "K", "a", "c", "p")
REFERENCE_MAGNITUDE = 3.0
MIN_EVENTS = 5
A_RANGE, C_RANGE, P_RANGE = (0.1, 3.0), (1e-5, 5.0), (1.001, 3.0)

_NAME = "omori-etas"
_LEAST_LENGTH = 128  # cells are padded to this times a power of 4, so few shapes are compiled
# x^-p = ∫ s^p exp(-s x) d(log s) / Γ(p). The trapezoid rule on these nodes is good to 1e-6 for x
# from 1e-5 to 1e5 days, and turns the sum over pairs of events into one recursion per node.
_NODE_SPACING = 0.45
_LOG_NODES = np.arange(-26, 15.5, _NODE_SPACING)


@dataclass(frozen=True, eq=False, kw_only=True)
class OmoriForecaster:
    """Five parameters per cell by maximum likelihood, in time linear in the events.

    A cell with fewer than 5 events gets a constant rate, shrunk so that it is never 0. A forecast
    is Poisson around the integral of λ over the next step, from the events so far: it leaves out
    the aftershocks of events within that step. Without magnitudes all events are equally
    productive. Coarse times are treated as in `ETASForecaster`. The search has one start, so
    where a cell's likelihood has several peaks it may find a lower one.

    Attributes:
        seed: Fixes the spreading of coarse times.
        max_iterations: The limit on L-BFGS-B iterations in a cell.
        parameters: Once fitted, μ, K, a, c and p for each cell, `(cells, 5)`.
        typical_magnitude: What stands in for an unknown magnitude; `None` if all were unknown.
        log_likelihood: Of the event times, in days.
        converged: Whether every cell's fit converged.
        notes: What was assumed, in words.
    """

    seed: int = 0
    max_iterations: int = 500
    parameters: np.ndarray | None = field(default=None, repr=False)
    typical_magnitude: float | None = None
    log_likelihood: float | None = None
    converged: bool = False
    notes: tuple[str, ...] = ()

    needs_events: ClassVar[bool] = True

    def __post_init__(self) -> None:
        whole_number("seed", self.seed, least=0)
        whole_number("max_iterations", self.max_iterations)

    def fit(self, past: Counts) -> "OmoriForecaster":
        """Return a fitted copy."""
        common.check_whole_steps(_NAME, past)
        line, typical = timeline(past, np.random.default_rng(self.seed)), typical_magnitude(past)
        excess = _excess_magnitudes(past, typical, len(line.time))
        days, totals = observed_time(line.edges), np.bincount(line.cell, line.scored, past.n_cells)
        order = np.lexsort((line.time, line.cell))
        members = np.split(order, np.searchsorted(line.cell[order], np.arange(1, past.n_cells)))
        n_bytes = 256 * max(map(len, members)) * (len(_LOG_NODES) + len(line.edges))
        check_device_memory(f"fitting {_NAME} to the busiest cell", n_bytes, "use smaller cells")

        shape, mean = gamma_prior(totals, days)
        constant = (shape + totals) / (shape / mean + days)
        parameters = np.tile([0.0, 0.0, 1.0, 1.0, 2.0], (past.n_cells, 1))
        parameters[:, 0] = constant
        log_likelihoods = totals * np.log(constant) - constant * days
        active, stuck = np.flatnonzero(totals >= MIN_EVENTS), 0
        for done, cell in enumerate(active):
            progress.advance("Fitting Omori ETAS to each cell", done, len(active))
            parameters[cell], log_likelihoods[cell], converged = _fit_cell(
                line, excess, members[cell], self.max_iterations
            )
            stuck += not converged
        if stuck:
            common.warn_unconverged(
                _NAME, f"{stuck:,} of {len(active):,} cells stopped short; raise max_iterations"
            )
        return replace(
            self,
            parameters=parameters,
            typical_magnitude=typical,
            log_likelihood=float(log_likelihoods.sum()),
            converged=not stuck,
            notes=line.findings,
        )

    def forecast(self, past: Counts, horizon: int = 1, *, key: jax.Array | None = None) -> Forecast:
        """The distribution of each cell's count in the step after `past`."""
        parameters = self._fitted()
        common.check_same_cells(_NAME, past, len(parameters))
        common.check_one_step(_NAME, horizon, "it does not forecast magnitudes")
        line = timeline(past)
        start, stop = step_starts(past, past.n_steps + np.arange(2))
        _, k, a, c, p = parameters[line.cell].T
        size = k * np.exp(a * _excess_magnitudes(past, self.typical_magnitude, len(line.time)))
        share = ((start - line.time + c) ** (1 - p) - (stop - line.time + c) ** (1 - p)) / (p - 1)
        triggered = np.bincount(line.cell, size * share, past.n_cells)
        return Forecast.from_mean((parameters[:, 0] * (stop - start) + triggered)[:, None])

    def describe(self) -> dict[str, Any]:
        """The fit as plain values: medians over the cells that have parameters of their own."""
        parameters = self._fitted()
        own = parameters[parameters[:, 1] > 0]
        summary: dict[str, float] = {"cells_fitted": len(own)}
        if len(own):
            medians = zip(PARAMETER_NAMES, np.median(own, axis=0).tolist(), strict=True)
            summary |= {f"median_{name}": value for name, value in medians}
        findings = list(self.notes)
        if self.typical_magnitude is None:
            summary.pop("median_a", None)
            findings.append("The events have no magnitudes, so all are equally productive.")
        if quiet := len(parameters) - len(own):
            findings.append(
                f"{quiet:,} of {len(parameters):,} cells have fewer than {MIN_EVENTS} events, "
                "and get a constant rate."
            )
        return {
            "converged": self.converged,
            "log_likelihood": self.log_likelihood,
            "parameters": summary,
            "findings": [*findings, TIMES_NOT_COUNTS],
        }

    def _fitted(self) -> np.ndarray:
        if self.parameters is None:
            raise common.not_fitted(_NAME)
        return self.parameters


def _excess_magnitudes(past: Counts, typical: float | None, n_events: int) -> np.ndarray:
    if typical is None:
        return np.zeros(n_events)
    return filled_magnitudes(past, typical) - REFERENCE_MAGNITUDE


class _Cell(NamedTuple):
    """One cell's events in order of time, then padding that is neither parent nor child."""

    decay: Array  # exp(-s · gap) since the previous event, `(events, nodes)`
    next_later: Array  # the index of the first event strictly after it
    magnitude: Array  # less the cell's mean
    parent: Array
    scored: Array
    to_edges: Array  # the time until each edge, 0 if it is past, `(events, edges)`
    edge_sign: Array  # -1 where observation starts, 1 where it stops
    days: Array


@in_float64
def _fit_cell(
    line: Timeline, excess: np.ndarray, members: np.ndarray, max_iterations: int
) -> tuple[np.ndarray, float, bool]:
    """μ, K, a, c and p for the events `members`, the log-likelihood, and whether it converged.

    The search is over the logarithms of μ, of c, and of an average event's aftershocks within
    the observed length of time, which unlike K hardly moves with a, c and p.
    """
    time, scored, days = line.time[members], line.scored[members], observed_time(line.edges)
    gap, centre = np.diff(time, prepend=time[0]), excess[members].mean()
    edges = padded(line.edges, next_power(len(line.edges), 4))
    per_event = (
        np.exp(-np.outer(gap, np.exp(_LOG_NODES))),
        np.searchsorted(time, time, side="right"),
        excess[members] - centre,
        np.ones(len(time)),
        1.0 * scored,
        np.maximum(edges - time[:, None], 0),
    )
    length = _LEAST_LENGTH * next_power(-(-len(time) // _LEAST_LENGTH), 4)
    signs = padded(np.resize([-1.0, 1.0], len(line.edges)), len(edges))
    columns = [*(padded(column, length) for column in per_event), signs, days]
    cell = jax.device_put(_Cell._make(columns))

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _loss_and_gradient(x, cell)
        return float(value), np.asarray(gradient)

    rate = scored.sum() / days
    bounds = [np.log([0.1 / days, 2 * rate]), (-20, 5), A_RANGE, np.log(C_RANGE), P_RANGE]
    best = optimize.minimize(
        objective,
        [np.log(rate / 2), np.log(0.3), 1.0, np.log(0.05), 1.2],
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"maxiter": max_iterations, "gtol": 1e-4},
    )
    mu, k, a, c, p = np.asarray(_natural(best.x, np.array(days)))
    return np.array([mu, k * np.exp(-a * centre), a, c, p]), -best.fun, best.success


def _omori_integral(delay: Array, c: Array, p: Array) -> Array:
    """`∫ (u + c)^-p du` from 0 to `delay`."""
    return c ** (1 - p) * jnp.expm1((1 - p) * jnp.log1p(delay / c)) / (1 - p)


@compiled
def _natural(x: Array, days: Array) -> Array:
    """μ, K at the cell's mean magnitude, a, c and p, from the coordinates of the search."""
    c, p = jnp.exp(x[3]), x[4]
    return jnp.stack([jnp.exp(x[0]), jnp.exp(x[1]) / _omori_integral(days, c, p), x[2], c, p])


@compiled
@jax.value_and_grad
def _loss_and_gradient(x: Array, cell: _Cell) -> Array:
    mu, k, a, c, p = _natural(x, cell.days)
    size = cell.parent * k * jnp.exp(a * cell.magnitude)
    # Events count from when time next moves on, so that those tied do not excite each other.
    released = jnp.zeros_like(size).at[cell.next_later].add(size, mode="drop")
    decayed = decayed_sums(cell.decay, released[:, None])
    nodes = _NODE_SPACING * jnp.exp(p * _LOG_NODES - c * np.exp(_LOG_NODES) - gammaln(p))
    expected = mu * cell.days + size @ _omori_integral(cell.to_edges, c, p) @ cell.edge_sign
    return expected - cell.scored @ jnp.log(mu + decayed @ nodes)
