"""Which columns are taken, and in which order a point is read."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
import shapely

from motac_jax.reading.events import read_events
from motac_jax.support.errors import DataWarning, InputError

TIMES = pl.Series([datetime(2023, 3, 13, 8) + timedelta(hours=53 * i) for i in range(12)])
LON, LAT = np.linspace(-79.5, -79.3, 12), np.linspace(43.6, 43.8, 12)


def later(days):
    return (TIMES + timedelta(days=days)).dt.strftime("%m/%d/%Y %I:%M %p")


def timed(columns, **options):
    return read_events(pl.DataFrame(columns).with_columns(lon=1.5, lat=2.5), **options)


def placed(columns, **options):
    return read_events(pl.DataFrame(columns).with_columns(time=TIMES), **options)


@pytest.mark.parametrize(
    "days",
    [
        {"Due Date": 30, "Created Date": 0, "Closed Date": 9},
        {"StatusDate": 8, "SLA_Date": 30, "CreatedDate": 0},
        {"Fecha cierre": 20, "Fecha denuncia": 3, "Fecha hecho": 0},
        {"Closed": 4, "Opened": 0},
        {"updated_at": 4, "Onset": 0, "DOB": -9000},
        {"dispatch_time": 0.01, "received_time": 0},
        {"timestamp": 900, "event_date": 0},
        {"week_start_date": -3, "fire_date": 0, "birth_date": -9000},
        {"report_date": 400, "date": 0, "install_date": -900},
    ],
    ids=",".join,
)
def test_an_event_comes_before_its_paperwork(days):
    events = timed({name: later(delay) for name, delay in days.items()})
    np.testing.assert_array_equal(events.time, TIMES)


@pytest.mark.parametrize(
    "columns",
    [
        {"a_date": TIMES, "b_date": TIMES.reverse(), "closed_date": later(60)},
        {"install_date": later(-900), "failure_date": TIMES},
        {"timestamp": later(-5), "event_date": TIMES},
        {"date": later(5), "onset_date": TIMES},
        {"query_date": ["2023-03-01"] * 12, "fire_date": TIMES},
    ],
    ids=",".join,
)
def test_otherwise_every_candidate_is_offered(columns):
    with pytest.raises(InputError, match=".*".join([*columns, "--time"])):
        timed(columns)


def test_a_choice_by_values_or_for_want_of_better_is_noted():
    assert "comes before" in timed({"pickup_time": TIMES, "dropoff_time": later(0.01)}).notes[1]
    assert "no column suits better" in timed({"Due Date": TIMES}).notes[1]
    assert len(timed({"date": TIMES, "Due Date": TIMES + timedelta(9)}).notes) == 1


def test_a_code_is_not_a_date():
    forms = {"NK_Any": "%Y", "Nom_mes": "%B", "Mes_any": "%m", "Dia_mes": "%d", "Hora_dia": "%H"}
    parts = {name: TIMES.dt.strftime(form) for name, form in forms.items()}
    codes = {"Codi": later(-999), "barri": ["12/03/2007", "52-6-31", "41-5-99"] * 4}
    np.testing.assert_array_equal(timed(codes | parts).time, TIMES)
    with pytest.raises(InputError, match=r"no column of dates.*'vuosi'"):
        timed(codes | {"vuosi": parts["NK_Any"]})


def test_parts_as_a_spreadsheet_shows_them():
    parts = {name: getattr(TIMES.dt, name)().to_list() for name in ("month", "day", "hour")}
    totalled = {name: [*values, sum(values)] for name, values in parts.items()}
    with pytest.warns(DataWarning, match="1 of 13 rows dropped"):
        events = timed(totalled | {"year": ["2,023"] * 12 + ["Total"]})
    np.testing.assert_array_equal(events.time, TIMES)


def test_a_year_of_two_digits():
    parts = {"an": [5, 13], "mois": [3, 12], "jour": [13, 1]}
    assert timed(parts, time="an,mois,jour").time.astype("M8[D]").astype(str).tolist() == [
        "2005-03-13",
        "2013-12-01",
    ]
    assert timed(parts | {"an": ["05", "13"]}).start == np.datetime64("2005-03-13")


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Chicago", "Australia/Sydney"])
def test_a_zone_is_converted_before_the_day_is_taken(zone):
    midnights = TIMES.dt.truncate("1d").dt.replace_time_zone(zone).dt.convert_time_zone("UTC")
    in_utc = TIMES.dt.replace_time_zone(zone).dt.convert_time_zone("UTC")
    clock = TIMES.dt.strftime("%H:%M")
    for columns in (
        {"date": midnights.dt.strftime("%Y/%m/%d %H:%M:%S+00"), "time": clock},
        {"date": midnights.dt.epoch("ms"), "time": clock},
        {"date": TIMES.dt.strftime("%Y-%m-%dT00:00:00Z"), "time": clock},
    ):
        np.testing.assert_array_equal(timed(columns, timezone=zone).time, TIMES)
    both_in_utc = {"date": in_utc, "time": in_utc.dt.strftime("%H:%M")}
    np.testing.assert_array_equal(timed(both_in_utc, time="date,time", timezone=zone).time, TIMES)


def test_midnights_in_utc_with_no_zone_are_pointed_out():
    with pytest.warns(DataWarning, match="a day early.*--timezone"):
        timed({"date": ["2023-12-31T23:00:00Z"] * 2, "time": ["14:00", "15:30"]})


def points(form):
    return [form.format(x=x, y=y) for x, y in zip(LON, LAT, strict=True)]


@pytest.mark.parametrize(
    "columns",
    [
        {"geometry": points("c({x}, {y})")},
        {"geometry": points("{{'type': 'MultiPoint', 'coordinates': [[{x}, {y}]]}}")},
        {"shape": points('{{"coordinates": [{x}, {y}, 0], "type": "Point"}}')},
        {"wkt": points("MULTIPOINT (({x} {y}))")},
        {"geom": shapely.to_wkb(shapely.points(LON, LAT), hex=True).tolist()},
        {"Position (lng, lat)": points("{x}, {y}")},
        {"home": points("POINT (1 2)"), "crash_location": points("({y}, {x})")},
        {"lon": [-79.4] * 12, "lat": [43.7] * 12, "site_lon": LON, "site_lat": LAT},
        {"lon": LON * 1e4, "lat": LAT * 1e4, "gps_lon": LON, "gps_lat": LAT},
        {"station_lon": LON + 1, "station_lat": LAT, "incident_lon": LON, "incident_lat": LAT},
        {"lon": LON, "lat": LAT, "lng": LON.round(3), "latitude": LAT.round(3)},
    ],
    ids=",".join,
)
def test_places(columns):
    events = placed(columns)
    np.testing.assert_allclose([events.lon, events.lat], [LON, LAT])


def test_rival_places_are_offered_and_go_in_pairs():
    trips = {"pickup_lon": LON, "pickup_lat": LAT, "drop_lon": LON + 1, "drop_lat": LAT + 1}
    with pytest.raises(InputError, match=r"'pickup_lon', 'drop_lon'.*--lon"):
        placed(trips)
    np.testing.assert_allclose(placed(trips, lon="drop_lon").lat, LAT + 1)


def test_the_order_within_points():
    for column in (points("({x}, {y})"), points("[{y}, {x}]")):
        with pytest.warns(DataWarning, match="Antarctica"):
            np.testing.assert_allclose(placed({"place": column}).lon, LON)
    polar = placed({"place": points("({x}, {y})")}, point_order="latlon")
    np.testing.assert_allclose(polar.lat, LON)
    for name, value in (("place", "(77.2, 28.6)"), ("geometry", "(13.4, 28.6)")):
        with pytest.raises(InputError, match="--point-order"):
            placed({name: [value] * 12})
        assert placed({name: [value] * 12}, point_order="lonlat").lat[0] == 28.6
    with pytest.warns(DataWarning, match="Antarctica; if they are swapped"):
        placed({"x": LAT, "y": LON})


def test_several_points_are_not_one_place():
    column = [*points("MULTIPOINT ({x} {y})")[2:], "MULTIPOINT (1 2, 3 4)"]
    column.append("{'type': 'MultiPoint', 'coordinates': [[1, 2], [3, 4]]}")
    with pytest.warns(DataWarning):
        assert placed({"shape": column}).dropped == {"unreadable coordinates": 2}
