"""A table's period, from its dates or from the names of its weeks, months and quarters."""

import numpy as np
import pandas as pd
import pytest

import motac_jax as mj
from tests.reading.totals.tables import MONDAYS, Y, assert_whole, long, read, unseen

ISO = MONDAYS.isocalendar()
PAIRS = list(zip(ISO.year, ISO.week, strict=True))
DAY = pd.Timedelta(days=1)


@pytest.mark.parametrize(
    ("frequency", "step", "start"),
    [
        ("D", "1d", "2001-01-01"),
        ("W-SUN", "1w", "2001-01-07"),
        ("W-WED", "1w", "2001-01-03"),
        ("W-SAT", "1w", "2000-12-31"),
        ("14D", "2w", "2001-01-01"),
        ("28D", "4w", "2001-01-01"),
        ("10D", "10d", "2001-01-01"),
        ("MS", "1mo", "2001-01-01"),
        ("ME", "1mo", "2001-01-01"),
        ("QS", "3mo", "2001-01-01"),
        ("QE", "3mo", "2001-01-01"),
        ("YS", "12mo", "2001-01-01"),
        ("YE", "12mo", "2001-01-01"),
        ("YE-JUN", "12mo", "2000-07-01"),
    ],
)
@pytest.mark.parametrize("n", [4, 22])
def test_the_step_is_the_tables_and_its_dates_go_on(frequency, step, start, n):
    dates = pd.date_range("2001-01-01", periods=n + 3, freq=frequency)
    if (step, n) == ("10d", 4):  # so few could be any days
        assert read(long(Y[:, :n], dates)).axis.step == "1d"
        return
    counts = read(long(Y[:, :n], dates).sample(frac=1, random_state=0))
    assert_whole(counts, Y[:, :n], start, step)
    np.testing.assert_array_equal(counts.axis.dates(np.arange(n + 3)), dates)


@pytest.mark.parametrize("frequency", ["BME", "LWOM-FRI", "WOM-1MON", "BMS"])
def test_months_dated_by_a_working_day(frequency):
    dates = pd.date_range("2001-01-01", periods=60, freq=frequency)
    assert_whole(read(long(Y, dates)), Y, "2001-01-01", "1mo")


def test_months_dated_by_their_middle():
    counts = read(long(Y, pd.date_range("2001-01", periods=60, freq="MS") + 14 * DAY))
    assert (counts.axis.start[:10], str(counts.axis.dates(61))[:10]) == ("2001-01-01", "2006-02-15")


def test_which_end_dates_a_week():
    sundays, saturdays = MONDAYS + 6 * DAY, MONDAYS + 5 * DAY
    assert_whole(read(long(week_ending=sundays)))
    assert_whole(read(long(date=sundays), dated="end"))
    assert_whole(read(long(week_start=saturdays)), start="2020-06-06")


@pytest.mark.parametrize("shift", [-3, -2, 1, 3, 5])
def test_a_weekday_that_changes(shift):
    assert_whole(read(long(Y, [*MONDAYS[:25] + shift * DAY, *MONDAYS[25:]])))


def test_weeks_that_start_again_each_january_and_places_with_their_own_weekday():
    days = [pd.Timestamp(year, 1, 1) + 7 * w * DAY for year in range(2015, 2023) for w in range(52)]
    y = np.tile(Y, 7)[:, : len(days)]
    counts = read(long(y, days))
    assert (counts.axis.step, counts.axis.dates(len(days) - 1)) == ("1w", days[-1])
    np.testing.assert_array_equal(counts, y)
    table = long()
    table["date"] -= (table["district"] == "Cole") * 3 * DAY
    assert_whole(read(table))


def test_dates_with_no_one_period_are_refused():
    with pytest.raises(mj.InputError, match=r"days apart, which is no regular period.*--per"):
        read(long(Y, pd.date_range("2020", periods=60, freq="SMS")))
    changing = pd.date_range(end="2020-05-25", periods=50).union(MONDAYS[:10])
    with pytest.raises(mj.InputError, match="changes its period: its dates are 7 days apart"):
        read(long(Y, changing))
    with pytest.raises(mj.InputError, match="cannot stand for 7"):
        read(long(Y, pd.date_range("2020", periods=60)), per="1w")


@pytest.mark.parametrize(
    "columns",
    [
        {"year": ISO.year, "week": ISO.week},
        {"Semana": ISO.week.astype(float), "Año": ISO.year.astype(float)},
        {"year": ISO.year, "month": MONDAYS.month, "week": ISO.week},
        {"Meldejahr": ISO.year, "Meldewoche": [f"KW {week}" for week in ISO.week]},
        {"year": ISO.year, "week": ISO.week, "date": [MONDAYS[-1]] * 60},
        {"anything": [f"{y}-W{w:02}" for y, w in PAIRS]},
        {"week": [f"{y}w{w}" for y, w in PAIRS]},
        {"period": [f"Week {w}, {y}" for y, w in PAIRS]},
        {"date": [f"{y}-{w:02}" for y, w in PAIRS]},
        {"KW": [f"{w}/{y}" for y, w in PAIRS]},
        {"epiweek": [100 * y + w for y, w in PAIRS]},
        {"yearweek": [y + w / 100 for y, w in PAIRS]},
        {"x": [f"{d:%Y-%m-%d} to {d + 6 * DAY:%Y-%m-%d}" for d in MONDAYS]},
        {"week": [f"{d:%d/%m/%Y}-{d + 6 * DAY:%d/%m/%Y}" for d in MONDAYS]},
        {"week": [f"{d:%Y-%m-%d}/{d + 6 * DAY:%Y-%m-%d}" for d in MONDAYS]},
        {"week": [f"{d:%d %b} – {d + 6 * DAY:%d %b %Y}" for d in MONDAYS]},
        {"week": [f"Week ending {d + 6 * DAY:%d %B %Y}" for d in MONDAYS]},
        {"week": [f"w/c {d:%d/%m/%Y}" for d in MONDAYS]},
        {"start_date": MONDAYS, "end_date": MONDAYS + 6 * DAY},
    ],
    ids=lambda columns: " ".join(f"{name}={next(iter(own))}" for name, own in columns.items()),
)
def test_the_ways_to_name_a_week(columns):
    assert (2020, 53) in PAIRS
    assert_whole(read(long(**columns)))
    if "date" not in columns:
        assert_whole(read(long(**columns), time=list(columns)))


