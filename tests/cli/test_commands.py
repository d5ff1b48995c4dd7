import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import motac_jax as mj
from motac_jax.cli.modelling import build_forecaster
from motac_jax.cli.options import Fitting, Modelling
from motac_jax.models.registry import MODEL_NAMES

COMMANDS = ["demo", "inspect", "fit", "forecast", "backtest", "simulate", "recover"]


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(run, command):
    assert f"Example: motac-jax {command}" in run(f"{command} --help")


def test_inspect_accounts_for_every_row(run, events):
    found = run("inspect $0 --json", events)
    assert found["rows"] == len(events.read_text().splitlines()) - 1 == found["events"] + 1
    assert sum(found["dropped"].values()) == 1
    assert (found["start"][:10], found["end"][:10]) == ("2024-01-01", "2024-07-18")
    assert found["bbox"] == pytest.approx([10, 50, 10.014, 50.009], abs=0.003)
    assert "Dropped 1 row" in run("inspect $0", events)


def test_a_region_gets_the_scale_that_inspect_shows(run):
    rng = np.random.default_rng(0)
    table = pl.DataFrame(
        {
            "time": np.datetime64("2015-01-01")
            + np.sort(rng.integers(0, 1500, 300)).astype("m8[D]"),
            "lon": rng.uniform(70, 74, 300),
            "lat": rng.uniform(40, 42, 300),
        }
    )
    Path("in").mkdir()
    table[:100].write_csv("in/a.csv")
    table[100:].write_csv("in/b.csv")
    assert "cells of 50 km, steps of 1 week" in run("inspect in")
    shown = run("inspect in/a.csv in/b.csv --json")
    fit = run("fit in --model cell-mean --out m.motac --json")
    substrate = mj.load_model("m.motac").history.substrate
    assert (fit["events"], fit["step"], substrate.grid.cell_size_m) == (300, "1w", 50_000)
    assert substrate.cutoff_s == shown["cutoff_s"] > 300
    given = run("fit in --model cell-mean --cell-size 90000 --out m.motac --json")
    assert (given["step"], given["cell_size_m"]) == ("1d", 90_000)
    assert "also an input" in run("fit in --out in/a.csv", fails=1)


def test_the_order_of_day_and_month_is_saved_with_the_model(run):
    def write(name, *dates):
        Path(name).write_text("date,lon,lat\n" + "".join(f"{date},10.1,50.1\n" for date in dates))

    write("old.csv", *(f"{day}/01/2024" for day in range(1, 32)))
    write("open.csv", "01/02/2024", "03/02/2024")
    write("other.csv", "02/01/2024", "02/13/2024")
    run("fit old.csv --model persistence --out m.motac")
    for name, start in (("open.csv", "2024-02-04"), ("other.csv", "2024-02-14")):
        found = run(f"forecast m.motac --events {name} --horizon 1 --out f.csv --json")
        assert (found["start"][:10], found["new_events"]) == (start, 2)


@pytest.mark.slow
def test_fit_forecast_and_update(run, events):
    fit = run("fit $0 --end 2024-06-30 --out m.motac --json", events)
    saved = mj.load_model("m.motac")
    assert (fit["converged"], fit["steps"], fit["events"]) == (True, 182, saved.history.n_events)
    assert fit["rows"] == fit["events"] + sum(fit["dropped"].values())
    assert fit["parameters"]["weekday.sun"] < -0.5
    assert saved.model.log_likelihood(saved.history) == pytest.approx(fit["log_likelihood"], 1e-5)
    assert saved.model.branching_bound() == pytest.approx(fit["branching_bound"], 1e-5)

    assert "the 7 days from 2024-07-01" in run("forecast m.motac --out old.csv")
    update = run("forecast m.motac --events $0 --out new.csv --json", events)
    everything = mj.bin_events(
        mj.read_events(pl.read_csv(events).drop_nulls()), saved.model.substrate
    )
    table = pl.read_csv("new.csv")
    assert update["new_events"] == everything.n_events - fit["events"]
    assert table["time"][0] == "2024-07-19T00:00:00"
    np.testing.assert_allclose(
        table["mean"], mj.forecast_mean(saved.model, everything, 7).ravel(), 1e-5
    )


@pytest.mark.slow
def test_a_saved_model_is_simulated(run, events):
    run("fit $0 --end 2024-06-30 --out m.motac", events)
    drawn = run(
        "simulate m.motac --steps 50 --detection-probability 0.5 --out s.csv --latent l.csv --json"
    )
    assert (len(mj.read_events("s.csv")), len(mj.read_events("l.csv"))) == (
        drawn["events"],
        drawn["latent_events"],
    )
    assert 0.4 < drawn["events"] / drawn["latent_events"] < 0.6
    assert "explosive" in run("simulate m.motac --set alpha=9 --steps 50 --out s.csv", fails=1)


