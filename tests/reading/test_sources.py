"""Several files as one record, and the files of GIS programs."""

import bz2
import shutil
from datetime import datetime, timedelta

import geopandas
import numpy as np
import polars as pl
import pytest
import shapely

from motac_jax.reading.events import read_events
from motac_jax.support.errors import DataWarning, InputError

TABLE = pl.DataFrame(
    {
        "id": range(24),
        "date": [datetime(2020, 1, 1, 9) + timedelta(hours=85 * i) for i in range(24)],
        "type": ["theft", "théft"] * 12,
        "lon": np.linspace(13.31, 13.5, 24),
        "lat": np.linspace(52.41, 52.6, 24),
    }
)
POINTS = geopandas.GeoDataFrame(
    TABLE.drop("lon", "lat").to_dict(as_series=False),
    geometry=shapely.points(TABLE["lon"], TABLE["lat"]),
    crs=4326,
).to_crs(25833)


def assert_whole(events):
    order = events.time.argsort()
    np.testing.assert_array_equal(events.time[order], TABLE["date"])
    np.testing.assert_allclose(
        [events.lon[order], events.lat[order]], TABLE["lon", "lat"].to_numpy().T
    )


@pytest.fixture
def folder(tmp_path):
    """Three files, of which the first cannot tell the day from the month, and some clutter."""
    (folder := tmp_path / "export" / "2020").mkdir(parents=True)
    for name, rows in {"a": slice(3), "b": slice(3, 12), "c": slice(12, None)}.items():
        TABLE[rows].write_csv(folder / f"{name}.csv", datetime_format="%d/%m/%Y %H:%M")
    TABLE[:0].write_csv(folder / "d.csv")
    (folder / "c.csv").rename(folder / "c.txt")
    (folder / "README.txt").write_text("Crimes by month")
    return folder


def test_files_a_folder_and_a_zip_are_one_record(folder):
    packed = shutil.make_archive(folder.parent, "zip", folder.parent)
    for source in (folder.glob("?.*"), folder.parent, packed, [TABLE[:9], TABLE[9:].to_pandas()]):
        assert_whole(read_events(source))
    assert len(read_events(packed, sheet="b.csv")) == 9
    assert len(read_events(folder, start="2020-03", where="id>2")) == 7
    assert any("not read" in note and "README" in note for note in read_events(folder).notes)
    with pytest.raises(InputError, match=r"no file 'e\.csv'.*'a\.csv'"):
        read_events(folder, sheet="e.csv")


def test_files_may_differ_in_format_names_and_coordinates(folder):
    (folder / "b.csv").unlink()
    POINTS[3:6].to_file(folder / "b.gpkg")
    renamed = TABLE[6:12].rename({"date": "Crime Date", "lon": "Longitude", "lat": "Latitude"})
    renamed.write_parquet(folder / "b.parquet")
    text = (folder / "a.csv").read_text().replace("date", "Datum")
    (folder / "a.csv").unlink()
    (folder / "a.csv.bz2").write_bytes(bz2.compress(text.encode("cp1252"), 1))
    assert_whole(events := read_events(folder))
    assert events.date_order == "dmy"
    assert len(read_events(folder, where=["type=théft", "id<6"], unique="id")) == 3


def test_a_file_with_no_usable_row_does_not_stop_the_others():
    unplaced = TABLE[:2].with_columns(lon=pl.Series([1.5, None])).rename({"lat": "latitude"})
    with pytest.warns(DataWarning, match="1 of 24 rows dropped: blank coordinates"):
        assert len(read_events([unplaced, TABLE[2:]], where="id>0")) == 22


def test_overlapping_files(folder):
    TABLE[10:14].write_csv(folder / "again.csv")
    with pytest.warns(DataWarning, match="in another file.*: 4;.*--unique"):
        assert len(read_events(folder)) == 28
    assert_whole(read_events(folder, unique="id"))
    with pytest.raises(InputError, match="given twice"):
        read_events([folder / "b.csv", folder / ".." / "2020" / "b.csv"])


def test_other_tables_in_a_folder(folder):
    (folder / "codes.csv").write_text("code,meaning\n1,theft\n")
    with pytest.warns(DataWarning, match=r"passed over.*'codes\.csv'"):
        assert_whole(read_events(folder))
    with pytest.raises(InputError, match=r"codes\.csv.*no column of dates"):
        read_events([folder / "b.csv", folder / "codes.csv"])
    (folder / "codes.csv").unlink()
    TABLE.drop("lat").write_csv(folder / "e.csv")
    with pytest.raises(InputError, match=r"in 'e\.csv': found no pair"):
        read_events(folder)
    TABLE.with_columns(age=30, role=pl.lit("victim")).write_csv(folder / "e.csv")
    with pytest.raises(InputError, match=r"different tables of the same dates.*--sheet"):
        read_events(folder)
    assert_whole(read_events(folder, sheet="e*"))
    (folder / "e.csv").unlink()
    TABLE[:3].write_parquet(folder / "a.parquet")
    with pytest.raises(InputError, match=r"'a\.csv', 'a\.parquet' are different tables"):
        read_events(folder)


MULTI = POINTS.set_geometry([shapely.MultiPoint([p]) for p in POINTS.geometry], crs=POINTS.crs)
AS_TEXT = POINTS.astype({"date": str})
WRITERS = {
    "e.gpkg": POINTS.to_file,
    "multi.gpkg": MULTI.to_file,
    "e.shp": AS_TEXT.to_file,
    "e.shp.zip": AS_TEXT.to_file,
    "e.geojson": POINTS.to_file,
    "multi.geojson": MULTI.to_file,
    "e.geojsonl": lambda path: POINTS.to_file(path, driver="GeoJSONSeq", COORDINATE_PRECISION=9),
    "e.parquet": lambda path: POINTS.to_parquet(path, write_covering_bbox=True),
    "arrow.parquet": lambda path: POINTS.to_parquet(path, geometry_encoding="geoarrow"),
    "multi.parquet": lambda path: MULTI.to_parquet(path, geometry_encoding="geoarrow"),
    "named.parquet": POINTS.rename_geometry("at").astype({"type": "category"}).to_parquet,
}


@pytest.mark.parametrize("name", WRITERS)
def test_what_geopandas_writes(tmp_path, name):
    WRITERS[name](tmp_path / name)
    for source in (tmp_path / name, tmp_path, list(tmp_path.iterdir())):
        assert_whole(read_events(source))
    assert len(read_events(tmp_path / name, where="type=théft")) == 12


def test_layers(tmp_path):
    POINTS.assign(geometry=POINTS.buffer(9)).to_file(path := tmp_path / "e.gpkg", layer="zones")
    POINTS.to_file(path, layer="crimes")
    assert_whole(read_events(path))
    with pytest.raises(InputError, match="lines or areas"):
        read_events(path, sheet="zones")
    POINTS[:5].assign(geometry=[None, *POINTS.geometry[1:5]]).to_file(path, layer="fires")
    with pytest.raises(InputError, match=r"--sheet.*crimes, fires"):
        read_events(path)
    with pytest.warns(DataWarning, match="1 of 5 rows dropped: blank coordinates"):
        read_events(path, sheet="fires")
