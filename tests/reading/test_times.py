import re
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

from motac_jax.reading.events import read_events
from motac_jax.support.errors import DataWarning, InputError

RNG = np.random.default_rng(0)
TIMES = [datetime(2019, 12, 1, 0, 5), datetime(2020, 2, 29, 12, 30)] + [
    datetime(2019, 12, 1) + timedelta(minutes=int(m)) for m in RNG.integers(0, 200_000, 60)
]
EXPECTED = np.array(TIMES, dtype="M8[us]")
UNIX = EXPECTED.astype("M8[s]").astype(int)


def read(columns, **options):
    columns = columns if isinstance(columns, dict) else {"time": columns}
    return read_events(pl.DataFrame(columns).with_columns(lon=1.5, lat=2.5), **options)


def written(form):
    return [time.strftime(form) for time in TIMES]


def texts(events):
    return np.datetime_as_string(events.time, unit="m").tolist()


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%d %H:%M:%S-03:00",
        "%Y/%m/%d %H:%M:%S+00",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y %I:%M%p",
        "%d.%m.%Y, %H.%M",
        "%d-%m-%Y %Hh%M",
        "%d-%b-%y %H:%M",
        "%d%b%Y:%H:%M:%S",
        "%A, %B %d, %Y at %I:%M %p",
        "%a %b %d %H:%M:%S %Y",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%Y-%m-%d %H:%M EST",
        "%Y%m%d %H:%M",
        "%Y%m%dT%H%M%SZ",
        "%Y%m%d%H%M",
        "%Y%m%d%H%M%S",
        "%Y年%m月%d日 %H:%M",
        " '%Y-%m-%d %H:%M ",
    ],
)
def test_dates_with_times(form):
    np.testing.assert_array_equal(read(written(form)).time, EXPECTED)


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%Y%m%d", "%d%m%Y", "%d-%b-%y", "%b %d %Y", "%m/%d/%y"]
)
def test_dates_alone(form):
    events = read(written(form))
    np.testing.assert_array_equal(events.time, EXPECTED.astype("M8[D]"))
    assert events.resolution == "day"


@pytest.mark.parametrize(
    "columns",
    [
        {"time": UNIX},
        {"time": UNIX * 1000},
        {"time": (UNIX * 10**9).astype(str)},
        {"date": UNIX / 86_400 + 25_569},
        {"date": [f"{x:.8f}".replace(".", ",") for x in UNIX / 86_400 + 25_569]},
        {"time": [int(text) for text in written("%Y%m%d%H%M")]},
        {"Crash Date": written("%m/%d/%Y"), "Crash Time": written("%I:%M %p")},
        {"date": written("%d/%m/%Y"), "time": written("%I:%M"), "half": written("%p")},
        {"date": written("%d/%m/%Y"), "timestamp": UNIX},
        {"date": written("%d.%m.%Y"), "time": written("%H.%M.%S")},
        {"Datum": written("%d.%m.%Y"), "Uhrzeit": written("%H.%M")},
        {"date": written("%Y-%m-%dT00:00:00.000"), "time": [t.time() for t in TIMES]},
        {
            "Date Rptd": ["01/01/2021"] * len(TIMES),
            "DATE OCC": written("%m/%d/%Y 12:00:00 AM"),
            "TIME OCC": [100 * t.hour + t.minute for t in TIMES],
        },
        {"date": written("%Y-%m-%d"), "timestamp": written("%Y-%m-%d %H:%M")},
        {"updated": ["2021-01-01 10:00"] * len(TIMES), "occurred_at": TIMES},
        {"date": written("%Y%m%d"), "hour": written("%H"), "minute": written("%M")},
        {
            name: written(form)
            for name, form in zip(
                ["Año", "Mes", "Día", "Hora", "Minuto"], ["%Y", "%B", "%d", "%H", "%M"], strict=True
            )
        },
        {
            "iyear": written("%Y"),
            "imonth": written("%m"),
            "iday": written("%d"),
            "day_of_week": written("%u"),
            "time": written("%H:%M"),
        },
    ],
    ids=lambda columns: ",".join(columns),
)
def test_numbers_and_several_columns(columns):
    np.testing.assert_array_equal(read(columns).time, EXPECTED)


