import numpy as np
import pandas as pd
import pytest

from motac_jax.data.time_axis import TimeAxis, duration, parse_step
from motac_jax.support.errors import InputError


def test_steps_are_parsed():
    steps = ["6h", " 2 Weeks", "day", "1mo"]
    assert list(map(parse_step, steps)) == [(6, "h"), (2, "w"), (1, "d"), (1, "mo")]


@pytest.mark.parametrize("step", ["0d", "1.5d", "-1d", "1m", "7", ""])
def test_bad_steps(step):
    with pytest.raises(InputError, match="6h, 1d, 1w or 1mo"):
        parse_step(step)


@pytest.mark.parametrize(
    ("step", "start", "frequency"),
    [
        ("6h", "1969-11-20T12", "6h"),
        ("2d", "1969-11-20", "2D"),
        ("1w", "1969-11-17", "W-MON"),
        ("1mo", "1969-11-01", "MS"),
        ("3mo", "1969-10-01", "QS"),
    ],
)
def test_steps_match_pandas_and_hold_their_own_start(step, start, frequency):
    axis = TimeAxis.containing("1969-11-20T17:30", step)
    index = np.arange(40)
    np.testing.assert_array_equal(
        axis.times(index), pd.date_range(start, periods=40, freq=frequency)
    )
    edges = axis.times(index - 5)
    np.testing.assert_array_equal(axis.index(edges), index - 5)
    np.testing.assert_array_equal(axis.index(edges - np.timedelta64(1, "us")), index - 6)
    assert axis.offset_of(axis.shifted(-7)) == -7


def test_axes_that_do_not_line_up():
    for other in (TimeAxis("2024-01-02", "1w"), TimeAxis("2024-01-01", "1d")):
        with pytest.raises(InputError, match="line up"):
            TimeAxis("2024-01-01", "1w").offset_of(other)
    with pytest.raises(InputError, match="first of a month"):
        TimeAxis("2024-01-02", "1mo")


def test_calendar_matches_pandas():
    axis, index = TimeAxis("2023-12-27", "6h"), np.arange(1500)
    columns = axis.calendar(("weekday", "hour", "annual"), index)
    times = pd.DatetimeIndex(axis.times(index))
    np.testing.assert_array_equal(columns["sun"], times.day_of_week == 6)
    np.testing.assert_array_equal(columns["hour_18"], times.hour == 18)
    season = np.sin(2 * np.pi * (times.day_of_year - 0.5) / 365.25)
    np.testing.assert_allclose(columns["annual_sin"], season, atol=0.03)  # within two days
    with pytest.raises(InputError, match="cannot show the weekday"):
        TimeAxis("2024-01-01", "1w").calendar(("weekday",), index)


def test_durations_in_words():
    assert TimeAxis("2024-01-01", "6h").in_words(2.5) == "15 hours"
    assert TimeAxis("2024-01-01").in_words(1) == "1 day"
    shifts = [duration(TimeAxis("2024-01-01", "8h"), n) for n in (3, 7, 21, 400)]
    assert shifts == ["24 hours", "56 hours", "7 days", "133 days"]
