"""The table of a forecast's sums, against plain sums of its paths."""

from datetime import datetime

import geopandas
import numpy as np
import polars as pl
import pytest
import shapely
from scipy import stats

import motac_jax as mj
from motac_jax.probability.forecast import total_of

# Four cells of 1° in a row, whose centres are at 0.5°, 1.5°, 2.5° and 3.5° east.
ROW = mj.Substrate.from_points(np.arange(4) + 0.5, [0.5] * 4, cell_degrees=1)


def history(step="1d"):
    return mj.Counts(np.ones((4, 3)), ROW, step and mj.TimeAxis("2024-01-01", step))


def wards(**edges):
    shapes = [shapely.box(west, 0, east, 1) for west, east in edges.values()]
    return geopandas.GeoDataFrame({"name": list(edges)}, geometry=shapes, crs=4326)


@pytest.fixture(scope="module")
def stormy():
    """Two types over 10 days, whose 200 paths share a shock, and the counts before them."""
    rng = np.random.default_rng(0)
    shock, types = rng.gamma(3, 1 / 3, (200, 1, 1)), {}
    for name in "theft", "arson":
        mean = rng.uniform(1, 9, (4, 10))
        types[name] = mj.Forecast(mean, mean[None], np.array(3.0), rng.poisson(shock * mean))
    return total_of(types), mj.Counts.of_types({"arson": history(), "theft": history()})


def check_sums(table, ahead, cells_of):
    for row in table.iter_rows(named=True):
        own = ahead.types.get(row["type"], ahead)
        steps = slice(*((row[end] - datetime(2024, 1, 4)).days for end in ("start", "end")))
        assert row["mean"] == pytest.approx(own.mean[cells_of(row), steps].sum())
        sums = np.sort(own.samples[:, cells_of(row), steps].sum((1, 2)))
        assert [row["q05"], row["q50"], row["q95"]] == sums[[9, 99, 189]].tolist()


def test_each_row_is_a_sum_over_the_paths(stormy):
    table = mj.totals_table(*stormy)
    assert table.columns[:8] == ["level", "place", "cell", "type", "span", "start", "end", "mean"]
    assert table["cell"].to_list() == [cell for cell in (None, 0, 1, 2, 3) for _ in range(9)]
    assert table["type"][::3].to_list() == ["(all types)", "arson", "theft"] * 5
    assert table["span"].to_list() == ["horizon", "week", "part week"] * 15
    assert table["level", "place"].row(9) == ("cell", "0.5000°N 0.5000°E")
    check_sums(table, stormy[0], lambda row: range(4) if row["cell"] is None else [row["cell"]])


def test_a_cell_goes_to_the_district_that_holds_its_centre(stormy, tmp_path):
    frame = wards(east=(1.5, 3.2), tiny=(3.2, 3.3), west=(0, 1.5))
    with pytest.warns(mj.DataWarning, match="no totals for 1 district with .* 'tiny'"):
        districts = mj.read_districts(frame, ROW, "name")
    cells = {"(whole area)": [0, 1, 2, 3], "east": [1, 2], "west": [0], "(no district)": [3]}
    table = mj.totals_table(*stormy, districts=districts)
    assert table["place", "cells"][::9].rows() == [(name, len(own)) for name, own in cells.items()]
    check_sums(table, stormy[0], lambda row: cells[row["place"]])
    shapes = dict(zip(frame["name"], frame.geometry, strict=True))
    for name in "t.gpkg", "t.geojson":
        mj.write_totals(*stormy, tmp_path / name, districts=districts)
        read = geopandas.read_file(tmp_path / name)
        assert read["q95"].tolist() == table["q95"].to_list()
        for place, shape in zip(read["place"], read.geometry, strict=True):
            assert shape.equals(shapes[place]) if place in shapes else shape is None


def test_the_totals_of_cells_have_their_shapes(stormy, tmp_path):
    mj.write_totals(*stormy, tmp_path / "t.gpkg")
    read = geopandas.read_file(tmp_path / "t.gpkg", layer="totals")
    np.testing.assert_array_equal(read.bounds["minx"], np.repeat([np.nan, 0, 1, 2, 3], 9))
    np.testing.assert_array_equal(read["cell"], read.bounds["minx"])


@pytest.mark.parametrize(
    ("step", "horizon", "spans", "last_end"),
    [
        ("6h", 60, {"week": [28, 28], "part week": [4]}, datetime(2024, 1, 16, 18)),
        ("1d", 14, {"week": [7, 7]}, datetime(2024, 1, 18)),
        ("1d", 3, {"part week": [3]}, datetime(2024, 1, 7)),
        ("1w", 2, {"week": [1, 1]}, datetime(2024, 2, 5)),
        ("2d", 4, {"step": [1] * 4}, datetime(2024, 1, 15)),
        ("2w", 2, {"step": [1, 1]}, datetime(2024, 3, 11)),
        ("1mo", 2, {"step": [1, 1]}, datetime(2024, 6, 1)),
        (None, 2, {"step": [1, 1]}, 5),
    ],
)
def test_weeks_are_whole_steps_from_the_start(step, horizon, spans, last_end):
    table = mj.totals_table(mj.Forecast.from_mean(np.ones((4, horizon))), history(step))
    table, parts = table.filter(cell=0), [(name, n) for name in spans for n in spans[name]]
    assert table["span", "mean"].rows() == [("horizon", horizon), *parts]
    assert table["end"][0] == table["end"][-1] == last_end
    assert table["start"][1:].to_list() == [table["start"][0], *table["end"][1:-1]]
    np.testing.assert_array_equal(table["q95"], stats.poisson.ppf(0.95, table["mean"]))


def test_levels_beyond_the_paths_are_warned_of(stormy):
    assert mj.totals_table(*stormy, quantiles=[0.005, 0.995]).columns[-2:] == ["q005", "q995"]
    with pytest.warns(mj.MotacWarning, match="0.999 of a total needs at least 1,000 paths"):
        mj.totals_table(*stormy, quantiles=[0.5, 0.999])


def test_a_mean_has_no_quantiles_and_a_chance_has_no_totals():
    table = mj.totals_table(mj.Forecast(np.ones((4, 2))), history())
    assert table.select(pl.col("mean", "q50").first()).row(0) == (8, None)
    with pytest.raises(mj.UnsupportedError, match="only the chance"):
        mj.totals_table(mj.Forecast(chance=np.full((4, 1), 0.5)), history())


def test_districts_that_do_not_fit_are_refused(stormy):
    with pytest.raises(mj.InputError, match="holds the centre of any cell"):
        mj.read_districts(wards(far=(50, 51)), ROW, "name")
    with pytest.raises(mj.InputError, match="need cell centres"):
        mj.read_districts(wards(a=(0, 4)), mj.Substrate.from_travel_times(np.zeros((4, 4))), "name")
    with pytest.raises(mj.InputError, match="make them with read_districts"):
        mj.totals_table(*stormy, districts="wards.gpkg")
    other = mj.read_districts(wards(a=(0, 4)), mj.Substrate.from_points([0.5], [0.5]), "name")
    with pytest.raises(mj.InputError, match="read for 1 cells"):
        mj.totals_table(*stormy, districts=other)
