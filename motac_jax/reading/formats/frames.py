"""A pandas, GeoPandas or polars frame as a `Table`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from motac_jax.reading import names
from motac_jax.reading.table import GEOMETRY, SAMPLE_ROWS, Table
from motac_jax.support.errors import InputError


def open_frame(source: Any) -> Table:
    """The table in a data frame."""
    if isinstance(source, pl.DataFrame | pl.LazyFrame):
        frame = source.lazy().collect()
        header = names.distinct(frame.columns)
        return Table.of(frame.rename(dict(zip(frame.columns, header, strict=True))))
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        return _from_pandas(source)
    raise InputError(
        f"a table is a file's path or a pandas or polars frame, not {type(source).__name__}"
    )


def _from_pandas(frame: Any) -> Table:
    """Columns go through NumPy one at a time, so pyarrow is not needed."""
    geometry = getattr(frame, "active_geometry_name", None)
    crs = frame.crs if geometry else None
    if any(frame.index.names) or frame.index.dtype.kind == "M":
        frame = frame.reset_index(allow_duplicates=True)
    header = names.distinct(map(str, frame.columns))
    if geometry:
        header[list(frame.columns).index(geometry)] = GEOMETRY

    def convert(rows: Any, columns: Sequence[str]) -> pl.DataFrame:
        return pl.DataFrame({c: _series(rows.iloc[:, header.index(c)]) for c in columns})

    sample = convert(frame.iloc[:: max(1, len(frame) // SAMPLE_ROWS)], header)
    return Table(sample, lambda columns, _: convert(frame, columns), crs)


def _series(column: Any) -> pl.Series:
    kind = column.dtype.kind
    if kind == "M" and hasattr(column.dt, "tz") and "date32" not in str(column.dtype):
        wall = column.dt.tz_localize(None).to_numpy("datetime64[us]")
        if column.dt.tz is None:
            return pl.Series(wall)
        utc = column.dt.tz_convert(None).to_numpy("datetime64[us]")
        return pl.DataFrame({"wall": wall, "offset": wall - utc}).to_struct()
    if kind == "m":
        return pl.Series(column.to_numpy("timedelta64[us]"))
    if kind in "iu" and not column.hasnans:
        return pl.Series(column.to_numpy(np.int64))
    if kind in "iuf":
        return pl.Series(column.to_numpy(np.float64, na_value=np.nan), nan_to_null=True)
    if column.dtype.name == "geometry":
        return pl.Series(column.to_wkb().tolist(), dtype=pl.Binary)
    values = zip(column.tolist(), column.isna().tolist(), strict=True)
    return pl.Series([None if blank else str(value) for value, blank in values], dtype=pl.String)
