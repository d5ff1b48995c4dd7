"""Covariates and exposure as tables of cells by steps: reading a user's, and cutting out steps."""

import warnings
from typing import Any

import numpy as np

from motac_jax.support.arrays import Array, as_float, is_traced
from motac_jax.support.errors import DataWarning, InputError

EXPOSURE = "exposure"


def as_table(name: str, values: Any, shape: tuple[int, int] | None) -> Array:
    """A covariate as a 2-D array; a vector takes `shape`. NaN is refused only where it is used."""
    if np.ma.is_masked(values):
        values = _unmasked(name, values)
    try:
        table = as_float(values) if is_traced(values) else np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name!r} must be numeric; turn categories into 0/1 columns") from None
    if table.ndim > 1 if shape else table.ndim != 2:
        raise InputError(
            f"{name!r} has shape {table.shape}; per_cell and per_step take vectors, "
            "and per_cell_step takes (cells, steps)"
        )
    if name == EXPOSURE and not is_traced(table) and (table < 0).any():
        raise InputError(f"exposure cannot be negative, but holds {np.nanmin(table)}")
    return table.reshape(shape) if shape else table


def _unmasked(name: str, values: np.ma.MaskedArray) -> np.ndarray:
    masked = int(np.ma.count_masked(values))
    if name == EXPOSURE or masked == values.size:
        raise InputError(f"{name!r} has {masked:,} masked values; fill them in")
    warnings.warn(
        f"{name!r} has {masked:,} masked values, for which the mean of the others is used; "
        "fill them in to choose otherwise",
        DataWarning,
        stacklevel=4,
    )
    return np.ma.filled(values.astype(np.float64), values.mean())


def cut(name: str, table: Array, start: int, stop: int, constant: bool) -> Array:
    """Steps `[start, stop)` of a table, which must be known; all of one that is `constant`."""
    if not (constant and table.shape[1] == 1):
        if start < 0 or stop > table.shape[1]:
            raise InputError(
                f"{name!r} is known for {table.shape[1]:,} steps, but steps {start:,} to "
                f"{stop - 1:,} are needed; extend it, or give a forecast its coming values with "
                f"future={{{name!r}: ...}} (--covariates)"
            )
        table = table[:, start:stop]
    if not is_traced(table) and not np.isfinite(table).all():
        cell, step = np.argwhere(~np.isfinite(table))[0]
        where = [f"cell {cell}"] * (len(table) > 1) + [f"step {start + step}"] * (not constant)
        raise InputError(f"{name!r} has no finite value at {', '.join(where)}; fill it in")
    return table


def first_column(name: str, length: int, start: int, stop: int) -> int:
    """The index of a forecast's first step among the `length` values given for a covariate."""
    if length <= stop - start:
        return 0
    if length == stop:
        reading = "the last are used, as if the others were the past's"
    else:
        reading = "the first are used, as if they began with the forecast"
    warnings.warn(
        f"future= holds {length:,} values of {name!r} for a horizon of {stop - start:,}; "
        f"{reading}. Give one for each step to come",
        DataWarning,
        stacklevel=2,
    )
    return start if length == stop else 0