def test_mmwr_weeks():
    """MMWR's 2014 has a week 53, from Sunday 28 December, and ISO's has none."""
    weeks = {"year": [2014] * 3 + [2015] * 2, "week": [51, 52, 53, 1, 2]}
    assert_whole(read(long(Y[:, :5], **weeks)), Y[:, :5], "2014-12-14")
    with pytest.warns(mj.DataWarning, match="'2014', '53'.*only some years have a week 53"):
        assert read(long(Y[:, :5], **weeks), weeks="iso").dropped == {"unreadable time": 4}
    assert_whole(read(long(year=ISO.year, week=ISO.week), weeks="mmwr"), start="2020-05-31")
    assert_whole(read(long(MMWR_YEAR=ISO.year, MMWR_WEEK=ISO.week)), start="2020-05-31")


def test_a_week_or_a_month():
    y, labels = Y[:, :12], [f"2024-{number:02}" for number in range(1, 13)]
    assert_whole(read(long(y, year_week=labels)), y, "2024-01-01")
    assert_whole(read(long(y, month=labels)), y, "2024-01-01", "1mo")
    with pytest.raises(mj.InputError, match=r"may be weeks or months.*--weeks.*--per"):
        read(long(y, period=labels))
    assert_whole(read(long(y, period=labels), weeks="iso"), y, "2024-01-01")
    assert_whole(read(long(y, period=labels), per="1mo"), y, "2024-01-01", "1mo")


@pytest.mark.parametrize("form", ["%Y-%m", "%Y%m", "%m/%Y", "%B %Y", "%b-%y", "%YM%m", "%d/%m/%Y"])
def test_the_ways_to_name_a_month(form):
    months = pd.date_range("2015-03", periods=60, freq="MS")
    order = {"date_order": "dmy"} if "%d" in form else {}
    assert_whole(read(long(date=months.strftime(form)), **order), Y, "2015-03-01", "1mo")


def test_quarters_and_years_by_number():
    quarters, y = pd.period_range("2005Q2", periods=60, freq="Q"), Y[:, :20]
    for columns in (
        {"period": quarters.strftime("%Y-Q%q")},
        {"when": quarters.strftime("Q%q %Y")},
        {"year": quarters.year, "quarter": quarters.quarter},
    ):
        assert_whole(read(long(**columns)), Y, "2005-04-01", "3mo")
    assert_whole(read(long(y, year=range(2001, 2021))), y, "2001-01-01", "12mo")
    spans = [f"20{year:02}/{year + 1:02}" for year in range(1, 21)]
    assert_whole(read(long(y, year=spans)), y, "2001-01-01", "12mo")


def test_weeks_with_no_year():
    table = long(Y[:, :30], week=ISO.week[17:47])
    with pytest.raises(mj.InputError, match=r"does not say of which year.*--year"):
        read(table)
    assert_whole(read(table, year=2020), Y[:, :30], "2020-09-28")


def test_longer_steps_are_observed_if_all_their_periods_are():
    table = long(Y, pd.date_range("2024-01-03", periods=60)).astype({"cases": float})
    table.loc[4 * 20, "cases"] = None
    counts = read(table, "1w")
    np.testing.assert_array_equal(counts.values[1:, 1:8], Y[1:, 5:54].reshape(3, 7, 7).sum(2))
    assert counts.axis == mj.TimeAxis("2024-01-01", "1w")
    assert set(unseen(counts)) == {(0, 3), *((cell, step) for cell in range(4) for step in (0, 8))}
    assert_whole(read(long(), "2w"), Y[:, ::2] + Y[:, 1::2], step="2w")
    months = pd.date_range("2020-01", periods=60, freq="ME")
    assert_whole(read(long(Y, months), "1q"), Y.reshape(4, 20, 3).sum(2), "2020-01-01", "3mo")


@pytest.mark.parametrize("step", ["1d", "10d", "1mo", "6h"])
def test_steps_that_weeks_cannot_fill(step):
    with pytest.raises(mj.InputError, match="a total for 1 week, which cannot fill"):
        read(long(), step)


@pytest.mark.parametrize("weeks", ["iso", "mmwr"])
def test_covariates_by_the_same_week_numbers(weeks):
    table = long(year=ISO.year, week=ISO.week)
    counts = read(table, weeks=weeks)
    found = mj.read_covariates(table, counts.substrate, counts.axis)
    assert list(found) == ["cases"]
    np.testing.assert_array_equal(found["cases"], Y)


def test_a_mistyped_year_is_left_out():
    table = long()
    table.loc[5, "date"] = pd.Timestamp("2202-06-08")
    with pytest.warns(mj.DataWarning, match="2202-06-08 is far from the other dates"):
        counts = read(table)
    assert (counts.n_steps, unseen(counts)) == (60, [(1, 1)])
