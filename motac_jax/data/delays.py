"""What a record keeps of its report dates: how many events of each recent step came in when."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from motac_jax.data.chain_ladder import Triangle
from motac_jax.data.reports import Reports
from motac_jax.data.time_axis import TimeAxis

_TICK = np.timedelta64(1, "us")
_KEPT_DAYS, _LEAST_KEPT, _MOST_KEPT = 730, 60, 2000  # the last two are steps
_MOST_LAGS = 500
_BY_STEP = ("steps", "as_of", "share", "dispersion")
_BY_REPORT = ("step", "reported", "count")


@dataclass(frozen=True, eq=False)
class Delays:
    """The whole area's reports of recent steps, and the shares that were learnt from them.

    All times are `datetime64[us]`.

    Attributes:
        steps: `(steps,)`, when each begins, ascending.
        as_of: `(steps,)`, each one's count has the reports from before this time.
        share: `(steps,)`, the factor that late reports have put on each one's completeness.
        dispersion: `(steps,)`, ρ in the variance ρ p (1 - p) of each one's share p. It is NaN
            until the delays have been learnt.
        step: `(batches,)`, for each batch of reports, when the step of its events begins.
        reported: `(batches,)`, when it came in.
        count: `(batches,)`, its events; negative for a correction.
        are_versions: Whether the batches are the changes between versions of a table.
    """

    steps: np.ndarray
    as_of: np.ndarray
    share: np.ndarray
    dispersion: np.ndarray
    step: np.ndarray
    reported: np.ndarray
    count: np.ndarray
    are_versions: bool = False

    @classmethod
    def of(cls, reports: Reports, axis: TimeAxis, first: int, stop: int) -> "Delays":
        """The reports of the steps `[first, stop)`, in batches of an hour at most."""
        steps = axis.times(np.arange(max(first, stop - _n_kept(axis)), stop)).astype("M8[us]")
        index = axis.index(reports.time) - (stop - len(steps))
        rows = np.flatnonzero((index >= 0) & (index < len(steps)))
        rows = rows[reports.reported[rows] < reports.as_of]
        rows = rows[reports.reported[rows] >= steps[index[rows]]]
        grain = np.timedelta64(60 if axis.step_days >= 1 else 5, "m").astype("m8[us]")
        start = axis.times(stop - len(steps)).astype("M8[us]")
        keys = (reports.reported[rows] - start) // grain * len(steps) + index[rows]
        keys, batch = np.unique(keys, return_inverse=True)
        tick, step = np.divmod(keys, max(len(steps), 1))
        return cls(
            steps,
            np.full(len(steps), reports.as_of),
            np.ones(len(steps)),
            np.full(len(steps), np.nan),
            steps[step],
            np.minimum(start + tick * grain + grain // 2, reports.as_of - _TICK),
            np.bincount(batch, None if reports.count is None else reports.count[rows]).astype(int),
            reports.are_versions,
        )

    @property
    def are_learnt(self) -> bool:
        """Whether there were enough reports to estimate the shares."""
        return bool(np.isfinite(self.dispersion).any())

    @property
    def are_revised(self) -> bool:
        """Whether counts are also corrected downwards."""
        return bool((self.count < 0).any())

    def between(self, start: np.ndarray, stop: np.ndarray) -> "Delays":
        """A copy with the steps that begin in `[start, stop)`."""
        return self.only(*((times >= start) & (times < stop) for times in (self.steps, self.step)))

    def of_steps(self, steps: np.ndarray) -> "Delays":
        """A copy with the steps that begin at these times."""
        wanted = steps.astype("M8[us]")
        return self.only(np.isin(self.steps, wanted), np.isin(self.step, wanted))

    def since(self, older: "Delays", steps: np.ndarray) -> "Delays":
        """A copy that, in these `steps`, lacks the reports that `older` has."""
        own = older.of_steps(steps)
        known = np.zeros(len(self.step), bool)
        for step, as_of in zip(own.steps, own.as_of, strict=True):
            known |= (self.step == step) & (self.reported < as_of)
        return self.only(np.ones(len(self.steps), bool), ~known)

    def only(self, steps: np.ndarray, batches: np.ndarray) -> "Delays":
        """A copy with the steps and the batches that these masks or indices pick."""
        own = {name: getattr(self, name)[steps] for name in _BY_STEP}
        return replace(self, **own, **{name: getattr(self, name)[batches] for name in _BY_REPORT})

    def followed_by(self, newer: "Delays", axis: TimeAxis, adding: np.ndarray) -> "Delays":
        """These reports, with those of `newer` in their place, or beside them in `adding`.

        Versions from before the first of `newer` are kept, as it does not know of them.
        """
        again, parts = np.isin(self.step, np.setdiff1d(newer.steps, adding)), [newer]
        if self.are_versions and newer.are_versions and len(newer.reported):
            opens = newer.reported.min()
            earlier = self.only(np.zeros(len(self.steps), bool), again & (self.reported < opens))
            undone = replace(earlier, reported=np.full_like(earlier.reported, opens))
            parts += [earlier, replace(undone, count=-earlier.count)]
        parts.append(self.only(~np.isin(self.steps, newer.steps), ~again))
        both: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in (*_BY_STEP, *_BY_REPORT)
        }
        pairs = np.array([both["step"], both["reported"]]).view(np.int64)
        pairs, batch = np.unique(pairs, axis=1, return_inverse=True)
        both["step"], both["reported"] = pairs.view("M8[us]")
        both["count"] = np.bincount(batch.ravel(), both["count"]).astype(int)
        joined = replace(newer, **both).only(both["steps"].argsort(), both["count"] != 0)
        stop = int(axis.index(joined.steps[-1])) + 1
        return joined.between(*axis.times([stop - _n_kept(axis), stop]))

    def triangle(self, axis: TimeAxis) -> Triangle:
        """A row for each step from the first to the last, with lags counted back from `as_of`.

        So every step is seen at the same point of its day, week or month as the last one is.
        """
        phase = _position(axis, self.as_of.max() - _TICK) % 1

        def step_of_report(times: np.ndarray) -> np.ndarray:
            return np.ceil(_position(axis, times) - phase - 1e-9).astype(np.int64)

        index = axis.index(self.steps)
        rows, row = np.arange(index[0], index[-1] + 1), axis.index(self.step) - index[0]
        age = np.full(len(rows), -1)
        reached = np.floor(_position(axis, self.as_of - _TICK) - phase + 1e-6)
        age[index - index[0]] = reached - index
        when = step_of_report(self.reported)
        lag = (when - rows[row]).clip(0)
        # The longest lags are seen in too few steps to be told from chance.
        n_lags = min(int(lag.max(initial=0)), _MOST_LAGS, 3 * len(rows) // 4) + 1
        new = np.zeros((len(rows), max(n_lags, 2)))
        np.add.at(new, (row[lag < n_lags], lag[lag < n_lags]), self.count[lag < n_lags])
        # The first reports may be a backlog, or a first version.
        first = when.min(initial=rows[-1] + age[-1]) + 1 - rows
        periods = (days / axis.step_days for days in (1, 7))
        cycles = [round(each) for each in periods if each > 1.5 and abs(each - round(each)) < 1e-6]
        return Triangle(new, age, first, max(7 / axis.step_days, 1), cycles)


def _n_kept(axis: TimeAxis) -> int:
    return int(np.clip(_KEPT_DAYS / axis.step_days, _LEAST_KEPT, _MOST_KEPT))


def _position(axis: TimeAxis, times: np.ndarray) -> np.ndarray:
    """Each time in steps, with a fraction."""
    index = axis.index(times)
    start = axis.times(index)
    return index + (times - start) / (axis.times(index + 1) - start)
