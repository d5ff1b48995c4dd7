"""Forecasts and other tables as CSV, Parquet and GeoJSON."""

import numpy as np
import polars as pl

from motac_jax.data.counts import Counts
from motac_jax.probability.forecast import Forecast
from motac_jax.storage.formats import FORECAST_FORMATS, TABLE_FORMATS, check_format
from motac_jax.substrate import earth
from motac_jax.substrate.lines import DECIMALS
from motac_jax.substrate.outlines import Polygon, outlines
from motac_jax.support.errors import InputError
from motac_jax.support.files import PathLike, as_text, atomic_path
from motac_jax.support.labels import listing

_QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
_TIME_FORMAT = "%Y-%m-%dT%H:%M:%S"
_BYTES_AT_ONCE = 2**25


def forecast_table(forecast: Forecast, past: Counts) -> pl.DataFrame:
    """One row per cell and step: `cell`, `lon`, `lat`, `time`, `mean`, `p_any` and quantiles.

    `time` is when the step begins, or its number if the counts have no calendar. What a model
    cannot give is null. On areas, the column `area` has each one's name. A forecast of types has
    the column `type` and the rows of each type in turn, with none for their total.

    Args:
        forecast: The forecast.
        past: The counts that it goes on from.
    """
    if not forecast.types:
        return _table(forecast, past, None)
    if set(forecast.types) != set(past.types):
        raise InputError(
            f"the forecast has the types {listing(forecast.types)} but the counts have "
            f"{listing(past.types) or 'none'}; pass the counts that it goes on from"
        )
    tables = (_table(forecast.types[name], past, name) for name in past.types)
    return pl.concat(tables, how="vertical_relaxed")


def _table(forecast: Forecast, past: Counts, type_name: str | None) -> pl.DataFrame:
    (n_cells, horizon), substrate = forecast.shape, past.substrate
    if n_cells != past.n_cells:
        raise InputError(f"the forecast has {n_cells:,} cells but the counts have {past.n_cells:,}")
    steps = past.n_steps + np.arange(horizon)
    times = past.axis.times(steps).astype("datetime64[us]") if past.axis else steps
    has_distribution = forecast.rates is not None
    levels = forecast.quantile(list(_QUANTILES.values())) if has_distribution else [None] * 3
    columns = {
        "cell": np.arange(n_cells)[:, None],
        "lon": None if substrate.lon is None else substrate.lon[:, None].round(7),
        "lat": None if substrate.lat is None else substrate.lat[:, None].round(7),
        "time": times[None, :],
        "mean": forecast.mean,
        "p_any": forecast.p_any if has_distribution or forecast.chance is not None else None,
        **dict(zip(_QUANTILES, levels, strict=True)),
    }
    table = pl.select(
        pl.lit(None, pl.Int64 if name in _QUANTILES else pl.Float64).alias(name)
        if values is None
        else pl.Series(name, np.broadcast_to(values, forecast.shape).ravel())
        for name, values in columns.items()
    )
    if type_name is not None:
        table.insert_column(1, pl.lit(type_name, pl.String).alias("type"))
    if substrate.areas:
        table.insert_column(1, pl.Series("area", substrate.areas.names).gather(table["cell"]))
    return table


def write_forecast(forecast: Forecast, past: Counts, path: PathLike) -> None:
    """Write `forecast_table` as CSV, Parquet, or GeoJSON with each cell as a polygon."""
    suffix = check_format(path, FORECAST_FORMATS)
    table = forecast_table(forecast, past)
    if suffix in TABLE_FORMATS:
        write_table(table, path)
    else:
        _write_geojson(table, _geometries(past), path)


def write_table(table: pl.DataFrame, path: PathLike) -> None:
    """Write CSV or Parquet. In CSV, text that a spreadsheet would run gets a leading apostrophe."""
    suffix = check_format(path, TABLE_FORMATS)
    with atomic_path(path) as scratch:
        if suffix == ".parquet":
            table.write_parquet(scratch)
            return
        texts = [name for name, kind in table.schema.items() if kind == pl.String]
        inert = [pl.Series(n, map(as_text, table[n]), pl.String) for n in texts]
        table.with_columns(inert).rename(as_text).write_csv(scratch, datetime_format=_TIME_FORMAT)


def _geometries(past: Counts) -> pl.Series:
    """Each cell's GeoJSON geometry: its outline, or with none its centre."""
    substrate = past.substrate
    if substrate.grid or substrate.areas:
        return pl.Series(map(_geometry, outlines(substrate)))
    if substrate.lon is None or substrate.lat is None:
        raise InputError(
            "these cells have no coordinates, so cannot be GeoJSON; write CSV or Parquet"
        )
    centres = np.column_stack([earth.wrap(substrate.lon), substrate.lat]).round(7)
    return pl.Series([f'{{"type":"Point","coordinates":{p}}}' for p in centres.tolist()])


def _geometry(polygons: list[Polygon]) -> str:
    parts = [[ring.round(DECIMALS).tolist() for ring in polygon] for polygon in polygons]
    kind, coordinates = ("Polygon", parts[0]) if len(parts) == 1 else ("MultiPolygon", parts)
    return f'{{"type":"{kind}","coordinates":{coordinates}}}'


def _write_geojson(table: pl.DataFrame, geometries: pl.Series, path: PathLike) -> None:
    table = table.with_columns(pl.col(pl.Datetime).dt.to_string(_TIME_FORMAT))
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        file.write('{"type":"FeatureCollection","features":[')
        at_once = max(1, _BYTES_AT_ONCE // (200 + len(max(geometries, key=len))))
        for number, part in enumerate(table.iter_slices(at_once)):
            properties = part.to_struct().struct.json_encode()
            features = (
                f'\n{{"type":"Feature","geometry":{geometry},"properties":{values}}}'
                for geometry, values in zip(
                    geometries.gather(part["cell"]), properties, strict=True
                )
            )
            file.write("," * bool(number) + ",".join(features))
        file.write("\n]}\n")
