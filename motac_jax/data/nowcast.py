"""What the counts of the last, incomplete steps will come to."""

from typing import Literal

import numpy as np
import polars as pl
from scipy import special

from motac_jax.data.chain_ladder import LEAST_VARIANCE
from motac_jax.data.completeness import calendar_factor, whole_area
from motac_jax.data.counts import Counts, completeness_of, span_of
from motac_jax.data.levels import levels
from motac_jax.substrate.names import place_names
from motac_jax.support.errors import InputError

_LEVEL_STEPS, _LEVEL_DAYS, _MOST_LEVEL_STEPS = 104, 14, 400
_CUT_OFF, _GUESSED = 0.01, 0.1  # ρ in Var(p) = ρ p (1 - p), where no report dates give it
_LEAST_REVISION, _MOST_REVISION = 0.01, 0.25  # standard deviations of p
_NEGLIGIBLE = 0.005  # of the whole area's count
_NODES = (np.arange(200) + 0.5) / 200
_TAILS = 4  # the degrees of freedom of revisions
_LEAST_DRAWS, _MOST_DRAWS, _ALL_DRAWS = 400, 10_000, 1_000_000


def nowcast(
    counts: Counts, by: Literal["place", "type"] | None = None, *, level: float = 0.9
) -> pl.DataFrame:
    """The estimated final counts of the last steps that are incomplete, with intervals.

    A count so far is Poisson with mean pλ, and what is to come has the mean (1 - p)λ. The share p
    is beta-distributed about the `completeness`, as widely as past reports have strayed from
    theirs; or widely, if no report dates gave it. The rate λ follows the steps before, which
    decides the estimate when little is in. The draws behind the intervals are always the same.

    Args:
        counts: Dated counts, as from `bin_events`.
        by: "place" or "type" for a row for each of those in each step; by default the whole area.
        level: The share of final counts that the intervals should hold.

    Returns:
        The columns `time`, any `place` or `type`, `reported` (so far), `completeness`, `estimate`,
        `lower` and `upper`. It has no row if the last step is complete and seldom revised.
    """
    _check(counts, by, level)
    assert counts.axis
    n_steps = min(max(_LEVEL_STEPS, int(_LEVEL_DAYS / counts.axis.step_days)), _MOST_LEVEL_STEPS)
    start = max(counts.n_steps - n_steps, 0)
    each, values = completeness_of(counts)[:, start:], counts.values[:, start:]
    totals, share = whole_area(values, each)
    rho, is_revised = _dispersions(counts, start, share)
    is_open = (share < 1 - _NEGLIGIBLE) | is_revised
    first = max(int(np.flatnonzero(~is_open).max(initial=-1)) + 1, 1)

    names: list[str] = []
    y, p, known = totals[None], share[None], values.sum(0, np.int64)[None]
    if by == "place":
        names, known = list(place_names(counts.substrate)), values.astype(np.int64)
        y, p = known * (each > 0), np.broadcast_to(each, known.shape)
    elif by == "type":
        names, layers = list(counts.types), [x.values[:, start:] for x in counts.types.values()]
        y, p = np.array([whole_area(own, each) for own in layers]).swapaxes(0, 1)
        known = np.array([own.sum(0, np.int64) for own in layers])

    found = np.empty((len(share) - first, 3, len(y)))
    if len(found):
        factor = calendar_factor(counts.axis, *whole_area(counts.values, completeness_of(counts)))
        factor = factor[start:] / factor[start:].mean()
        doubt = (rho * (1 - p) / p.clip(1e-3)).clip(0, 4)
        shape, rate = levels(y, p * factor, doubt)
        # Places are revised apart, so one has more of it, for its size, than their sum.
        part = (y.sum(1) + 1) / (totals.sum() + 1)
        revises, rng = counts.delays and counts.delays.are_revised, np.random.default_rng(0)
        for row, t in enumerate(range(first, len(share))):
            nodes = _shares(p[:, t], rho[t], part if revises and share[t] > 0.5 else None)
            final = _finals(y[:, t], nodes, shape[:, t], rate[:, t] / factor[t], rng)
            final = np.where(p[:, t, None] > 0, final, np.maximum(final, known[:, t, None]))
            ends = np.quantile(final, [0.5 - level / 2, 0.5 + level / 2], 1, method="inverted_cdf")
            found[row] = final.mean(1), *ends
    steps = np.arange(start + first, counts.n_steps)
    estimate, lower, upper = found.swapaxes(0, 1).reshape(3, -1)
    return pl.DataFrame(
        {"time": counts.axis.dates(steps).astype("M8[us]").repeat(len(y))}
        | ({by: pl.Series(names * len(steps), dtype=pl.String)} if by else {})
        | {"reported": known[:, first:].T.ravel(), "completeness": p[:, first:].T.ravel()}
        | {"estimate": estimate, "lower": lower.astype(np.int64), "upper": upper.astype(np.int64)}
    )


