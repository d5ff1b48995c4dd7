"""The numbers and words behind the forecast page."""

from dataclasses import replace

import numpy as np
import pytest

from motac_jax.data.counts import Counts
from motac_jax.data.time_axis import TimeAxis
from motac_jax.probability.forecast import Forecast
from motac_jax.report.forecast_context import ForecastContext, furthest_above
from motac_jax.report.periods import period, record_period
from motac_jax.report.usual import usual_level
from motac_jax.substrate.names import place_names
from motac_jax.substrate.substrate import Substrate

BARE = Substrate.from_travel_times(np.zeros((3, 3)))


def test_the_usual_level_allows_for_weekdays_and_gaps():
    week, recorded = np.array([10, 10, 10, 10, 20, 10, 5]), np.arange(700) % 10 > 0
    y = np.outer([1, 2, 4], np.tile(week, 100) * recorded)
    past = Counts(y, BARE, TimeAxis("2024-01-01"), recorded)
    context = ForecastContext.of(Forecast(np.ones((3, 7))), past)
    np.testing.assert_allclose(context.usual.mean, np.outer([1, 2, 4], week), rtol=0.005)
    assert context.recorded(1, 3) == (140, True)
    assert context.recorded(0, 2) == (70, False)
    assert context.recorded(0, 1) == (None, False)


def test_neither_near_empty_nor_merely_busy_cells_lead_the_rises():
    usual = np.array([0.0001, 0.001, 0.5, 4, 1000, 1000])
    expected = np.array([0.005, 0.05, 1.5, 12, 1090, 1101])
    assert furthest_above(expected, usual, 10) == [3, 5, 2, 1]


@pytest.mark.parametrize(("step", "days"), [("1d", 1), ("1w", 7)])
def test_usual_follows_the_season_and_each_places_last_year(step, days):
    n_steps = int(3.4 * 365) // days
    time = (np.arange(n_steps + 2) + 0.5) * days / 365.2425
    is_recent = np.arange(n_steps + 2) >= n_steps - 365 // days
    # One place has fallen and one has risen, for the last year.
    levels = np.where(is_recent, [[300], [900], [500]], [[900], [300], [500]])
    rates = levels * np.exp(0.6 * np.cos(2 * np.pi * time))
    past = Counts(rates[:, :n_steps].round(), BARE, TimeAxis("2020-01-06", step))
    np.testing.assert_allclose(usual_level(past, 2).mean, rates[:, n_steps:], rtol=0.01)


@pytest.mark.parametrize("recorded", [np.arange(200) >= 0, np.arange(800) % 365 < 120])
def test_usual_has_no_season_unless_most_of_a_year_was_recorded(recorded):
    y = np.outer([1, 1, 1], recorded * (1000 + np.arange(len(recorded)) % 365))
    usual = usual_level(Counts(y, BARE, TimeAxis("2024-01-01"), recorded), 7)
    assert usual.mean.mean() == pytest.approx(y[:, -365:][:, recorded[-365:]].mean(), rel=0.002)


def test_usual_comes_from_the_last_year_that_was_recorded():
    observed = np.outer([True, True, False], np.arange(40) < 24)
    y = np.outer([1, 1, 1], np.where(np.arange(40) < 12, 9000, 3000)) * observed
    past = Counts(y, BARE, TimeAxis("2020-01-01", "1mo"), observed)
    usual = usual_level(past, 12)
    assert usual.steps == range(12, 24)
    np.testing.assert_allclose(usual.mean.mean(1), 3000, rtol=0.005)
    assert usual_level(past.window(30, 40), 1) is None


@pytest.mark.parametrize(
    ("observed", "totals", "words"),
    [
        ([1, 1, 1, 1], [0, 1, 1, 0], "1 Jan to 28 Jan 2024"),
        ([0, 1, 1, 0], [0, 1, 1, 0], "8 Jan to 21 Jan 2024"),
        ([1, 1, 1, 0], [1, 1, 1, 1], "1 Jan to 28 Jan 2024, but only part of the last week"),
        ([0, 0, 0, 0], [0, 0, 0, 0], None),
    ],
)
def test_the_period_of_a_record_claims_no_unrecorded_end(observed, totals, words):
    counts = Counts(np.outer([1, 0, 0], totals), BARE, TimeAxis("2024-01-01", "1w"), observed)
    assert record_period(counts) == words


def test_places_have_distinct_names():
    row = Substrate.from_points(np.arange(6) / 10 - 0.75, np.full(6, 0.05), cell_degrees=0.1)
    named = replace(row, streets=("High St", "High St", "Mill Rd", "High St", "", "Park Way"))
    assert place_names(named) == [
        "High St (cell 0)",
        "High St near Mill Rd",
        "Mill Rd",
        "High St (cell 3)",
        "0.0500°N 0.3500°W",
        "Park Way",
    ]
    twins = Substrate.from_travel_times(np.zeros((2, 2)), lon=[1, 1], lat=[-2, -2])
    assert place_names(twins) == [f"2.0000°S 1.0000°E (cell {cell})" for cell in (0, 1)]
    assert place_names(BARE) == ["Cell 0", "Cell 1", "Cell 2"]


@pytest.mark.parametrize(
    ("step", "first", "stop", "words"),
    [
        ("1d", 0, 1, "Mon 1 Jan 2024"),
        ("1d", -3, 4, "29 Dec 2023 to 4 Jan 2024"),
        ("1w", 4, 5, "29 Jan to 4 Feb 2024"),
        ("6h", 3, 4, "Mon 1 Jan 2024, 18:00 to 24:00"),
        ("6h", 3, 5, "1 Jan 2024 18:00 to 2 Jan 2024 06:00"),
        ("1mo", 1, 2, "Feb 2024"),
        ("3mo", 0, 1, "Q1 2024"),
        (None, 5, 8, "steps 5 to 7"),
    ],
)
def test_periods_in_words(step, first, stop, words):
    assert period(step and TimeAxis("2024-01-01", step), first, stop) == words
