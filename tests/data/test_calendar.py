from datetime import date

import holidays
import numpy as np
import pandas as pd
import polars as pl
import pytest

import motac_jax as mj
from motac_jax import TimeAxis

ROW = mj.Substrate.from_points([10.5, 11.5], [50.5] * 2, cell_degrees=1)


def design(axis, terms, steps):
    return np.column_stack([np.ones(steps), *axis.calendar(terms, np.arange(steps)).values()])


def spread(n=3000, days=60):
    seconds = np.random.default_rng(0).integers(0, days * 86_400, n).astype("m8[s]")
    return mj.Events(np.datetime64("2024-01-03", "s") + seconds, [10.5] * n, [50.5] * n)


@pytest.mark.parametrize("start", ["2024-01-03", "2024-01-07T06:00", "2024-01-07T23:30"])
@pytest.mark.parametrize("hours", [12, 8, 6, 4, 3, 2, 1])
def test_the_default_terms_can_give_each_step_of_the_week_its_own_rate(start, hours):
    axis, steps = TimeAxis(start, f"{hours}h"), 168 // hours
    x = design(axis, axis.default_calendar, 2 * steps)
    np.testing.assert_array_equal(x[:steps], x[steps:])
    assert np.linalg.matrix_rank(x) == x.shape[1]
    weekend = pd.DatetimeIndex(axis.times(np.arange(steps))).day_of_week >= 5
    wanted = np.eye(steps)[:, weekend | (hours >= 4)]
    np.testing.assert_allclose(x[:steps] @ np.linalg.lstsq(x[:steps], wanted)[0], wanted, atol=1e-9)


def test_terms_are_named_for_when_their_steps_begin():
    axis, index = TimeAxis("2024-01-07T22:30", "8h"), np.arange(50)
    columns, times = (
        axis.calendar(axis.default_calendar, index),
        pd.DatetimeIndex(axis.times(index)),
    )
    assert [name for name in columns if name.startswith("hour")] == ["hour_1430", "hour_2230"]
    np.testing.assert_array_equal(columns["hour_1430"], times.hour == 14)
    saturday_night = (times.hour == 22) & (times.day_of_week == 5)
    np.testing.assert_array_equal(columns["weekday_hour_sat_2230"], saturday_night)


@pytest.mark.parametrize("months", [1, 3])
def test_the_length_term_is_the_log_of_the_days_in_a_step(months):
    axis = TimeAxis("2023-01-01", f"{months}mo")
    days = pd.period_range("2023-01", periods=24, freq="M").days_in_month.to_numpy()
    [column] = axis.calendar(axis.default_calendar, np.arange(24 // months)).values()
    np.testing.assert_allclose(np.exp(column) * axis.step_days, days.reshape(-1, months).sum(1))


@pytest.mark.parametrize(
    ("start", "step", "hours"),
    [("2023-12-20", "1d", 24), ("2023-12-20T06:00", "8h", 8), ("2023-12-17", "1w", 168)],
)
@pytest.mark.parametrize("region", ["BR", "br-rs", "US-IL"])
def test_the_holiday_term_counts_the_holidays_in_each_step(region, start, step, hours):
    country, _, part = region.upper().partition("-")
    days_off = holidays.country_holidays(country, subdiv=part or None)
    steps = 400 * 24 // hours
    off = np.array(
        [t.date() in days_off for t in pd.date_range(start, periods=steps * hours, freq="h")]
    )
    expected = off.reshape(steps, hours).sum(1) / min(hours, 24)
    for given in region, list(days_off), np.array(list(days_off), "M8[D]"):
        axis = TimeAxis(start, step, given).shifted(3)
        assert axis.default_calendar[-1] == "holiday"
        found = axis.calendar(("holiday",), np.arange(steps) - 3)["holiday"]
        np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("step", "given", "message"),
    [
        ("1d", "XX", "no country has the code 'XX'.*BR"),
        ("1d", "BR-XX", "BR has no subdivision 'XX'.*'RS'"),
        ("1d", "days.txt", "read_holidays"),
        ("1d", [], "empty"),
        ("1d", [date(2024, 1, 1), "25/12/2024"], "not '25/12/2024'"),
        ("1d", ["2024-02-30"], "not '2024-02-30'"),
        ("1mo", "BR", "hours, days or weeks"),
    ],
)
def test_bad_holidays_are_explained(step, given, message):
    with pytest.raises(mj.InputError, match=message):
        TimeAxis("2024-01-01", step, given)


def test_the_holiday_term_needs_holidays_and_a_short_list_is_noted():
    with pytest.raises(mj.InputError, match=r"holidays= \(--holidays\)"):
        TimeAxis("2024-01-01").calendar(("holiday",), np.arange(3))
    notes = mj.bin_events(spread(days=900), ROW, holidays=["2026-01-01"]).notes
    assert any("count as ordinary days" in note for note in notes)


@pytest.mark.parametrize("anchor", ["1999-12-26T06:00", "2024-01-07T06:00", "2031-01-05 06:00"])
@pytest.mark.parametrize(("step", "frequency"), [("8h", "8h"), ("1d", "24h"), ("1w", "168h")])
def test_steps_from_any_time_match_pandas_and_drop_nothing(anchor, step, frequency):
    events = spread()
    counts = mj.bin_events(events, ROW, step, steps_from=anchor)
    expected = pd.Series(1, events.time).resample(frequency, origin=pd.Timestamp(anchor)).sum()
    np.testing.assert_array_equal(counts.values[0], expected)
    np.testing.assert_array_equal(counts.axis.times(np.arange(counts.n_steps)), expected.index)
    assert (counts.n_events, counts.dropped) == (3000, {})


def test_quarters_may_begin_in_any_month():
    assert mj.bin_events(spread(), ROW, "3mo", steps_from="2030-02").axis.start[:7] == "2023-11"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps_from": "Sunday"}, "a time like 2024-01-07"),
        ({"steps_from": "2024-01-07T06:00+02:00"}, "no zone"),
        ({"steps_from": "2024-01-07T06:00"}, "no time of day.*06:00"),
        ({"steps_from": "2024-01-07", "step": "1mo"}, "first of a month"),
        ({"steps_from": "2024-01-07", "axis": TimeAxis("2024-01-01")}, "one of them"),
    ],
)
def test_a_bad_anchor_is_explained(options, message):
    dates = mj.Events(np.array(["2024-01-01"], "M8[us]"), [10.5], [50.5], resolution="day")
    with pytest.raises(mj.InputError, match=message):
        mj.bin_events(dates, ROW, **options)


def test_a_covariate_by_date_is_for_the_step_that_begins_on_it():
    table = pl.DataFrame({"date": ["2024-01-07", "2024-01-08"], "rain": [1.0, 2.0]})
    found = mj.read_covariates(table, ROW, TimeAxis("2024-01-07T06:00"))
    assert found["rain"].tolist() == [[1, 2]]
