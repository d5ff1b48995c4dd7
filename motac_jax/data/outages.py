"""The stretches of a series with no event that chance cannot explain."""

import numpy as np

_LEAST_EXPECTED = 15
_CHANCE = 0.01  # of any false outage in a record
_EDGE_EVENTS = 6
_LEAST_EDGE = 0.4  # of the level around, for events not to be tapering off
_LEAST_REACH = 3  # steps
_BLOCKS = 4


def outages(totals: np.ndarray, exposure: np.ndarray, among: int = 1) -> list[tuple[int, int]]:
    """The start and stop of each silence that begins and ends abruptly, and is too long for chance.

    Events that taper off into a silence, as between outbreaks, make none. Nor does a silent start.

    Args:
        totals: The counts of each step.
        exposure: What each would be in proportion to at a steady level; 0 if it is not known.
        among: How many series are being tried.
    """
    steps = np.flatnonzero(exposure)
    y, x = totals[steps], exposure[steps]
    if y.all() or y.sum() < _LEAST_EXPECTED:
        return []
    runs = np.flatnonzero(np.diff(y == 0, prepend=False, append=False)).reshape(-1, 2)
    events, time = np.r_[0, y.cumsum()], np.r_[0, x.cumsum()]

    def level(first: np.ndarray, stop: np.ndarray) -> np.ndarray:
        first, stop = np.clip([first, stop], 0, len(y))
        found = (events[stop] - events[first]) / np.maximum(time[stop] - time[first], 1e-12)
        return np.where(stop > first, found, np.inf)

    (start, stop), length = runs.T, np.diff(runs)[:, 0]

    def beside(n_events: int) -> np.ndarray:
        """On each side, the level of the nearest steps that hold so many events."""
        before = np.searchsorted(events, events[start] - n_events, "right") - 1
        after = np.searchsorted(events, events[stop] + n_events)
        return np.array([level(before, start), level(stop, after)])

    reach = 4 * np.maximum(length, _LEAST_REACH)
    wide = np.array([level(start - reach, start), level(stop, stop + reach)])
    around = np.nan_to_num([*wide, *beside(10 * _EDGE_EVENTS)], posinf=0).max(0)
    is_abrupt = beside(_EDGE_EVENTS).min(0) >= _LEAST_EDGE * around
    expected = np.minimum(beside(3 * _EDGE_EVENTS), wide).min(0) * (time[stop] - time[start])
    is_inside = (start > 0) & ((stop < len(y)) | (np.median(y[: max(start[-1], 1)]) > 0))
    likely = np.flatnonzero(is_inside & is_abrupt & (expected >= _LEAST_EXPECTED))
    busy = np.ones(len(y), bool)  # a few outages must not hide each other by their own spread
    for first, last in runs[likely[np.argsort(-expected[likely])[: max(3, len(y) // 200)]]]:
        busy[first:last] = False
    least = np.log(_CHANCE / len(y) / among)
    return [
        (int(steps[start[i]]), int(steps[stop[i] - 1]) + 1)
        for i in likely
        if _log_chance(y[busy], x[busy], int(length[i]), expected[i]) < least
    ]


def _log_chance(y: np.ndarray, x: np.ndarray, length: int, expected: float) -> float:
    """Of no event in `length` steps, for counts as overdispersed as `y` is over such times."""
    size = max(length // _BLOCKS, 1)
    y, x = (np.add.reduceat(each.astype(float), np.arange(0, len(y), size)) for each in (y, x))
    if len(y) < _BLOCKS:
        return 0.0
    # Half the squared difference between neighbouring blocks, less what Poisson counts give.
    rates, mean = y / x, (y[1:] + y[:-1]) / (x[1:] + x[:-1])
    excess = np.diff(rates) ** 2 - mean * (1 / x[1:] + 1 / x[:-1])
    weight = np.minimum(x[1:], x[:-1]) ** 2
    spread = max(weight @ excess / (2 * weight @ (rates[1:] * rates[:-1]) + 1e-12), 1e-6)
    blocks = length / size
    return -blocks * np.log1p(spread * expected / blocks) / spread
