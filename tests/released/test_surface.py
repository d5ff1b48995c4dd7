"""Whatever the last release's manual shows is still there. Additions are free."""

import functools
import json

import jax
import numpy as np
import polars as pl
import pytest
import shapely

import motac_jax as mj
from motac_jax.cli.app import main
from tests.released.surface import COMMANDS, RELEASED, breaks, members, named, options


def missing(section, find):
    """The members that a section lists and that `find(path)` lacks."""
    return [
        f"{path}.{name}"
        for path, names in RELEASED[section].items()
        for name in sorted(set(names.split()) - members(find(path)))
    ]


@pytest.mark.parametrize(
    ("function", "faults"),
    [
        (lambda a, b=1, d=0, *, c=2, e=0: None, []),
        (lambda a=0, b=1, c=2: None, []),
        (lambda a, b=1: None, ["c is gone"]),
        (lambda a, b=1, **others: None, ["c is gone"]),
        (lambda a, b=1, *, c: None, ["c is required"]),
        (lambda a, b=1, *, c=2, e: None, ["e is required"]),
        (lambda a, *, b=1, c=2: None, ["the positions changed"]),
        (lambda a, d=0, b=1, *, c=2: None, ["the positions changed"]),
    ],
)
def test_the_comparison_of_signatures_sees_each_kind_of_break(function, faults):
    assert breaks("a, b=..., *, c=...", function) == faults


def test_names():
    assert not set(RELEASED["names"].split()) - set(mj.__all__)


def test_errors_and_warnings_are_caught_as_before():
    bases = RELEASED["bases"].items()
    assert not [name for name, base in bases if not issubclass(named(name), named(base))]


def test_calls():
    found = {path: breaks(shown, named(path)) for path, shown in RELEASED["calls"].items()}
    assert not {path: faults for path, faults in found.items() if faults}


def test_members():
    assert not missing("members", named)


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_commands_and_options(name):
    shown = RELEASED["commands"][name]
    COMMANDS[name].make_context(name, shown["line"].split())
    listed = " ".join([shown["own"], *(RELEASED["shared"][g] for g in shown["shared"])])
    assert not set(listed.split()) - options(COMMANDS[name])


@pytest.fixture
def table():
    """Synthetic events of two types, over 200 days in an area under a kilometre wide."""
    rng = np.random.default_rng(0)
    time = np.datetime64("2024-01-01", "ms") + rng.integers(200 * 86_400_000, size=2000).astype(
        "m8[ms]"
    )
    lon, lat = rng.uniform((10, 50), (10.012, 50.008), (2000, 2)).T
    kinds = rng.choice(["theft", "arson"], 2000)
    return pl.DataFrame({"time": time, "lon": lon, "lat": lat, "kind": kinds})


@pytest.mark.slow
@pytest.mark.filterwarnings("default::motac_jax.MotacWarning")
def test_results(table, tmp_path):
    events, key = mj.read_events(table), jax.random.key(0)
    counts = mj.bin_events(events, mj.Substrate.from_points(events.lon, events.lat))
    backtest = mj.backtest(counts, {"hawkes": mj.HawkesForecaster()}, holdout=48)
    hawkes, plain = backtest.fitted["hawkes"], mj.RoadHawkes(counts.substrate, mu=0.5, lags=[1.0])
    pl.DataFrame({"wkt": [shapely.box(*events.bbox).wkt]}).write_csv(tmp_path / "areas.csv")
    days, noise = counts.values.T, {"detection_probability": [0.9]}
    rows = mj.build_training_data_from_counts(days, mj.compute_hawkes_features(days))
    examples = {
        "areas": mj.Substrate.from_areas(tmp_path / "areas.csv"),
        "backtest": backtest,
        "counts": counts,
        "description": hawkes.describe(),
        "etas": mj.fit_etas_em(*mj.simulate_etas([0.5], 0.4, 2.0, duration=200, key=key), 200),
        "fit": hawkes.result,
        "forecast_table": mj.forecast_table(hawkes.forecast(counts, 1, key=key), counts),
        "logistic": mj.LogisticHotspot().fit(*rows),
        "recovery": mj.recover(plain, steps=50, key=key, replicates=2, grid=noise),
        "scores_by": backtest.scores_by("fold", "year", "horizon", "stratum"),
    }

    def find(path):
        first, *rest = path.split(".")
        return functools.reduce(getattr, rest, examples[first])

    assert not missing("results", find)


@pytest.mark.slow
@pytest.mark.filterwarnings("default::motac_jax.MotacWarning")
def test_json_keys(table, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    table.write_csv("e.csv")
    printed = {}
    for line in (
        "backtest e.csv --type kind --models persistence --holdout 48",
        "fit e.csv --type kind --model cell-mean --out m.motac",
        "forecast m.motac --horizon 1 --out f.csv",
    ):
        assert main([*line.split(), "--json"]) == 0
        printed[line.split()[0]] = json.loads(capsys.readouterr().out)
    assert not missing("json", printed.get)
