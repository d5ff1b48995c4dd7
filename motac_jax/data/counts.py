"""Counts per cell and step, with what is known about where they came from."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from motac_jax.data.coverage import Record
from motac_jax.data.delays import Delays
from motac_jax.data.population import check_population
from motac_jax.data.time_axis import TimeAxis
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.errors import InputError
from motac_jax.support.limits import check_limit, check_memory

_SAME_PLACE_DEGREES = 1e-5  # about a metre
_SHARED_BY_TYPES = ("substrate", "axis", "observed", "population", "completeness", "span", "delays")
_TYPES_RULE = 'types must map names to Counts, as in {"theft": Counts(y, substrate)}'


@dataclass(frozen=True, eq=False)
class EventLog:
    """The events behind the counts, in order of time, for models in continuous time.

    Attributes:
        cell: Each event's cell.
        time: Each event's time, as `datetime64[us]` on the clock of the counts.
        magnitude: Each event's mark, NaN where unknown; `None` if the data has none.
        type: Each event's type as it was read, before any pooling, or `None`. It is not saved.
    """

    cell: np.ndarray
    time: np.ndarray
    magnitude: np.ndarray | None = None
    type: np.ndarray | None = None

    @classmethod
    def of_types(cls, logs: Mapping[str, "EventLog"]) -> "EventLog":
        """The events of all the `logs`, each with its log's name for a type."""
        named = [
            replace(log, type=np.full(len(log.time), name, dtype=object))
            for name, log in logs.items()
        ]
        whole = cls.end_to_end(named)
        return whole.only(whole.time.argsort(kind="stable"))

    @classmethod
    def end_to_end(cls, logs: "list[EventLog]") -> "EventLog":
        """The events of one log after those of another, yet to be put in order of time."""

        def column(name: str) -> Any:
            pieces = [(getattr(log, name), len(log.time)) for log in logs]
            if all(piece is None for piece, _ in pieces):
                return None
            return np.concatenate([np.full(n, np.nan) if p is None else p for p, n in pieces])

        return cls(*map(column, vars(logs[0])))

    def only(self, rows: np.ndarray | slice) -> "EventLog":
        """The events that `rows` picks: a copy, unless that is a slice."""
        columns: list[Any] = [None if each is None else each[rows] for each in vars(self).values()]
        return EventLog(*columns)

    def between(self, start: np.ndarray, stop: np.ndarray) -> "EventLog":
        """A copy of the events in `[start, stop)`."""
        first, last = np.searchsorted(self.time, np.array([start, stop], dtype=self.time.dtype))
        return self.only(np.arange(first, last))


