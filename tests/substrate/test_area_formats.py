"""Areas as GIS tools write them."""

import json
import shutil

import numpy as np
import pytest
import shapely

import motac_jax as mj
from tests.substrate.area_files import districts, frame, row_of
from tests.substrate.road_files import UTM

DISTRICTS = districts(6).assign(name=["007", "Łódź", "=1+1", "NA", "São Paulo", "12"])
SQUARE = [[15, 52], [15.01, 52], [15.01, 52.01], [15, 52.01], [15, 52]]


def write(shapes, path):
    if path.suffix == ".parquet":
        shapes.to_parquet(path, geometry_encoding=path.stem)
    elif path.suffix == ".zip":
        (folder := path.with_suffix("")).mkdir()
        shapes.to_file(folder / {"shp": "areas.shp", "kmz": "doc.kml"}[path.stem])
        shutil.make_archive(folder, "zip", folder)
    else:
        shapes.to_file(path)
    return path


@pytest.mark.parametrize(
    "name",
    [
        "a.gpkg",
        "a.geojson",
        "a.shp",
        "shp.zip",
        "WKB.parquet",
        "geoarrow.parquet",
        "a.kml",
        "kmz.zip",
    ],
)
def test_every_format_gives_the_same_areas(name, tmp_path):
    shapes = DISTRICTS if "km" in name else DISTRICTS.to_crs(UTM)
    found = mj.Substrate.from_areas(write(shapes, tmp_path / name), "NAME")
    assert found.areas.names == tuple(DISTRICTS["name"])
    expected = mj.Substrate.from_areas(shapes, "name")
    np.testing.assert_allclose(found.area_km2, expected.area_km2, rtol=1e-8)


def test_a_shapefile_without_its_companions(tmp_path):
    path = write(DISTRICTS.to_crs(UTM), tmp_path / "a.shp")
    for suffix in ".cpg", ".prj":
        path.with_suffix(suffix).unlink()
    with pytest.raises(mj.InputError, match=r"not on the globe.*crs= \(--areas-crs\)"):
        mj.Substrate.from_areas(path, "name")
    with pytest.raises(mj.InputError, match=r"'EPSG:0' is not known.*--areas-crs"):
        mj.Substrate.from_areas(path, "name", crs="EPSG:0")
    assert mj.Substrate.from_areas(path, "name", crs=UTM).areas.names == tuple(DISTRICTS["name"])
    path.with_suffix(".dbf").unlink()
    assert mj.Substrate.from_areas(path, crs=UTM).areas.names == tuple("123456")


def test_geojson_with_feature_ids_heights_and_an_open_ring(tmp_path):
    rings = [[*point, 30] for point in SQUARE], [[x + 0.01, y] for x, y in SQUARE[:-1]]
    features = [
        {"type": "Feature", "id": id, "geometry": {"type": "Polygon", "coordinates": [ring]}}
        for id, ring in zip((17, 4), rings, strict=True)
    ]
    (path := tmp_path / "a.json").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    assert mj.Substrate.from_areas(path, "id").areas.names == ("17", "4")


@pytest.mark.parametrize("name", ["a.json", "a.csv"])
def test_a_guessed_encoding_is_reported(name, tmp_path):
    shapes = row_of("Zoë", "Café")
    text = shapes.to_json(ensure_ascii=False) if name == "a.json" else shapes.to_csv(index=False)
    (path := tmp_path / name).write_text(text, encoding="cp1252")
    with pytest.warns(mj.DataWarning, match="encoding was guessed"):
        assert mj.Substrate.from_areas(path, "name").areas.names == ("Zoë", "Café")


def test_the_code_page_that_xml_declares_is_no_guess(tmp_path):
    ring = " ".join(f"{x},{y}" for x, y in SQUARE)
    (path := tmp_path / "a.kml").write_text(
        '<?xml version="1.0" encoding="ISO-8859-2"?><kml><Placemark><name>Śródmieście</name>'
        f"<Polygon><outerBoundaryIs><LinearRing><coordinates>{ring}</coordinates></LinearRing>"
        "</outerBoundaryIs></Polygon></Placemark></kml>",
        encoding="iso-8859-2",
    )
    assert mj.Substrate.from_areas(path, "name").areas.names == ("Śródmieście",)


def test_names_from_numbers_and_from_an_index():
    shapes = row_of(12.0, 7.5, 3.0)
    assert mj.Substrate.from_areas(shapes, "name").areas.names == ("12", "7.5", "3")
    assert mj.Substrate.from_areas(shapes.set_index("name"), "name").areas.names[0] == "12"


def test_layers_are_chosen_or_listed(tmp_path):
    path = tmp_path / "city.gpkg"
    row_of("a", "b").to_file(path, layer="beats")
    frame({"x": shapely.Point(15, 52)}).to_file(path, layer="stations")
    assert mj.Substrate.from_areas(path, "name").n_cells == 2
    with pytest.raises(mj.InputError, match="no readable polygon"):
        mj.Substrate.from_areas(path, "name", layer="stations")
    row_of("c").to_file(path, layer="wards")
    with pytest.raises(mj.InputError, match=r"--areas-layer\) with one of beats, wards"):
        mj.Substrate.from_areas(path, "name")
    assert mj.Substrate.from_areas(path, "name", layer="wards").areas.names == ("c",)


@pytest.mark.parametrize(
    ("id", "problem"),
    [(None, "need names"), ("beat", "no column 'beat'"), ("city", "all the areas are called 'X'")],
)
def test_a_missing_or_useless_id_lists_the_candidates(id, problem):
    shapes = row_of("a", "b").assign(city="X", km2=[1.01, 0.99])[
        ["km2", "city", "name", "geometry"]
    ]
    with pytest.raises(mj.InputError, match=rf"{problem}.*--area-id\) one of 'name' \(as 'a'\)"):
        mj.Substrate.from_areas(shapes, id)


@pytest.mark.parametrize(
    ("content", "reason"),
    [(b"", "it is empty"), (b"a,b\n1,2\n", "another format"), (b"<kml><Placemark>", "no element")],
)
def test_other_files_are_refused_with_the_formats(content, reason, tmp_path):
    (path := tmp_path / "areas").write_bytes(content)
    with pytest.raises(mj.InputError, match=f"as areas .*{reason}.*GeoPackage"):
        mj.Substrate.from_areas(path, "name")


@pytest.mark.parametrize("name", ["a.fgb", "comma.csv", "semicolon.csv"])
def test_flatgeobuf_and_tables_of_well_known_text(name, tmp_path):
    path, shapes = tmp_path / name, DISTRICTS.to_crs(UTM) if name == "a.fgb" else DISTRICTS
    if name == "a.fgb":
        shapes.to_file(path)
    elif name == "comma.csv":
        DISTRICTS.to_file(path, GEOMETRY="AS_WKT")
    else:
        DISTRICTS.to_csv(path, sep=";", index=False)
    found, expected = (mj.Substrate.from_areas(each, "name") for each in (path, shapes))
    assert sorted(found.areas.names) == sorted(expected.areas.names)
    order = list(map(found.areas.names.index, expected.areas.names))  # FlatGeobuf sorts by place
    np.testing.assert_allclose(found.area_km2[order], expected.area_km2, rtol=1e-8)
    if name == "a.fgb":
        path.write_bytes(path.read_bytes()[:-100])
        with pytest.raises(mj.InputError, match="cannot be read as areas"):
            mj.Substrate.from_areas(path, "name")
