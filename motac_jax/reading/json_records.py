"""JSON Lines, a list of records, or an object that holds such a list, as GeoJSON does."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import polars as pl

from motac_jax.reading.table import GEOMETRY, MALFORMED, Table, damaged, truncated

_LIST_OF_RECORDS = re.compile(r"\[\s*(?=\{)")
_BETWEEN_RECORDS = re.compile(r"\s*,?\s*")
_CRS_NAME = re.compile(r'"crs"\s*:.{0,200}?"name"\s*:\s*"([^"]+)"', re.DOTALL)


def read_json(data: bytes, notes: list[str]) -> Table:
    """The table in UTF-8 JSON. Of a file that is cut short, the whole records are kept."""
    crs = None
    alerts: list[str] = []
    try:
        records = json.loads(data)
    except (ValueError, RecursionError) as error:
        records, crs = _salvaged(data, error, alerts)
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


def _salvaged(data: bytes, error: Exception, alerts: list[str]) -> tuple[list[Any], str | None]:
    """The records of a text that is not one JSON value, `None` for a broken one; and its crs."""
    lines = [_record(line) for line in data.splitlines() if line.strip()]
    if lines[0] is None and _stops_early(text := data.decode(errors="replace"), error):
        starts = [opening.end() for opening in _LIST_OF_RECORDS.finditer(text[: 2**16])]
        # The list that was cut is the outermost that never closes.
        found = next((found for at in starts if (found := _unclosed_list(text, at))), [])
        if (whole := len(found) - found.count(None)) < 2:
            raise damaged("JSON", "it is truncated")
        alerts.append(truncated(f"after {whole:,} whole records"))
        return found, (crs := _CRS_NAME.search(text[: 2**16])) and crs[1]
    if 2 * lines.count(None) > len(lines):
        raise damaged("JSON", error)
    if lines[-1] is None and lines[0] is not None:
        alerts.append(truncated("inside its last line"))
    return lines, None


def _stops_early(text: str, error: Exception) -> bool:
    """Whether the parser met the end of the text, perhaps inside a string, a number or a word."""
    if not isinstance(error, json.JSONDecodeError):
        return False
    return error.msg.startswith("Unterminated") or not re.search(r"[\]},]", text[error.pos :])


def _unclosed_list(text: str, at: int) -> list[Any]:
    """The records from `at` to the end of the text; empty if their list closes before that."""
    decoder, records = json.JSONDecoder(), []
    with suppress(ValueError):
        while text[at : at + 1] != "]":
            record, at = decoder.raw_decode(text, at)
            records.append(record)
            at = _BETWEEN_RECORDS.match(text, at).end()  # type: ignore[union-attr]
        return records * (not text[at + 1 :].strip())
    return records + [None] * (at < len(text))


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
