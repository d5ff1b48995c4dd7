"""The counts of a place before it first reported, estimated from its first reports.

Drift knows a place only by its history, so for the steps before that it expects an average place's
counts. Taken as history, those would outweigh the place's own for as long again.
"""

import numpy as np

from motac_jax.support.arrays import Array, namespace

_LEAST_WINDOW = 8  # steps
_PRIOR_EVENTS = 10.0  # draws the level of a step with few events towards 1


def before_first_reports(seen: Array) -> Array:
    """True for the steps before a cell's first report, if that came after another cell's."""
    before = namespace(seen).cumsum(seen, 1) == 0
    waits = before.sum(1, keepdims=True)
    return before & (waits > waits.min()) & (waits < seen.shape[1])


def backcast(values: Array, seen: Array, before: Array) -> Array:
    """Whole counts for the steps `before`: each cell's share of the other cells' level.

    The share is from its first reports, about as many of them as it missed.
    """
    xp, waits = namespace(values, seen, before), before.sum(1, keepdims=True)
    reports = xp.cumsum(seen, 1)
    n_used = xp.minimum(reports[:, -1:], xp.maximum(waits, _LEAST_WINDOW))
    window = seen & (reports <= _power_of_two_within(n_used)) & (waits > 0)
    early = seen & (waits == 0) & (xp.cumsum(window.any(0)[::-1])[::-1] > 0)[None, :]
    of_early = 1.0 * values * early
    means = of_early.sum(1, keepdims=True) / xp.maximum(early.sum(1, keepdims=True), 1)
    level = ((of_early.sum(0) + _PRIOR_EVENTS) / ((means * early).sum(0) + _PRIOR_EVENTS))[None, :]
    exposure = xp.maximum((level * window).sum(1, keepdims=True), 1e-9)
    share = (1.0 * values * window).sum(1, keepdims=True) / exposure
    return xp.diff(xp.rint(xp.cumsum(share * level * before, 1)), axis=1, prepend=0)


def backcast_changes(seen: np.ndarray) -> np.ndarray:
    """`(steps,)`, true for a step whose counts may change the `backcast` of earlier ones."""
    late = before_first_reports(seen).any(1)
    reports = np.cumsum(seen[late], 1)
    return (seen[late] & (reports == _power_of_two_within(reports))).any(0)


def _power_of_two_within(n: Array) -> Array:
    """Windows grow by doubling, so that a backtest seldom has to start its history anew."""
    xp = namespace(n)
    return 2 ** (xp.frexp(1.0 * xp.maximum(n, 1))[1] - 1)