def _check(counts: Counts, by: str | None, level: float) -> None:
    if not isinstance(counts, Counts) or counts.axis is None or not counts.n_steps:
        raise InputError("nowcast takes counts with dates; make them with bin_events")
    if by not in (None, "place", "type"):
        raise InputError(f"by is 'place', 'type' or None for the whole area, not {by!r}")
    if by == "type" and not counts.types:
        raise InputError("these counts have no types; read the events with type= (--type)")
    if not 0 < level < 1:
        raise InputError(f"level is between 0 and 1, such as 0.9, not {level!r}")


def _dispersions(counts: Counts, start: int, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From step `start`: each ρ, and whether the count is apt to be revised though complete."""
    axis, delays = counts.axis, counts.delays
    assert axis
    rho, is_revised = np.where(share < 1, _GUESSED, 0), np.zeros(len(share), bool)
    is_cut = span_of(counts)[1] < axis.times(counts.n_steps)
    if is_cut and share[-1] < 1 and (share[-2:-1] == 1).all():
        rho[-1] = _CUT_OFF
    if delays and delays.are_learnt:
        own = delays.between(*axis.times([start, counts.n_steps]))
        at = axis.index(own.steps) - start
        others = np.where(share[at] < own.share - _NEGLIGIBLE, _GUESSED, 0)
        others[-1:] = np.minimum(others[-1:], _CUT_OFF) if is_cut else others[-1:]
        rho[at] = np.fmax(own.dispersion, others)
        if delays.are_revised:
            is_revised[at] = own.dispersion * LEAST_VARIANCE >= _LEAST_REVISION**2
            is_revised[-1] |= rho[-1] > 0
    return rho, is_revised


def _shares(p: np.ndarray, rho: float, part: np.ndarray | None) -> np.ndarray:
    """`(series, nodes)`: equally likely shares. With each series' `part`, they may be above 1."""
    variance = rho * np.maximum(p * (1 - p), LEAST_VARIANCE)
    if part is not None:
        spread = np.sqrt(variance / part).clip(0, _MOST_REVISION) * (p > 0)
        t = special.stdtrit(_TAILS, _NODES) * np.sqrt(1 - 2 / _TAILS)
        return p[:, None] * np.exp(spread[:, None] * t)
    distinct, which = np.unique(p, return_inverse=True)
    mean, size = distinct.clip(1e-9, 1 - 1e-9)[:, None], 1 / max(rho, 1e-6) - 1
    nodes = special.betaincinv(mean * size, (1 - mean) * size, _NODES)
    return np.where((distinct % 1 == 0)[:, None], distinct[:, None], nodes)[which]


def _finals(
    y: np.ndarray, nodes: np.ndarray, shape: np.ndarray, rate: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """`(series, draws)` of the final counts, given the counts so far and the gamma prior of λ."""
    z, shape, rate = y[:, None], shape[:, None] + y[:, None], rate[:, None]
    weights = special.softmax(z * np.log(nodes.clip(1e-12)) - shape * np.log(rate + nodes), 1)
    n_draws = int(np.clip(_ALL_DRAWS // len(y), _LEAST_DRAWS, _MOST_DRAWS))
    repeats = np.diff((weights.cumsum(1) * n_draws).round().astype(int), prepend=0)
    p = nodes.repeat(repeats.ravel()).reshape(len(y), n_draws)
    to_come = rng.gamma(shape, 1 / (rate + p)) * (1 - p).clip(0)
    return (z / p.clip(1)).round() + rng.poisson(to_come.clip(0, 2.0**31))
