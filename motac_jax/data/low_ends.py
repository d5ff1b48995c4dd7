"""Whether the last steps of a series are lower than its own variation can explain."""

import numpy as np
from scipy import special

_LEAST_Z = 4.0
_BEYOND_THE_RECORD = 1.25  # times the deepest 1% of its earlier falls
_LEAST_ORIGINS, _MOST_ORIGINS = 12, 2000
_WINDOWS = (1, 3, 7, 14, 28)  # steps that give the level before a fall
_SPREADS = np.r_[0, np.geomspace(0.01, 3, 30)]  # of the change in the log of a level
_LEVELLED = 0.8


def low_end(totals: np.ndarray, exposure: np.ndarray, longest: int) -> np.ndarray:
    """The share of each of the last few counts that seems to be in; empty if they are complete.

    Late reports give a fall that is steeper than any before it and deepens to the end. One that
    is longer, has levelled off or only returns to the usual level is taken to be real.

    Args:
        totals: The counts of each step.
        exposure: What each would be in proportion to at a steady level, above 0.
        longest: The most steps that late reports can lower.
    """
    sums = np.pad(np.cumsum([totals, exposure], 1)[:, -_MOST_ORIGINS:], ((0, 0), (1, 0)))
    sums = sums[:, len(totals) > _MOST_ORIGINS :]
    if (room := sums.shape[1] - 1 - _LEAST_ORIGINS) < 4:
        return np.empty(0)
    window = min((w for w in _WINDOWS if 3 * w <= room), key=lambda w: _error(sums, w))
    most = min(2 * longest, (room - window) // 2)
    lengths = np.unique(np.geomspace(1, most, 4 * _LEAST_ORIGINS).round()).astype(int)
    falls = np.array([_fall(sums, length, window, most) for length in lengths])
    if not (falls[:, 0] > falls[:, 1]).any():
        return np.empty(0)
    length = int(lengths[falls[:, 0].argmax()])
    while length < most:  # the fall may have begun earlier, and more gently
        more = lengths[lengths <= most - length]
        earlier = np.array([_fall(sums[:, :-length], n, window, n)[0] - (n > 1) for n in more])
        if earlier.max() < 2:
            break
        length += more[earlier.argmax()]
    events, time = sums[:, -length - 1] - sums[:, -length - 1 - window]
    level, rates = events / time, (totals / exposure)[-length:]
    if length > longest or _is_real(totals / exposure, exposure[-length:], level):
        return np.empty(0)
    from scipy.optimize import isotonic_regression

    found = isotonic_regression(rates / level, weights=exposure[-length:], increasing=False).x
    return found[found < 1]


def _deviations(sums: np.ndarray, length: int, window: int) -> tuple[np.ndarray, np.ndarray]:
    """At each origin: the last `length` steps against the `window` before, and that test's weight.

    The first is the signed root of the Poisson deviance. The second is the inverse variance of the
    log of their ratio.
    """
    y, x = (sums[:, length:] - sums[:, :-length])[:, window:]
    y0, x0 = (sums[:, window:] - sums[:, :-window])[:, :-length]
    rate = (y + y0) / (x + x0)
    deviance = 2 * (special.kl_div(y, rate * x) + special.kl_div(y0, rate * x0))
    return np.sign(y - rate * x) * np.sqrt(np.abs(deviance)), y0 * x / (x + x0)


def _error(sums: np.ndarray, window: int) -> float:
    """How far the level of so many steps misses the next one."""
    y, x = np.diff(sums)[:, window:]
    y0, x0 = (sums[:, window:] - sums[:, :-window])[:, :-1]
    return float(np.abs(np.sqrt(y) - np.sqrt(y0 / x0 * x))[-len(sums[0]) * 2 // 3 :].mean())


def _fall(sums: np.ndarray, length: int, window: int, spare: int) -> tuple[float, float]:
    """How far the last `length` steps fell, in standard deviations, and how far they may.

    The spread is that of the earlier origins, less the `spare` last ones, which share the fall.
    """
    z, weight = _deviations(sums, length, window)
    each = z / np.sqrt(1 + _SPREADS[:, None] ** 2 * weight)
    too_wide = np.quantile(np.abs(each[:, :-spare]), 0.9, axis=1) > special.ndtri(0.95)
    z = each[min(too_wide.sum(), len(each) - 1)]
    return -z[-1], max(_LEAST_Z, -_BEYOND_THE_RECORD * np.quantile(z[:-spare], 0.01))


def _is_real(rates: np.ndarray, exposure: np.ndarray, level: float) -> bool:
    """Whether the fall from `level` in the last steps, of this `exposure`, is no late reporting."""
    before, low = np.split(rates, [-len(exposure)])
    usual = np.median(before)
    if level > 1.5 * usual and low[-1] >= 0.7 * usual:
        return True
    if len(low) < 3:
        return False
    half = len(low) // 2
    halves = slice(half), slice(-half, None)
    first, last = (np.average(low[at], weights=exposure[at]) for at in halves)
    return bool(last > _LEVELLED * first and last > 0.05 * level)
