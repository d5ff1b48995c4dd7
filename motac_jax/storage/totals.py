"""A forecast's sums as a table: the whole area and each place, by week and over the horizon."""

import warnings
from collections.abc import Sequence

import numpy as np
import polars as pl
from scipy import sparse

from motac_jax.data.counts import Counts
from motac_jax.data.time_axis import TimeAxis
from motac_jax.probability.forecast import Forecast
from motac_jax.probability.sums import membership, sum_quantiles, summed
from motac_jax.storage.formats import FORECAST_FORMATS, TABLE_FORMATS, check_format, check_rows
from motac_jax.storage.quantiles import QUANTILES, quantile_columns
from motac_jax.storage.tables import dates_ahead, quantile_series, times_ahead, types_of, with_rates
from motac_jax.storage.writers import write_features, write_table
from motac_jax.substrate.districts import NO_DISTRICT, Districts, district_of_cell
from motac_jax.substrate.names import place_names
from motac_jax.substrate.outlines import cell_shapes
from motac_jax.substrate.substrate import Substrate, noun_of
from motac_jax.support.errors import MotacWarning, UnsupportedError
from motac_jax.support.files import PathLike

_WHOLE_AREA, _ALL_TYPES = "(whole area)", "(all types)"
_WEEK_HOURS = 7 * 24


def totals_table(
    forecast: Forecast,
    past: Counts,
    *,
    quantiles: Sequence[float] = QUANTILES,
    districts: Districts | None = None,
) -> pl.DataFrame:
    """The sums of the whole area and of each place, over the whole horizon and each week of it.

    The quantiles are those of each sum over the sampled paths, so they allow for places, steps
    and types that move together. Means add up, and quantiles do not.

    | Column | Content |
    |---|---|
    | `level` | "total" for the whole area, and then "cell", "area" or "district" |
    | `place` | The name; "(whole area)", and "(no district)" for the cells in none |
    | `cell` or `cells` | A cell's or area's number; with districts, how many are summed |
    | `type` | With types only: "(all types)", and then each |
    | `span` | "horizon", and then each "week" and any last "part week", or else each "step" |
    | `start`, `end` | The span is `[start, end)`, in step numbers if there is no calendar |
    | `time` | From a table of totals only: the span's date, as that table would give it |
    | `mean`, `q05`, ... | The quantiles are null if the model gives only a mean |
    | `population`, `mean_per_100k`, ... | With a population only: the same as rates |

    Weeks are counted from the forecast's start. Where no whole number of steps makes a week, as
    with months, each step stands alone.

    Args:
        forecast: The forecast. It must have a mean.
        past: The counts that it goes on from.
        quantiles: The levels. Each column is "q" and the decimals: `q05`, `q50`, `q975`.
        districts: From `read_districts`, as the places. By default those are the cells.
    """
    levels, types = quantile_columns(quantiles), types_of(forecast, past)
    if forecast.mean is None:
        raise UnsupportedError(
            "this model gives only the chance of an event, which has no totals; use one that "
            "gives expected counts, such as hawkes"
        )
    warn_if_beyond_the_paths(forecast, list(levels.values()))
    places, groups, _ = _places(past.substrate, districts)
    names, spans = _spans(past.axis, forecast.shape[1])
    start, end = times_ahead(past, [(span.start, span.stop) for span in spans]).T
    periods = pl.DataFrame({"span": names, "start": start, "end": end})
    if past.axis and (dated := past.axis.dated) is not None:
        steps = [span.stop - 1 if dated < 0 else span.start for span in spans]
        periods = periods.with_columns(time=pl.Series(dates_ahead(past, steps)))
    rows, tables = places.join(periods, how="cross", maintain_order="left_right"), []
    for name, each in (_ALL_TYPES, forecast), *types.items():
        found = sum_quantiles(each, list(levels.values()), groups, spans)
        mean = pl.Series("mean", summed(each.mean, groups, spans).ravel(), pl.Float64)
        table = rows.with_columns(mean, *quantile_series(levels, found))
        if past.population is not None:
            table = with_rates(table, (groups @ past.population).repeat(len(spans)), levels)
        tables.append(table.insert_column(places.width, pl.lit(name, pl.String).alias("type")))
    by_place = np.tile(np.arange(len(places)).repeat(len(spans)), len(tables)).argsort(stable=True)
    return pl.concat(tables)[by_place].drop([] if types else "type")


