import json
import zipfile

import geopandas
import numpy as np
import pandas as pd
import polars as pl
import pytest
import shapely
from polars.testing import assert_frame_equal
from scipy import stats

import motac_jax as mj
from motac_jax.reading.formats.sources import open_table
from motac_jax.storage import formats, writers
from tests.substrate.area_files import districts

COLUMNS = ["cell", "lon", "lat", "time", "mean", "p_any", "q05", "q50", "q95"]
MEAN = np.array([[0.1, 0.2], [3.0, 40.0], [1.0, 2.0]])


@pytest.fixture(scope="module")
def past():
    substrate = mj.Substrate.from_points([10.0, 10.01, 10.02], [50.0, 50.0, 50.01])
    return mj.Counts(np.ones((3, 4)), substrate, mj.TimeAxis("2024-01-01", "1mo"))


def test_every_format_holds_the_same_table(past, tmp_path, monkeypatch):
    monkeypatch.setattr(writers, "_BYTES_AT_ONCE", 2000)
    for suffix in "csv", "parquet", "geojson", "xlsx", "gpkg":
        mj.write_forecast(mj.Forecast.from_mean(MEAN), past, tmp_path / f"f.{suffix}")
    table = pl.read_parquet(tmp_path / "f.parquet")
    features = json.loads((tmp_path / "f.geojson").read_text())["features"]
    assert table.columns == [*COLUMNS, "place"]
    assert table["place"][0] == f"{table['lat'][0]:.4f}°N {table['lon'][0]:.4f}°E"
    assert_frame_equal(pl.read_excel(tmp_path / "f.xlsx"), table, check_dtypes=False)
    package = geopandas.read_file(tmp_path / "f.gpkg", layer="forecast")
    assert_frame_equal(pl.from_pandas(package[table.columns]), table, check_dtypes=False)
    assert package.crs == "EPSG:4326"
    assert package.geom_equals(geopandas.read_file(tmp_path / "f.geojson")).all()
    assert table["time"].dt.month().to_list() == [5, 6] * 3
    np.testing.assert_allclose(table["p_any"], stats.poisson.sf(0, MEAN.ravel()))
    np.testing.assert_array_equal(table["q95"], stats.poisson.ppf(0.95, MEAN.ravel()))
    assert pl.read_csv(tmp_path / "f.csv", try_parse_dates=True).equals(table)
    assert [f["properties"] for f in features] == pl.read_csv(tmp_path / "f.csv").to_dicts()
    for feature in features:
        outline, row = shapely.geometry.shape(feature["geometry"]), feature["properties"]
        assert outline.exterior.is_ccw
        assert outline.contains(shapely.Point(row["lon"], row["lat"]))


def test_what_a_model_cannot_give_is_null(past, town):
    point, chance = (
        mj.forecast_table(mj.Forecast(**{k: MEAN / 50}), past) for k in ("mean", "chance")
    )
    assert [name for name in COLUMNS if point[name].has_nulls()] == COLUMNS[5:]
    assert [name for name in COLUMNS if chance[name].has_nulls()] == ["mean", *COLUMNS[6:]]
    bare = mj.Forecast.from_mean(np.ones((24, 1))), mj.Counts(town.y, town.substrate)
    assert mj.forecast_table(*bare).row(0)[:4] == (0, None, None, town.steps)
    with pytest.raises(mj.InputError, match="no coordinates"):
        mj.write_forecast(*bare, "never.geojson")
    with pytest.raises(mj.InputError, match=r"end it in \.csv"):
        mj.write_forecast(*bare, "never.txt")


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    table = pl.DataFrame({"=name": ["=1+1", " @x", "-2", "rain", None], "value": [-1.0] * 5})
    writers.write_table(table, tmp_path / "t.csv")
    read = pl.read_csv(tmp_path / "t.csv")
    assert read["'=name"].to_list() == ["'=1+1", "' @x", "'-2", "rain", None]
    assert read["value"].to_list() == [-1.0] * 5
    texts = ["=1+1", "{=1+1}", "https://example.org", "<r>a & b</r>", "007", None]
    table = pl.DataFrame({"=name": texts, "value": [1.5, np.nan, None, 0, 0, 2]})
    writers.write_table(table, tmp_path / "t.xlsx")
    assert_frame_equal(pl.read_excel(tmp_path / "t.xlsx"), table.fill_nan(None))
    sheet = zipfile.ZipFile(tmp_path / "t.xlsx").read("xl/worksheets/sheet1.xml")
    assert b"<f" not in sheet
    assert b"<hyperlink" not in sheet


@pytest.mark.parametrize("kind", [pl.String, pl.Categorical, pl.Enum(["=1+1", "Łódź"])])
def test_categories_stay_text_and_excel_is_told_of_accents(kind, tmp_path):
    table = pl.DataFrame({"name": pl.Series(["=1+1", "Łódź", None], dtype=kind), "n": [1, 2, 3]})
    writers.write_table(table, path := tmp_path / "t.csv")
    assert path.read_bytes() == "name,n\n'=1+1,1\nŁódź,2\n,3\n".encode("utf-8-sig")
    for read in pl.read_csv(path), pd.read_csv(path), open_table(path).sample:
        assert list(read.columns) == ["name", "n"]
    writers.write_table(table[:1], path)
    assert path.read_bytes() == b"name,n\n'=1+1,1\n"
    writers.write_table(table, path := tmp_path / "t.xlsx")
    assert pl.read_excel(path)["name"].to_list() == ["=1+1", "Łódź", None]
    assert b"<f" not in zipfile.ZipFile(path).read("xl/worksheets/sheet1.xml")


