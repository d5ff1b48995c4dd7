"""Forecasts and other tables as CSV, Parquet and GeoJSON."""

from pathlib import Path

import numpy as np
import polars as pl

from motac_jax.data.counts import Counts
from motac_jax.probability.forecast import Forecast
from motac_jax.substrate import earth
from motac_jax.support.errors import InputError
from motac_jax.support.files import PathLike, atomic_path

TABLE_FORMATS = (".csv", ".parquet")
FORECAST_FORMATS = (*TABLE_FORMATS, ".geojson", ".json")

_QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
_TIME_FORMAT = "%Y-%m-%dT%H:%M:%S"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_FEATURES_AT_ONCE = 100_000


def check_format(path: PathLike, formats: tuple[str, ...]) -> str:
    """The suffix of `path`, if it is one of `formats`."""
    if (suffix := Path(path).suffix.lower()) not in formats:
        raise InputError(
            f"cannot tell a format from the name {path}; end it in {', '.join(formats)}"
        )
    return suffix


def forecast_table(forecast: Forecast, past: Counts) -> pl.DataFrame:
    """One row per cell and step: `cell`, `lon`, `lat`, `time`, `mean`, `p_any` and quantiles.

    `time` is when the step begins, or its number if the counts have no calendar. What a model
    cannot give is null.

    Args:
        forecast: The forecast.
        past: The counts that it goes on from.
    """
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
    return pl.select(
        pl.lit(None, pl.Int64 if name in _QUANTILES else pl.Float64).alias(name)
        if values is None
        else pl.Series(name, np.broadcast_to(values, forecast.shape).ravel())
        for name, values in columns.items()
    )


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
        inert = [pl.Series(n, map(_as_text, table[n]), pl.String) for n in texts]
        table.with_columns(inert).rename(_as_text).write_csv(scratch, datetime_format=_TIME_FORMAT)


def _as_text(text: str) -> str:
    return f"'{text}" if text and text.lstrip(" ").startswith(_FORMULA_STARTS) else text


def _geometries(past: Counts) -> pl.Series:
    """Each cell's GeoJSON geometry: its outline, or with no grid its centre."""
    substrate = past.substrate
    if substrate.grid is not None:
        return pl.Series(map(_outline, substrate.grid.boxes.T.round(7).tolist()))
    if substrate.lon is None or substrate.lat is None:
        raise InputError(
            "these cells have no coordinates, so cannot be GeoJSON; write CSV or Parquet"
        )
    centres = np.column_stack([earth.wrap(substrate.lon), substrate.lat]).round(7)
    return pl.Series([f'{{"type":"Point","coordinates":{p}}}' for p in centres.tolist()])


def _outline(box: list[float]) -> str:
    """A cell's polygon, or two if it lies across the 180th meridian, as RFC 7946 asks."""
    west, south, east, north = box
    spans = [(max(west, -180.0), min(east, 180.0))]
    if east > 180:
        spans.append((-180.0, round(east - 360, 7)))
    if west < -180:
        spans.insert(0, (round(west + 360, 7), 180.0))
    parts = [[[[w, south], [e, south], [e, north], [w, north], [w, south]]] for w, e in spans]
    if len(parts) == 1:
        return f'{{"type":"Polygon","coordinates":{parts[0]}}}'
    return f'{{"type":"MultiPolygon","coordinates":{parts}}}'


def _write_geojson(table: pl.DataFrame, geometries: pl.Series, path: PathLike) -> None:
    table = table.with_columns(pl.col(pl.Datetime).dt.to_string(_TIME_FORMAT))
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        file.write('{"type":"FeatureCollection","features":[')
        for number, part in enumerate(table.iter_slices(_FEATURES_AT_ONCE)):
            properties = part.to_struct().struct.json_encode()
            features = (
                f'\n{{"type":"Feature","geometry":{geometry},"properties":{values}}}'
                for geometry, values in zip(
                    geometries.gather(part["cell"]), properties, strict=True
                )
            )
            file.write("," * bool(number) + ",".join(features))
        file.write("\n]}\n")