@pytest.mark.parametrize(
    "name",
    [
        name
        if name in ("seasonal-mean", "persistence", "hotspot")
        else pytest.param(name, marks=pytest.mark.slow)
        for name in MODEL_NAMES[1:]
    ],
)
def test_every_other_model_fits_and_forecasts(run, events, name):
    fit = run(f"fit $0 --model {name} --out m.motac --json", events)
    assert {
        "events",
        "cells",
        "converged",
        "log_likelihood",
        "parameters",
        "branching_bound",
    } <= set(fit)
    run("forecast m.motac --horizon 1 --out f.parquet")
    table = pl.read_parquet("f.parquet")
    if name == "hotspot":
        assert table["p_any"].is_between(0.1, 0.9).all()
        assert "step" in run("forecast m.motac --horizon 3 --out f.parquet", fails=1)
    else:
        assert table["mean"].sum() == pytest.approx(fit["events"] / fit["steps"], rel=0.6)


def test_backtest(run, events):
    found = run(
        "backtest $0 --holdout 0.25 --models persistence --report r.html --out s.csv --json", events
    )
    assert [(fold["test_start"], fold["test_stop"]) for fold in found["folds"]] == [(150, 200)]
    assert set(found["models"]) == {"persistence", "cell-mean", "seasonal-mean", "moving-average"}
    assert {"log_score", "gain_per_event", "crps", "mpd", "mae", "rmse"} <= set(
        found["models"]["cell-mean"]
    )
    assert found["models"]["seasonal-mean"]["gain_per_event"] > 0
    assert "events.csv" in Path("r.html").read_text(encoding="utf-8")
    assert pl.read_csv("s.csv").height == 4


def test_a_backtests_grid_does_not_depend_on_the_test_period(run, events):
    elsewhere = "".join(f"2024-07-{day}T10:00:00,10.1{day},50.1\n" for day in range(10, 15))
    Path("more.csv").write_text(events.read_text() + elsewhere)
    command = "backtest $0 --holdout 50 --models persistence --json"
    before, after = (run(command, file) for file in (events, "more.csv"))
    assert (after["cells"], after["models"]) == (before["cells"], before["models"])
    assert after["dropped"] == before["dropped"] | {"outside the grid": 5}
    assert (before["outside"]["events"], after["outside"]["events"]) == (0, 5)
    run(command.replace("--json", "--report r.html"), "more.csv")
    assert "were not scored: 5." in Path("r.html").read_text(encoding="utf-8")


def test_a_backtest_sums_over_the_districts_of_a_file(run, events):
    Path("wards.csv").write_text(
        "name,wkt\n"
        'west,"POLYGON((9 49,10.006 49,10.006 51,9 51,9 49))"\n'
        'east,"POLYGON((10.006 49,11 49,11 51,10.006 51,10.006 49))"\n'
    )
    command = "backtest $0 --holdout 50 --models cell-mean --district-id name"
    found = run(f"{command} --districts wards.csv --json", events)
    sums = {row["level"]: row for row in found["totals"] if row["model"] == "cell-mean"}
    assert (found["settings"]["districts"], sums["district"]["n"]) == (2, 100)
    assert 2 * sums["district"]["observed"] == pytest.approx(sums["total"]["observed"])
    assert "give them with --districts" in run(command, events, fails=1)


@pytest.mark.parametrize(
    ("options", "drift", "auto"),
    [
        ({}, True, ("family", "annual", "momentum")),
        ({"momentum": False}, True, ("family", "annual")),
        ({"family": "poisson"}, True, ("annual", "momentum")),
        ({"calendar": "weekday"}, True, ("family", "momentum")),
        ({"drift": False}, False, ()),
        ({"drift": False, "family": "auto"}, False, ("family",)),
    ],
)
def test_an_explicit_option_wins_over_a_default(town, options, drift, auto):
    counts = mj.Counts(town.y, town.substrate, mj.TimeAxis("2024-01-01"))
    built = build_forecaster("hawkes", counts, Modelling(**options), Fitting(), 0, 200)
    assert (built.drift, built.auto) == (drift, auto)


