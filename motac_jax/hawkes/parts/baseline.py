"""The factor `exposure · exp(x·γ)` that multiplies the background rate μ."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from motac_jax.data.calendar import KNOWN_EFFECTS
from motac_jax.data.time_axis import TimeAxis
from motac_jax.hawkes.parts.part import Domain, Part
from motac_jax.hawkes.parts.tables import EXPOSURE, as_table, cut, first_column
from motac_jax.hawkes.reach import Reach
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import Array, as_float, is_traced, namespace, parameter, with_fields
from motac_jax.support.errors import DataWarning, InputError


class Factors(NamedTuple):
    """The factor `exposure · exp(x·γ)` over some steps, which are the last axis of each array.

    Attributes:
        whole: `(1 or cells, steps)`.
        shared: `(steps,)`, its part from the covariates that are the same in every cell.
        recorded: `(steps,)`, 1 once the record has begun if some cell has exposure, and else 0.
    """

    whole: Array
    shared: Array
    recorded: Array


class Design(NamedTuple):
    """Covariates and exposure over one run of steps, each broadcastable to `(cells, steps)`."""

    columns: dict[str, Array]
    exposure: Array

    def factor(self, coefficients: Mapping[str, Array], steps: int | None = None) -> Array:
        """`exposure · exp(x·γ)`, in NumPy if all is, with `steps` columns or as few as will do."""
        xp = namespace(self, coefficients)
        convert: Any = as_float if xp is jnp else np.asarray
        # Like shapes are summed first, so that a calendar costs `steps` exponentials in all.
        alike: dict[tuple[int, ...], list[str]] = {}
        for name, column in self.columns.items():
            alike.setdefault(column.shape, []).append(name)
        factor = convert(self.exposure)
        for shape, names in alike.items():
            effects = [coefficients[name] for name in names]
            columns = [convert(self.columns[name]) for name in names]
            if shape[0] == 1:  # small enough to stack, which leaves far less to compile
                total = (xp.array(effects)[:, None, None] * xp.stack(columns)).sum(0)
            else:
                total = sum(effect * x for effect, x in zip(effects, columns, strict=True))
            factor = factor * xp.exp(total)
        return factor if steps is None else xp.broadcast_to(factor, (len(factor), steps))

    def factors(self, coefficients: Mapping[str, Array], running: Array) -> Factors:
        """The factor over these steps. `running` is false before the record began."""
        whole, [shared] = (x.factor(coefficients, len(running)) for x in (self, self.by_step()))
        return Factors(whole, shared, 1.0 * self.recorded(running))

    def by_step(self) -> "Design":
        """The covariates and exposure that all cells share."""
        return self._where(lambda table: len(table) == 1, 1)

    def by_cell(self, n_cells: int) -> "Design":
        """The covariates and exposure that differ between cells."""
        return self._where(lambda table: len(table) > 1, n_cells)

    @property
    def cells_alike(self) -> bool:
        """Whether no covariate or exposure differs by cell."""
        return all(len(table) == 1 for table in (*self.columns.values(), self.exposure))

    def _where(self, wanted: Callable[[Array], bool], rows: int) -> "Design":
        columns = {name: column for name, column in self.columns.items() if wanted(column)}
        return Design(columns, self.exposure if wanted(self.exposure) else np.ones((rows, 1)))

    def check_range(self, coefficients: Mapping[str, Array], mu: Array) -> None:
        """Refuse a covariate that takes `exp(γx)`, or the μ that offsets it, beyond the floats."""
        limit = 0.95 * np.log(np.finfo(jnp.result_type(float)).max)
        is_offset = not is_traced(mu) and np.max(mu) > np.exp(limit)
        for name, x in self.columns.items():
            if is_traced(x, coefficients[name]) or not x.size:
                continue
            most = np.max(float(coefficients[name]) * np.array([np.min(x), np.max(x)]))
            if most > limit or (is_offset and most < -limit / 2):
                raise InputError(
                    f"{name!r} times its coefficient reaches {most:.4g}, whose exponential is "
                    "beyond floating point; subtract the covariate's mean, and scale mu to suit"
                )

    def recorded(self, observed: Array) -> Array:
        """The `observed` steps at which some cell has exposure."""
        return observed & (self.exposure > 0).any(0)


class Baseline(Part):
    """What makes the background vary: `μ[j] · exposure[j, t] · exp(x[j, t]·γ)`.

    Arrays over steps start at the first step of the counts, and may run on beyond them to serve
    forecasts. A covariate that is constant in time is only told apart from μ when μ is shrunk,
    penalised or held fixed.

    Args:
        calendar: Any of "weekday", "hour", "weekday_hour", "annual", "length" and "holiday";
            see `TimeAxis.calendar`. The coefficient of "length" is held at 1.
        per_cell: Named covariates of shape `(cells,)`.
        per_step: Named covariates of shape `(steps,)`.
        per_cell_step: Named covariates of shape `(cells, steps)`.
        exposure: A known multiplier, of shape `(cells,)`, `(1, steps)` or `(cells, steps)`.
        coefficients: γ by name, such as `{"rain": 0.2, "weekday.sun": -0.5}`; 0 if not given.
        axis: When the steps fall. `fit` takes it from binned counts if it is not given.

    Attributes:
        centres: Pairs of a covariate's name and what is subtracted from it, in forecasts too. A
            fit centres one that stays far from 0, such as the year, as `exp(γx)` would overflow.
    """

    coefficients: dict[str, Array]
    covariates: dict[str, Array]
    exposure: Array | None
    calendar: tuple[str, ...] = eqx.field(static=True)
    axis: TimeAxis | None = eqx.field(static=True)
    centres: tuple[tuple[str, float], ...] = eqx.field(static=True, default=())

    def __init__(
        self,
        *,
        calendar: str | Sequence[str] = (),
        per_cell: Mapping[str, Any] | None = None,
        per_step: Mapping[str, Any] | None = None,
        per_cell_step: Mapping[str, Any] | None = None,
        exposure: Any = None,
        coefficients: Mapping[str, Any] | None = None,
        axis: TimeAxis | None = None,
    ) -> None:
        self.calendar = (calendar,) if isinstance(calendar, str) else tuple(calendar)
        self.axis, self.centres = axis, ()
        self.covariates = {}
        for group, shape in (per_cell, (-1, 1)), (per_step, (1, -1)), (per_cell_step, None):
            for name, values in (group or {}).items():
                if name in self.covariates or name == EXPOSURE:
                    raise InputError(f"the covariate name {name!r} is taken; choose another")
                self.covariates[name] = as_table(name, values, shape)
                if group is per_step and np.size(values) < 2:
                    raise InputError(
                        f"{name!r} is known for 1 step at most; give one value per step"
                    )
        self.exposure = _exposure(exposure)
        given = {k: parameter(k, v, sign="any") for k, v in (coefficients or {}).items()}
        self.coefficients = {name: np.zeros(()) for name in self.covariates} | given
        if axis or not self.calendar:
            self.coefficients = _all_coefficients(self, axis)

    def on(self, substrate: Substrate) -> Self:
        for name, table in _tables(self).items():
            if len(table) not in (1, substrate.n_cells):
                raise InputError(
                    f"{name!r} has {len(table):,} rows but the substrate has "
                    f"{substrate.n_cells:,} cells; pass one row per cell, or shape (1, steps) for "
                    "values per step"
                )
        return self

    def domains(self, reach: Reach) -> dict[str, Domain]:
        return {name: Domain(role="setting") for name in _known_effects(self.coefficients)}

    def parameters(self) -> dict[str, Array]:
        """The coefficients, in calendar order, which a pass through JAX would have sorted."""
        return _all_coefficients(self, self.axis) if self.axis else dict(self.coefficients)

    def with_parameters(self, values: Mapping[str, Array]) -> Self:
        return with_fields(self, coefficients=self.coefficients | dict(values))


def with_checked_tables(baseline: Baseline) -> Baseline:
    """The baseline with whatever was put into it since it was built checked like the rest."""

    def ready(table: Any) -> bool:
        return eqx.is_inexact_array(table) and table.ndim == 2 and not np.ma.is_masked(table)

    covariates = {
        k: v if ready(v) else as_table(k, v, None) for k, v in baseline.covariates.items()
    }
    effects = {k: parameter(k, v, sign="any") for k, v in baseline.coefficients.items()}
    exposure = _exposure(baseline.exposure)
    return with_fields(baseline, covariates=covariates, coefficients=effects, exposure=exposure)


def _exposure(values: Any) -> Array | None:
    if values is None:
        return None
    return as_table(EXPOSURE, values, (-1, 1) if np.ndim(values) < 2 else None)


def _tables(baseline: Baseline) -> dict[str, Array]:
    exposure = {} if baseline.exposure is None else {EXPOSURE: baseline.exposure}
    return baseline.covariates | exposure


def calendar_columns(
    terms: tuple[str, ...], axis: TimeAxis | None, index: np.ndarray
) -> dict[str, Array]:
    """The covariates of these calendar terms, each `(1, steps)`, by their coefficients' names."""
    if not terms:
        return {}
    if axis is None:
        raise InputError(
            "calendar terms need to know when the steps fall; pass counts from bin_events, "
            "or Baseline(..., axis=TimeAxis('2024-01-01', '1d'))"
        )
    return {
        _full_name(term, name): column[None, :]
        for term in terms
        for name, column in axis.calendar((term,), index).items()
    }


