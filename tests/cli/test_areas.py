"""The commands, on areas and with types."""

import json

import geopandas
import numpy as np
import polars as pl
import pytest

import motac_jax as mj
from tests.substrate.area_files import districts

AREAS = "--areas beats.gpkg --area-id name"
TABLE = "--area beat --count n"


@pytest.fixture
def y(run):
    """Counts by type, area and day, written as `totals.csv` beside their areas."""
    districts(6).to_crs(32633).to_file("beats.gpkg")
    y = np.random.default_rng(0).poisson(np.array([3, 1])[:, None, None], (2, 6, 60))
    kind, beat, day = np.indices(y.shape).reshape(3, -1)
    columns = {"date": np.datetime64("2024-01-01") + day, "beat": beat, "n": y.ravel()}
    pl.DataFrame(columns | {"kind": np.array(["theft", "arson"])[kind]}).write_csv("totals.csv")
    return y


def test_inspect_lists_areas_and_types(run, y):
    for more in "", AREAS:
        found = run(f"inspect totals.csv {TABLE} --type kind {more} --json")
        assert found["events_by_type"] == {"theft": y[0].sum(), "arson": y[1].sum()}
        assert found["events_by_area"]["03" if more else "3"] == y[:, 3].sum()
        assert (found["events"], found["bbox"]) == (y.sum(), None)


def test_a_model_of_a_table_by_name_takes_newer_rows(run, y):
    run(f"fit totals.csv {AREAS} {TABLE} --type kind --end 2024-02-19 --model cell-mean --out m")
    found = run("forecast m --events totals.csv --horizon 1 --out f.geojson --json")
    assert (found["new_events"], found["start"][:10]) == (y[..., 50:].sum(), "2024-03-01")
    assert geopandas.read_file("f.geojson")["area"][:2].tolist() == ["00", "01"]
    np.testing.assert_array_equal(mj.load_model("m").history.types["arson"], y[1, :, :50])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (TABLE, "--area names areas; give their shapes"),
        (AREAS, "or a column of areas' names with area= (--area)"),
        (f"{TABLE} --areas beats.gpkg", "(--area-id) one of 'name' (as '00')"),
        (f"{TABLE} --areas nowhere.gpkg", "there is no area file"),
        (f"{AREAS} --area ward", "give area= (--area) one of 'date', 'beat'"),
        (f"{AREAS} --cell-size 500", "--cell-size is for a grid"),
        (f"{AREAS} --bbox 1,2,3,4", "--bbox is for a grid"),
        (f"{AREAS} --layer beats", "use --areas-layer"),
        ("--area-id name", "--area-id describes a file of areas"),
    ],
)
def test_options_that_do_not_go_together(run, y, options, message):
    assert message in run(f"fit totals.csv {options} --out m", fails=1)


def test_events_far_from_the_areas(run, y, events):
    assert "and the areas (" in run(f"inspect $0 {AREAS}", events, fails=1)


@pytest.mark.slow
def test_points_and_their_totals_by_name_give_the_same_fit(run, y):
    run(f"simulate {AREAS} --set mu=2 --steps 120 --out points.csv")
    by_points = run(f"fit points.csv {AREAS} --out m --json")
    counts = mj.load_model("m").history
    cell, step = np.nonzero(counts.values)
    columns = {"date": counts.axis.times(step).astype("M8[D]"), "n": counts.values[cell, step]}
    pl.DataFrame(columns | {"beat": cell}).write_csv("totals.csv")
    by_name = run(f"fit totals.csv {AREAS} {TABLE} --out m --json")
    for key in "events", "parameters", "log_likelihood":
        assert json.dumps(by_name[key]) == json.dumps(by_points[key])
    assert run(f"backtest totals.csv {AREAS} {TABLE} --holdout 20 --json")["cells"] == 6
