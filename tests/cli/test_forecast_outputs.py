from dataclasses import replace
from pathlib import Path

import geopandas
import numpy as np
import polars as pl
import pytest
import shapely
from scipy import stats

import motac_jax as mj
from motac_jax.storage import formats


@pytest.fixture
def model(run):
    row = mj.Substrate.from_points([0.05, 0.15, 0.25], [0.05] * 3, cell_degrees=0.1)
    row = replace(row, streets=("High St", "[red]Mill\x1b Rd", ""))
    counts = mj.Counts(np.outer([1, 9, 4], np.ones(30)), row, mj.TimeAxis("2024-01-01"))
    fitted = replace(mj.SeasonalMean().fit(counts), converged=False)
    mj.save_model(fitted, "m.motac", history=counts)
    return counts


def test_one_forecast_goes_to_every_output(run, model):
    found = run("forecast m.motac --out f.HTML --out f.csv --out f.csv --out f.png --json")
    assert (found["out"], found["files"]) == ("f.png", ["f.HTML", "f.csv", "f.png"])
    assert all(Path(name).stat().st_size for name in found["files"])
    page = Path("f.HTML").read_text(encoding="utf-8")
    assert "did not converge" in page
    assert [row["cell"] for row in found["highest"]] == [1, 2, 0]
    assert all(f"<bdi>{row['place']}</bdi>" in page for row in found["highest"])


def test_every_output_is_checked_before_any_is_written(run, model):
    assert ".html" in run("forecast m.motac --out f.csv --out f.docx", fails=1)
    assert "does not exist" in run("forecast m.motac --out f.csv --out no/f.html", fails=1)
    assert "also an input" in run("forecast m.motac --out f.csv --out m.motac", fails=1)
    assert not Path("f.csv").exists()


def test_the_summary_names_places_and_gives_each_type(run, model, monkeypatch):
    types = {"theft": mj.Forecast(np.full((3, 7), 2.0)), "arson": mj.Forecast(np.ones((3, 7)))}
    ahead = mj.Forecast(np.full((3, 7), 3.0), types=types)
    saved = mj.load_model("m.motac")
    saved = replace(saved, history=mj.Counts.of_types(dict.fromkeys(types, model)))
    monkeypatch.setattr(mj, "load_model", lambda _: saved)
    monkeypatch.setattr(mj.SeasonalMean, "forecast", lambda *_, **__: ahead)
    text = " ".join(run("forecast m.motac --out f.csv").split())
    assert "theft 42.0 - arson 21.0 -" in text
    assert "High St 0 21 [red]Mill Rd 1 21 0.0500°N 0.2500°E 2 21" in text
    found = run("forecast m.motac --out f.csv --json")
    assert found["expected_by_type"] == {"theft": 42, "arson": 21}
    assert found["interval_90"] is None


@pytest.fixture
def halves(model):
    """Two districts, in metres with no stated system. The third cell is in neither."""
    shapes = [shapely.box(0, 0, 0.1, 0.1), shapely.box(0.1, 0, 0.22, 0.1)]
    frame = geopandas.GeoDataFrame(geometry=shapes, crs=4326).to_crs(3857)
    pl.DataFrame({"ward": ["West", "=East"], "wkt": list(frame.geometry.to_wkt())}).write_csv(
        "d.csv"
    )
    return "--districts d.csv --district-id ward --districts-crs EPSG:3857"


def test_totals_need_no_other_output_and_the_summary_has_their_interval(run, model, monkeypatch):
    types = {name: mj.Forecast.from_mean(np.full((3, 7), n)) for name, n in (("a", 2.0), ("b", 1))}
    ahead = replace(mj.Forecast.from_mean(np.full((3, 7), 3.0)), types=types)
    saved = replace(mj.load_model("m.motac"), history=mj.Counts.of_types({"a": model, "b": model}))
    monkeypatch.setattr(mj, "load_model", lambda _: saved)
    monkeypatch.setattr(mj.SeasonalMean, "forecast", lambda *_, **__: ahead)
    whole, a, b = stats.poisson.ppf([0.05, 0.95], [[63], [42], [21]]).astype(int).tolist()
    found = run("forecast m.motac --totals t.csv --json")
    assert (found["files"], found["totals"]) == (["t.csv"], "t.csv")
    assert (found["interval_90"], found["interval_90_by_type"]) == (whole, {"a": a, "b": b})
    assert list(pl.read_csv("t.csv")["q05", "q95"].row(0)) == whole
    text = " ".join(run("forecast m.motac").split())
    assert "63.0 events expected (90% interval {} to {}).".format(*whole) in text
    assert "b 21.0 {} to {}".format(*b) in text


