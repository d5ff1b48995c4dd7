"""What would spoil a fit is noticed, and what only resembles it is left alone."""

import json
import re

import numpy as np
import polars as pl
import pytest

from motac_jax.reading.events import read_events
from motac_jax.support.errors import DataWarning, InputError

OPENING = np.datetime64("2023-09-01")


def daily(before, after, **options):
    """Events at the daily rates `before` the opening and `after` it."""
    n = np.random.default_rng(0).poisson(np.concatenate([before, after]))
    days = OPENING + np.arange(-len(before), len(after)).astype("m8[D]")
    return read_events(pl.DataFrame({"date": days.repeat(n)}).with_columns(x=1.5, y=2.5), **options)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (np.full(150, 0.05), np.full(24, 20)),
        (20 / np.arange(400, 0, -1) ** 1.2, np.full(30, 80)),
        (np.full(1500, 0.03), np.linspace(6, 3, 700)),
    ],
)
def test_a_thin_lead_in_is_left_out_and_can_be_kept(before, after):
    with pytest.warns(DataWarning, match="starts on 2023-09-01.*not fitted or scored") as caught:
        events = daily(before, after)
    assert events.start == OPENING
    start = re.search(r"\(--start\) (\S+) keeps it", str(caught[0].message))[1]
    kept = daily(before, after, start=start)
    assert len(kept) == len(events) + events.dropped["thin lead-in"]
    assert "2023-09-01 leaves it out" in kept.notes[-1]


def test_a_lead_in_of_counts_by_month():
    months = np.arange("2021-01", "2023-01", dtype="M8[M]").astype(str)
    table = pl.DataFrame({"month": months, "n": [2] * 12 + [300] * 12}).with_columns(x=1.5, y=2.5)
    with pytest.warns(DataWarning, match="starts on 2022-01-01"):
        assert read_events(table, count="n").n_events == 3600


@pytest.mark.parametrize(
    "after",
    [
        0.2 * np.exp(np.arange(90) / 12),
        0.2 + 60 * np.exp(-(((np.arange(120) - 70) / 20) ** 2)),
        0.2 + 400 / np.arange(1, 90),
        np.full(300, 1.0),
    ],
    ids=["growth", "an epidemic", "aftershocks", "a rise"],
)
def test_a_real_change_is_no_lead_in(after):
    events = daily(np.full(200, 0.2), after)
    assert not events.dropped
    assert ("events are rare before" in events.notes[-1]) == (after.max() > 1)


def city(n, extra=(), **options):
    places = np.random.default_rng(0).uniform((-76.7, 39.2), (-76.5, 39.4), (n, 2)).round(5)
    table = pl.DataFrame([*places.tolist(), *map(list, extra)], ["lon", "lat"], orient="row")
    return read_events(table.with_columns(time=pl.lit("2020-01-01")), **options)


@pytest.mark.parametrize(
    ("n", "extra", "message"),
    [
        (9, [(-77.0, 39.0)] * 3, "whole degrees, such as lon -77, lat 39: 3;"),
        (500, [(-77.0, 39.0)], "whole degrees"),
        (60, [(-76.61, 39.29)] * 40, "lon -76.61, lat 39.29, holds 40%"),
        (3000, [(-76.61, 39.29)] * 100, "holds 3%"),
    ],
)
def test_a_false_hotspot_is_reported_with_a_remedy_that_works(n, extra, message):
    with pytest.warns(DataWarning, match=message) as caught:
        assert len(city(n, extra)) == n + len(extra)
    where = re.search(r"\(--where\) '(.*?)'", str(caught[0].message))[1]
    assert len(city(n, extra, where=where)) == n


def test_lattices_districts_and_busy_corners_are_no_fault():
    lattice = [(10 + i / 250, 50 + j / 250) for i in range(6) for j in range(6)]
    districts = [(10.1 + i / 7, 50.1) for i in range(12) for _ in range(300 // (i + 1))]
    for n, extra in ((0, lattice * 9), (0, districts), (300, [(-76.61, 39.29)] * 8)):
        assert len(city(n, extra).notes) == 1
    coarse = [(float(i), float(j)) for i in range(1, 6) for j in range(1, 6)]
    assert "--cell-degrees" in city(0, coarse).notes[-1]


RECORDS = [
    {"date": f"2020-01-{day:02}", "lon": 1.5, "lat": round(2.50001 + day / 100, 5)}
    for day in range(1, 21)
]
FEATURES = [
    {"properties": r | {"tags": [{"a": 1}]}, "geometry": {"type": "Point", "coordinates": [1.5, 2]}}
    for r in RECORDS
]
CSV = pl.DataFrame(RECORDS).write_csv()
GEOJSON = '{"type": "FeatureCollection", "features": [' + ",\n".join(map(json.dumps, FEATURES))


@pytest.mark.parametrize(
    "content",
    [
        CSV[:-4],
        CSV[:-10],
        pl.DataFrame(RECORDS).with_columns(remark=pl.lit("a, b")).write_csv()[:-3],
        GEOJSON,
        GEOJSON[:-30],
        json.dumps({"links": [{"a": 1}], "features": FEATURES}, indent=1)[:-40],
        json.dumps(RECORDS)[:-9],
        "\n".join(map(json.dumps, RECORDS))[:-9],
    ],
    ids=[
        "a number",
        "a row",
        "a quote",
        "no bracket",
        "geojson",
        "indented",
        "a list",
        "json lines",
    ],
)
def test_a_truncated_file_is_refused(tmp_path, content):
    (path := tmp_path / "events").write_text(content)
    with pytest.raises(InputError, match=r"is truncated.*(fetch|export) it again"):
        read_events(path)


def test_a_last_row_needs_a_line_end_only_if_it_looks_cut(tmp_path):
    (path := tmp_path / "events").write_text(CSV.rstrip())
    assert len(read_events(path)) == 20
    path.write_text(CSV[:-4] + "\n")
    assert read_events(path).lat[-1] == 2.7
    for footer in "Total,20", "(20 rows affected)":
        path.write_text(CSV + footer)
        with pytest.warns(DataWarning, match="1 of 21 rows dropped: unreadable time"):
            assert len(read_events(path)) == 20


def test_other_signs_of_truncation(tmp_path):
    (path := tmp_path / "events").write_text(GEOJSON + '], "exceededTransferLimit": true}')
    with pytest.warns(DataWarning, match="is truncated"):
        assert len(read_events(path)) == 20
    with pytest.warns(DataWarning, match="the most that Excel holds"):
        city(65_535)
    pl.DataFrame(RECORDS).write_parquet(path)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="is truncated"):
        read_events(path)