def test_quantiles_are_chosen_and_named_by_their_decimals(past):
    levels = [0.975, 0.1, 0.025, 0.25, 0.1, 0.00001]
    table = mj.forecast_table(mj.Forecast.from_mean(MEAN), past, quantiles=levels)
    names = ["q00001", "q025", "q10", "q25", "q975"]
    assert table.columns[6:-1] == names
    expected = stats.poisson.ppf(sorted(set(levels)), MEAN.reshape(-1, 1))
    np.testing.assert_array_equal(table[names], expected)
    for bad in [95], [0.5, 1], [0], [], [np.nan], "median", None:
        with pytest.raises(mj.InputError, match="strictly between 0 and 1"):
            mj.forecast_table(mj.Forecast.from_mean(MEAN), past, quantiles=bad)


def test_a_table_too_long_for_excel_is_refused_before_it_is_made(past, tmp_path, monkeypatch):
    monkeypatch.delattr(mj.Forecast, "quantile")
    ahead = mj.Forecast.from_mean(np.ones((3, formats.EXCEL_ROWS // 3 + 1)))
    with pytest.raises(mj.TooLargeError, match="would have 1,048,578; write"):
        mj.write_forecast(ahead, past, tmp_path / "f.xlsx")


def test_cells_with_only_centres_are_points_and_nulls_stay_null(tmp_path):
    cells = mj.Substrate.from_travel_times(np.zeros((3, 3)), lon=[1, 2, 3], lat=[4, 5, 6])
    for name in "a!b.gpkg", "f.geojson":
        mj.write_forecast(mj.Forecast(MEAN), mj.Counts(np.ones((3, 4)), cells), tmp_path / name)
        read = geopandas.read_file((tmp_path / name).rename(tmp_path / name.replace("!", "")))
        assert read.geometry.x.tolist() == [1, 1, 2, 2, 3, 3]
        assert read[["p_any", "q50"]].isna().all(axis=None)


@pytest.mark.parametrize("west", [179.7, 179.3, 179.0])
def test_a_cell_on_the_180th_meridian_is_cut_there(west, tmp_path):
    lon = [179.9, -179.9, -178.5]
    substrate = mj.Substrate.from_points(
        lon, [-17] * 3, cell_degrees=1, bbox=(west, -17.5, -178, -16.5)
    )
    mean = np.ones((substrate.n_cells, 1))
    mj.write_forecast(mj.Forecast.from_mean(mean), mj.Counts(mean, substrate), tmp_path / "f.json")
    features = json.loads((tmp_path / "f.json").read_text())["features"]
    outlines = np.array([shapely.geometry.shape(feature["geometry"]) for feature in features])
    parts = shapely.get_parts(outlines)
    assert len(parts) == len(outlines) + (west != 179)
    assert all(part.exterior.is_ccw for part in parts)
    assert shapely.box(-180, -90, 180, 90).covers(parts).all()
    np.testing.assert_allclose(
        shapely.area(outlines), shapely.area(shapely.polygons(substrate.polygons()))
    )
    assert shapely.contains_xy(outlines[substrate.locate(lon, [-17] * 3)], lon, -17).all()


def test_tables_name_areas_and_types_and_geojson_has_the_true_shapes(tmp_path):
    shapes = districts(3).assign(name=["007", "=1+1", 'Łódź "a"'])
    city = mj.Substrate.from_areas(shapes, "name")
    past = mj.Counts.of_types({name: mj.Counts(np.ones((3, 4)), city) for name in ("z", "+a")})
    types = {"+a": mj.Forecast.from_mean(2 * MEAN), "z": mj.Forecast.from_mean(MEAN)}
    ahead = mj.Forecast(mean=3 * MEAN, types=types)
    table = mj.forecast_table(ahead, past)
    assert table.columns == ["cell", "area", "type", *COLUMNS[1:]]
    assert table["type"].to_list() == ["z"] * 6 + ["+a"] * 6
    assert table["area"].to_list() == 2 * shapes["name"].repeat(2).tolist()
    np.testing.assert_array_equal(table["mean"], np.r_[MEAN, 2 * MEAN].ravel())
    for name in "f.csv", "f.geojson":
        mj.write_forecast(ahead, past, tmp_path / name)
    lines = (tmp_path / "f.csv").read_text(encoding="utf-8").splitlines()
    assert (lines[1][:8], lines[9][:12]) == ("0,007,z,", "1,'=1+1,'+a,")
    written = geopandas.read_file(tmp_path / "f.geojson")
    assert written["area"].tolist() == table["area"].to_list()
    for shape, cell in zip(written.geometry, written["cell"], strict=True):
        assert shape.is_valid
        assert shape.equals_exact(shapely.orient_polygons(shape), 0)
        assert shape.hausdorff_distance(shapes.geometry[cell]) < 1e-7
    with pytest.raises(mj.InputError, match="the counts have none"):
        mj.forecast_table(ahead, past.types["z"])
