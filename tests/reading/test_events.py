import warnings

import numpy as np
import polars as pl
import pyproj
import pytest

from motac_jax.reading.events import read_events
from motac_jax.reading.numbers import to_numbers
from motac_jax.support.errors import DataWarning, InputError

LON, LAT = np.linspace(-51.25, -51.1, 40), np.linspace(-30.1, -30.0, 40)


def read(columns, **options):
    return read_events(pl.DataFrame(columns).with_columns(time=pl.lit("2020-01-01")), **options)


def with_rows(*rows):
    lon, lat = zip(*rows, strict=True)
    return {"lon": [*map(str, LON), *lon], "lat": [*map(str, LAT), *lat]}


def test_faulty_coordinates_are_counted_with_one_warning():
    rows = [("", "-30"), ("NA", None), ("0", "0"), ("0", "-30.05"), ("x", "-30"), ("-999", "-999")]
    with pytest.warns(DataWarning) as caught:
        events = read(with_rows(*rows, ("251.2", "-30.05")))
    assert len(caught) == 1
    assert (events.rows, len(events)) == (47, 40)
    assert events.dropped == {
        "blank coordinates": 2,
        "unreadable coordinates": 1,
        "zero coordinates": 2,
        "coordinates out of range": 2,
    }


def test_slips_with_one_explanation_are_repaired():
    rows = [("-51241", "-30.05"), ("-51241000", "-3005"), ("-30.05", "-51.241")]
    with pytest.warns(DataWarning, match=r"lost decimal point, repaired: 2.*swapped, repaired: 1"):
        events = read(with_rows(*rows))
    np.testing.assert_allclose([events.lon[40:], events.lat[40:]], [[-51.241] * 3, [-30.05] * 3])


def test_a_lost_point_with_two_explanations_is_dropped():
    lon = [*np.linspace(-170, 170, 40), -51241]
    with pytest.warns(DataWarning, match="out of range"):
        assert len(read({"lon": lon, "lat": np.linspace(-60, 60, 41)})) == 40


def test_greenwich_is_not_a_blank():
    assert not read({"lon": [-0.1, 0.0, 0.1, 0.05, -0.2], "lat": [51.5] * 5}).dropped


def test_swapped_columns_are_swapped_back_where_that_is_certain():
    with pytest.warns(DataWarning, match="swapped back"):
        events = read({"lon": [37.7, 37.8], "lat": [-122.4, -122.5]})
    assert events.bbox == (-122.5, 37.7, -122.4, 37.8)


@pytest.mark.parametrize("east", [-179.0, 181.0])
def test_across_the_180th_meridian(east):
    assert read({"lon": [178.0, east], "lat": [-17.0, -16.0]}).bbox == (178, -17, -179, -16)


def test_hemispheres_and_minutes():
    events = read(
        {
            "lon": ["51.5 W", "51°30'W", "−51,5", "51.5-"],
            "lat": ["S 30.01", "30°0'36\"S", "-30.01°", "30.01ºS"],
        }
    )
    np.testing.assert_allclose([events.lon, events.lat], [[-51.5] * 4, [-30.01] * 4])


def test_projected_coordinates():
    x, y = pyproj.Transformer.from_crs(4326, 32722, always_xy=True).transform(LON, LAT)
    with pytest.raises(InputError, match=r"not degrees.*--crs"):
        read({"x": x, "y": y})
    grouped = {"Easting": [f"{v:,.3f}" for v in x], "Northing": [f"{v:,.3f}" for v in y]}
    for columns in ({"x": x, "y": y, "lon": LON + 1, "lat": LAT}, grouped):
        events = read(columns, crs="EPSG:32722")
        np.testing.assert_allclose([events.lon, events.lat], [LON, LAT], atol=1e-7)
    with pytest.raises(InputError, match="only if they are swapped"):
        read({"x": y, "y": x}, crs=32722)
    with pytest.raises(InputError, match="hold degrees"):
        read({"lon": LON, "lat": LAT}, crs=32722)
    with pytest.raises(InputError, match="not a known"):
        read({"x": x, "y": y}, crs="utm")


@pytest.mark.parametrize(
    ("texts", "decimal", "expected"),
    [
        (["1.234,5", "1.234", "1 234,5"], None, [1234.5, 1234, 1234.5]),
        (["1,234.5", "1,234", "1'234"], None, [1234.5, 1234, 1234]),
        (["1,234,567", "1,234", "1e3", "inf", "1,2,3"], None, [1234567, 1234, 1000, None, None]),
        (["1,234", "5"], ",", [1.234, 5]),
        (["1,234", "5"], ".", [1234, 5]),
    ],
)
def test_numbers(texts, decimal, expected):
    assert to_numbers(pl.Series(texts), decimal).to_list() == expected


def test_count_and_magnitude_columns():
    columns = {"lon": LON[:5], "lat": LAT[:5], "N": ["3", "0", "2.0", "-1", ""], "Mag": ["4,5"] * 5}
    with pytest.warns(DataWarning):
        events = read(columns, count="n")
    assert (events.n_events, len(events), events.rows) == (5, 3, 5)
    assert events.dropped == {"blank count": 1, "invalid count": 1}
    assert events.magnitude.tolist() == [4.5] * 3
    assert "--count" in read(columns).notes[-1]
    for value in ("1,234", "2.5"):
        with pytest.raises(InputError, match="--decimal"):
            read(columns | {"N": [value] * 5}, count="N")


def test_filters_are_no_fault():
    columns = {"lon": [1.0, 1, 1, None], "lat": [2.0] * 4, "type": ["a ", "B", "a", "c"]}
    columns["beat"] = [7.0, 7, 8, 7]
    for where in ({"type": ["A", "b"], "beat": 7}, ["type=a", "type=b", "beat=007"]):
        assert read(columns, where=where).dropped == {"not selected": 2}
    with pytest.raises(InputError, match=r"column 'type' holds .*'B'"):
        read(columns, where="type=z")
    with pytest.warns(DataWarning, match="no row has 'z'"):
        read(columns, where={"type": ["a", "z"]})
    with pytest.raises(InputError, match="COLUMN=VALUE"):
        read(columns, where="a")


@pytest.mark.parametrize(
    ("name", "rows", "used", "start", "end"),
    [
        ("earthquakes/usgs_central_asia.csv", 1607, 1607, "2010-01-02", "2023-12-27"),
        ("exports/chicago_crimes.csv", 1730, 1542, "2016-01-01", "2016-01-03"),
        (
            "exports/chicago_aggravated_assaults.csv.gz",
            148_636,
            148_636,
            "2010-01-01",
            "2019-12-31",
        ),
        ("exports/nyc_collisions.csv", 239, 218, "2022-04-18", "2022-04-18"),
        ("exports/porto_alegre_2013.csv", 20_799, 20_799, "2013-01-01", "2013-12-31"),
        ("exports/usgs_comcat.csv", 500, 500, "2024-11-01", "2024-12-31"),
        ("exports/unfallatlas_berlin_2020.csv", 500, 500, "2020-01-01", "2020-12-01"),
    ],
)
def test_real_exports(shared_data, name, rows, used, start, end):
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        events = read_events(shared_data / name)
    assert (events.rows, events.n_events) == (rows, used)
    assert (str(events.start)[:10], str(events.end)[:10]) == (start, end)
    assert f"{used:,} events, {start} to {end}" in repr(events)
