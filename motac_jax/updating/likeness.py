"""Whether a newer export is more of a history, or other data: another filter, or another city.

Where the two overlap, they must hold mostly the same events. Where they do not, the export must
carry on at about the recent level and in the same places, as far as the history itself ever has.
"""

import numpy as np

from motac_jax.data.alignment import layers_of
from motac_jax.data.counts import completeness_of
from motac_jax.data.history import Join
from motac_jax.substrate.substrate import Substrate

_ENOUGH = 20  # events, to tell anything
_MOST_LOST, _MOST_GAINED, _MOST_GAINED_LATELY = 0.3, 0.4, 0.8
_LATE_DAYS, _LEAST_LATE_STEPS = 7, 3
_CORRECTION = 3  # steps, or counts, that a table may revise however much
_MOST_RISE, _MOST_FALL, _MOST_BRIEF_FALL = 5.0, 2.5, 10.0
_MOST_MOVED = 0.2  # of the events, beyond what has ever moved between places
_MOST_ORIGINS, _LEAST_ORIGINS = 200, 4
_IN_NO_CELL = ("outside the grid", "outside every area", "no such area")
_FILTER = "as if it had another filter"


def unlikeness(join: Join) -> str | None:
    """Why the export looks like other data than the history; `None` if it does not."""
    old, newer = join.old, join.newer
    before, now = (np.broadcast_to(completeness_of(x), old.shape) for x in (old, newer))
    both = (before == 1) & (now == 1) & join.replaced
    added = np.flatnonzero((now > 0).any(0) & ~(before > 0).any(0))
    reason = _elsewhere(join) or _type_lacking(join, both, added)
    if reason or max(x.values.sum(where=both, dtype=np.int64) for x in (old, newer)) >= _ENOUGH:
        return reason or _disagreement(join, both, added)
    return _break(join, added) if len(added) else None


def _elsewhere(join: Join) -> str | None:
    """Most rows are in none of the places, and most of the places' events have no row."""
    old, newer = join.old, join.newer
    lost = sum(newer.dropped.get(reason, 0) for reason in _IN_NO_CELL)
    share = np.broadcast_to(completeness_of(newer), old.shape)
    if newer.stated is not None and newer.stated.ndim == 2:
        kept, is_thin = int(newer.stated.sum()), newer.stated.any(1).mean() < 0.5
    else:
        kept, is_thin = newer.n_events, newer.n_events < _recent_rates(join)[0] @ share.sum(1) / 2
    if lost <= max(kept, 1) or not is_thin:
        return None
    return (
        f"{lost:,} of its {lost + kept:,} rows are in none of the model's places, as if it were of "
        "another area or named places otherwise"
    )


def _recent_rates(join: Join) -> np.ndarray:
    """`(1 + types, cells)`, events a step in the last four weeks or steps: all, then by type."""
    share = completeness_of(join.old)
    steps = np.flatnonzero(share.any(0))[-max(int(28 / join.axis.step_days), 4) :]
    layers = layers_of(join.old)[..., steps] * (share[:, steps] > 0)
    rates = layers.sum(-1) / share[:, steps].sum(1).clip(1)
    return np.vstack([rates.sum(0), rates])


def _type_lacking(join: Join, both: np.ndarray, added: np.ndarray) -> str | None:
    steps = np.broadcast_to(completeness_of(join.newer), both.shape)[:, added].sum(1)
    for (name, old), rates in zip(join.old.types.items(), _recent_rates(join)[1:], strict=False):
        due = old.values.sum(where=both, dtype=np.int64) + rates @ steps / 2
        if due >= _ENOUGH / 2 and not join.newer.types[name].n_events:
            return f"it has no event of the type {name!r}, {_FILTER}"
    return None


def _disagreement(join: Join, both: np.ndarray, added: np.ndarray) -> str | None:
    steps = np.flatnonzero(both.any(0))
    old, new = (np.where(both, x.values, 0)[:, steps] for x in (join.old, join.newer))
    # Every count weighs about alike, so that the correction of one slip is no other data.
    larger = np.maximum(old, new)
    weight = np.minimum(np.median(larger[larger > 0]) / larger.clip(1), 1)

    def lacking(these: np.ndarray, those: np.ndarray, at: np.ndarray | slice) -> float:
        """The share of `these` that `those` lack, if it is enough to tell and in most steps."""
        extra, whole = ((weight * x)[:, at].sum(0) for x in ((these - those).clip(0), these))
        is_general = 2 * np.count_nonzero(extra > _MOST_LOST / 2 * whole) > np.count_nonzero(whole)
        return float(extra.sum() / whole.sum()) if is_general and extra.sum() >= _ENOUGH / 2 else 0

    is_table = join.newer.log is None
    if is_table and np.count_nonzero(old != new) <= min(_CORRECTION, len(old) - 1 or 1):
        return None
    seen = np.flatnonzero(completeness_of(join.old).any(0))
    settled = steps <= seen[-1] - max(int(_LATE_DAYS / join.axis.step_days), _LEAST_LATE_STEPS)
    lost = lacking(old, new, slice(None)) > _MOST_LOST
    gained = lacking(new, old, settled) > _MOST_GAINED
    gained |= not settled.any() and lacking(new, old, slice(None)) > _MOST_GAINED_LATELY
    # A filter would lower the new steps too, where a correction does not.
    share = np.broadcast_to(completeness_of(join.newer), both.shape)[:, added]
    due = _recent_rates(join)[0] @ share.sum(1)
    carries_on = join.newer.values[:, added].sum() >= (1 - _MOST_LOST) * due
    revises_few = is_table and carries_on and len(steps) <= _CORRECTION
    if not (gained or (lost and not revises_few)):
        return None
    n_old, n_new = int(old.sum(dtype=np.int64)), int(new.sum(dtype=np.int64))
    cause = _FILTER
    if 0.8 < n_new / max(n_old, 1) < 1.25:
        cause = "but in other places or steps"
    elif gained and is_table and len(steps) > 1 and (np.diff(new.sum(0)) >= 0).all():
        cause = "as if it had running totals, which need cumulative=True (--cumulative)"
    return (
        f"in the {join.axis.in_words(len(steps)).removeprefix('1 ')} that both cover it has "
        f"{n_new:,} events where the history has {n_old:,}, {cause}"
    )


