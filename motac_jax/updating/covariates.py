"""Newer values of a model's covariates and exposure."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from motac_jax.data.counts import Counts
from motac_jax.hawkes.model import RoadHawkes
from motac_jax.hawkes.multitype import each_type, models_of
from motac_jax.hawkes.parts.tables import EXPOSURE, as_table
from motac_jax.models.forecaster import Forecaster
from motac_jax.models.hawkes import HawkesForecaster
from motac_jax.reading.covariates import read_covariates
from motac_jax.support.arrays import with_fields
from motac_jax.support.errors import InputError
from motac_jax.support.labels import listing


def with_covariates(forecaster: Forecaster, history: Counts, source: Any) -> Forecaster:
    """The forecaster with the values of `source` in place of its own, and after them.

    Args:
        forecaster: A fitted Hawkes model.
        history: The counts that it was saved with.
        source: A table for `read_covariates`, or by name, arrays from the history's first step.
    """
    if not isinstance(forecaster, HawkesForecaster):
        raise InputError(
            "only the hawkes model takes covariates; leave covariates= (--covariates) out"
        )

    def renewed(model: RoadHawkes) -> RoadHawkes:
        tables, axis = _tables(model), model.baseline.axis or history.axis
        is_read = isinstance(source, Mapping)
        given = source if is_read else read_covariates(source, history.substrate, axis)
        if unknown := [name for name in given if name not in tables]:
            raise InputError(
                f"the model has no covariate {listing(unknown)}, only {listing(tables) or 'none'}; "
                "leave that out, or fit again with it"
            )
        tables |= {name: _overlaid(name, tables[name], new) for name, new in given.items()}
        exposure = tables.pop(EXPOSURE, None)
        baseline = with_fields(model.baseline, covariates=tables, exposure=exposure)
        return with_fields(model, baseline=baseline)

    return with_fields(forecaster, model=each_type(forecaster.model, renewed))


def covariates_lacking(forecaster: Forecaster, history: Counts) -> list[str]:
    """The names of the covariates that end before the history does."""
    if not isinstance(forecaster, HawkesForecaster) or history.axis is None:
        return []
    model = models_of(forecaster.model)[0]
    stop = (model.baseline.axis or history.axis).offset_of(history.axis) + history.n_steps
    return [name for name, table in _tables(model).items() if 1 < table.shape[1] < stop]


def _tables(model: RoadHawkes) -> dict[str, Any]:
    exposure = model.baseline.exposure
    return model.baseline.covariates | ({} if exposure is None else {EXPOSURE: exposure})


def _overlaid(name: str, old: Any, values: Any) -> np.ndarray:
    is_constant = old.shape[1] == 1
    vector = (-1, 1) if is_constant else (1, -1)
    new = np.asarray(as_table(name, values, vector if np.ndim(values) < 2 else None))
    if len(new) not in (1, len(old)) or (is_constant and new.shape[1] > 1):
        raise InputError(
            f"{name!r} has the shape {old.shape} in the model, and {new.shape} here; key it by "
            "time and by place as at the fit"
        )
    table = np.full((len(old), max(old.shape[1], new.shape[1])), np.nan)
    table[:, : old.shape[1]] = old
    np.copyto(table[:, : new.shape[1]], new, where=~np.isnan(new))
    return table
