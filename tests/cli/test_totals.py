"""The commands, on tables of totals with no polygons."""

from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import motac_jax as mj
from tests.reading.totals.tables import MONDAYS, NAMES, Y, long

SATURDAYS = MONDAYS + pd.Timedelta(days=5)
CODES = ["01", "02", "04", "05"]


def test_from_a_table_to_the_hubs_format(run):
    long(Y, SATURDAYS, CODES).to_csv("t.csv", index=False)
    run("fit t.csv --time date --area district --count cases --model cell-mean --out m")
    run("forecast m --horizon 4 --hubverse hub.csv --out f.csv")
    hub, coming = pl.read_csv("hub.csv", infer_schema=False), ["07-31", "08-07", "08-14", "08-21"]
    assert sorted(set(hub["location"])) == CODES
    assert sorted(set(hub["target_end_date"])) == [f"2021-{day}" for day in coming]
    assert [time[5:10] for time in pl.read_csv("f.csv")["time"][:4]] == coming


@pytest.mark.parametrize("frequency", ["W-SAT", "W-SUN", "ME", "QS"])
def test_one_newer_period_is_read_as_the_first_table_was(run, frequency):
    dates = pd.date_range("2001", periods=61, freq=frequency)
    table = long(Y, dates)
    table[:-4].to_csv("old.csv", index=False)
    table[-4:].to_csv("new.csv", index=False)
    run("fit old.csv --model cell-mean --out m")
    found = run("forecast m --events new.csv --horizon 1 --json")
    assert (found["new_events"], found["start"][:10]) == (Y[:, -1].sum(), f"{dates[-1]:%F}")


def test_a_revision_downward_moves_the_forecast(run):
    long().to_csv("old.csv", index=False)
    long(0 * Y + 1)[-8:].to_csv("new.csv", index=False)
    run("fit old.csv --model persistence --out m")
    assert run("forecast m --events new.csv --horizon 1 --json")["expected_events"] == 4


def test_a_wide_table_and_its_neighbours(run):
    weeks = MONDAYS.isocalendar()[["year", "week"]]
    weeks.assign(**dict(zip(NAMES, Y, strict=True))).to_csv("t.csv", index=False)
    pd.DataFrame({"from": NAMES[:-1], "to": NAMES[1:]}).to_csv("n.csv", index=False)
    found = run("inspect t.csv --json")
    assert (found["events"], found["steps"], found["step"]) == (Y.sum(), 60, "1w")
    run("fit t.csv --neighbours n.csv --model cell-mean --out m")
    history = mj.load_model("m").history
    np.testing.assert_array_equal(history, Y)
    times = history.substrate.travel_times().toarray()[1]
    assert 0 == times[1] < times[0] == times[2] < times[3]


@pytest.mark.slow
def test_blanks_leave_a_steady_forecast(run):
    y = np.random.default_rng(0).poisson(20, (4, 60)).astype(float)
    y[2, -8:] = np.nan
    long(y).to_csv("t.csv", index=False)
    assert run("fit t.csv --out m --json")["unobserved"] == 8
    run("forecast m --horizon 1 --out f.csv")
    assert pl.read_csv("f.csv")["mean"].to_list() == pytest.approx([20] * 4, rel=0.1)


@pytest.mark.slow
def test_true_and_recorded_events(run):
    long(np.random.default_rng(0).poisson(10 + 1, (4, 60))).to_csv("t.csv", index=False)
    run("fit t.csv --detection-probability 0.5 --false-positive-rate 1 --no-drift --out m")
    for of, expected in ("recorded", 44), ("true", 80):
        found = run(f"forecast m --horizon 1 --of {of} --out f.html --json")
        assert (found["of"], found["expected_events"]) == (of, pytest.approx(expected, rel=0.1))
        assert "50% of events are recorded" in Path("f.html").read_text(encoding="utf-8")
