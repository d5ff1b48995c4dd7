"""Alerts, from an update to the forecast page."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import motac_jax as mj

MONDAYS = pd.date_range("2024-01-01", periods=32, freq="W-MON")
NAMES = ["East", "North", "[b]South", "West"]


def write_table(name, y):
    rows = [(MONDAYS[t], NAMES[j], count) for (j, t), count in np.ndenumerate(y)]
    pd.DataFrame(rows, columns=["date", "district", "cases"]).to_csv(name, index=False)


@pytest.mark.slow
def test_an_alert_is_told_kept_shown_and_withdrawn_by_a_correction(run):
    y = np.full((4, 32), 20)
    write_table("old.csv", y[:, :30])
    write_table("corrected.csv", y)
    y[2, -1] = 60
    write_table("new.csv", y)
    run("fit old.csv --area district --count cases --model cell-mean --out m")
    text = run("update m new.csv --out other --alert-level 0.01")
    assert "1 alert for 29 Jul to 11 Aug 2024, at the 1% level.\nA  [b]South\n" in text
    assert "5 Aug to 11 Aug 2024: 60 events where 20.0 were expected (p ≤ 0.001)" in text
    assert "5% is 0.05" in run("update m new.csv --alert-level 5", fails=1)

    [alert] = run("update m new.csv --json")["alerts"]
    assert (alert["places"], alert["dates"]) == (["[b]South"], ["2024-08-05"] * 2)
    assert run("update m new.csv --json")["alerts"] == []
    run("forecast m --horizon 1 --out page.html")
    assert "60 events where 20.0" in Path("page.html").read_text(encoding="utf-8")
    found = run("update m corrected.csv --json")
    assert (found["alerts"], found["alert_scan"]["steps"]) == ([], [30, 32])

    run("fit old.csv --area district --count cases --model persistence --out p")
    assert "No alerts were sought: alerts need a distribution" in run("update p new.csv")


def test_a_step_that_was_partly_recorded_is_scanned_again_when_it_is_complete():
    cells, axis = mj.Substrate.from_names(NAMES), mj.TimeAxis("2024-01-01")
    y = np.full((4, 32), 20)
    y[:, 29] = 2
    old = mj.Counts(y[:, :30].copy(), cells, axis, completeness=np.r_[np.ones(29), 0.1])
    y[:, 29] = 20, 90, 20, 20
    saved = mj.SavedModel(mj.CellMean().fit(old), old, {})
    [alert] = mj.update(saved, mj.Counts(y, cells, axis)).alerts
    assert (alert["places"], alert["steps"], alert["observed"]) == (["North"], [29, 32], 130)