@dataclass(frozen=True, eq=False, repr=False)
class Counts:
    """Events per cell and step. `np.asarray(counts)` gives the values.

    Attributes:
        values: `(cells, steps)`, as int16, or int32 if a count needs it.
        substrate: The cells.
        axis: The calendar of the steps, if known.
        observed: `(steps,)` or `(cells, steps)`, false where counts were not, or not wholly,
            recorded. Those are left out of likelihoods and scores, and enter a Hawkes model's
            history as their expected counts. `None` means that all were observed.
        log: The single events, if known.
        dropped: The number of input rows left out, by reason.
        notes: What was repaired or assumed on the way here, in words.
        types: The same counts for each type of event; from `bin_events`, commonest first. They
            add up to `values`, and take the `substrate`, `axis`, `observed` and `population` of
            the whole. Empty if the events have one type, or none.
        outside: `(steps,)`, the events of each step that fell in no cell, if any did. It is not
            saved.
        population: `(cells,)`, the people in each cell, or NaN where that is not known. It is the
            default Hawkes model's exposure, and outputs then give rates per 100,000 too.
        completeness: `(steps,)` or `(cells, steps)`, the share of each count that has been recorded
            so far, as in a step that is cut off or whose reports are still coming in. A count
            below 1 here is not `observed`, and one that is not observed is otherwise 0 here.
        span: `(2,)` `datetime64[us]`, when the record begins and ends, which may be within a step.
        stated: The counts that their source gives outright, where a silence could otherwise be a
            gap: `(cells, steps)` for the rows of a table of totals, or `(steps,)` for a list of
            events with a given start. It is not saved.
        delays: When the events of the last steps were reported, if that is known.
    """

    values: np.ndarray
    substrate: Substrate
    axis: TimeAxis | None = None
    observed: np.ndarray | None = None
    log: EventLog | None = None
    dropped: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    types: "dict[str, Counts]" = field(default_factory=dict)
    outside: np.ndarray | None = None
    population: np.ndarray | None = None
    completeness: np.ndarray | None = None
    span: np.ndarray | None = None
    stated: np.ndarray | None = None
    delays: Delays | None = None

    def __post_init__(self) -> None:
        values, n_cells = self.values, self.substrate.n_cells
        if self.completeness is not None:
            self._agree_on_completeness(check_shape(np.shape(values), n_cells))
        if self.observed is not None:
            observed = check_observed(self.observed, check_shape(np.shape(values), n_cells))
            object.__setattr__(self, "observed", observed)
            if np.asarray(values).dtype.kind == "f":
                values = np.where(np.isnan(values) & ~observed, 0, values)
        object.__setattr__(self, "values", check_counts(values, n_cells))
        if self.population is not None:
            object.__setattr__(self, "population", check_population(self.population, n_cells))
        if self.types:
            object.__setattr__(self, "types", self._checked_types())

    def _agree_on_completeness(self, shape: tuple[int, ...]) -> None:
        share = np.asarray(self.completeness, float)
        if share.shape not in (shape[1:], shape) or not ((share >= 0) & (share <= 1)).all():
            raise InputError(
                f"completeness must be from 0 to 1, with shape {shape[1:]} or {shape}, but has "
                f"shape {share.shape} and runs from {share.min():g} to {share.max():g}"
            )
        if self.observed is not None:
            share = np.where(check_observed(self.observed, shape) | (share < 1), share, 0)
        object.__setattr__(self, "observed", None if (share == 1).all() else share == 1)
        object.__setattr__(self, "completeness", share if (share % 1).any() else None)

    def _checked_types(self) -> "dict[str, Counts]":
        _check_types(self.types, self.substrate, self.shape)
        if len(self.types) == 1:
            raise InputError("types needs two or more; with one type, leave it empty")
        if (wrong := _total(self.types) != self.values).any():
            cell, step = np.argwhere(wrong)[0]
            raise InputError(
                f"the types must add up to the counts, but do not in cell {cell}, step {step}; "
                "make them with Counts.of_types, or pass types={} with new values"
            )
        shared: dict[str, Any] = {name: getattr(self, name) for name in _SHARED_BY_TYPES}
        return {name: replace(each, **shared, types={}) for name, each in self.types.items()}

    @classmethod
    def of_types(cls, types: "Mapping[str, Counts]") -> "Counts":
        """The total of several types of event, which it keeps as `types`, in the order given.

        Args:
            types: Each type's counts, on the same cells and steps, and alike in what was observed.
                A single type is returned as it is.
        """
        first = next(iter(types.values()), None) if isinstance(types, Mapping) else None
        if not isinstance(first, Counts):
            raise InputError(_TYPES_RULE)
        _check_types(types, first.substrate, first.shape)
        for name, each in types.items():
            if each.axis != first.axis or (completeness_of(each) != completeness_of(first)).any():
                raise InputError(
                    f"the types must share one axis and observed, but {name!r} differs from "
                    f"{next(iter(types))!r}; give them the same"
                )
        if len(types) == 1:
            return first
        logs = {name: each.log for name, each in types.items() if each.log}
        log = EventLog.of_types(logs) if len(logs) == len(types) else None
        shared = {name: getattr(first, name) for name in _SHARED_BY_TYPES}
        return cls(_total(types), **shared, log=log, types=dict(types))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        when = f" of {self.axis.step} from {self.axis.start}" if self.axis else ""
        size = f"{self.n_cells:,} cells, {self.n_steps:,} steps"
        types = f" of {len(self.types)} types" if self.types else ""
        return f"Counts({self.n_events:,} events{types}, {size}{when})"

    @property
    def shape(self) -> tuple[int, int]:
        """`(cells, steps)`."""
        return self.n_cells, self.n_steps

    @property
    def n_cells(self) -> int:
        """The number of cells."""
        return self.values.shape[0]

    @property
    def n_steps(self) -> int:
        """The number of steps."""
        return self.values.shape[1]

    @property
    def n_events(self) -> int:
        """The sum of all counts."""
        return int(self.values.sum(dtype=np.int64))

    @property
    def mask(self) -> np.ndarray:
        """`(steps,)`: true for the steps that were observed in every cell."""
        return np.asarray(seen_in(self).all(0))

    def window(self, start: int, stop: int) -> "Counts":
        """Steps `[start, stop)` as a copy, from which no other step can be reached."""
        if not 0 <= start <= stop <= self.n_steps:
            raise InputError(f"steps {start} to {stop} are not within the {self.n_steps} there are")
        log, share = None, self.completeness
        if self.log and self.axis:
            log = self.log.between(self.axis.times(start), self.axis.times(stop))
        delays = None
        if self.delays and self.axis:
            delays = self.delays.between(*self.axis.times([start, stop]))
        return replace(
            self,
            values=self.values[:, start:stop].copy(),
            axis=self.axis and self.axis.shifted(start),
            observed=None if self.observed is None else self.observed[..., start:stop].copy(),
            completeness=None if share is None else share[..., start:stop],
            log=log,
            delays=delays,
            span=None if self.span is None or not self.axis else _clipped(self, start, stop),
            stated=None if self.stated is None else self.stated[..., start:stop].copy(),
            outside=None if self.outside is None else outside_of(self)[start:stop].copy(),
            dropped={},
            notes=(),
            types={name: each.window(start, stop) for name, each in self.types.items()},
        )