def test_named_columns():
    columns = {"a": written("%Y"), "b": written("%m"), "c": written("%d"), "d": written("%H:%M")}
    np.testing.assert_array_equal(read(columns, time="A,b,c,d").time, EXPECTED)
    rivals = {"pickup_time": TIMES, "dropoff_time": TIMES[::-1]}
    with pytest.raises(InputError, match=r"'pickup_time', 'dropoff_time'.*--time"):
        read(rivals)
    np.testing.assert_array_equal(read(rivals, time="Pickup Time").time, EXPECTED)


def test_lookalike_columns_are_not_taken_on_trust():
    dates = {"event_date": written("%d %B %Y"), "time_precision": [1] * len(TIMES)}
    np.testing.assert_array_equal(read(dates).time, EXPECTED.astype("M8[D]"))
    uploaded = dates | {"timestamp": [1_618_000_000] * len(TIMES)}
    np.testing.assert_array_equal(read(uploaded).time, EXPECTED.astype("M8[D]"))
    np.testing.assert_array_equal(read(written("%Y%m%d%H")).time, EXPECTED.astype("M8[h]"))


def test_month_names_in_several_languages():
    dates = ["9-May-20", "9 de maio de 2020", "9. Mai 2020", "May 9th, 2020", "mar 9 mayo 2020"]
    assert set(texts(read(dates))) == {"2020-05-09T00:00"}


@pytest.mark.parametrize(
    "columns",
    [
        {"month": written("%Y-%m")},
        {"date": written("%b %Y")},
        {"date": written("%Y%m")},
        {"date": written("%Y-%m-01")},
        {"year": written("%Y"), "month": written("%m"), "hour": written("%H")},
        {"year": written("%Y"), "month": written("%m"), "day": written("%u")},
    ],
)
def test_months_alone(columns):
    events = read(columns)
    assert events.resolution == "month"
    np.testing.assert_array_equal(events.time, EXPECTED.astype("M8[M]"))


def test_one_row_settles_the_order_for_all():
    dates = ["01/02/2024"] * 2000
    assert texts(read([*dates, "13/02/2024"]))[0] == "2024-02-01T00:00"
    assert texts(read([*dates, "01/13/2024"]))[0] == "2024-01-02T00:00"


def test_an_open_order_is_asked_for():
    dates = ["01/02/2024", "02/02/2024", "03/02/2024"]
    with pytest.raises(InputError, match=r"2024-02-01 or 2024-01-02.*--date-order"):
        read(dates)
    assert texts(read(dates, date_order="mdy"))[2] == "2024-03-02T00:00"
    busy = [f"{date} {hour}:10" for date in dates for hour in range(24)]
    assert texts(read(busy))[-1] == "2024-02-03T23:10"
    with pytest.raises(InputError, match="ymd"):
        read(written("%y-%m-%d"))
    assert read(written("%y-%m-%d"), date_order="ymd").start == np.datetime64("2019-12-01")


def test_mixed_orders_are_refused():
    with pytest.raises(InputError, match="not all in one order"):
        read(["13/01/2024", "01/14/2024", "01/02/2024"])
    swapped = [t.strftime("%Y-%d-%m" if t.day <= 12 else "%d/%m/%Y") for t in TIMES]
    with pytest.raises(InputError, match="spreadsheet"):
        read(swapped)


def test_edges_of_the_clock():
    times = ["2020-01-01 24:00", "2020-01-01 12:00 AM", "2020-01-01 12 pm", "20200101 8 :45"]
    expected = ["2020-01-02T00:00", "2020-01-01T00:00", "2020-01-01T12:00", "2020-01-01T08:45"]
    assert texts(read(times)) == expected


