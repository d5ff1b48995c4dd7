"""Parquet and GeoParquet."""

import json
from typing import Any

import polars as pl

from motac_jax.reading import names
from motac_jax.reading.table import GEOMETRY, SAMPLE_ROWS, Table, damaged
from motac_jax.support.archives import check_size


def read_parquet(data: bytes) -> Table:
    """The table in a Parquet file, with its geometry as WKB or as GeoArrow points."""
    if not data.endswith(b"PAR1"):
        raise damaged("Parquet", "it is truncated")
    try:
        scan = pl.scan_parquet(data)
        n_rows, schema = scan.select(pl.len()).collect().item(), scan.collect_schema()
        check_size(24 * n_rows)  # a time and two coordinates at the least
        geo = json.loads(pl.read_parquet_metadata(data).get("geo", "{}"))
    except (pl.exceptions.PolarsError, OSError, json.JSONDecodeError) as error:
        raise damaged("Parquet", error) from None
    header, crs = names.distinct(schema), None
    if (geometry := geo.get("primary_column")) in schema:
        header[schema.names().index(geometry)] = GEOMETRY
        crs = geo.get("columns", {}).get(geometry, {}).get("crs")
    scan = scan.select(
        _plain(pl.nth(i), kind, name == GEOMETRY).alias(name)
        for i, (name, kind) in enumerate(zip(header, schema.dtypes(), strict=True))
    )

    def collect(query: pl.LazyFrame) -> pl.DataFrame:
        try:
            return query.collect()
        except (pl.exceptions.PolarsError, OSError) as error:
            raise damaged("Parquet", error) from None

    starts = range(0, n_rows, max(SAMPLE_ROWS, n_rows // 4))
    sample = pl.concat([scan.head(0), *(scan.slice(start, SAMPLE_ROWS) for start in starts)])
    return Table(
        collect(sample), lambda chosen, _: collect(scan.select(pl.selectors.by_name(chosen))), crs
    )


def _plain(column: pl.Expr, kind: Any, is_geometry: bool) -> pl.Expr:
    """A column without the extension type that GeoPandas gives it; a GeoArrow point as `[x, y]`."""
    if isinstance(kind, pl.BaseExtension):
        column, kind = column.ext.storage(), kind.ext_storage()
    if is_geometry and isinstance(kind, pl.List) and isinstance(kind.inner, pl.Struct):
        column, kind = pl.when(column.list.len() == 1).then(column.list.first()), kind.inner
    if is_geometry and isinstance(kind, pl.Struct):
        return pl.concat_list(column.struct.field("x"), column.struct.field("y"))
    return column
