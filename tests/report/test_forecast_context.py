"""The numbers and words behind the forecast page."""

from dataclasses import replace

import numpy as np
import pytest

from motac_jax.data.counts import Counts
from motac_jax.data.time_axis import TimeAxis
from motac_jax.probability.forecast import Forecast
from motac_jax.report.forecast_context import ForecastContext, furthest_above
from motac_jax.report.forecast_views import listings
from motac_jax.report.periods import period
from motac_jax.substrate.names import place_names
from motac_jax.substrate.substrate import Substrate

BARE = Substrate.from_travel_times(np.zeros((3, 3)))


def test_the_usual_level_allows_for_weekdays_and_gaps():
    week, recorded = np.array([10, 10, 10, 10, 20, 10, 5]), np.arange(700) % 10 > 0
    y = np.outer([1, 2, 4], np.tile(week, 100) * recorded)
    past = Counts(y, BARE, TimeAxis("2024-01-01"), recorded)
    context = ForecastContext.of(Forecast(np.ones((3, 7))), past)
    np.testing.assert_allclose(context.usual, np.outer([1, 2, 4], week), rtol=0.005)
    assert context.recorded(1, 3) == (140, True)
    assert context.recorded(0, 2) == (70, False)
    assert context.recorded(0, 1) == (None, False)


def test_neither_near_empty_nor_merely_busy_cells_lead_the_rises():
    usual = np.array([0.0001, 0.001, 0.5, 4, 1000, 1000])
    expected = np.array([0.005, 0.05, 1.5, 12, 1090, 1101])
    assert furthest_above(expected, usual, 10) == [3, 5, 2, 1]


def test_when_all_is_below_usual_the_shares_are_compared():
    past = Counts(np.full((3, 50), 100), BARE)
    for mean, by_share in ([50, 70, 30], True), ([10, 130, 10], False):
        context = ForecastContext.of(Forecast(np.array(mean, float)[:, None]), past)
        (listing,) = listings(context, {"": slice(0, 1)}, chances=False)
        (row,) = listing.rising
        assert (listing.by_share, row["cell"]) == (by_share, 1)
        assert row["usual"] == pytest.approx(50 if by_share else 100)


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
        ("3mo", 0, 1, "Jan 2024 to Mar 2024"),
        (None, 5, 8, "steps 5 to 7"),
    ],
)
def test_periods_in_words(step, first, stop, words):
    assert period(step and TimeAxis("2024-01-01", step), first, stop) == words
