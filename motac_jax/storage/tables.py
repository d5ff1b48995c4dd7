"""A forecast as a table, with a row for each cell and step."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from motac_jax.data.counts import Counts
from motac_jax.data.population import RATE_SUFFIX, per_people
from motac_jax.probability.forecast import Forecast
from motac_jax.storage.formats import FORECAST_FORMATS, TABLE_FORMATS, check_format, check_rows
from motac_jax.storage.quantiles import QUANTILES, quantile_columns
from motac_jax.storage.writers import write_features, write_table
from motac_jax.substrate.names import place_names
from motac_jax.substrate.outlines import cell_shapes
from motac_jax.substrate.substrate import has_only_names
from motac_jax.support.errors import InputError
from motac_jax.support.files import PathLike
from motac_jax.support.labels import listing


def forecast_table(
    forecast: Forecast, past: Counts, *, quantiles: Sequence[float] = QUANTILES
) -> pl.DataFrame:
    """One row per cell and step: `cell`, `lon`, `lat`, `time`, `mean`, `p_any` and quantiles.

    `time` is when the step begins, or its date as a table of totals gave them, or its number if
    the counts have no calendar. What a model cannot give is null. On areas the column `area` has
    each one's name, and otherwise the last column, `place`, names each cell. Named places have no
    `lon` and `lat`. A forecast of types has the column `type` and the rows of each type in turn,
    with none for their total. If `past` has a `population`, that follows the quantiles, with the
    rates `mean_per_100k`, `q05_per_100k` and so on.

    Args:
        forecast: The forecast.
        past: The counts that it goes on from.
        quantiles: The levels. Each column is "q" and the decimals: `q05`, `q50`, `q975`.
    """
    levels, types = quantile_columns(quantiles), types_of(forecast, past)
    tables = [_table(each, past, levels) for each in types.values() or [forecast]]
    for table, name in zip(tables, types, strict=False):
        table.insert_column(1, pl.lit(name, pl.String).alias("type"))
    table = pl.concat(tables, how="vertical_relaxed")
    if past.population is not None:
        table = with_rates(table, past.population[table["cell"].to_numpy()], levels)
    if has_only_names(past.substrate):
        table = table.drop("lon", "lat")
    names = pl.Series(place_names(past.substrate)).gather(table["cell"])
    if past.substrate.names:
        return table.insert_column(1, names.alias("area"))
    return table.with_columns(place=names)


def write_forecast(
    forecast: Forecast, past: Counts, path: PathLike, *, quantiles: Sequence[float] = QUANTILES
) -> None:
    """Write `forecast_table` as .csv, .parquet or .xlsx, or with shapes as .geojson or .gpkg."""
    suffix = check_format(path, FORECAST_FORMATS)
    check_rows(path, n_forecast_rows(past, len(types_of(forecast, past)), forecast.shape[1]))
    shapes = None if suffix in TABLE_FORMATS else cell_shapes(past.substrate)
    table = forecast_table(forecast, past, quantiles=quantiles)
    if shapes is None:
        write_table(table, path)
    else:
        write_features(table, shapes, table["cell"].to_numpy(), path, "forecast")


def n_forecast_rows(past: Counts, n_types: int, horizon: int) -> int:
    """The length of a `forecast_table`, for `n_types` of 0 if the forecast has none."""
    return past.n_cells * max(n_types, 1) * horizon


def types_of(forecast: Any, past: Any) -> dict[str, Forecast]:
    """The forecast of each type in the order of `past`, which must be what it goes on from."""
    if not isinstance(forecast, Forecast) or not isinstance(past, Counts):
        raise InputError(
            "this needs a Forecast and then the Counts that it goes on from, not "
            f"{type(forecast).__name__} and {type(past).__name__}"
        )
    for each in forecast, *forecast.types.values():
        if (n := each.shape[0]) != past.n_cells:
            raise InputError(f"the forecast has {n:,} cells but the counts have {past.n_cells:,}")
    if forecast.types and set(forecast.types) != set(past.types):
        raise InputError(
            f"the forecast has the types {listing(forecast.types)} but the counts have "
            f"{listing(past.types) or 'none'}; pass the counts that it goes on from"
        )
    return {name: forecast.types[name] for name in past.types if forecast.types}


def times_ahead(past: Counts, steps: Any) -> np.ndarray:
    """When each of the `steps` after `past` begins, or with no calendar its number."""
    steps = past.n_steps + np.asarray(steps)
    return past.axis.times(steps).astype("datetime64[us]") if past.axis else steps


def dates_ahead(past: Counts, steps: Any) -> np.ndarray:
    """`times_ahead`, but by the day of each step that a table of totals dated it by."""
    steps = past.n_steps + np.asarray(steps)
    return past.axis.dates(steps).astype("datetime64[us]") if past.axis else steps


def with_rates(table: pl.DataFrame, people: np.ndarray, quantiles: Iterable[str]) -> pl.DataFrame:
    """With each row's `population`, and its mean and these quantile columns per 100,000."""
    columns = {"population": people} | {
        name + RATE_SUFFIX: per_people(table[name].to_numpy(), people)
        for name in ("mean", *quantiles)
    }
    return table.with_columns(pl.Series(*each, nan_to_null=True) for each in columns.items())


def quantile_series(levels: Mapping[str, float], found: np.ndarray | None) -> list[Any]:
    """A column for each level, from `(levels, ...)` quantiles; null if there are none."""
    if found is None:
        return [pl.lit(None, pl.Int64).alias(name) for name in levels]
    return [pl.Series(name, each.ravel()) for name, each in zip(levels, found, strict=True)]


def _table(forecast: Forecast, past: Counts, levels: Mapping[str, float]) -> pl.DataFrame:
    (n_cells, horizon), substrate = forecast.shape, past.substrate
    has_distribution = forecast.rates is not None
    columns = {
        "cell": np.arange(n_cells)[:, None],
        "lon": None if substrate.lon is None else substrate.lon[:, None].round(7),
        "lat": None if substrate.lat is None else substrate.lat[:, None].round(7),
        "time": dates_ahead(past, np.arange(horizon))[None, :],
        "mean": forecast.mean,
        "p_any": forecast.p_any if has_distribution or forecast.chance is not None else None,
    }
    table = pl.select(
        pl.lit(None, pl.Float64).alias(name)
        if values is None
        else pl.Series(name, np.broadcast_to(values, forecast.shape).ravel())
        for name, values in columns.items()
    )
    found = forecast.quantile(list(levels.values())) if has_distribution else None
    return table.with_columns(quantile_series(levels, found))