def write_totals(
    forecast: Forecast,
    past: Counts,
    path: PathLike,
    *,
    quantiles: Sequence[float] = QUANTILES,
    districts: Districts | None = None,
) -> None:
    """Write `totals_table` as .csv, .parquet or .xlsx, or with shapes as .geojson or .gpkg.

    The rows of the whole area, and of the cells in no district, have no shape.
    """
    suffix, n_types = check_format(path, FORECAST_FORMATS), len(types_of(forecast, past))
    check_rows(path, n_totals_rows(past, n_types, forecast.shape[1], districts))
    table = totals_table(forecast, past, quantiles=quantiles, districts=districts)
    if suffix in TABLE_FORMATS:
        write_table(table, path)
        return
    shapes = districts.areas.rounded.shapes if districts else cell_shapes(past.substrate)
    position = _places(past.substrate, districts)[2]
    of_row = position.repeat(len(table) // len(position))
    write_features(table, np.append(shapes, [None]), of_row, path, "totals")


def n_totals_rows(past: Counts, n_types: int, horizon: int, districts: Districts | None) -> int:
    """The length of a `totals_table`, for `n_types` of 0 if the forecast has none."""
    n_places = len(np.unique(_checked(districts, past.n_cells)))
    return (1 + n_places) * (1 + n_types) * len(_spans(past.axis, horizon)[1])


def _spans(axis: TimeAxis | None, horizon: int) -> tuple[list[str], list[slice]]:
    """The whole horizon, and then its weeks or else its steps, each with its `span`."""
    per_week, rest = divmod(_WEEK_HOURS, round(24 * axis.step_days)) if axis else (0, 1)
    word, length = ("step", 1) if rest else ("week", per_week)
    parts = [slice(first, min(first + length, horizon)) for first in range(0, horizon, length)]
    names = [word if part.stop - part.start == length else "part week" for part in parts]
    return ["horizon", *names], [slice(0, horizon), *parts]


def _places(
    substrate: Substrate, districts: Districts | None
) -> tuple[pl.DataFrame, sparse.csr_array, np.ndarray]:
    """The columns that name each place, its cells, and its number as a cell or district, or -1."""
    of_cell = _checked(districts, substrate.n_cells)
    names = [*districts.areas.names, NO_DISTRICT] if districts else place_names(substrate)
    used, labels = np.unique(of_cell % len(names), return_inverse=True)  # so that -1 comes last
    groups = sparse.vstack([membership(0 * labels, 1), membership(labels, len(used))], "csr")
    places = {
        "level": ["total"] + ["district" if districts else noun_of(substrate)] * len(used),
        "place": [_WHOLE_AREA, *(names[each] for each in used)],
        **({"cells": groups.sum(1)} if districts else {"cell": [None, *used.tolist()]}),
    }
    return pl.DataFrame(places), groups, np.r_[-1, used]


def _checked(districts: Districts | None, n_cells: int) -> np.ndarray:
    """Each cell's district or, with no districts, its own number."""
    return np.arange(n_cells) if districts is None else district_of_cell(districts, n_cells)


def warn_if_beyond_the_paths(forecast: Forecast, levels: list[float]) -> None:
    """With `n` paths, every level under `1 / n` would give the least of them."""
    level = max(levels, key=lambda each: abs(each - 0.5))
    needed = int(np.ceil(round(1 / min(level, 1 - level), 3)))
    if forecast.samples is not None and (n_paths := len(forecast.samples)) < needed:
        warnings.warn(
            f"the quantile {level:g} of a total needs at least {needed:,} paths, and there are "
            f"{n_paths:,}, so it is too close to the middle; raise n_paths= (--paths)",
            MotacWarning,
            stacklevel=3,
        )
