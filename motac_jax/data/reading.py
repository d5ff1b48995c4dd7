"""Events from files and data frames."""

from typing import Any

import polars as pl

from motac_jax.data.events import Events


def read_events(source: Any, *, time: str = "time", lon: str = "lon", lat: str = "lat") -> Events:
    """Read events from a CSV file or a polars frame."""
    table = (
        source if isinstance(source, pl.DataFrame) else pl.read_csv(source, try_parse_dates=True)
    )
    table = table.rename({"longitude": "lon", "latitude": "lat", "date": "time"}, strict=False)
    kept = table.drop_nulls([time, lon, lat])
    return Events(
        kept[time].dt.replace_time_zone(None).to_numpy(),
        kept[lon].to_numpy(),
        kept[lat].to_numpy(),
        magnitude=kept["mag"].to_numpy() if "mag" in kept.columns else None,
        dropped={"blank": len(table) - len(kept)} if len(kept) < len(table) else {},
    )
