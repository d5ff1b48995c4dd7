"""The column of report dates, in lists of events and in tables of totals."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

import motac_jax as mj

START = date(2024, 1, 1)


def listed(name="date_reported", days=40):
    """Each day has 4, 3, 2 and 1 events that are reported 0, 1, 2 and 3 days later."""
    rows = [
        (START + timedelta(day), START + timedelta(day + delay))
        for day in range(days)
        for delay in (0, 0, 0, 0, 1, 1, 1, 2, 2, 3)
        if day + delay < days
    ]
    table = pl.DataFrame(rows, ["date", name], orient="row")
    return table.with_columns(area=pl.lit("A"))


def binned(table, step=None, **options):
    events = mj.read_events(table, area="area", **options)
    return mj.bin_events(events, mj.Substrate.from_names(events.area), step)


def last_shares(counts):
    return [] if counts.completeness is None else counts.completeness[-4:].tolist()


SHARES = pytest.approx([1, 0.9, 0.7, 0.4], abs=0.002)


@pytest.mark.parametrize(
    "name", ["date_reported", "Date Rptd", "reported_on", "Notification Date", "Meldedatum"]
)
def test_a_column_that_is_plainly_the_report_s_is_used(name):
    counts = binned(listed(name))
    assert last_shares(counts) == SHARES
    assert any(repr(name) in note and "or none" in note for note in counts.notes)


@pytest.mark.parametrize(
    "table",
    [
        listed("updated_on"),
        listed("report_updated"),
        listed().with_columns(date_reported=date(2024, 3, 1)),
        listed().with_columns(date_reported="date"),
        listed().with_columns(date_reported=pl.col("date") - timedelta(2)),
        listed().with_columns(date_reported=pl.lit("Smith")),
        listed().drop("date"),
    ],
)
def test_other_columns_are_not(table):
    time = table.columns[0]
    assert mj.read_events(table, area="area", time=time).reports is None


def test_any_column_can_be_named_and_none_too():
    assert last_shares(binned(listed("updated_on"), reported="Updated On")) == SHARES
    assert last_shares(binned(listed("when").rename({"date": "x"}), reported="when")) == SHARES
    for off in False, "none":
        assert binned(listed(), reported=off).delays is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reported": "filed"}, "no column 'filed'.*or none"),
        ({"reported": "date", "time": "date"}, "needs two dates"),
        ({"reported": "officer"}, "has no such date"),
        ({"reported": True}, "name of a column"),
    ],
)
def test_a_wrong_column_is_refused(options, message):
    with pytest.raises(mj.InputError, match=message):
        mj.read_events(listed().with_columns(officer=pl.lit("Smith")), area="area", **options)


def test_faulty_report_dates_lose_no_event_and_spoil_no_share():
    faults = [None, "soon", "2023-01-01", "2024-11-05", "2042-01-05", "9999-12-31"]
    extra = pl.DataFrame({"date": "2024-01-05", "date_reported": faults, "area": "A"})
    counts = binned(pl.concat([listed().cast(pl.String), extra]))
    assert (counts.n_events, counts.n_steps) == (len(listed()) + 6, 40)
    assert last_shares(counts) == SHARES
    told = [note.split(": ")[-1] for note in counts.notes if "tell nothing of the delays" in note]
    assert told == ["3", "1", "2"]


def test_reports_after_the_end_are_still_known():
    counts = binned(listed(), end="2024-02-07")  # two days before the export
    assert last_shares(counts) == pytest.approx([1, 1, 1, 0.9], abs=0.002)
    assert binned(listed(), end="2024-01-31").completeness is None


def test_steps_with_no_report_yet_are_part_of_the_record():
    counts = binned(listed().with_columns(pl.col("date_reported") + timedelta(2)))
    assert counts.values[0, -4:].tolist() == [7, 4, 0, 0]
    assert last_shares(counts) == pytest.approx([0.7, 0.4, 0, 0], abs=0.002)


def test_an_export_cut_by_the_event_s_date_ends_there():
    counts = binned(listed().filter(pl.col("date") <= date(2024, 1, 31)))
    assert (counts.n_steps, counts.completeness) == (31, None)


def test_an_export_cut_by_the_report_s_date_starts_there():
    table = pl.concat([listed()] * 3).filter(pl.col("date_reported") >= date(2024, 1, 11))
    counts = binned(table)
    assert (counts.axis.start[:10], counts.dropped) == (
        "2024-01-11",
        {"before the first report": 30},
    )
    assert last_shares(counts) == SHARES


def test_a_morning_s_export_does_not_pass_for_a_whole_day():
    last, table = date(2024, 2, 9), pl.concat([listed()] * 5)
    counts = binned(pl.concat([table.filter(pl.col("date_reported") < last), table.tail(1)]))
    assert last_shares(counts) == pytest.approx([0.9, 0.7, 0.4, 0], abs=0.002)


def test_a_running_week_has_the_share_of_its_days_and_of_their_reports():
    counts = binned(listed(days=73), "1w")  # to a Wednesday: 9 + 7 + 4 of 70
    assert last_shares(counts) == pytest.approx([1, 1, 1, 20 / 70], abs=0.002)


def triangle():
    return listed().group_by("date", "date_reported", "area").len("n").sort("date", "date_reported")


def versions():
    days = triangle().select(as_of=pl.col("date_reported").unique())
    known = triangle().join(days, how="cross").filter(pl.col("date_reported") <= pl.col("as_of"))
    return known.group_by("as_of", "date", "area").agg(pl.sum("n")).sort("date", "as_of")


@pytest.mark.parametrize(
    ("table", "column"),
    [
        (triangle(), "date_reported"),
        (versions(), "as_of"),
        (versions().rename({"as_of": "stand"}).reverse(), "stand"),
        (versions().filter(pl.col("as_of") >= date(2024, 1, 20)), "as_of"),
    ],
)
def test_a_triangle_is_added_up_and_versions_are_not(table, column):
    counts = binned(table, count="n", reported=column)
    assert counts.values[0].tolist() == [10] * 37 + [9, 7, 4]
    assert last_shares(counts) == SHARES


def test_versions_with_places_across_the_top():
    wide = versions().select("as_of", "date", north="n", south=3 * pl.col("n"))
    events = mj.read_events(wide, reported="as_of")
    counts = mj.bin_events(events, mj.Substrate.from_names(events.area))
    assert counts.values[:, -2:].tolist() == [[7, 4], [21, 12]]
    assert last_shares(counts) == SHARES


def test_a_triangle_takes_corrections_and_runs_on_to_its_last_report():
    table = triangle().with_columns(pl.col("date_reported") + timedelta(1), pl.col("n").cast(int))
    table = table.with_columns(pl.col("n").replace(1, -1))
    counts = binned(table, count="n", reported="date_reported")
    assert counts.values[0, -5:].tolist() == [8, 9, 7, 4, 0]
    assert last_shares(counts) == pytest.approx([1, 7 / 8, 4 / 8, 0], abs=0.005)


def test_rows_that_may_be_either_need_the_option():
    delay = (pl.col("date_reported") - pl.col("date")).dt.total_days()
    table = triangle().filter(delay < 2).with_columns(n=3 + 4 * delay)
    with pytest.raises(mj.InputError, match=r"new reports or new versions.*repeats"):
        binned(table, count="n", reported="date_reported")
    for repeats, total in ("sum", 10), ("last", 7):
        counts = binned(table, count="n", reported="date_reported", repeats=repeats)
        assert np.all(counts.values[0, :-1] == total)


def test_repeated_rows_point_to_the_option():
    with pytest.raises(mj.InputError, match="--reported 'as_of'"):
        binned(versions(), count="n", time="date")
