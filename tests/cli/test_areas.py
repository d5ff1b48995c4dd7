"""The commands, on areas and with types."""

import json
from pathlib import Path

import geopandas
import numpy as np
import polars as pl
import pytest
import shapely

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
    columns = {
        "date": np.datetime64("2024-01-01") + day.astype("m8[D]"),
        "beat": beat,
        "n": y.ravel(),
    }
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
        (f"{TABLE} --cell-size 500", "--cell-size needs to know where the places are"),
        (f"{AREAS} --neighbours n.csv", "--areas give the travel times"),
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


@pytest.mark.slow
def test_types_from_a_fit_to_a_forecast_a_simulation_and_a_report(run, y):
    given = f"totals.csv {AREAS} {TABLE} --type kind"
    fitted = run(f"fit {given} --out m --json")
    assert list(fitted["offspring"]["arson"]) == list(fitted["types"]) == ["theft", "arson"]
    run("forecast m --horizon 3 --out f.csv --out f.html")
    means = pl.read_csv("f.csv").group_by("type").agg(pl.col("mean").mean()).rows()
    assert dict(means) == pytest.approx({"theft": 3, "arson": 1}, rel=0.2)
    run("simulate m --steps 60 --out s.csv")
    drawn = dict(pl.read_csv("s.csv")["type"].value_counts().rows())
    assert drawn == pytest.approx({"theft": y[0].sum(), "arson": y[1].sum()}, rel=0.4)

    found = run(f"backtest {given} --holdout 10 --report r.html --out scores.csv --json")
    assert found["types"]["arson"].keys() == found["models"].keys()
    assert found["types"]["arson"]["hawkes"].keys() == found["models"]["hawkes"].keys()
    assert found["types"]["arson"]["hawkes"]["events"] == y[1, :, 50:].sum()
    assert set(pl.read_csv("scores.csv")["type"]) == {None, "theft", "arson"}
    link = found["models"]["hawkes"]["last_fit"]["offspring"]["arson"]["theft"]
    assert f"{link['low']:.3f} to {link['high']:.3f}" in Path("r.html").read_text(encoding="utf-8")


def test_the_hit_rate_flags_a_share_of_the_areas_true_surface():
    strips = shapely.box([0, 0.001, 0.1], 0, [0.001, 0.1, 0.2], 0.1)
    cells = geopandas.GeoDataFrame({"name": list("abc")}, geometry=strips, crs=4326)
    y = np.array([[5], [1], [1]]) * np.ones(20, int)
    counts = mj.Counts(y, mj.Substrate.from_areas(cells, id="name"))
    # The busy area is 0.5% of the surface, so it is flagged whole; as a third it would not be.
    assert mj.backtest(counts, holdout=5).scores["hit_rate"].min() > 5 / 7
