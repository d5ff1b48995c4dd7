from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import motac_jax as mj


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
    assert ".html" in run("forecast m.motac --out f.csv --out f.xlsx", fails=1)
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
    assert "theft 42.0 arson 21.0" in text
    assert "High St 0 21 [red]Mill Rd 1 21 0.0500°N 0.2500°E 2 21" in text
    found = run("forecast m.motac --out f.csv --json")
    assert found["expected_by_type"] == {"theft": 42, "arson": 21}
