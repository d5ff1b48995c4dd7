"""A forecast's quantiles in the model-output format of the hubverse, as FluSight takes it."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from motac_jax.data.counts import Counts
from motac_jax.probability.forecast import Forecast
from motac_jax.probability.sums import membership, sum_quantiles
from motac_jax.storage.formats import HUB_FORMATS, check_format
from motac_jax.storage.quantiles import HUB_QUANTILES, quantile_columns
from motac_jax.storage.tables import types_of
from motac_jax.storage.totals import warn_if_beyond_the_paths
from motac_jax.substrate.districts import Districts, district_of_cell
from motac_jax.substrate.names import place_names
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError, UnsupportedError
from motac_jax.support.files import PathLike, atomic_path
from motac_jax.support.labels import listing
from motac_jax.support.limits import check_memory
from motac_jax.support.spreadsheets import is_formula

_TARGET, _TYPE = "inc count", "{type}"
_ISO_DATE = re.compile(r"(\d{4}-\d\d-\d\d)([T ]00:00(:00(\.0+)?)?)?")
_ROW_BYTES = 160


def hubverse_table(
    forecast: Forecast,
    past: Counts,
    *,
    target: str | None = None,
    reference_date: Any = None,
    quantiles: Sequence[float] = HUB_QUANTILES,
    districts: Districts | None = None,
) -> pl.DataFrame:
    """One row for each target, place, step and quantile level, with no rows of totals.

    The columns are `reference_date`, `target`, `horizon`, `target_end_date`, `location`,
    `output_type`, `output_type_id` and `value`. `target_end_date` dates a step as its table of
    totals does, and for counts of events it is the step's last day.

    Args:
        forecast: The forecast. It must have a distribution.
        past: The counts that it goes on from, in steps of whole days or more.
        target: The hub's name for what is counted; by default "inc count". Each type is a target
            of its own, whose name stands in place of "{type}", or else at the end.
        reference_date: The `target_end_date` of horizon 0; by default that of the first step.
        quantiles: The levels; by default the 23 that FluSight asks for.
        districts: From `read_districts`, as the places. Cells in no district are left out.
    """
    levels, types = list(quantile_columns(quantiles).values()), types_of(forecast, past)
    forecasts, horizon = list(types.values()) or [forecast], forecast.shape[1]
    steps, targets = _steps(past, horizon, reference_date), _targets(target, list(types))
    locations, groups = _locations(past, districts)
    n_rows = len(targets) * len(locations) * horizon * len(levels)
    check_memory(f"a hub's table of {n_rows:,} rows", _ROW_BYTES * n_rows, "sum over districts")
    values = np.stack([_quantiles(each, levels, groups) for each in forecasts])
    rows = pl.DataFrame({"target": targets})
    for keys in {"location": locations}, steps, {"output_type_id": levels}:
        rows = rows.join(pl.DataFrame(keys), how="cross", maintain_order="left_right")
    return rows.select(
        *("reference_date", "target", "horizon", "target_end_date", "location"),
        pl.lit("quantile").alias("output_type"),
        "output_type_id",
        pl.Series("value", np.moveaxis(values, 1, -1).ravel(), pl.Float64),
    )


def write_hubverse(
    forecast: Forecast,
    past: Counts,
    path: PathLike,
    *,
    target: str | None = None,
    reference_date: Any = None,
    quantiles: Sequence[float] = HUB_QUANTILES,
    districts: Districts | None = None,
) -> None:
    """Write `hubverse_table` as .csv or .parquet.

    A hub matches names exactly, so none is altered. One that a spreadsheet would run as a formula
    is refused in CSV.
    """
    options = {"target": target, "reference_date": reference_date, "districts": districts}
    table = hubverse_table(forecast, past, quantiles=quantiles, **options)
    _check_names(path, [*table["target"].unique(), *table["location"].unique()])
    with atomic_path(path) as scratch:
        if check_format(path, HUB_FORMATS) == ".csv":
            # Without ".0", a count suits a hub whose values are integers too.
            table.cast({"value": pl.Int64}).write_csv(scratch)
        else:
            table.write_parquet(scratch)


def check_hubverse(
    past: Counts,
    path: PathLike,
    *,
    target: str | None,
    reference_date: Any,
    districts: Districts | None,
) -> None:
    """Refuse what `write_hubverse` would, as far as that shows before the forecast is made."""
    _steps(past, 1, reference_date)
    _check_names(path, [*_targets(target, list(past.types)), *_locations(past, districts)[0]])


def _steps(past: Counts, horizon: int, reference_date: Any) -> pl.DataFrame:
    """The `reference_date`, `horizon` and `target_end_date` of each coming step."""
    if past.axis is None:
        raise InputError("a hub's file needs counts with dates; give them an axis=")
    if past.axis.step.endswith("h") and not past.axis.step_days.is_integer():
        raise InputError(
            f"a hub's file dates each step by its day, but these steps are {past.axis.step}; fit "
            f"again with {option_name('step')} 1d or 1w"
        )
    axis = past.axis.shifted(past.n_steps)
    axis = replace(axis, dated=-1) if axis.dated is None else axis

    def dates(steps: Any) -> np.ndarray:
        return axis.dates(steps).astype("datetime64[D]")

    zero = 0
    if reference_date is not None:
        day = _day(reference_date)
        zero = int(axis.index(day + np.timedelta64(86_399, "s")))
        if dates(zero) != day:
            raise InputError(
                f"{option_name('reference_date')} must be the date of a step, and {day} is not; "
                f"its step is dated {dates(zero)}, and the forecast's first {dates(0)}"
            )
    steps = np.arange(horizon, dtype=np.int32)
    reference = dates(np.full(horizon, zero))
    return pl.DataFrame(
        {"reference_date": reference, "horizon": steps - zero, "target_end_date": dates(steps)}
    )


def _day(given: Any) -> np.datetime64:
    if match := _ISO_DATE.fullmatch(str(given).strip()):
        with suppress(ValueError):
            return np.datetime64(match[1], "D")
    raise InputError(f"{option_name('reference_date')} is a date like 2024-11-23, not {given!r}")


def _targets(target: str | None, types: list[str]) -> list[str]:
    target = _TARGET if target is None else target
    if not isinstance(target, str) or not target.strip() or (_TYPE in target and not types):
        raise InputError(
            f"{option_name('target')} is a name like 'wk inc flu hosp', with {_TYPE} only if the "
            f"counts have types, not {target!r}"
        )
    pattern = target if _TYPE in target else f"{target} {_TYPE}"
    return [pattern.replace(_TYPE, name) for name in types] or [target]


def _locations(past: Counts, districts: Districts | None) -> tuple[list[str], Any]:
    """The places' names, and if they are districts, the cells of each."""
    if districts is None:
        return place_names(past.substrate), None
    of_cell, names = district_of_cell(districts, past.n_cells), districts.areas.names
    used = np.unique(of_cell[of_cell >= 0])
    return [names[each] for each in used], membership(of_cell, len(names))[used]


def _quantiles(forecast: Forecast, levels: list[float], groups: Any) -> np.ndarray:
    """`(levels, places, steps)`."""
    steps = [slice(step, step + 1) for step in range(forecast.shape[1])]
    if groups is None:
        return forecast.quantile(levels)
    warn_if_beyond_the_paths(forecast, levels)
    if (found := sum_quantiles(forecast, levels, groups, steps)) is None:
        raise UnsupportedError(
            "this model gives no distribution of counts; use one that does, such as hawkes"
        )
    return found


def _check_names(path: PathLike, names: list[str]) -> None:
    texts = pl.Series(names)
    if check_format(path, HUB_FORMATS) == ".csv" and len(bad := texts.filter(is_formula(texts))):
        raise InputError(
            f"a hub's CSV keeps names as they are, and a spreadsheet would run {listing(bad, 4)} "
            f"as a formula; rename them, or write {Path(path).with_suffix('.parquet')}"
        )
