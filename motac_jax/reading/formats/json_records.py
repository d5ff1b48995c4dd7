"""JSON Lines, a list of records, or an object that holds such a list, as GeoJSON does."""

import json
from collections.abc import Iterator
from typing import Any

import polars as pl

from motac_jax.reading.table import GEOMETRY, MALFORMED, Table, damaged, truncated


def read_json(data: bytes, notes: list[str]) -> Table:
    """The table in UTF-8 JSON, with a row for each record and all its fields as text."""
    crs = None
    alerts: list[str] = []
    try:
        records = json.loads(data)
    except (ValueError, RecursionError) as error:
        records = _json_lines(data, error)
    if isinstance(records, dict):
        about = dict(_flatten({k: v for k, v in records.items() if not isinstance(v, list)}))
        crs = about.get("crs.properties.name")
        if about.get("exceededTransferLimit") == "True":
            alerts.append("the file is truncated at the server's limit on rows; fetch the rest too")
        lists = [v for v in records.values() if v and isinstance(v, list) and type(v[0]) is dict]
        records = max(lists, key=len, default=[] if "features" in records else [records])
    rows = [dict(_flatten(r)) if isinstance(r, dict) else {MALFORMED: "yes"} for r in records]
    fields = dict.fromkeys(name for row in rows for name in row)
    columns = {name: [row.get(name) for row in rows] for name in fields}
    frame = pl.DataFrame(columns, schema=dict.fromkeys(fields, pl.String))
    return Table.of(frame, crs=crs, notes=notes, alerts=alerts)


def _json_lines(data: bytes, error: Exception) -> list[Any]:
    """The record on each line, or `None` for a broken one.

    `error` says why the text is not one JSON value, which is the fault if it is not lines either.
    """
    lines = data.strip().splitlines()
    if not isinstance(_record(lines[0]), dict):
        raise damaged("JSON", f"it is truncated or damaged: {error}")
    records = [_record(line) for line in lines if line.strip()]
    if 2 * records.count(None) > len(records):
        raise damaged("JSON", error)
    if records[-1] is None and not lines[-1].endswith(b"}"):
        raise truncated("inside its last line", "fetch it again, or remove that line")
    return records


def _record(line: bytes) -> Any:
    try:
        return json.loads(line.strip(b"\x1e, "))
    except (ValueError, RecursionError):
        return None


def _flatten(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str | None]]:
    """A record's fields as text; nested ones are named `outer.inner`."""
    for name, value in record.items():
        if not isinstance(value, dict):
            yield prefix + name.strip(), None if value is None else str(value)
        elif "coordinates" in value and "type" in value:
            point = str(value["coordinates"]).replace("'", "")  # numbers may be in quotes
            if value["type"] in ("LineString", "Polygon", "MultiLineString", "MultiPolygon"):
                point = value["type"]
            yield GEOMETRY if name == "geometry" else prefix + name, point
        elif name in ("properties", "attributes") and not prefix:
            yield from _flatten(value)
        else:
            yield from _flatten(value, f"{prefix}{name}.")
