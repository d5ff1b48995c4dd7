"""ETAS by EM on ten years of Chicago assaults: against a pairwise iteration, and as it grows."""

import functools
import tracemalloc
import warnings

import numpy as np

from benchmarks.harness import Row, data_file, median_time, timed
from motac_jax.data.binning import bin_events
from motac_jax.models.etas import ETASFit, fit_etas_em
from motac_jax.models.timeline import timeline
from motac_jax.reading.events import read_events
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.errors import ConvergenceWarning

GROWTH = 8


def pairwise_step(
    times_by_cell: list[np.ndarray], duration: float, mu: np.ndarray, theta: float, omega: float
) -> tuple[np.ndarray, float, float]:
    """One EM update of μ, θ and ω from a matrix of parents by children in each cell."""
    background, children, total_delay = np.zeros(len(mu)), 0.0, 0.0
    for cell, times in enumerate(times_by_cell):
        delay = np.maximum(times - times[:, None], 0)
        excitation = np.exp(-omega * delay, out=np.zeros_like(delay), where=delay > 0)
        share = 1 / (mu[cell] + theta * omega * excitation.sum(axis=0))
        background[cell] = mu[cell] * share.sum()
        children += theta * omega * (excitation @ share).sum()
        total_delay += theta * omega * ((excitation * delay) @ share).sum()
    return background / duration, children / sum(map(len, times_by_cell)), children / total_delay


def iterate(times: np.ndarray, cells: np.ndarray, days: float, n: int) -> ETASFit:
    """Exactly `n` iterations, after checking and sorting the events."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return fit_etas_em(
            times, cells, days, start=(0.01, 0.5, 0.1), max_iterations=n, tolerance=0
        )


def peak_bytes(times: np.ndarray, cells: np.ndarray, days: float) -> int:
    """The most that NumPy holds during a fit."""
    tracemalloc.start()
    iterate(times, cells, days, 30)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def run() -> list[Row]:
    events = read_events(data_file("exports/chicago_aggravated_assaults.csv.gz"))
    counts = bin_events(events, Substrate.from_points(events.lon, events.lat, cell_size_m=500))
    cells, times, *_ = timeline(counts)
    days = counts.n_steps
    whole_fit, fit = timed(lambda: fit_etas_em(times, cells, days, counts.n_cells))

    by_cell = [times[cells == cell] for cell in range(cells.max() + 1)]
    step = functools.partial(pairwise_step, by_cell, days, np.full(len(by_cell), 0.01), 0.5, 0.1)
    one = iterate(times, cells, days, 1)
    np.testing.assert_allclose(np.r_[one.mu, one.theta, one.omega], np.hstack(step()), 1e-9)
    pairwise = median_time(step, 3)
    # Without the sorting, which the pairwise step is spared too, but with the extrapolations.
    few, many = (median_time(functools.partial(iterate, times, cells, days, n), 3) for n in (1, 61))
    iteration = (many - few) / 60

    # The same cells for longer, which is what makes a pairwise method quadratic.
    longer = np.add.outer(days * np.arange(GROWTH), times).ravel(), np.tile(cells, GROWTH)
    grown = median_time(lambda: iterate(*longer, GROWTH * days, 61), 1)
    small, large = peak_bytes(times, cells, days), peak_bytes(*longer, GROWTH * days)
    return [
        Row(
            "ETAS: an EM iteration against pairwise NumPy, Chicago on 500 m cells",
            pairwise / iteration,
            "× faster",
            at_least=20,
            detail=f"{iteration * 1e3:.1f} ms against {pairwise * 1e3:.0f} ms",
        ),
        Row(
            f"ETAS: a whole fit of {len(times):,} events, with compilation",
            whole_fit,
            "s",
            detail=f"{fit.n_iterations} iterations; θ = {fit.theta:.3f}, ω = {fit.omega:.3f} a day",
        ),
        Row(
            f"ETAS: time per event with {GROWTH} times the events in each cell",
            grown / many / GROWTH,
            "×",
            at_most=2,
            detail=f"{many:.2f} s and {grown:.2f} s for 61 iterations",
        ),
        Row(
            f"ETAS: NumPy memory per event with {GROWTH} times the events in each cell",
            large / small / GROWTH,
            "×",
            at_most=1.25,
            detail=f"{small / 1e6:.0f} MB and {large / 1e6:.0f} MB",
        ),
    ]
