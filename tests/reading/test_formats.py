"""Every way of saving one clean table gives the same events."""

import bz2
import gzip
import io
import json
import lzma
import subprocess
import sys
import zipfile
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
import shapely
import xlsxwriter

from motac_jax.reading.events import read_events
from motac_jax.support import limits
from motac_jax.support.errors import DataWarning, InputError, TooLargeError

ROWS = [
    (datetime(2020, 5, 9, 0, 5) + timedelta(hours=37 * i), -51.2 + i / 64, -30.5 + i / 128, kind)
    for i, kind in enumerate(["colisão", "a, b", "choque"] * 4)
]
HEADER = ["time", "lon", "lat", "type"]
FRAME = pl.DataFrame(ROWS, schema=HEADER, orient="row")
CSV = FRAME.write_csv(datetime_format="%Y-%m-%d %H:%M:%S")
BODY = CSV.partition("\n")[2]
EUROPEAN = FRAME.write_csv(separator=";", decimal_comma=True, datetime_format="%d.%m.%Y %H:%M")
RECORDS = [dict(zip(HEADER, (str(t), *rest), strict=True)) for t, *rest in ROWS]


def zipped(**members):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return out.getvalue()


def workbook(**sheets):
    out = io.BytesIO()
    with xlsxwriter.Workbook(out, {"default_date_format": "dd/mm/yy hh:mm"}) as book:
        for name, (top, rows) in sheets.items():
            sheet = book.add_worksheet(name)
            for i, row in enumerate(rows):
                sheet.write_row(top + i, top, row)
    return out.getvalue()


def parquet(frame, **options):
    out = io.BytesIO()
    frame.write_parquet(out, **options)
    return out.getvalue()


def geojson(**extra):
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": [lon, lat, 10.0]},
            "properties": {"date": time.isoformat(), "type": kind},
        }
        for time, lon, lat, kind in ROWS
    ]
    return json.dumps({"type": "FeatureCollection", "features": features, **extra}, indent=1)


def with_points(form):
    places = pl.Series([form.format(lon=lon, lat=lat) for _, lon, lat, _ in ROWS])
    return FRAME.select("time", "type", location=places).write_csv()