def _break(join: Join, added: np.ndarray) -> str | None:
    """A change at the seam that is beyond belief, and beyond any in the history."""
    old, newer = join.old, join.newer
    given = np.broadcast_to(completeness_of(newer), old.shape)[:, added]
    cells = np.flatnonzero(given.any(1))
    share = np.broadcast_to(completeness_of(old), old.shape)[cells]
    past = np.flatnonzero((share == 1).mean(0) >= 0.9)
    if not (rate := _recent_rates(join)[0, cells].sum()) or not len(past):
        return None
    # The first week, or as many steps as tell anything; so an outbreak is judged before it grows.
    wanted = max(round(7 / join.axis.step_days), _LEAST_LATE_STEPS, int(2 * _ENOUGH / rate))
    y = old.values[np.ix_(cells, past)]
    lag = max(int(added[0] - past[-1]) - 1, 0)
    if added[0] < past[0]:  # an earlier export is judged backwards in time
        y, lag, added, given = y[:, ::-1], past[0] - added[-1] - 1, added[::-1], given[:, ::-1]
    elif added[0] < past[-1]:
        y, lag = y[:, past < added[0]], 0
    n, width = min(wanted, len(added)), min(wanted, y.shape[1])
    found = (newer.values[np.ix_(cells, added[:n])] * (given[cells, :n] > 0)).sum(1)
    due = y[:, -width:].mean(1) * given[cells, :n].sum(1)
    origins = np.arange(width, y.shape[1] - lag - n + 1)
    if due.sum() < _ENOUGH or len(origins) < _LEAST_ORIGINS:
        return None

    origins = origins[:: -(-len(origins) // _MOST_ORIGINS)]
    group = _regions(old.substrate, cells, y.sum(1, np.float64))
    pairs = ((y[:, t - width : t].mean(1) * n, y[:, t + lag :][:, :n].sum(1)) for t in origins)
    ever = np.max([_changes(*pair, group) for pair in pairs], 0)
    rise, fall, *moved = _changes(due, found, group)
    first = newer.values[cells, added[0]].sum()
    at_once = first > 2 * y[:, -width:].mean(1) @ given[cells, 0] or rate < _ENOUGH
    when = f"in its first {join.axis.in_words(n).removeprefix('1 ')} it has {found.sum():,} events"
    level = f"{when} where the history's level would give {due.sum():,.0f}"
    if rise > max(_MOST_RISE, 1.5 * ever[0]) and at_once:
        return f"{level}, a rise in most places at once that the history has never had, {_FILTER}"
    if fall > max(_MOST_FALL if n >= _LEAST_LATE_STEPS else _MOST_BRIEF_FALL, 1.5 * ever[1]):
        return f"{level}, a fall that the history has never had, {_FILTER}"
    if (np.array(moved) > ever[2:] + _MOST_MOVED).any():
        return f"{when}, but few of them in the places that had the history's events, {_FILTER}"
    return None


def _regions(substrate: Substrate, cells: np.ndarray, events: np.ndarray) -> np.ndarray:
    """Each cell's region, of nine with about as many events: three by three, if there is a map."""

    def thirds(position: np.ndarray, weights: np.ndarray) -> np.ndarray:
        order = position.argsort(kind="stable")
        below = (weights[order].cumsum() - weights[order] / 2) / max(weights.sum(), 1)
        return (3 * below).astype(int).clip(0, 2)[order.argsort()]

    x, y = (cells if each is None else each[cells] for each in (substrate.lon, substrate.lat))
    column = thirds(x, events)
    return 3 * column + np.choose(column, [thirds(y, events * (column == k)) for k in range(3)])


def _changes(due: np.ndarray, found: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The rise in most places, the fall of the total, and the share that left cells and regions.

    An outbreak only adds events to some places, so it raises none of these.
    """
    by_group = [np.bincount(group, x)[np.unique(group)] for x in (due, found)]
    rise = np.quantile((by_group[1] + 1) / (by_group[0] + 1), 0.25)
    ratio = (found.sum() + 1) / (due.sum() + 1)
    left = [
        (min(ratio, 1) * a - b).clip(0).sum() / (min(ratio, 1) * a.sum() + _ENOUGH / 2)
        for a, b in ((due, found), by_group)
    ]
    return np.array([rise, 1 / ratio, *left])