def test_bad_dates_are_counted():
    bad = ["2020-02-30 10:00", "2020-01-01 25:00", "soon", "0001-01-01 00:00", "2020-01", "", None]
    with pytest.warns(DataWarning):
        events = read(written("%Y-%m-%d %H:%M") + bad)
    assert events.dropped == {"blank time": 2, "unreadable time": 5}


def test_zones_and_daylight_saving():
    # The clocks went back at 02:00, so 01:30 came twice.
    local = ["2023-11-05T01:30:00-05:00", "2023-11-05T01:30:00-06:00"]
    utc = ["2023-11-05T06:30:00Z", "2023-11-05T07:30:00Z"]
    twice = ["2023-11-05T01:30"] * 2
    assert texts(read(local)) == texts(read(utc, timezone="America/Chicago")) == twice
    assert texts(read(local, timezone="UTC")) == texts(read(utc)) == [t[:16] for t in utc]
    assert texts(read([utc[0], "2023-11-05T03:00:00-03:30"])) == ["2023-11-05T06:30"] * 2
    skipped_hour = "2023-03-12T02:30"
    assert texts(read([skipped_hour], timezone="America/Chicago")) == [skipped_hour]


@pytest.mark.parametrize("stray", ["1900-01-01", "2002-01-05", "2021-01-05", "2202-01-05"])
def test_a_stray_date_is_reported_and_can_be_kept(stray):
    dates = [*written("%Y-%m-%d") * 2, stray]
    with pytest.warns(DataWarning, match=stray):
        events = read(dates)
    assert events.dropped == {"stray date": 1}
    assert not read(dates, **{"start" if stray < "2019" else "end": stray}).dropped


def test_sparse_and_seasonal_records_have_no_strays():
    for n in (5, 12, 40, 150, 1000):
        for _ in range(3):
            assert not read(
                np.datetime64("2010-01-01") + RNG.integers(0, 3650, n).astype("m8[D]")
            ).dropped
    summers = [f"{year}-07-{day:02}" for year in range(2010, 2020) for day in range(1, 30)]
    assert not read([*summers, "2020-07-01"]).dropped


def test_date_range():
    dates = ["2020-01-31 23:59", "2020-02-01 00:00", "2020-02-29 23:59", "2020-03-01 00:00"]
    for end in ("2020-02", "2020-02-29", "2020-03-01T00:00", datetime(2020, 3, 1)):
        events = read(dates, start="2020-02-01", end=end)
        assert events.dropped == {"before the start": 1, "after the end": 1}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "01/02/2020"}, "--start"),
        ({"start": "2021", "end": "2020"}, "not before the end"),
        ({"start": "2030"}, "events run from 2019-12-01"),
        ({"timezone": "Mars/Olympus"}, "--timezone"),
        ({"date_order": "first"}, "dmy, mdy or ymd"),
        ({"time": "when"}, "no column 'when'"),
        ({"time": "lon"}, "is not a date"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(TIMES, **options)


@pytest.mark.parametrize(
    "date",
    [
        "Sat, 7th of March 2020",
        "sábado, 7 de março de 2020",
        "7 marzo 2020",
        "samedi 7 mars 2020",
        "Sa., 7. März 2020",
        "07. Mrz 2020",
        "zaterdag 7 mrt 2020",
    ],
)
def test_months_and_weekdays_in_each_language(date):
    assert texts(read([date])) == ["2020-03-07T00:00"]


@pytest.mark.parametrize("zeros", [".0", ".000", ",000"])
@pytest.mark.parametrize("time", [None, "Year,Month,Day"])
def test_the_parts_of_a_date_may_have_decimals(zeros, time):
    parts = {"Year": [2023] * 60, "Month": [3, 4, 12] * 20, "Day": [13, 1, 31] * 20}
    table = {name: [f"{n}{zeros}" for n in values] for name, values in parts.items()}
    events = read_events(pl.DataFrame(table | {"lon": 13.5, "lat": 40.5}), time=time)
    days = np.array(["2023-03-13", "2023-04-01", "2023-12-31"], "M8[D]")
    np.testing.assert_array_equal(np.unique(events.time), days)