@pytest.mark.slow
def test_own_kernel_covariates_and_recovery(run, events):
    Path("mine.py").write_text(
        "import jax.numpy as jnp\ndef near(d):\n    return jnp.exp(-d / 20)\n"
    )
    days = mj.TimeAxis("2024-01-01").times(np.arange(203)).astype("M8[ms]")
    rain = pl.DataFrame({"time": days, "=rain": np.sin(np.arange(203))})
    rain[:200].write_csv("past.csv")
    rain[200:].write_csv("future.csv")
    options = (
        "--kernel mine.py:near --covariates past.csv --family negbin --lags 0.8,0.2 --calendar none"
    )
    fit = run(
        f"fit $0 {options} --set dispersion=5 --fixed dispersion --out m.motac --json", events
    )
    assert fit["parameters"] == {
        "alpha": pytest.approx(0.2, abs=0.15),
        "dispersion": 5,
        "=rain": pytest.approx(0, abs=0.2),
    }
    assert "--covariates" in run("forecast m.motac --horizon 3 --out f.csv", fails=1)
    assert (
        run("forecast m.motac --horizon 3 --covariates future.csv --out f.png --json")[
            "expected_events"
        ]
        > 0
    )
    found = run(
        "recover m.motac --steps 200 --replicates 4 --grid alpha=0.1,0.2 --out r.csv --json"
    )
    assert [row["converged"] for row in found["summary"]] == [4] * 6
    assert "'=rain" in pl.read_csv("r.csv")["parameter"]


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("fit e.csv", 2, "--out"),
        ("fit e.csv --out m --family gamma", 2, "poisson"),
        ("fit missing.csv --out m", 1, "missing.csv"),
        ("fit e.csv --out ./e.csv", 1, "also an input"),
        ("fit e.csv --out nowhere/m", 1, "does not exist"),
        ("fit e.csv --out m --model arima", 1, "choose from hawkes"),
        ("fit e.csv --out m --step 5", 1, "1d"),
        ("fit e.csv --out m --kernel wavy", 1, "FILE.py:NAME"),
        ("fit e.csv --out m --kernel no.py:k", 1, "cannot load the kernel"),
        ("fit e.csv --out m --lags slow", 1, "geometric"),
        ("fit e.csv --out m --set gamma=1", 1, "choose from mu, alpha"),
        ("fit e.csv --out m --per-cell-dispersion", 1, "--family negbin"),
        ("fit e.csv --out m --devices 99", 1, "ask for fewer"),
        ("forecast e.csv --out f.csv", 1, "not a motac-jax model"),
        ("forecast m --out f.docx", 1, ".geojson"),
        ("forecast m --events e.csv --out e.csv", 1, "also an input"),
        ("backtest e.csv", 1, "--holdout"),
        ("backtest e.csv --holdout 5 --report e.csv", 1, "also an input"),
        ("simulate --out s.csv --latent s.csv", 1, "same file"),
    ],
)
def test_an_error_is_one_line_and_nothing_is_lost(run, events, line, status, message):
    shutil.copy(events, "e.csv")
    assert message in run(line, fails=status).splitlines()[-1]
    assert [path.name for path in Path().iterdir()] == ["e.csv"]
    assert Path("e.csv").read_bytes() == events.read_bytes()


def test_the_demo_does_not_overwrite_a_users_files(run, events):
    shutil.copy(events, "events.csv")
    assert "would overwrite" in run("demo --out .", fails=1)


@pytest.mark.slow
def test_the_demo(run, tmp_path, monkeypatch, optimised):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    command = [sys.executable, "-m", "motac_jax", "demo", "--json"]
    ran = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    found = json.loads(ran.stdout)
    assert ran.stderr == ""
    for name, true in found["true_parameters"].items():
        assert abs(found["parameters"][name] - true) < 4 * found["standard_errors"][name]
    assert found["road_gain_per_event"]["low"] > 0
    assert all((tmp_path / name).stat().st_size for name in found["files"])
    assert any((tmp_path / "motac-jax" / "compiled").glob("*-cache"))


@pytest.mark.slow
def test_porto_alegre_from_files_to_streets(run, shared_data, optimised):
    folder = shared_data / "porto_alegre"
    fit = run(
        "fit $0 --roads $1 --out poa.motac --json", folder / "events.csv", folder / "poa.osm.pbf"
    )
    assert fit["converged"]
    assert fit["events"] >= 0.99 * 55_281
    run("forecast poa.motac --horizon 7 --out forecast.geojson")
    rows = pl.DataFrame(
        [f["properties"] for f in json.loads(Path("forecast.geojson").read_text())["features"]]
    )
    streets = np.concatenate(mj.load_model("poa.motac").model.substrate.road_lines())
    assert rows.height == 7 * fit["cells"]
    assert rows["mean"].min() > 0
    # The record ends in the holidays, which the first week of January is part of.
    totals = mj.load_model("poa.motac").history.values.sum(0)
    assert totals[-7:].sum() < rows["mean"].sum() < 7 * totals[-365:].mean()
    for lon, lat in rows.top_k(50, by="mean").select("lon", "lat").iter_rows():
        assert np.abs(streets - (lon, lat)).max(1).min() < 0.002


@pytest.mark.slow
def test_the_earthquake_comparison(run, shared_data):
    grid = "--cell-degrees 3 --bbox 65,38,85,45 --step 1w --test-years 2018-2023"
    models = "--models cell-mean,nb-glm,earthquake-net,omori-etas,hawkes"
    found = run(
        f"backtest $0 {grid} {models} --json", shared_data / "earthquakes/usgs_central_asia.csv"
    )
    assert found["models"]["nb-glm"]["mpd"] == pytest.approx(0.549, abs=5e-4)
    assert found["models"]["earthquake-net"]["mpd"] <= 0.502
    assert found["models"]["hawkes"]["mpd"] <= 0.493


@pytest.mark.slow
def test_recover_prints_a_table_for_each_type(run, crimes, tmp_path):
    mj.save_model(crimes.truth(), file := tmp_path / "types.motac")
    text = run("recover $0 --replicates 2 --steps 400 --grid alpha.theft=0.03", file)
    rows = [line.split() for line in text.splitlines()]
    assert [row[1] for row in rows if row[-1:] == ["converged"]] == list(crimes.types)
    assert sum(row[1:3] == ["alpha.theft", "0.03"] for row in rows) == 2