def _check_types(types: Any, substrate: Substrate, shape: tuple[int, int]) -> None:
    if not isinstance(types, Mapping):
        raise InputError(_TYPES_RULE)
    for name, each in types.items():
        if not (isinstance(name, str) and isinstance(each, Counts)):
            raise InputError(_TYPES_RULE)
        if each.shape != shape:
            raise InputError(
                f"every type must have shape {shape}, but {name!r} has {each.shape}; "
                "count them on the same cells and steps"
            )
        check_cells(each.substrate, substrate)


def _total(types: Mapping[str, Counts]) -> np.ndarray:
    first, *others = (each.values for each in types.values())
    return sum(others, first.astype(np.int64))


def copied(counts: Counts) -> Counts:
    """A deep copy of the counts, so that later changes to the caller's arrays do not reach it."""
    log = counts.log and counts.log.only(np.arange(len(counts.log.time)))
    types = {name: copied(own) for name, own in counts.types.items()}
    return replace(counts, values=counts.values.copy(), log=log, types=types)


def seen_in(counts: Counts) -> np.ndarray:
    """What was observed, as `(cells, steps)`, or as `(1, steps)` if all cells are alike."""
    if counts.observed is None:
        return np.ones((1, counts.n_steps), dtype=bool)
    seen = np.atleast_2d(counts.observed)
    return seen[:1] if (seen == seen[:1]).all() else seen


def steps_seen(counts: Counts) -> np.ndarray:
    """`(steps,)`, true for those that were observed in some cell."""
    return np.asarray(seen_in(counts).any(0))


def completeness_of(counts: Counts) -> np.ndarray:
    """The share of each count that is recorded, as `(cells, steps)` or `(1, steps)`."""
    if counts.completeness is None:
        return seen_in(counts).astype(float)
    share = np.atleast_2d(counts.completeness)
    return share[:1] if (share == share[:1]).all() else share


def span_of(counts: Counts) -> np.ndarray:
    """When dated counts begin and end: by their `span`, or else their events or steps."""
    if counts.span is None and counts.log and len(counts.log.time):
        record = Record.of(counts.log.time)
        return np.clip(np.array([record.first, record.last]), *_clipped(counts, 0, counts.n_steps))
    return _clipped(counts, 0, counts.n_steps)


def _clipped(counts: Counts, start: int, stop: int) -> np.ndarray:
    assert counts.axis
    edges = counts.axis.times([start, stop]).astype("M8[us]")
    if (span := counts.span) is not None and span[0] < edges[1] and edges[0] < span[1]:
        return np.clip(span, *edges)
    return edges


def without_log(counts: Counts) -> Counts:
    """The counts alone, which still know when their record begins and ends."""
    types = {name: replace(own, log=None) for name, own in counts.types.items()}
    return replace(counts, log=None, types=types, span=span_of(counts) if counts.axis else None)


def outside_of(counts: Counts) -> np.ndarray:
    """`(steps,)`, the events that fell in no cell; zeros if none is known to have."""
    known = counts.outside is not None and len(counts.outside) == counts.n_steps
    return np.asarray(counts.outside) if known else np.zeros(counts.n_steps, np.int64)


def as_counts(y: Any, substrate: Substrate, observed: Any = None) -> Counts:
    """`y`, an array or `Counts`, as checked `Counts` with what was not `observed` masked."""
    if not isinstance(y, Counts):
        return Counts(y, substrate, observed=observed)
    check_cells(y.substrate, substrate)
    if observed is None:
        return y
    given = check_observed(observed, y.shape)
    return replace(y, observed=given if y.observed is None else y.observed & given)


