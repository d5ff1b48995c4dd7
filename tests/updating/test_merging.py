"""What an export covers, and that it is the truth there."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import motac_jax as mj
from motac_jax.data.counts import completeness_of
from tests.reading.totals.tables import OPTIONS, Y, assert_whole, long, read, unseen
from tests.updating.records import DAY, MONDAY, binned, days, merged, record, saved, tally

ROWS = record()
with_and_without_log = pytest.mark.parametrize("log", [False, True])


@pytest.mark.parametrize("seed", range(16))
def test_any_split_into_overlapping_exports_merges_to_the_whole_and_once_only(seed):
    rng = np.random.default_rng(seed)
    step, log, reading = [1, 7][seed % 2], seed % 4 > 1, {"type": "kind"} if seed % 3 else {}
    rows = record([2, 40][seed // 8], seed=seed)
    ends = [*np.sort(rng.integers(len(rows) // 2, len(rows), 3)), len(rows)]
    history = binned(rows[: ends[0]], f"{step}d", log, **reading)
    for last, end in pairwise(ends):
        export = rows[last - rng.choice([0, 3, rng.integers(last // 2)]) : end + 1]
        history = merged(history, export, **reading)
        again = merged(history, export, **reading)
        np.testing.assert_array_equal(again, history)
        np.testing.assert_array_equal(completeness_of(again), completeness_of(history))
    np.testing.assert_array_equal(history, tally(rows, step))
    assert history.mask.all()
    assert bool(history.log) == log
    for name, own in history.types.items():
        assert own.n_events == (rows["kind"] == name).sum()


@with_and_without_log
@pytest.mark.parametrize("dates_only", [False, True])
def test_deletions_moves_and_new_dates_count(log, dates_only):
    rows = record(dates_only=dates_only)
    old, rng = binned(days(rows, 0, 77), log=log), np.random.default_rng(1)
    export = days(rows, 56, 84).copy()
    export = export[(rng.random(len(export)) > 0.1) | (np.arange(len(export)) == 0)]
    export.iloc[50:400:20, 1] = 10.5
    export.iloc[55:400:20, 0] += 2 * DAY
    np.testing.assert_array_equal(
        merged(old, export), tally(pd.concat([days(rows, 0, 56), export]))
    )


@with_and_without_log
@pytest.mark.parametrize("step", [1, 7])
@pytest.mark.parametrize("per_day", [1, 40])
def test_late_reports_of_old_events_do_not_wipe_the_weeks_after_them(log, step, per_day):
    rows = record(per_day)
    old = binned(days(rows, 0, 80), f"{step}d", log)
    export = pd.concat([days(rows, 52, 84)[:1], days(rows, 73, 84)])
    history = mj.update(saved(old), export).history
    np.testing.assert_array_equal(history, tally(rows, step))
    assert any("taken to start" in note for note in history.notes)


def test_a_stated_start_makes_thin_days_the_truth():
    export = pd.concat([days(ROWS, 70, 73)[::10], days(ROWS, 73, 84)])
    history = merged(binned(ROWS), export, start="2024-03-11")
    np.testing.assert_array_equal(history, tally(pd.concat([days(ROWS, 0, 70), export])))


def test_a_first_or_last_date_that_is_there_in_part_keeps_the_history():
    rows = record(dates_only=True)
    np.testing.assert_array_equal(merged(binned(rows), days(rows, 30, 50)[25:-25]), tally(rows))


@with_and_without_log
def test_a_silence_in_an_export_keeps_the_history(log):
    export = pd.concat([days(ROWS, 40, 55), days(ROWS, 70, 84)])
    np.testing.assert_array_equal(merged(binned(days(ROWS, 0, 75), log=log), export), tally(ROWS))


@pytest.mark.parametrize("files", [[(70, 84), (30, 38)], [(60, 79), (65, 84)]])
def test_several_files_may_overlap_or_have_a_gap(files):
    done = mj.update(saved(binned(days(ROWS, 0, 75), "1w")), [days(ROWS, *each) for each in files])
    np.testing.assert_array_equal(done.history, tally(ROWS, 7))


def test_files_of_other_events_in_the_same_dates_are_one_export():
    parts = [part for _, part in days(ROWS, 60, 84).groupby("kind")]
    done = mj.update(saved(binned(days(ROWS, 0, 75))), parts)
    np.testing.assert_array_equal(done.history, tally(ROWS))


def test_an_export_before_the_history_and_one_after_a_gap():
    old = mj.bin_events(mj.read_events(days(ROWS, 20, 60)), binned(ROWS).substrate)
    history = mj.update(saved(old), [days(ROWS, 0, 15), days(ROWS, 70, 84)]).history
    seen = np.repeat([True, False, True, False, True], [15, 5, 40, 10, 14])
    np.testing.assert_array_equal(history.mask, seen)
    np.testing.assert_array_equal(history, tally(ROWS) * seen)


@pytest.mark.parametrize("first", [0, 70, 74, 77, 78])
def test_a_short_export_says_as_much_of_the_last_week_as_a_long_one(first):
    old = saved(binned(days(ROWS, 0, 78), "1w"))
    assert mj.update(old, days(ROWS, first, 84)).history.mask.all()
    cut = mj.update(old, days(ROWS, first, 81)).history
    np.testing.assert_allclose(cut.completeness, [1] * 11 + [4 / 7], atol=0.03)
    np.testing.assert_array_equal(cut, tally(days(ROWS, 0, 81), 7))
    assert abs(cut.span[1] - (MONDAY + 81 * DAY)) < DAY / 4


def test_steps_that_were_incomplete_are_replaced():
    rows = record(200, dates_only=True)
    old = binned(pd.concat([days(rows, 0, 76), days(rows, 76, 77)[::7]]))
    assert not old.mask[-1]
    history = mj.update(saved(old), days(rows, 70, 84)).history
    np.testing.assert_array_equal(history, tally(rows))
    assert history.mask.all()


def test_a_low_last_step_is_incomplete_however_short_the_export():
    y = 5 * Y
    y[:, -1] //= 4
    old = saved(read(long(y[:, :59])))
    for weeks in 1, 2, 60:
        done = mj.update(old, long(y)[-4 * weeks :], **OPTIONS)
        np.testing.assert_array_equal(done.history.completeness, read(long(y)).completeness)
        assert done.last_forecast is None
        assert not mj.update(done.saved, long(y)[-4 * weeks :], **OPTIONS).changes["changed"]
    assert_whole(mj.update(old, long(y)[-8:], complete=True, **OPTIONS).history, y)


@pytest.mark.parametrize("slips", [[(0, 59)], [(0, 10), (1, 30), (2, 59)]])
def test_a_table_of_corrections_changes_those_counts_alone(slips):
    y, wrong = Y.copy(), Y.copy()
    for at in slips:
        y[at], wrong[at] = 3, 300
    rows = long(y).iloc[[4 * week + cell for cell, week in slips]]
    assert_whole(mj.update(saved(read(long(wrong))), rows, per="1w", **OPTIONS).history, y)


def test_a_row_that_is_gone_from_a_table_with_no_zeros_is_a_zero():
    y = np.maximum(Y // 8, 1)
    old = saved(read(long(y)))
    y[2, 57] = 0
    assert_whole(mj.update(old, long(y)[-24:].query("cases > 0"), **OPTIONS).history, y)


def test_a_busy_place_that_a_table_lacks_is_not_a_zero():
    y = Y // [[1], [1], [1], [9]] + 1
    done = mj.update(saved(read(long(y[:, :59]))), long(y)[-3:], per="1w", **OPTIONS)
    assert unseen(done.history) == [(0, 59)]


@pytest.mark.parametrize("first", [0, 45, 50, 52])
def test_daily_totals_fill_a_week_that_was_cut_off(first):
    table = long(Y[:, :56], pd.date_range("2020-06-01", periods=56))
    done = mj.update(saved(read(table[: 4 * 52], "1w")), table[4 * first :], **OPTIONS)
    assert_whole(done.history, Y[:, :56].reshape(4, 8, 7).sum(2))


@pytest.mark.slow
def test_replaying_flusight_leaves_its_last_table(shared_data):
    table = pd.read_csv(
        shared_data / "flusight/admissions_as_known.csv.gz", dtype={"location": str}
    )
    first, *later = (rows.drop(columns="as_of") for _, rows in table.groupby("as_of"))
    options = {"area": "location", "count": "value"}
    model = saved(read(first, **options))
    for rows in later:
        model = mj.update(model, rows, **options).saved
    assert_whole(model.history, later[-1].pivot_table("value", "location", "date"), "2022-02-06")