def test_a_hub_s_file_has_its_own_quantiles_unless_some_are_given(run, halves):
    found = run("forecast m.motac --horizon 2 --hubverse h.csv --out f.csv --target crashes --json")
    assert (found["hubverse"], found["files"]) == ("h.csv", ["f.csv", "h.csv"])
    hub, cells = pl.read_csv("h.csv"), pl.read_csv("f.csv")
    assert (len(hub), hub.row(0)[:4]) == (3 * 2 * 23, ("2024-01-31", "crashes", 0, "2024-01-31"))
    assert hub.filter(output_type_id=0.95)["value"].to_list() == cells["q95"].to_list()
    line = f"forecast m.motac {halves} --quantiles 0.5 --reference-date 2024-01-30 --hubverse"
    run(f"{line} h.parquet --horizon 1")
    rows = pl.read_parquet("h.parquet")["location", "horizon", "output_type_id"].rows()
    assert rows == [("West", 1, 0.5), ("=East", 1, 0.5)]
    assert "'=East'" in run(f"{line} h.csv", fails=1)
    assert ".csv, .parquet" in run("forecast m.motac --hubverse h.xlsx", fails=1)
    assert "both name" in run("forecast m.motac --hubverse h.csv --totals h.csv", fails=1)
    assert "add --hubverse" in run("forecast m.motac --target crashes", fails=1)


def test_districts_and_quantiles_reach_the_tables(run, halves):
    line = f"forecast m.motac --out f.csv --totals t.xlsx {halves} --quantiles 0.9,0.1"
    found, cells, totals = run(f"{line} --json"), pl.read_csv("f.csv"), pl.read_excel("t.xlsx")
    assert cells.columns[-3:-1] == totals.columns[-2:] == ["q10", "q90"]
    totals = totals.filter(span="horizon")
    assert totals["place"].to_list() == ["(whole area)", "West", "=East", "(no district)"]
    by_cell = cells["mean"].to_numpy().reshape(3, 7).sum(1)
    np.testing.assert_allclose(totals["mean"], [by_cell.sum(), *by_cell])
    assert found["in_no_district"] == {"cells": 1, "expected_events": pytest.approx(by_cell[2])}
    assert f"the other 1 cell, with {by_cell[2]:.1f} events" in run(line)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--quantiles 5,50,95", "between 0 and 1, not '5'"),
        ("--quantiles 0.1;0.9", "not '0.1;0.9'"),
        ("--districts d.csv", "add --totals"),
        ("--totals t.csv --district-id ward", "--district-id describes"),
        ("--totals t.html", ".xlsx"),
        ("--totals ./f.csv", "both name"),
        ("--totals d.csv --districts d.csv", "also an input"),
        ("--totals t.csv --districts d.csv", "(--district-id) one of 'ward'"),
        ("--totals t.csv --districts d.csv --district-id ward", "--districts-crs"),
        ("--out f.xlsx", "would have 21;"),
        ("--totals t.xlsx", "would have 8;"),
    ],
)
def test_bad_options_are_refused_before_the_forecast(run, halves, monkeypatch, options, message):
    monkeypatch.delattr(mj.SeasonalMean, "forecast")
    monkeypatch.setattr(formats, "EXCEL_ROWS", 7)
    assert message in run(f"forecast m.motac --out f.csv {options}", fails=1)


@pytest.mark.parametrize("model", ["hawkes", "seasonal-mean"])
def test_a_fit_forecasts_as_its_saved_file_does(run, events, model):
    line = f"fit $0 --model {model} --out m.motac --forecast now.csv --horizon 3 --json"
    at_once = run(line, events)["forecast"]
    later = run("forecast m.motac --out later.csv --horizon 3 --json")
    assert Path("now.csv").read_bytes() == Path("later.csv").read_bytes()
    assert at_once | {"warnings": []} == later | {"out": "now.csv", "files": ["now.csv"]}


def test_a_fit_needs_no_model_file_to_forecast_and_checks_its_files_first(run, events):
    assert "Wrote a.html" in run("fit $0 --model cell-mean --forecast a.html", events)
    assert [path.name for path in Path().iterdir()] == ["a.html"]
    assert "--out MODEL" in run("fit $0", events, fails=2)
    for options, message in {
        "--forecast a.txt": "cannot tell a format",
        "--forecast b.csv --out b.csv": "both name",
        "--forecast b.csv --horizon 0": "horizon",
        "--out b.motac --horizon 3": "add --forecast",
    }.items():
        assert message in run(f"fit $0 {options}", events, fails=1)
