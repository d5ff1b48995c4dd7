"""How events are recorded: some are missed, and some records are false."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np

from motac_jax.data.counts import Counts, completeness_of
from motac_jax.data.time_axis import TimeAxis
from motac_jax.support.arrays import Array, is_traced, namespace, parameter
from motac_jax.support.choices import Of
from motac_jax.support.errors import InputError


class Recording(eqx.Module):
    """The rates of an imperfect record, which are given and never fitted.

    What is recorded has the mean `p·λ + c`. Each rate is one number, `(steps,)`, `(cells, 1)` or
    `(cells, steps)`. Beyond its last step a cell takes its median.

    Args:
        detection_probability: p, the chance that an event is recorded.
        false_positive_rate: c, the mean number of false records per cell and step.
        axis: When step 0 of the rates falls; by default, with the counts that are first fitted.
    """

    detection_probability: Array
    false_positive_rate: Array
    axis: TimeAxis | None = eqx.field(static=True)

    def __init__(
        self,
        detection_probability: Any = 1.0,
        false_positive_rate: Any = 0.0,
        *,
        axis: TimeAxis | None = None,
    ) -> None:
        self.detection_probability = p = _table("detection_probability", detection_probability)
        self.false_positive_rate = _table("false_positive_rate", false_positive_rate)
        self.axis = axis
        if not is_traced(p) and p.max() > 1:
            raise InputError(f"detection_probability is at most 1, not {p.max()}; 80% is 0.8")

    def __str__(self) -> str:
        p, c = map(np.asarray, self.rates)
        false = f", and {_between(c, '.3g')} false records are made per cell and step"
        return f"{_between(p, '.0%')} of events are recorded{false if c.any() else ''}"

    @property
    def rates(self) -> tuple[Array, Array]:
        """p and c, each `(1 or cells, 1 or steps)`."""
        return self.detection_probability, self.false_positive_rate

    def over(self, axis: TimeAxis | None, start: int, stop: int) -> tuple[Array, Array]:
        """p and c for steps `[start, stop)` of counts on `axis`, each `(1 or cells, steps)`."""
        steps = np.arange(start, stop)
        if axis and self.axis and any(table.shape[1] > 1 for table in self.rates):
            steps += self.axis.offset_of(axis)

        def cut(table: Array) -> Array:
            xp, known = namespace(table), (steps >= 0) & (steps < table.shape[1])
            usual = xp.median(table, 1, keepdims=True)
            return xp.where(known[None], table.take(steps, 1, mode="clip"), usual)

        return cut(self.detection_probability), cut(self.false_positive_rate)


def _table(name: str, values: Any) -> Array:
    table = parameter(name, values, sign="non-negative", scalar=False)
    if table.ndim > 2 or not table.size:
        raise InputError(f"{name} is a number, (steps,) or (cells, steps), not {table.shape}")
    return table.reshape(-1, table.shape[-1] if table.ndim else 1)


def _between(values: np.ndarray, form: str) -> str:
    return " to ".join(dict.fromkeys(format(x, form) for x in (values.min(), values.max())))


def recording_of(detection_probability: Any, false_positive_rate: Any) -> Recording | None:
    """From the keywords of `fit`; `None` if neither is given."""
    if detection_probability is None and false_positive_rate is None:
        return None
    return Recording(
        1.0 if detection_probability is None else detection_probability,
        0.0 if false_positive_rate is None else false_positive_rate,
    )


def ready_recording(recording: Any, n_cells: int) -> Recording | None:
    """The recording, checked; `None` if it is known to be perfect."""
    if recording is None:
        return None
    if not isinstance(recording, Recording):
        raise InputError(f"recording is Recording(...) or None, not {recording!r}")
    recording = Recording(*recording.rates, axis=recording.axis)
    for table in recording.rates:
        if len(table) not in (1, n_cells):
            raise InputError(
                f"a rate of the recording has {len(table):,} rows but the substrate has "
                f"{n_cells:,} cells; give one number, (steps,), (cells, 1) or (cells, steps)"
            )
    p, c = recording.rates
    return recording if is_traced(p, c) or (p < 1).any() or c.any() else None


def for_counts(recording: Recording, shape: tuple[int, ...], axis: TimeAxis | None) -> Recording:
    """The recording of counts of this `shape` on `axis`, for which it must have every step.

    A vector with an entry for each cell, and not for each step, is taken to be by cell.
    """
    if recording.axis is not None:
        return recording
    n_cells, n_steps = shape
    rates = [x.T if x.shape == (1, n_cells) != (1, n_steps) else x for x in recording.rates]
    by_step = [table.shape[1] for table in rates if table.shape[1] > 1]
    if by_step and min(by_step) < n_steps:
        raise InputError(
            f"the recording's rates are given for {min(by_step):,} steps, but the counts have "
            f"{n_steps:,}; give one for each step"
        )
    return Recording(*rates, axis=axis if by_step else None)


def scaled_up(counts: Counts, recording: Recording) -> Counts:
    """The true counts that the records stand for, `(z - c) / p`, rounded so as to keep each sum."""
    if counts.types:
        types = {name: scaled_up(own, recording) for name, own in counts.types.items()}
        return replace(counts, values=Counts.of_types(types).values, types=types, log=None)
    p, c = recording.over(counts.axis, 0, counts.n_steps)
    true = (counts.values - c * completeness_of(counts)) * (p > 0) / (p + (p == 0))
    so_far = np.maximum.accumulate(np.rint(true.cumsum(1)).clip(0), axis=1)
    return replace(counts, values=np.diff(so_far, prepend=0), log=None)


def check_of(of: Any) -> Of:
    """Which events a forecast is of."""
    if of not in ("recorded", "true"):
        raise InputError(f"a forecast is of 'recorded' or of 'true' events, not of {of!r}")
    return of
