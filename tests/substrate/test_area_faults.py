"""Area files whose codes GDAL would alter, or that hold one bad value."""

import json
import shutil
import sqlite3
import struct
import zipfile
from contextlib import closing
from pathlib import PureWindowsPath

import numpy as np
import pandas as pd
import polars as pl
import pyogrio
import pytest
import shapely

import motac_jax as mj
from motac_jax.support import gis
from tests.substrate.area_files import row_of

LONG = [617700169958293503, 617700169958031359]


def square(i, west=15.0, side=0.01):
    return shapely.box(west + i * side, 52, west + (i + 1) * side, 52 + side)


def geojson(path, members, geometries=None):
    geometries = geometries or [square(i).__geo_interface__ for i in range(len(members))]
    rows = [
        {"type": "Feature", "geometry": g} | m for m, g in zip(members, geometries, strict=True)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": rows}))
    return path


def names(path, id="name", **options):
    return mj.Substrate.from_areas(path, id, **options).areas.names


@pytest.mark.parametrize("key", [None, "id", "ID", "fid", "ogc_fid"])
def test_ids_that_repeat_are_not_renumbered(key, tmp_path):
    members = [{"properties": {key: n}} if key else {"id": n} for n in (1, 2, 2, 3)]
    with pytest.warns(mj.DataWarning, match="joined as one area: '2'"):
        found = mj.Substrate.from_areas(geojson(tmp_path / "a.json", members), key or "id")
    assert found.areas.names == ("1", "2", "3")
    assert found.locate([15.015, 15.025, 15.035], [52.005] * 3).tolist() == [1, 1, 2]


def test_a_property_called_id_comes_before_the_feature_s_own(tmp_path):
    members = [{"id": i, "properties": {"ID": 1 - i}} for i in range(2)]
    assert names(geojson(tmp_path / "a.json", members), "id") == ("1", "0")


@pytest.mark.parametrize(
    "codes",
    [
        ["10-01-02", "11/02/01"],
        ["10:01", "11:02:03"],
        ["2020-02-30", "2020-01-01T10:00"],
        LONG,
        [10**24 + 1, 10**24 + 2],
        [LONG[0], 1.5, "x"],
    ],
)
def test_codes_in_geojson_stay_as_written(codes, tmp_path):
    members = [{"properties": {"name": code, "seen": "2020-02-30"}} for code in [*codes, None]]
    with pytest.warns(mj.DataWarning, match="no 'name'"):
        assert names(geojson(tmp_path / "a.json", members))[:-1] == tuple(map(str, codes))


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.fgb", "a.parquet"])
def test_long_codes_beside_a_null_keep_their_digits(name, tmp_path):
    shapes = row_of(*"abc").assign(**{"célula": pd.array([*LONG, None], "Int64")})
    (shapes.to_parquet if name == "a.parquet" else shapes.to_file)(tmp_path / name)
    with pytest.warns(mj.DataWarning, match="no 'célula'"):
        assert set(map(str, LONG)) < set(names(tmp_path / name, "célula"))


def test_a_shapefile_s_whole_numbers_beyond_64_bits(tmp_path):
    codes = tuple(str(10**22 + i) for i in (1, 2))
    row_of(*codes).to_file(path := tmp_path / "a.shp")
    table = bytearray(path.with_suffix(".dbf").read_bytes())
    table[32 + 11] = ord("N")
    path.with_suffix(".dbf").write_bytes(table)
    assert names(path) == codes
    assert path.with_suffix(".dbf").read_bytes() == table


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp"])
def test_a_date_that_no_calendar_has_loses_one_event_and_no_area(name, tmp_path):
    days = np.arange("2020-02-01", "2020-02-29", dtype="M8[D]")
    shapes, path = [square(i) for i in range(len(days))], tmp_path / name

    def write(shapes):
        columns = [np.arange(len(days)), days]
        about = {"crs": "EPSG:4326", "geometry_type": shapes[0].geom_type}
        pyogrio.raw.write(path, shapely.to_wkb(shapes), columns, ["name", "date"], **about)
        table = path.with_suffix(".dbf") if name == "a.shp" else path
        content = table.read_bytes().replace(b"20200228", b"20200230")
        table.write_bytes(content.replace(b"2020-02-28", b"2020-02-30"))

    write(shapes)
    assert len(names(path)) == len(days)
    write(shapely.centroid(shapes))
    with pytest.warns(mj.DataWarning):
        events = mj.read_events(path)
    np.testing.assert_array_equal(events.time, days[:-1])


BAD_RINGS = [
    [[15, 53], [15.1, 53]],
    [[15, 53], [15.1, None], [15.1, 53.1], [15, 53]],
    [[15, 53], [15.1, "x"], [15.1, 53.1], [15, 53]],
    [[15, 53], [15.1], [15.1, 53.1], [15, 53]],
    [[15, 53], [15.1, 531], [15.1, 53.1], [15, 53]],
    [],
]


@pytest.mark.parametrize("ring", BAD_RINGS)
@pytest.mark.parametrize("name", ["a.json", "a.kml", "a.csv"])
def test_one_bad_ring_loses_one_area(name, ring, tmp_path):
    rings = dict(zip("abc", (square(i).exterior.coords for i in range(3)), strict=True))
    rings, path = {n: list(r) for n, r in (rings | {"b": ring}).items()}, tmp_path / name

    def text(ring, within, between):
        return between.join(within.join(map(str, point)) for point in ring)

    if name == "a.json":
        shapes = [{"type": "Polygon", "coordinates": [each]} for each in rings.values()]
        geojson(path, [{"properties": {"name": each}} for each in rings], shapes)
    elif name == "a.csv":
        rows = (f'{n},"POLYGON (({text(r, " ", ",")}))"\n' for n, r in rings.items())
        path.write_text("name,wkt\n" + "".join(rows))
    else:
        marks = (
            f"<Placemark><name>{n}</name><Polygon><outerBoundaryIs><LinearRing><coordinates>"
            f"{text(r, ',', ' ')}</coordinates></LinearRing></outerBoundaryIs>"
            "</Polygon></Placemark>"
            for n, r in rings.items()
        )
        path.write_text(f"<kml>{''.join(marks)}</kml>")
    with pytest.warns(mj.DataWarning, match="Left out.*: 'b'"):
        assert names(path) == ("a", "c")


def test_a_northing_with_a_digit_too_many_loses_one_area():
    shapes = row_of(*"abc").to_crs(32633)
    points = shapely.get_coordinates(shapes.geometry[1])
    points[2, 1] *= 10
    shapes.loc[1, "geometry"] = shapely.Polygon(points)
    with pytest.warns(mj.DataWarning, match="off the globe: 'b'"):
        assert names(shapes) == ("a", "c")


def test_bytes_that_are_not_utf_8_give_no_traceback(tmp_path):
    row_of("Zoë", "Añasco").to_crs(32633).to_file(path := tmp_path / "a.shp")
    for suffix, old, new in (".prj", b"Zone", b"Z\xf4ne"), (".dbf", b"\xc3\xab", b"\xc3 "):
        (part := path.with_suffix(suffix)).write_bytes(part.read_bytes().replace(old, new))
    assert names(path) == ("Zo", "Añasco")
    row_of("a").to_file(path := tmp_path / "a.gpkg")
    path.write_bytes(path.read_bytes().replace(b"CREATE TABLE", b"CREATE T\xc4BLE"))
    with pytest.raises(mj.InputError, match="cannot be read as areas"):
        names(path)


def test_an_islet_that_was_simplified_to_a_line_leaves_the_mainland(tmp_path):
    parts = [square(0).__geo_interface__["coordinates"], [BAD_RINGS[0]]]
    path = geojson(tmp_path / "a.json", [{}], [{"type": "MultiPolygon", "coordinates": parts}])
    with pytest.warns(mj.DataWarning, match="Repaired"):
        assert mj.Substrate.from_areas(path).areas.shapes[0].equals(square(0))


def test_curves_and_broken_shapes_in_geoparquet_lose_their_rows(tmp_path):
    curve = struct.pack("<BII6d", 1, 8, 3, 0, 0, 1, 1, 2, 0)
    shapes = [square(0).wkb, curve, square(2).wkb[:-9], square(3).wkb]
    geo = json.dumps({"primary_column": "g", "columns": {"g": {"encoding": "WKB"}}})
    table = pl.DataFrame({"name": list("abcd"), "g": shapes, "seen": [-719_528] * 4})
    table.cast({"seen": pl.Date}).write_parquet(tmp_path / "a.parquet", metadata={"geo": geo})
    with pytest.warns(mj.DataWarning, match="no polygon: 'b', 'c'"):
        assert names(tmp_path / "a.parquet") == ("a", "d")


def test_one_bad_line_loses_one_road(tmp_path):
    lines = [[15, 52], [15.01, 52]], [[15, 52], [None, 52]], [[15, 52]]
    shapes = [{"type": "LineString", "coordinates": line} for line in lines]
    members = [{"properties": {"name": "2020-02-30"}}] * 3
    roads = mj.Substrate.from_roads(geojson(tmp_path / "a.json", members, shapes))
    assert "Left out 2 features with no readable line." in roads.notes


def test_a_shapefile_s_indexes_are_not_layers(tmp_path):
    (folder := tmp_path / "beats").mkdir()
    row_of("a", "b").to_file(path := folder / "beats.shp", SPATIAL_INDEX="YES")
    for suffix in ".sbn", ".SBX", ".fbn", ".fbx":
        path.with_suffix(suffix).write_bytes(b"\0\0\x27\x0a\xff\xff\xfe\x70" + bytes(100))
    path.with_suffix(".shp.xml").write_text("<metadata/>")
    for source in folder, path.with_suffix(".sbn"), shutil.make_archive(folder, "zip", folder):
        assert names(source) == ("a", "b")


@pytest.mark.parametrize("quantized", [False, True])
def test_topojson(quantized, tmp_path):
    arcs = [[1, 0], [1, 1]], [[1, 1], [0, 1], [0, 0], [1, 0]], [[1, 0], [2, 0], [2, 1], [1, 1]]
    west = {"type": "Polygon", "arcs": [[0, 1]], "id": "01"}
    east = {"type": "MultiPolygon", "arcs": [[[2, ~0]]], "id": "02"}
    objects = {
        "wards": {"type": "GeometryCollection", "geometries": [west, east]},
        "border": {"type": "LineString", "arcs": [0]},
        "hall": {"type": "Point", "coordinates": [1, 1]},
    }
    placed = [
        np.diff(a, axis=0, prepend=0) if quantized else np.add(a, [1500, 5200]) / 100 for a in arcs
    ]
    topology = {"arcs": [arc.tolist() for arc in placed], "objects": objects, "type": "Topology"}
    if quantized:
        topology["transform"] = {"scale": [0.01, 0.01], "translate": [15, 52]}
    (path := tmp_path / "a.topojson").write_text(json.dumps(topology))
    areas = mj.Substrate.from_areas(path, "id").areas
    assert areas.names == ("01", "02")
    assert shapely.hausdorff_distance(areas.shapes, [square(0), square(1)]).max() < 1e-12
    assert mj.Substrate.from_roads(path).locate([15.01], [52.005]) >= 0
    objects["town"] = {"type": "Polygon", "arcs": [[1, 2]], "properties": {"name": "All"}}
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.json", json.dumps(topology))
        archive.writestr("about.json", '{"licence": "CC0"}')
    with pytest.raises(mj.InputError, match=r"--areas-layer\) with one of wards, town"):
        names(path)
    assert names(path, layer="town") == ("All",)


@pytest.mark.parametrize("west", [-181.5, 178.5])
def test_longitudes_may_run_on_past_180_either_way(west, tmp_path):
    shapes = [square(i, west, 1).__geo_interface__ for i in range(3)]
    found = mj.Substrate.from_areas(geojson(tmp_path / "a.json", [{}] * 3, shapes))
    assert found.locate([179, 179.9, -179.9, -179], [52.5] * 4).tolist() == [0, 1, 1, 2]
    np.testing.assert_allclose(found.area_km2, found.area_km2[0])
    line = {"type": "LineString", "coordinates": [[west + 1.49, 52], [west + 1.51, 52]]}
    roads = mj.Substrate.from_roads(geojson(tmp_path / "b.json", [{}], [line]))
    assert (roads.locate([179.995, -179.995], [52, 52]) >= 0).all()
    points = pl.DataFrame({"date": "2024-01-01", "lon": west + np.arange(0.5, 3, 2), "lat": 52.5})
    assert mj.read_events(points).lon.tolist() == [179, -179]


@pytest.mark.parametrize(
    ("title", "separator", "end", "encoding"),
    [
        ("", ",", "\r", "utf-8"),
        ("Wards of the city, 2024\n\n", ";", "\r\n", "utf-8-sig"),
        ("Wards,\nExported,2024-05-01\n,\n", ",", "\n", "utf-8"),
        ("Wards\n", "\t", "\r\n", "utf-16"),
    ],
)
def test_a_table_of_polygons_as_spreadsheets_save_it(title, separator, end, encoding, tmp_path):
    detailed = shapely.segmentize(square(1), 4e-6)  # beyond the csv module's limit for a field
    rows = [("wkt", "name"), (f'"{square(0)}"', "Zoë"), ("", ""), (f'"{detailed}"', "007")]
    text = title + "".join(f"{separator.join(row)}\n" for row in rows)
    (path := tmp_path / "a.csv").write_text(text, encoding=encoding, newline=end)
    assert names(path) == ("Zoë", "007")


def test_a_geopackage_on_a_windows_network_path(tmp_path):
    assert gis._sqlite_uri(PureWindowsPath(r"C:\a b\c#.gpkg")) == "file:///C:/a%20b/c%23.gpkg"
    assert gis._sqlite_uri(PureWindowsPath(r"\\host\gis\a.gpkg")) == "file:////host/gis/a.gpkg"
    row_of("a").to_file(path := tmp_path / "50% a#.gpkg")
    if not path.drive:  # where //tmp/x is the local /tmp/x, so SQLite can show that it agrees
        uri = gis._sqlite_uri(PureWindowsPath(f"/{path}"))
        with closing(sqlite3.connect(f"{uri}?mode=ro", uri=True)) as database:
            assert database.execute("SELECT count(*) FROM gpkg_contents").fetchone() == (1,)
    assert names(path) == ("a",)