def check_cells(own: Substrate, substrate: Substrate) -> None:
    """Refuse counts whose `own` cells are others. The travel times between them may differ."""
    check_shape((own.n_cells, 0), substrate.n_cells)
    if own.names and substrate.names and own.names != substrate.names:
        here, there = (np.array(each.names) for each in (own, substrate))
        cell = int((here != there).argmax())
        raise InputError(
            f"the counts are of other areas than the model's: their cell {cell} is "
            f"{str(here[cell])!r} and the model's {str(there[cell])!r}; bin the events on the "
            "model's substrate"
        )
    if own == substrate or own.lon is None or substrate.lon is None:
        return
    here, there = np.array([own.lon, own.lat]), np.array([substrate.lon, substrate.lat])
    if (apart := (np.abs((here - there + 180) % 360 - 180) > _SAME_PLACE_DEGREES).any(0)).any():
        cell = int(apart.argmax())
        raise InputError(
            f"the counts are of other cells than the model's: their cell {cell} is at "
            f"{here[0, cell]:.5f}, {here[1, cell]:.5f} and the model's at {there[0, cell]:.5f}, "
            f"{there[1, cell]:.5f}; bin the events on the model's substrate"
        )


def check_mask_shape(shape: tuple[int, ...], counts_shape: tuple[int, ...]) -> None:
    """Refuse a mask that is neither `(steps,)` nor `(cells, steps)`."""
    if shape not in (counts_shape[1:], counts_shape):
        raise InputError(
            f"observed must hold one true or false for each of the {counts_shape[1]:,} steps, or "
            f"for each cell and step, {counts_shape}, but has shape {shape}"
        )


def check_observed(observed: Any, counts_shape: tuple[int, ...]) -> np.ndarray:
    """A mask of steps, or of cells and steps, as a boolean array."""
    mask = np.asarray(np.ma.filled(observed, False))
    check_mask_shape(mask.shape, counts_shape)
    if mask.dtype != bool and not (valid := np.isin(mask, (0, 1))).all():
        raise InputError(f"observed must hold only true and false, but holds {mask[~valid][0]}")
    return mask.astype(bool)


def check_shape(shape: tuple[int, ...], n_cells: int) -> tuple[int, ...]:
    """The shape of some counts, if it is `(cells, steps)`."""
    if len(shape) != 2:
        hint = "; for a single cell pass y[None, :]" if len(shape) == 1 else ""
        raise InputError(f"counts must be (cells, steps), but have shape {shape}{hint}")
    if shape[0] != n_cells:
        hint = ", perhaps y.T" if shape[1] == n_cells else ""
        raise InputError(
            f"counts have {shape[0]:,} rows but the substrate has {n_cells:,} cells; "
            f"pass (cells, steps){hint}"
        )
    check_limit("steps", shape[1], "use a longer step or a shorter date range")
    return shape


def check_counts(y: Any, n_cells: int) -> np.ndarray:
    """Dense or SciPy sparse counts as a narrow integer array, or an error naming the fault."""
    check_shape(np.shape(y), n_cells)
    if sparse.issparse(y):
        check_memory("holding the counts", 2 * y.shape[0] * y.shape[1], "use fewer cells or steps")
        y = sparse.coo_array(y, copy=True)
        y.sum_duplicates()
        return y.astype(_narrow_type(y.data, lambda i: (y.row[i], y.col[i]))).toarray()
    if np.ma.is_masked(y):
        raise InputError("counts are a masked array; pass y.filled(0) with observed=~y.mask")
    y = np.asarray(y)
    return y.astype(_narrow_type(y, lambda i: np.unravel_index(i, y.shape)), copy=False)


def _narrow_type(values: np.ndarray, position: Any) -> type:
    def refuse(bad: np.ndarray, rule: str) -> None:
        if bad.any():
            first = int(bad.argmax())
            cell, step = position(first)
            raise InputError(f"cell {cell}, step {step} holds {values.flat[first]}, but {rule}")

    if values.dtype.kind not in "biuf":
        raise InputError(f"counts must be numbers, not {values.dtype}; convert them first")
    if values.dtype.kind == "f":
        refuse(~np.isfinite(values), "counts must be finite; mark unrecorded steps with observed=")
        refuse(values != np.rint(values), "counts must be whole numbers; pass counts, not rates")
    if values.min(initial=0) < 0:
        refuse(values < 0, "counts cannot be negative; mark unrecorded steps with observed=")
    largest = int(values.max(initial=0))
    if largest >= 2**31:
        refuse(values >= 2**31, "counts must be below 2^31; use smaller cells or steps")
    return np.int16 if largest < 2**15 else np.int32
