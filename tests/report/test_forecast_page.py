import html
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from motac_jax.data.counts import Counts
from motac_jax.data.time_axis import TimeAxis
from motac_jax.probability.forecast import Forecast
from motac_jax.report import cell_map, forecast_page
from motac_jax.report.forecast_page import write_forecast_page
from motac_jax.storage.tables import write_forecast
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.errors import InputError
from tests.report.hostile import AREA_NAMES, MARKUP

BARE = Substrate.from_travel_times(np.zeros((9, 9)))
USUAL = {"theft": np.array([8, 4, 2, 1]), MARKUP: np.array([1, 1, 2, 3])}
MEANS = {
    "theft": np.array([[8.0, 8, 8], [4, 4, 4], [2, 12, 2], [1, 1, 1]]),
    MARKUP: np.array([[1.0, 1, 1], [1, 1, 6], [2, 2, 2], [3, 3, 3]]),
}
PHONE = {"viewport": {"width": 340, "height": 700}, "has_touch": True}


@pytest.fixture(scope="module")
def written(areas, tmp_path_factory):
    """The forecast, its past and its page. Of the last 9 days, the first 4 were not recorded."""
    recorded = (np.arange(60) < 51) | (np.arange(60) >= 55)
    when = TimeAxis("2024-01-01"), recorded
    types = {name: Counts(np.outer(y, recorded), areas, *when) for name, y in USUAL.items()}
    past = Counts(sum(each.values for each in types.values()), areas, *when, types=types)
    types = {name: Forecast.from_mean(MEANS[name]) for name in reversed(MEANS)}
    ahead = replace(Forecast.from_mean(sum(MEANS.values())), types=types)
    path = tmp_path_factory.mktemp("forecast") / "page.html"
    write_forecast_page(ahead, past, path, source=MARKUP, converged=False)
    return ahead, past, path


@pytest.fixture(scope="module")
def opened(written, open_page):
    return open_page(written[2])


@pytest.fixture
def page(opened):
    """The page as it opens. Whatever a test does, it must log nothing and ask for nothing."""
    page, logged, requested = opened
    page.goto(page.url)
    yield page
    assert logged == []
    assert {url for url in requested if not url.startswith(("data:", "blob:"))} == {page.url}


def rows(page, table):
    cells = "all => all.map(row => [...row.querySelectorAll('bdi, td')].map(c => c.textContent))"
    return page.locator(f"{table} tbody tr").evaluate_all(cells)


def view_box(page):
    return np.array(page.locator("#map").get_attribute("viewBox").split(), float)


def on_screen(page, east, north):
    """Where a point, in hundredths of a degree, is in the window."""
    page.locator("#map").scroll_into_view_if_needed()
    box = page.locator('[data-cell="0"]').bounding_box()
    return box["x"] + box["width"] * east / 6, box["y"] + box["height"] * (1 - north / 6)


def test_the_total_stands_beside_recent_periods(page):
    low, high = stats.poisson.ppf([0.05, 0.95], 81).astype(int)
    assert page.locator("h1").inner_text() == "Forecast for 1 Mar to 3 Mar 2024"
    assert page.locator("#verdict h2").inner_text() == "81.0 events expected over 3 days"
    assert f"90% interval is {low} to {high}. The" in page.locator("#verdict").inner_text()
    bars = page.locator(".bars").first.locator("b").all_inner_texts()
    assert bars == ["66"] * 5 + ["no data", "≥44", "66", "81"]
    found = [(row[0], row[1], row[4]) for row in rows(page, "#types")]
    assert found == [("theft", "55.0", "45"), (MARKUP, "26.0", "21")]
    assert "did not converge" in page.locator("#warnings").inner_text()


def test_the_map_and_lists_follow_the_step_and_the_type(page):
    islands = page.locator('[data-cell="2"]')
    assert rows(page, "#riskiest")[0][:2] == [AREA_NAMES[0], "27.0"]
    page.get_by_label("Next step").click()
    page.get_by_label("Type of event").select_option("theft")
    before = islands.get_attribute("fill")
    assert rows(page, "#rising") == []
    page.get_by_label("Next step").click()
    assert page.locator("#showing").inner_text().startswith("theft, Sat 2 Mar 2024: 25.0 events")
    assert rows(page, "#riskiest")[0][:3] == [AREA_NAMES[2], "12.0", "7 to 18"]
    assert [row[:3] for row in rows(page, "#rising")] == [[AREA_NAMES[2], "12.0", "2.0"]]
    assert islands.get_attribute("fill") != before
    page.get_by_label("Type of event").select_option(MARKUP)
    page.get_by_label("Period").select_option("Sun 3 Mar 2024")
    page.locator("#rising button").click()
    assert page.locator("#tip b").inner_text() == AREA_NAMES[1]
    expected, usual = map(float, page.locator("#tip td + td").all_inner_texts())
    assert (expected, usual) == pytest.approx((6, 1), abs=0.05)
    assert page.locator(".legend").inner_text().startswith("Against the usual level")
    assert page.locator("#made").count() == 0
    assert page.title().endswith(MARKUP)


def test_areas_have_their_holes_parts_and_names(page):
    owners = {(0.5, 3): 0, (1.5, 3): None, (3, 3): 1, (7.5, 0.5): 2, (11, 1): 2, (11, 3): None}
    for point, area in (owners | {(7, 5): 3}).items():
        page.mouse.move(*on_screen(page, *point))
        shown = page.locator("#tip:visible b").all_inner_texts()
        assert shown == ([] if area is None else [AREA_NAMES[area]])
    page.get_by_label("Find a place").fill("o'hare")
    page.keyboard.press("Enter")
    assert page.locator("#tip b").inner_text() == AREA_NAMES[2]


