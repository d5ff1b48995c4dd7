"""The per-cell ETAS model in continuous time, fitted by expectation-maximisation.

    λ_n(t) = μ_n + Σ_{t_i < t, in cell n} θ ω exp(-ω (t - t_i))

The updates are those of Lum's derivation for the model of Mohler et al. (2015), with each delay
taken as the child's time less the parent's.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.models import common
from motac_jax.models.timeline import Timeline, observed_time
from motac_jax.support import progress
from motac_jax.support.arrays import Array, compiled, in_float64, parameter, to_host
from motac_jax.support.choices import whole_number
from motac_jax.support.errors import InputError
from motac_jax.support.limits import check_limit
from motac_jax.support.loops import by_platform, decayed_sums, map_pieces
from motac_jax.support.padding import next_power, padded

MAX_ITERATIONS = 2000
TOLERANCE = 1e-6
_TINY = 1e-300
_BLOCK = 2**11  # events that a CPU works on at once, so that its arrays stay in the cache


@dataclass(frozen=True, eq=False)
class ETASFit:
    """The result of `fit_etas_em`. Rates are per unit of the times given.

    Attributes:
        mu: Each cell's background rate, `(cells,)`; 0 for a cell with no event.
        theta: The expected number of direct children of an event.
        omega: The decay rate; the mean delay from parent to child is `1 / omega`.
        background: Each event's probability of having no parent, in the order given.
        log_likelihoods: The exact log-likelihood at the start and after each iteration.
        converged: Whether the iterations stopped gaining.
    """

    mu: np.ndarray
    theta: float
    omega: float
    background: np.ndarray
    log_likelihoods: np.ndarray
    converged: bool

    @property
    def log_likelihood(self) -> float:
        """`Σ log λ(t_i) - ∫ λ` at the fitted values."""
        return float(self.log_likelihoods[-1])

    @property
    def n_iterations(self) -> int:
        """The number of iterations made."""
        return len(self.log_likelihoods) - 1


def fit_etas_em(
    times: Any,
    cells: Any,
    duration: float,
    n_cells: int | None = None,
    *,
    end_correction: bool = False,
    start: tuple[Any, float, float] | None = None,
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float = TOLERANCE,
) -> ETASFit:
    """Fit μ per cell and a shared θ and ω, in time and memory linear in the events.

    A parent is strictly earlier than its child, so events tied in time never explain each other.
    With date-only times, add a uniform fraction of a day to each, or same-day children are lost.

    Args:
        times: Event times as numbers from 0 to `duration`, in any order.
        cells: Each event's cell index.
        duration: The length of the window.
        n_cells: The number of cells; by default the largest index plus one.
        end_correction: Allow for children that fall after the window. The fit is then the maximum
            likelihood, which no iteration lowers. Without it θ is low in short windows.
        start: `(mu, theta, omega)` to iterate from.
        max_iterations: The limit on iterations. Every third is extrapolated where that gains
            (SQUAREM), which changes the speed and not the fixed point.
        tolerance: Stop once three iterations gain fewer nats than this.
    """
    duration = float(parameter("duration", duration))
    times, cells, n_cells = _checked_events(times, cells, duration, n_cells)
    line = Timeline(cells, times, np.ones(len(times), bool), np.array([0, duration]), None)
    return run_em(
        line,
        n_cells,
        end_correction=end_correction,
        start=None if start is None else _checked_start(start, n_cells),
        max_iterations=whole_number("max_iterations", max_iterations),
        tolerance=float(parameter("tolerance", tolerance, sign="non-negative")),
    )


@in_float64
def run_em(
    line: Timeline,
    n_cells: int,
    *,
    end_correction: bool,
    start: np.ndarray | None = None,
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float = TOLERANCE,
) -> ETASFit:
    """EM on checked events, which may have unobserved gaps. `start` is μ, θ and ω in one array."""
    events, place = _arrange(line)
    step = functools.partial(_em_step, jax.device_put(events), end_correction=end_correction)
    if start is None:
        totals = np.bincount(line.cell, line.scored, n_cells)
        gaps = events.gap[events.gap > 0]
        delay = np.median(gaps) if len(gaps) else events.exposure
        start = np.r_[totals / events.exposure / 2, 0.5, 1 / delay]
    objectives, log_likelihoods, converged = [], [], False
    for iteration, state in enumerate(_iterates(lambda point: to_host(step(point)), start)):
        progress.advance("Fitting ETAS by EM", iteration)
        objectives.append(state.objective)
        log_likelihoods.append(state.log_likelihood)
        converged = iteration >= 3 and bool(abs(objectives[-1] - objectives[-4]) < tolerance)
        if converged or iteration == max_iterations:
            break
    if not converged:
        common.warn_unconverged("etas-em", f"raise max_iterations from {max_iterations:,}")
    mu, (theta, omega) = state.point[:-2].copy(), state.point[-2:].tolist()
    return ETASFit(mu, theta, omega, state.background[place], np.array(log_likelihoods), converged)


class _Events(NamedTuple):
    """Distinct pairs of cell and time, sorted by both and padded with zeros into blocks."""

    cell: Array
    gap: Array  # since the cell's previous time; 0 for its first
    previous: Array  # the number of events at that previous time
    parents: Array  # the number of events at this time
    children: Array  # the same, or 0 if it is not scored
    next_edge: Array  # the index of the first edge after it; odd while observing
    to_edge: Array  # the time until that edge
    edge_sign: Array  # 1 where observation starts, -1 where it stops
    edge_gap: Array  # the time from each edge to the next
    exposure: Array


class _State(NamedTuple):
    """A point (μ, θ and ω in one array), what it scores, and where EM goes from it."""

    point: Array
    objective: Array
    log_likelihood: Array
    background: Array
    updated: Array


def _arrange(line: Timeline) -> tuple[_Events, np.ndarray]:
    """The events as the E-step takes them, and where each went."""
    order = np.lexsort((line.time, line.cell))
    cell, time = line.cell[order], line.time[order]
    distinct = np.r_[True, (cell[1:] != cell[:-1]) | (time[1:] != time[:-1])]
    place = np.empty(len(order), np.int64)
    place[order] = np.cumsum(distinct) - 1
    cell, time = cell[distinct].astype(np.int32), time[distinct]
    parents = np.bincount(place).astype(np.float64)
    follows = np.r_[False, cell[1:] == cell[:-1]]
    next_edge = np.searchsorted(line.edges, time, side="right").astype(np.int32)
    per_event = (
        cell,
        follows * np.diff(time, prepend=0),
        follows * np.roll(parents, 1),
        parents,
        np.bincount(place, line.scored),
        next_edge,
        np.maximum(line.edges.take(next_edge, mode="clip") - time, 0),
    )
    per_edge = np.resize([1.0, -1.0], len(line.edges)), np.diff(line.edges)
    # A few lengths per doubling, so that a growing window seldom compiles again.
    grain = max(_BLOCK, next_power(len(time)) // 8)
    length = -(-len(time) // grain) * grain
    events = _Events._make(
        [padded(column, length).reshape(-1, _BLOCK) for column in per_event]
        + [padded(column, next_power(len(line.edges) + 1, 8)) for column in per_edge]
        + [observed_time(line.edges)]
    )
    return events, place


@compiled
def _em_step(events: _Events, point: Array, *, end_correction: bool) -> _State:
    mu, theta, omega = point[:-2], point[-2], point[-1]

    def expect(recur: Callable[..., tuple], carry: tuple, block: tuple) -> tuple:
        (sums, n_background, totals), (cell, gap, previous, children) = carry, block
        decay = jnp.where(previous > 0, jnp.exp(-omega * gap), 0)
        sums, each = recur(sums, (decay, gap, previous))
        excitation, delayed = theta * omega * jnp.stack(each)
        intensity = jnp.maximum(mu[cell] + excitation, _TINY)
        background = mu[cell] / intensity
        totals += (
            jnp.stack([excitation / intensity, delayed / intensity, jnp.log(intensity)]) @ children
        )
        return (sums, n_background.at[cell].add(children * background), totals), background

    def in_blocks() -> tuple:
        found: tuple = jax.lax.scan(functools.partial(expect, _sums_in_turn), start, blocks)
        return found[0], found[1].ravel()

    start = (jnp.zeros(()), jnp.zeros(())), jnp.zeros_like(mu), jnp.zeros(3)
    blocks = events.cell, events.gap, events.previous, events.children
    (_, n_background, totals), background = by_platform(
        in_blocks, lambda: expect(_sums_at_once, start, jax.tree.map(jnp.ravel, blocks))
    )
    n_children, total_delay, log_intensity = totals

    n_parents = events.parents.sum()
    seen, seen_slope = jax.jvp(functools.partial(_offspring_seen, events), (omega,), (1.0,))
    fit = log_intensity - mu.sum() * events.exposure
    # Children outside the observed time are missing data too, which keeps ω in closed form.
    unseen = theta * (n_parents - seen) if end_correction else 0.0
    if end_correction:
        total_delay += unseen / omega + theta * seen_slope
    new_omega = jnp.where(n_children > _TINY, (n_children + unseen) / total_delay, omega)
    new_seen = _offspring_seen(events, new_omega) if end_correction else n_parents
    new_theta = n_children / jnp.maximum(new_seen, _TINY)
    return _State(
        point,
        fit - theta * (seen if end_correction else n_parents),
        fit - theta * seen,
        background,
        jnp.append(n_background / events.exposure, jnp.stack([new_theta, new_omega])),
    )


def _sums_in_turn(sums: tuple, events: tuple) -> tuple:
    """Over the earlier events in each one's cell: `Σ exp(-ω delay)` and `Σ delay · exp(-ω delay)`.

    As a scan, it starts from `sums`, and returns the last pair and then every event's.
    """

    def advance(sums: tuple, event: tuple) -> tuple:
        decay, gap, previous = event
        decayed = decay * (sums[0] + previous)
        sums = decayed, decay * sums[1] + gap * decayed
        return sums, sums

    return jax.lax.scan(advance, sums, events)


def _sums_at_once(sums: tuple, events: tuple) -> tuple:
    """`Σ exp(-ω delay)` and `Σ delay · exp(-ω delay)` for all events at once; `sums` is unused."""
    decay, gap, previous = events
    decayed = decayed_sums(decay, previous)
    return sums, (decayed, decayed_sums(decay, gap * (jnp.roll(decayed, 1) + previous)))


def _offspring_seen(events: _Events, omega: Array) -> Array:
    """The sum over events of the chance that a child falls in observed time."""

    def back(later: Array, edge: tuple) -> tuple:
        here = edge[0] + jnp.exp(-omega * edge[1]) * later
        return here, here

    edges = events.edge_sign, events.edge_gap
    from_edge: Array = jax.lax.scan(back, 0.0, edges, reverse=True)[1]

    def in_block(block: tuple) -> Array:
        parents, next_edge, to_edge = block
        return parents @ (next_edge % 2 + jnp.exp(-omega * to_edge) * from_edge[next_edge])

    return map_pieces(in_block, (events.parents, events.next_edge, events.to_edge), _BLOCK).sum()


def _iterates(step: Callable[[np.ndarray], _State], start: np.ndarray) -> Iterator[_State]:
    """Two EM steps, then one from their extrapolation if that is no worse, and so on."""
    first, reach = step(start), 1.0
    while True:
        yield first
        yield (second := step(first.updated))
        yield (third := step(second.updated))
        a, b, c = (np.log(np.maximum(state.point, _TINY)) for state in (first, second, third))
        change, bend = b - a, c - 2 * b + a
        length = np.clip(np.linalg.norm(change) / (np.linalg.norm(bend) + 1e-100), 1, reach)
        leap = np.exp(a + np.clip(2 * length * change + length**2 * bend, -20, 20))
        first = step(step(leap).updated)
        if first.objective >= third.objective:
            reach = max(reach, 4 * length)
        else:
            first, reach = step(third.updated), max(1.0, length / 4)


def _checked_events(
    times: Any, cells: Any, duration: float, n_cells: int | None
) -> tuple[np.ndarray, np.ndarray, int]:
    times, cells = np.asarray(times), np.asarray(cells)
    if times.dtype.kind not in "iuf":
        raise InputError(
            f"times must be numbers, not {times.dtype}; "
            "for dates pass (times - start) / np.timedelta64(1, 'D')"
        )
    if times.ndim != 1 or times.shape != cells.shape or not len(times):
        raise InputError(
            "times and cells must list the same events, at least one, "
            f"but have shapes {times.shape} and {cells.shape}"
        )
    if (outside := ~((times >= 0) & (times <= duration))).any():
        raise InputError(
            f"times must lie from 0 to duration={duration:g}, but one is {times[outside][0]}; "
            "count them from the start of the window"
        )
    if cells.dtype.kind not in "iuf" or not np.all(np.isfinite(cells) & (cells == np.rint(cells))):
        raise InputError(f"cells must be whole-number indices, not {cells.dtype}; number them")
    n_cells = whole_number("n_cells", max(int(cells.max()), 0) + 1 if n_cells is None else n_cells)
    check_limit("cells", n_cells, "number the cells from 0 without gaps")
    if (outside := (cells < 0) | (cells >= n_cells)).any():
        raise InputError(
            f"cells must lie from 0 to {n_cells - 1:,}, but one is {cells[outside][0]}; "
            "leave out the events off the grid"
        )
    return times.astype(np.float64), cells.astype(np.int64), n_cells


def _checked_start(start: tuple[Any, float, float], n_cells: int) -> np.ndarray:
    if len(start) != 3 or np.shape(start[0]) not in ((), (n_cells,)):
        raise InputError(f"start must be (mu, theta, omega), with one mu or {n_cells:,} of them")
    mu = np.broadcast_to(parameter("mu", start[0], sign="non-negative", scalar=False), n_cells)
    return np.r_[mu, parameter("theta", start[1]), parameter("omega", start[2])]