WKB = pl.Series(shapely.to_wkb(shapely.points(FRAME["lon"], FRAME["lat"])).tolist())
FORMS = {
    "plain": CSV,
    "no last newline": CSV.rstrip(),
    "windows": CSV.replace("\n", "\r\n"),
    "old mac": CSV.replace("\n", "\r"),
    "doubled returns": CSV.replace("\n", "\r\r\n"),
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "tabs": FRAME.write_csv(separator="\t"),
    "bars": "#" + FRAME.write_csv(separator="|"),
    "spaces": FRAME.write_csv(separator=" "),
    "semicolons": EUROPEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "quoted decimal commas": FRAME.write_csv(decimal_comma=True, quote_style="always"),
    "padded": CSV.replace(",-", ", -").replace(',"', ' , "'),
    "trailing separator": CSV.replace("\n", ",\n").replace("type,", "type"),
    "titles": 'Crashes by date, time and place\n"Source: the city",,,\n\n' + CSV,
    "long preamble": "# the data are provisional and may be revised\n" * 90 + CSV,
    "end-of-file mark": CSV + "\x1a",
    "empty rows": "\n" + CSV.replace("choque\n", "choque\n\n,,,\n  \n"),
    "line break in a field": CSV.replace("choque", '"cho\nque"'),
    "stray zero byte": CSV.replace("choque", "cho\0que", 1),
    "full-width digits": CSV.replace("5", "５"),
    "inch marks": CSV.replace("choque", '5" pipe'),
    "unclosed quote": CSV.replace("choque", '"choque', 1),
    "shouting": " TIME , Longitude (°),LATITUDE ,Type\n" + BODY,
    "prefixed": "crashDateTime,start_lng,start_lat,type\n" + BODY,
    "x and y": "when,X,Y,type\n" + BODY,
    "german": ("Zeitpunkt,Längengrad,Breitengrad,type\n" + BODY).encode("cp1252"),
    "spanish": "Fecha y hora,Longitud,Latitud,type\n" + BODY,
    "russian": ("Дата,Долгота,Широта,type\n" + BODY.replace("ã", "a")).encode("cp1251"),
    "chinese": ("时间,经度,纬度,type\n" + BODY).encode("gb18030"),
    "unnamed time": "v1,lon,lat,type\n" + BODY,
    "wkt": with_points("POINT ({lon} {lat})"),
    "pair": with_points("({lat}, {lon})"),
    "gzip": gzip.compress(CSV.encode(), mtime=0),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    "zip": zipped(**{"a/events.csv": CSV, "README.txt": "hello", "__MACOSX/._events.csv": "x"}),
    "parquet": parquet(FRAME),
    "geoparquet": parquet(
        FRAME.select("time", geom=WKB),
        metadata={"geo": json.dumps({"primary_column": "geom", "columns": {"geom": {}}})},
    ),
    "excel": workbook(events=(0, [HEADER, *ROWS])),
    "excel with notes": workbook(
        about=(0, [["Read me"], ["Made up"]]),
        events=(2, [["Crashes"], [], HEADER, *ROWS[:5], [], *ROWS[5:]]),
    ),
    "excel with a clock column": workbook(
        events=(0, [["Date", "Time", "x", "y"], *([t.date(), t.time(), *r[:2]] for t, *r in ROWS)])
    ),
    "excel with some text": workbook(
        events=(0, [HEADER, *ROWS[:-1], [str(cell) for cell in ROWS[-1]]])
    ),
    "json lines": "\n".join(map(json.dumps, RECORDS)),
    "json list": json.dumps(RECORDS),
    "json nested": json.dumps({"data": [{"time": r["time"], "place": r} for r in RECORDS]}),
    "geojson": geojson(),
    "pasted json": f"```json\n// events\n{geojson()}\n```\n",
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "events [1].dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_events(path, **options)

    return write_and_read


def assert_clean(events):
    assert events.dropped == {}
    np.testing.assert_array_equal(events.time, FRAME["time"].to_numpy())
    np.testing.assert_allclose([events.lon, events.lat], [FRAME["lon"], FRAME["lat"]], atol=1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_events(read, form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize("form", ["cp1252", "utf-16", "excel", "geojson", "padded"])
def test_accented_categories_survive(read, form):
    assert len(read(FORMS[form], where="Type=COLISÃO")) == 4


def test_frames():
    frame = pd.DataFrame(ROWS, columns=HEADER)
    zoned = frame.assign(time=frame["time"].dt.tz_localize("America/Sao_Paulo"))
    for source in (
        FRAME,
        FRAME.lazy(),
        frame,
        frame.set_index("time"),
        frame.astype(str),
        frame.convert_dtypes(),
        frame.convert_dtypes(dtype_backend="pyarrow"),
        zoned,
        FRAME.with_columns(pl.col("time").dt.replace_time_zone("Asia/Tokyo")),
    ):
        assert_clean(read_events(source))
    assert read_events(zoned, timezone="UTC").start == np.datetime64("2020-05-09T03:05")


def test_geodataframe_brings_its_crs():
    geopandas = pytest.importorskip("geopandas")
    points = geopandas.points_from_xy(FRAME["lon"], FRAME["lat"], crs=4326)
    frame = geopandas.GeoDataFrame({"time": FRAME["time"].to_numpy()}, geometry=points)
    assert_clean(read_events(frame.to_crs(32722)))


def test_reading_needs_neither_jax_nor_pyarrow(tmp_path):
    (tmp_path / "e.xlsx").write_bytes(FORMS["excel"])
    program = """
import sys
sys.modules["pyarrow"] = None
import pandas as pd
from motac_jax.reading.events import read_events
frame = pd.DataFrame({"time": ["2020-01-02"], "lon": [1.5], "lat": [2.5], "type": ["a"]})
print(len(read_events(frame, where="type=a")), len(read_events("e.xlsx")), "jax" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert done.stdout.split() == [b"1", b"12", b"False"], done.stderr


@pytest.mark.parametrize(
    "content",
    [
        CSV + "2020-05-20 10:00:00,-51,2,-30,1,choque\n",
        FORMS["json lines"] + '\n{"time": 2020-05-20}',
    ],
)
def test_a_row_that_does_not_fit_is_counted(read, content):
    with pytest.warns(DataWarning, match="1 of 13 rows dropped: malformed row"):
        assert len(read(content)) == 12


def test_several_sheets_need_a_choice(read):
    content = workbook(a=(0, [HEADER, ROWS[0]]), b=(0, [HEADER, *ROWS]))
    with pytest.raises(InputError, match=r"--sheet.*'b'"):
        read(content)
    assert_clean(read(content, sheet="b"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,lon,lat\n", "no rows"),
        (BODY, "not a header"),
        ("time,lon,lat\n2020-01-01,-51,2,-30,1\n", "rows have more"),
        ("<html><body>Sign in</body></html>", "HTML"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "neither text nor"),
        (FORMS["gzip"][:60], "cannot unpack"),
        (FORMS["excel"][:900], "cannot unpack"),
        (FORMS["parquet"][:200], "not readable Parquet"),
        (geojson()[:300], "not readable JSON"),
        ('{"type": "FeatureCollection", "features": []}', "no rows"),
        ("time,a,b\n2020-01-01,1,2\n", "'a', 'b'.*--lon"),
        ("time,lon,lat\n10:30,1.5,2.5\n", "holds '10:30'.*--time"),
        ("x" * 200_000 + ",b\n1,2", "cannot read the header"),
        ("time,lon,lat,lat\n2020-01-01,1,2,3\n", r"'lat', 'lat \(2\)'.*--lat"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_unusable_files_name_the_cause(read, content, message):
    with pytest.raises(InputError, match=message) as error:
        read(content)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["vol à l'étalage", "dégât"]),
        ("cp1252", ["SÃO JOÃO", "CONCEIÇÃO"]),
        ("cp1252", ["Straße", "Fußgänger"]),
        ("cp1250", ["krádež", "loupež", "Plzeň"]),
        ("cp1251", ["кража", "грабеж"]),
        ("cp932", ["窃盗", "ひったくり"]),
        ("mac-roman", ["colisão", "Glória"]),
    ],
)
def test_a_code_page_is_found_however_late_its_first_accent(read, encoding, names):
    types = ["other"] * 9000 + names * 20
    rows = "".join(f"2020-05-09,{i / 997},{i / 991},{name}\n" for i, name in enumerate(types, 1))
    events = read(f"time,lon,lat,type\n{rows}".encode(encoding), type="type")
    assert events.type.tolist() == types
    assert any(note.startswith(f"not UTF-8, so read as {encoding};") for note in events.notes)


def test_a_text_that_changes_its_encoding_is_refused_with_a_remedy_that_works(read):
    content = (CSV + BODY * 1000).encode() + BODY.encode("cp1252")
    with pytest.raises(InputError, match=r"not all utf-8, as in .*colis\\xe3o.*--encoding"):
        read(content)
    assert len(read(content, encoding="cp1252")) == 12 * 1002


def test_missing_file_and_wrong_encoding(read, tmp_path):
    with pytest.raises(InputError, match="cannot read"):
        read_events(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="--encoding"):
        read(FORMS["cp1252"], encoding="utf-8")


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped(**{"a.csv": data}), bytes])
def test_unpacked_size_is_limited(read, monkeypatch, pack):
    monkeypatch.setitem(limits.LIMITS, "unpacked bytes", 10_000)
    with pytest.raises(TooLargeError, match="unpacked bytes"):
        read(pack((CSV + BODY * 100).encode()))