def _full_name(term: str, column: str) -> str:
    """Such as "weekday.sun" and "hour.06", or "calendar.holiday" for a term of one column."""
    return f"calendar.{term}" if column == term else f"{term}.{column.removeprefix(term + '_')}"


def _known_effects(names: Iterable[str]) -> dict[str, Array]:
    known = {_full_name(term, term): np.array(value) for term, value in KNOWN_EFFECTS.items()}
    return {name: known[name] for name in names if name in known}


def _all_coefficients(baseline: Baseline, axis: TimeAxis | None) -> dict[str, Array]:
    names = [*baseline.covariates, *calendar_columns(baseline.calendar, axis, np.arange(0))]
    if unknown := set(baseline.coefficients) - set(names):
        raise InputError(f"no covariate is named {min(unknown)!r}; the names are {names}")
    given = _known_effects(names) | baseline.coefficients
    return {name: given.get(name, np.zeros(())) for name in names}


def with_term(baseline: Baseline, term: str, wanted: bool) -> Baseline:
    """The baseline with this calendar term, or without it."""
    if (term in baseline.calendar) == wanted:
        return baseline
    terms = (
        (*baseline.calendar, term) if wanted else tuple(t for t in baseline.calendar if t != term)
    )
    own = f"{term}.", _full_name(term, term)
    kept = {k: v for k, v in baseline.coefficients.items() if not k.startswith(own)}
    changed = with_fields(baseline, calendar=terms, coefficients=kept)
    return with_fields(changed, coefficients=changed.parameters())


