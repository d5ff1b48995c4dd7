from datetime import datetime
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import motac_jax as mj

SHIFTS = "--step 8h --steps-from 2030-01-06T06:00"


def test_shifts_carry_on_through_newer_events(run, events):
    assert "from 2023-12-31 22:00" in run(f"inspect $0 {SHIFTS}", events)
    whole = run(f"fit $0 {SHIFTS} --model seasonal-mean --out whole.motac --json", events)
    assert {"hour_14", "weekday_hour_sun_22"} < set(whole["parameters"])
    run(f"fit $0 {SHIFTS} --model seasonal-mean --end 2024-06-30 --out m.motac", events)
    for line in "whole.motac --out a.csv", "m.motac --events $0 --start 2024-06-20 --out a.csv":
        run(f"forecast {line}", events)
        times = pl.read_csv("a.csv", try_parse_dates=True)["time"]
        assert times.min() == datetime(2024, 7, 19, 6)


def test_a_backtest_of_weeks_from_sunday_tests_whole_weeks(run, events):
    options = "--step 1w --steps-from 2024-03-03 --holdout 5 --models cell-mean --json"
    found = run(f"backtest $0 {options}", events)
    assert (found["start"], found["events"]) == ("2023-12-31T00:00:00", found["rows"] - 1)


@pytest.mark.slow
def test_holidays_are_saved_with_the_model(run, events):
    Path("days.txt").write_text("13/02/2024\n29/03/2024\n20/07/2024\n")
    found = run(
        "fit $0 --holidays days.txt --calendar none --no-drift --out m.motac --json", events
    )
    assert found["calendar"] == ["holiday"]
    Path("days.txt").unlink()
    run("forecast m.motac --out a.csv")
    saved = mj.load_model("m.motac")
    assert saved.history.axis.holidays.dates[-1] == "2024-07-20"
    baseline = saved.model.baseline
    np.testing.assert_array_equal(
        baseline.axis.calendar(("holiday",), [200, 201])["holiday"], [0, 1]
    )


def test_the_baselines_of_a_backtest_know_the_holidays(run, events):
    found = run("backtest $0 --holidays US-IL --holdout 30 --models cell-mean --json", events)
    for name in "seasonal-mean", "moving-average":
        assert found["models"][name]["last_fit"]["parameters"]["holiday"] != 0


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--holidays XY", "no country has the code 'XY'"),
        ("--holidays Brazil", "such as BR"),
        ("--holidays days.csv", "no file 'days.csv'"),
        ("--steps-from sunday", "a time like"),
    ],
)
def test_bad_calendar_options(run, events, option, message):
    assert message in run(f"fit $0 {option} --out m.motac", events, fails=1)
