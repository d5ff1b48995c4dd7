"""The time that a newer list of events vouches for, judged against the history it is to join."""

import numpy as np
from scipy import special

from motac_jax.data.counts import Counts, completeness_of

TELLING = 7  # a Poisson count with this mean is zero once in a thousand times

_DAY = np.timedelta64(1, "D")
_LEVEL_DAYS, _LEAST_LEVEL_STEPS = 28, 4
_THIN, _THIN_UNCHECKED = 1 / 3, 0.1  # of the export's own rate, with a history to go by and without
_LEAST_LEAD_IN, _LEAST_MISSING = 3, 20  # steps or days, and events, with no history to go by
_SHORT, _SHORT_AFTER_LEAD_IN = 0.75, 0.9


def usual_totals(history: Counts) -> tuple[np.ndarray, np.ndarray]:
    """Each step's total, or the level nearby where it is not complete; and where it is complete."""
    assert history.axis
    totals = history.values.sum(0, np.int64)
    known = (completeness_of(history) == 1).all(0)
    if not len(steps := np.flatnonzero(known)):
        return totals.astype(float), known
    width = min(max(int(_LEVEL_DAYS / history.axis.step_days), _LEAST_LEVEL_STEPS), len(steps))
    levels = np.convolve(totals[steps], np.ones(width) / width, "valid")
    nearby = np.interp(np.arange(history.n_steps), steps[width - 1 :], levels)
    return np.where(known, totals, nearby), known


def start_after_lead_in(history: Counts, time: np.ndarray, span: np.ndarray) -> np.datetime64:
    """When an export really starts, if late reports of older events come before that.

    An export that is cut by the date of the report has a few such events. The start is the
    likeliest rise in the ratio of its counts to the history's, if the ratio is thin before it.

    Args:
        history: On steps that reach over the whole export.
        time: The export's events, ascending.
        span: The export's first and last times.
    """
    assert history.axis
    axis, by_day = history.axis, history.axis.step_days > 1
    if by_day:
        edges = np.arange(span[0].astype("M8[D]"), span[1] + _DAY, _DAY, dtype="M8[D]")
    else:
        edges = axis.times(np.arange(int(axis.index(span[0])), int(axis.index(span[1])) + 2))
    edges = np.unique(np.clip(edges.astype("M8[us]"), *span))
    if len(edges) < 3:
        return span[0]
    step, (totals, known) = axis.index(edges[:-1]), usual_totals(history)
    usual = totals[step] * (np.diff(edges) / (axis.times(step + 1) - axis.times(step)))
    found, known = np.diff(np.searchsorted(time, edges)), known[step]

    def before_and_after(values: np.ndarray) -> np.ndarray:
        return np.array([values.cumsum()[:-1], values.sum() - values.cumsum()[:-1]])

    events, exposure = before_and_after(found), before_and_after(usual).clip(1e-9)
    before, after = ratios = (events / exposure).clip(0, 1)
    likelihood = (special.xlogy(events, ratios) - ratios * exposure).sum(0)
    lasts = np.arange(1, len(found)) >= _LEAST_LEAD_IN
    checked = known.cumprod()[:-1].astype(bool) & (lasts | (not by_day))
    missing = after * exposure[0] - events[0]
    thin = checked & (before <= _THIN * after)
    thin |= lasts & (before <= _THIN_UNCHECKED * after) & (missing >= _LEAST_MISSING)
    thin &= (missing > 0) & (likelihood >= likelihood.max() - 2)
    first = int(np.argmax(np.where(thin, likelihood, -np.inf))) + 1 if thin.any() else 0
    if by_day:
        return edges[first]
    due = after * usual[:-1] * known[:-1]
    if not first:
        return edges[int(falls_short(found[0], due[0]))]
    # The last steps before the cut have most of the late reports, and are short of the history too.
    return edges[first + (found[:-1] < _SHORT_AFTER_LEAD_IN * due)[first:].cumprod().sum()]


def falls_short(found: float, due: float) -> bool:
    """Whether a step at an end of an export lacks so many events that it must be cut off."""
    return bool(found < min(_SHORT * due, due - 3 * np.sqrt(due)))


def holes(before: np.ndarray, found: np.ndarray) -> np.ndarray:
    """True for the silences of an export that are too long for chance, where a history has events.

    Args:
        before: The history's total in each step of the export.
        found: The export's.
    """
    hole, rate = np.zeros(len(found), bool), found.mean()
    for start, stop in np.flatnonzero(np.diff(found > 0, prepend=True, append=True)).reshape(-1, 2):
        hole[start:stop] = min(before[start:stop].sum(), rate * (stop - start)) >= TELLING
    return hole


def were_deleted(n_missing: int, expected: float, others_lost_some: bool) -> bool:
    """Whether events that an export lacks at one end were deleted, and did not fall outside it.

    Args:
        n_missing: How many more events the history has in the step.
        expected: How many it would have in the part of the step that the export does not reach.
        others_lost_some: Whether the export lacks events of the history in its other steps too.
    """
    too_many = special.pdtrc(n_missing - 1, expected) < 1e-4
    return bool(expected < TELLING and (others_lost_some or too_many))