def is_dated(baseline: Baseline) -> bool:
    """Whether it matters to the baseline when counts begin."""
    return bool(baseline.calendar) or any(t.shape[1] > 1 for t in _tables(baseline).values())


def dated(baseline: Baseline, axis: TimeAxis | None) -> tuple[Baseline, int]:
    """The baseline with a calendar, and its step at which counts on `axis` begin."""
    if axis is None or not is_dated(baseline):
        return baseline, 0
    if baseline.axis is None:
        return with_fields(baseline, axis=axis, coefficients=_all_coefficients(baseline, axis)), 0
    return baseline, baseline.axis.offset_of(axis)


def design_of(
    baseline: Baseline, start: int, stop: int, future: Mapping[str, Any] | None = None
) -> Design:
    """The design for steps `[start, stop)`. Tables in `future` begin at `start`."""
    tables = _tables(baseline)
    future = future or {}
    if unknown := set(future) - set(tables):
        raise InputError(f"the model has no covariate {min(unknown)!r}, only {sorted(tables)}")
    columns = {}
    for name, table in tables.items():
        if name in future:
            shape = (-1, 1) if table.shape[1] == 1 else (1, -1)
            given = as_table(name, future[name], shape if np.ndim(future[name]) < 2 else None)
            if len(given) not in (1, len(table)):
                raise InputError(f"{name!r} has {len(table):,} rows, but {len(given):,} were given")
            first = first_column(name, given.shape[1], start, stop)
            columns[name] = cut(name, given, first, first + stop - start, table.shape[1] == 1)
        else:
            columns[name] = cut(name, table, start, stop, table.shape[1] == 1)
    for name, centre in baseline.centres:
        columns[name] = columns[name] - centre
    exposure = columns.pop(EXPOSURE, np.ones((1, 1)))
    return Design(
        columns | calendar_columns(baseline.calendar, baseline.axis, np.arange(start, stop)),
        exposure,
    )


def past_tables(baseline: Baseline, start: int, stop: int) -> dict[str, Array]:
    """The covariates and exposure that vary in time, over steps `[start, stop)`, by name.

    A value that is not known is replaced by the mean of its row, with a warning.
    """

    def filled(name: str, table: Array) -> Array:
        xp, index = namespace(table), np.arange(start, stop)
        part = table.take(index, 1, mode="clip")
        unknown = ((index < 0) | (index >= table.shape[1]))[None, :]
        if not is_traced(part):
            unknown = unknown | np.isnan(part)
        if unknown.any():
            warnings.warn(
                f"{name!r} is not known for {unknown.any(0).sum():,} steps of the history, so "
                "it is taken to have been average then; fit again with those values",
                DataWarning,
                stacklevel=2,
            )
            part = xp.where(unknown, xp.nanmean(table, axis=1, keepdims=True), part)
        return part

    return {
        name: filled(name, table) for name, table in _tables(baseline).items() if table.shape[1] > 1
    }
