from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import motac_jax as mj
from motac_jax.report.periods import beginnings, period
from motac_jax.report.usual import usual_level
from tests.report.hostile import MARKUP

NAMES = [*(f"Ward {n}" for n in range(1, 28)), "São José", MARKUP, "Silent"]
LEVELS = np.arange(1, 31)
SEEN = np.ones((30, 20), bool)
SEEN[29], SEEN[28, -1] = False, False
PAST = mj.Counts(
    LEVELS[:, None] * SEEN,
    mj.Substrate.from_names(NAMES),
    mj.TimeAxis("2024-01-01", "1w"),
    SEEN,
    population=np.r_[10, np.full(29, 1000)],
)
AHEAD = mj.Forecast.from_mean(np.outer(LEVELS, [1.0, 3.0]))
PHONE = {"viewport": {"width": 340, "height": 700}}


def rows(page):
    cells = "all => all.map(r => [...r.querySelectorAll('bdi, .number')].map(c => c.textContent))"
    return page.locator("#place-table tbody tr").evaluate_all(cells)


def interval(mean):
    return "{:.0f} to {:.0f}".format(*stats.poisson.ppf([0.05, 0.95], mean))


def test_the_forecast_page_ranks_sorts_and_finds_places_and_shows_what_is_unknown(
    tmp_path, open_page
):
    mj.write_forecast_page(AHEAD, PAST, path := tmp_path / "page.html")
    page, logged, _ = open_page(path, **PHONE)
    assert not page.locator("#map").count()
    assert page.evaluate("document.documentElement.scrollWidth") == 340
    assert "Nothing was ever recorded for 1 area ('Silent')" in page.inner_text("#warnings")
    assert f"That is {1e5 * 4 * LEVELS.sum() / 29_010:,.0f} per 100,000" in page.inner_text(
        "#total"
    )
    silent, marked, *others = first = rows(page)
    assert silent == ["Silent", "120", interval(120), "12,000", "no data", "no data"]
    assert (marked[0], marked[-1], others[0][-1], len(first)) == (MARKUP, "≥29", "56", 25)
    assert page.locator(".past").first.get_attribute("d") == ""
    assert rows(open_page(path, java_script_enabled=False)[0]) == first

    page.click("#later")
    assert rows(page)[2][:3] == ["São José", "28.0", interval(28)]
    page.click("#place-table button:text('Per 100,000')")
    assert [row[0] for row in rows(page)[:2]] == ["Ward 1", "Silent"]
    page.click("#place-table button:text('Last week')")
    page.click("#more")
    assert [row[-1] for row in rows(page)] == [*map(str, range(28, 0, -1)), "no data", "no data"]
    page.fill("#find", "sao")
    assert [row[0] for row in rows(page)] == ["São José"]
    page.fill("#find", "nowhere")
    assert (rows(page), page.inner_text("#unfound")) == ([], "No area matches “nowhere”.")
    assert logged == []


def test_the_report_compares_only_what_was_recorded(tmp_path, open_page):
    result = mj.backtest(PAST, {"last": mj.Persistence()}, holdout=4)
    mj.write_report(result, path := tmp_path / "report.html")
    page, logged, _ = open_page(path)
    page.click("#more")
    found = {name: numbers for name, *numbers in rows(page)}
    assert [found[MARKUP][i] for i in (0, 1, 2, 4)] == ["87.0", "87", "+0%", "1"]
    assert found["Silent"] == ["no data", "no data", "–", "no data", "4"]
    assert logged == []


def test_a_map_gives_rates_and_is_grey_where_they_are_unknown(areas, tmp_path, open_page):
    past = mj.Counts(np.ones((4, 9)), areas, population=[500, np.nan, 2000, 100])
    mj.write_forecast_page(mj.Forecast.from_mean(np.ones((4, 1))), past, tmp_path / "map.html")
    page, logged, _ = open_page(tmp_path / "map.html")
    rates = page.locator("#riskiest td:nth-child(4)").all_inner_texts()
    assert rates == ["200", "–", "50.0", "1,000"]
    page.click("#layers button:text('Per 100,000')")
    assert (page.get_attribute('[data-cell="1"]', "fill"), logged) == ("#aab2ba", [])


def test_a_plot_of_named_places_ranks_them():
    ax = mj.plot_risk_map(PAST.substrate, AHEAD, ax=Figure().subplots())
    assert [bar.get_width() for bar in ax.patches] == (4 * LEVELS[:4:-1]).tolist()
    assert ax.get_yticklabels()[2].get_text() == "São José"
    assert ax.collections[0].get_segments()[0][:, 0].tolist() == [102, 138]


def test_a_place_that_stopped_reporting_keeps_its_own_usual_level():
    seen = np.arange(40) < np.array([[40], [40], [20]])
    places = mj.Substrate.from_names(["a", "b", "c"])
    past = mj.Counts([[900], [500], [20]] * seen, places, mj.TimeAxis("2000-01", "1q"), seen)
    np.testing.assert_allclose(usual_level(past, 4).mean.mean(1), [900, 500, 20], rtol=0.02)


@pytest.mark.parametrize(
    ("start", "step", "length", "words", "label"),
    [
        ("2023-10", "3mo", "2 quarters", "Q4 2023 to Q1 2024", ("Q4", "2023")),
        ("2023-11", "3mo", "2 quarters", "Nov 2023 to Apr 2024", ("Nov", "2023")),
        ("2023-01", "12mo", "2 years", "2023 to 2024", ("2023",)),
        ("2023-04", "12mo", "2 years", "Apr 2023 to Mar 2025", ("Apr", "2023")),
        ("2024-01-01", "2w", "4 weeks", "1 Jan to 28 Jan 2024", ("1", "Jan")),
    ],
)
def test_long_steps_read_as_the_calendar_has_them(start, step, length, words, label):
    axis = replace(PAST.axis, start=start, step=step)
    assert (axis.in_words(2), period(axis, 0, 2)) == (length, words)
    assert beginnings(axis, [0], 2) == [label]