def test_the_map_zooms_and_pans(page):
    whole = view_box(page)
    page.get_by_label("Zoom in").click()
    np.testing.assert_allclose(view_box(page), np.r_[whole[2:] / 4, whole[2:] / 2])
    page.locator("#map").press("ArrowRight")
    assert view_box(page)[0] > whole[2] / 4
    page.locator("#map").press("0")
    np.testing.assert_array_equal(view_box(page), whole)
    page.mouse.move(*(point := on_screen(page, 5, 3)))
    page.mouse.wheel(0, -200)
    page.wait_for_selector("#map.zoomed")
    assert on_screen(page, 5, 3) == pytest.approx(point, abs=2)
    page.mouse.down()
    page.mouse.move(point[0] - 40, point[1] + 30)
    page.mouse.up()
    assert on_screen(page, 5, 3) == pytest.approx(np.add(point, (-40, 30)), abs=2)
    # The map is 0.12° of the equator wide.
    amount, unit = page.locator("#scale text").text_content().split()
    length = float(page.locator("#scale line").get_attribute("x2"))
    width = on_screen(page, 12, 0)[0] - on_screen(page, 0, 0)[0]
    metres = float(amount) * {"m": 1, "km": 1000}[unit]
    assert length / width == pytest.approx(metres / (0.12 * 111_319), rel=0.01)


def test_the_download_is_the_table(page, written, tmp_path):
    write_forecast(*written[:2], tmp_path / "table.csv")
    with page.expect_download() as download:
        page.get_by_role("button", name="Download").click()
    assert download.value.suggested_filename == "forecast-2024-03-01.csv"
    content = download.value.path().read_bytes()
    assert content == (tmp_path / "table.csv").read_bytes()
    assert b"'=HYPERLINK" in content


def test_a_phone_taps_pinches_and_never_scrolls_sideways(written, open_page):
    page, logged, _ = open_page(written[2], **PHONE)
    page.locator("summary").click()
    page.get_by_label("Type of event").select_option(MARKUP)
    page.touchscreen.tap(*on_screen(page, 7, 5))
    assert page.locator("#tip b").inner_text() == AREA_NAMES[3]
    assert page.evaluate("document.documentElement.scrollWidth") <= 340
    whole, (x, y) = view_box(page), on_screen(page, 6, 3)
    browser = page.context.new_cdp_session(page)
    for kind, gap in ("Start", 30), ("Move", 45), ("Move", 60), ("End", None):
        points = [{"x": x + side * gap, "y": y, "id": side + 1} for side in (-1, 1) if gap]
        browser.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})
    assert view_box(page)[2] == pytest.approx(whole[2] / 2, rel=0.01)
    assert logged == []


def text_of(path):
    """What a reader sees where no script runs."""
    page = re.sub(r"(?s)<(script|style|template).*?</\1>", "", path.read_text(encoding="utf-8"))
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())


ONES = np.ones((9, 1))


@pytest.mark.parametrize(
    ("ahead", "step", "n_steps", "said"),
    [
        (Forecast.from_mean(ONES, 2.0), "1w", 30, "interval is 4 to 16"),
        (Forecast(np.zeros((9, 2))), "1mo", 3, "This model gives no interval"),
        (Forecast(chance=ONES * [0.5, 0.2]), "6h", 40, "4.50 cells with an event expected over 6"),
        (Forecast.from_mean(ONES * [1, 1]), None, 0, "Forecast for steps 0 to 1"),
    ],
)
def test_a_page_needs_no_map_dates_history_or_distribution(tmp_path, ahead, step, n_steps, said):
    past = Counts(np.full((9, n_steps), 2), BARE, step and TimeAxis("2024-01-01", step))
    write_forecast_page(ahead, past, tmp_path / "page.html")
    text = text_of(tmp_path / "page.html")
    assert said in text
    assert not {"nan", "None", "inf", "converge,", "OpenStreetMap"} & set(text.split())


def test_what_is_too_large_for_a_page_is_left_out_and_said(tmp_path, monkeypatch):
    monkeypatch.setattr(cell_map, "MOST_CELLS", 5)
    monkeypatch.setattr(forecast_page, "MOST_MAPPED_VALUES", 15)
    monkeypatch.setattr(forecast_page, "MOST_ROWS", 50)
    ahead = Forecast.from_mean(np.outer(np.arange(9) % 3 == 0, np.ones(6)))
    write_forecast_page(ahead, Counts(np.ones((9, 20)), BARE), tmp_path / "page.html")
    text = text_of(tmp_path / "page.html")
    for said in "4 quietest cells are not drawn", "only 2 of the 6 steps", "table is too large":
        assert said in text


def test_a_failed_page_leaves_the_old_file(written, tmp_path):
    (ahead, past, _), path = written, tmp_path / "page.html"
    path.write_text("old")
    for arguments, message in (
        ((past, ahead), "needs a Forecast and then"),
        ((Forecast(ONES), past), "9 cells but the counts have 4"),
        ((ahead, replace(past, types={})), "the counts have none"),
        ((Forecast(np.full((4, 1), np.nan)), past), "not finite"),
    ):
        with pytest.raises(InputError, match=message):
            write_forecast_page(*arguments, path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]
