"""`motac-jax update`, and `forecast --events` on the same rules."""

from pathlib import Path

import numpy as np
import pytest

import motac_jax as mj
from tests.reading.totals.tables import Y, long


@pytest.fixture
def fitted(run):
    wrong = Y[:, :58].copy()
    wrong[0, -1] = 300
    long(wrong).rename(columns={"cases": "x"}).to_csv("old.csv", index=False)
    long().rename(columns={"cases": "x"})[-16:].to_csv("new.csv", index=False)
    run("fit old.csv --area district --count x --model cell-mean --out m")


def test_the_weekly_routine(run, fitted):
    before = Path("m").read_bytes()
    text = run("update m new.csv --out copy")
    assert f"Added {Y[:, 58:].sum()} events in 2 weeks" in text
    assert ["Ashby", "2021-07-05", "300", str(Y[0, 57])] in map(str.split, text.splitlines())
    assert "for 2021-07-12 to 2021-07-19, expected" in text
    assert Path("m").read_bytes() == before

    promised = run("forecast m --horizon 2 --json")
    found = run("update m new.csv --refit --json")
    total = found["last_forecast"]["total"]
    assert total["expected"] == pytest.approx(promised["expected_events"])
    assert (total["interval_90"], found["alerts"]) == (promised["interval_90"], [])
    np.testing.assert_array_equal(mj.load_model("m").history, Y)
    assert run("forecast m --horizon 60 --json")["expected_events"] == pytest.approx(Y.sum(), 1e-3)
    assert "m is as it was" in run("update m new.csv")


def test_other_data_is_refused_and_nothing_is_replaced(run, fitted):
    long(10 * Y).rename(columns={"cases": "x"}).to_csv("other.csv", index=False)
    before = Path("m").read_bytes()
    for line in "update m other.csv", "forecast m --events other.csv":
        assert "--force" in run(line, fails=1)
    assert "also an input" in run("update m new.csv --out new.csv", fails=1)
    assert run("forecast m --events other.csv --force --json")["events"] == 10 * Y.sum()
    assert Path("m").read_bytes() == before
