"""What a reader of the forecast page is told, and finds, in a browser."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from matplotlib import colors

import motac_jax as mj

STREETS = (
    "Rua Azenha near Avenida Ipiranga",
    "Avenida Ipiranga near Rua Lima",
    "Avenida Ipiranga near Rua São Luís",
    "Avenida Ipiranga near Rua São Luís Rei",
    "WEST ENGLEWOOD",
    "Rua Goethe",
)
ROW = replace(
    mj.Substrate.from_points(np.arange(6) / 10 + 0.05, [0.05] * 6, cell_degrees=0.1),
    streets=STREETS,
)
NARROW = {"viewport": {"width": 360, "height": 700}}


@pytest.fixture
def shown(open_page, tmp_path):
    """Opens the page of a Poisson forecast of `mean`, split evenly over any types of `past`."""
    logs = []

    def show(mean, past, **options):
        mean = np.asarray(mean, float).reshape(past.n_cells, -1)
        types = {name: mj.Forecast.from_mean(mean / len(past.types)) for name in past.types}
        ahead = replace(mj.Forecast.from_mean(mean), types=types)
        mj.write_forecast_page(ahead, past, tmp_path / "page.html")
        page, logged, _ = open_page(tmp_path / "page.html", **options)
        logs.append(logged)
        return page

    yield show
    assert not any(logs)


def weekly(y, substrate=ROW):
    return mj.Counts(y, substrate, mj.TimeAxis("2021-01-04", "1w"))


def redness(page):
    """Each cell's red less its blue, against usual."""
    page.get_by_role("button", name="Against usual").click()
    fills = page.locator(".cell").evaluate_all("all => all.map(cell => cell.getAttribute('fill'))")
    return colors.to_rgba_array(fills)[:, :3] @ [1, 0, -1]


def test_places_below_usual_are_blue_though_all_are_below(shown):
    page = shown([85, 70, 50, 30, 30, 20], weekly(np.full((6, 60), 100)))
    assert (redness(page) < 0).all()
    assert page.locator(".legend").inner_text().startswith("Against the usual level")
    assert page.locator("#rising tr").count() == 0
    assert "The total is 5" in page.locator("#rising").inner_text()


def test_usual_is_the_season_at_the_last_years_level(shown):
    season = np.exp(-0.5 * np.cos(2 * np.pi * (np.arange(157) + 0.5) / 52.1775))
    levels = np.repeat([[300] * 3 + [100] * 3, [100] * 3 + [300] * 3], [104, 53], axis=0).T
    usual = (levels * season)[:, -1]
    past = weekly((levels * season)[:, :-1].round())
    page = shown(usual * [1.5, 1, 0.6, 1.5, 1.08, 0.6], past)
    np.testing.assert_array_equal(np.sign(redness(page).round(1)), [1, 0, -1, 1, 1, -1])
    assert page.locator("#rising bdi").all_inner_texts() == [STREETS[3], STREETS[0]]
    said = float(page.locator("#verdict b").nth(1).inner_text())
    assert said == pytest.approx(usual.sum(), rel=0.01)
    assert "2 Jan to 31 Dec 2023, adjusted for the season" in page.locator("#about").inner_text()


def test_a_busy_place_much_as_usual_stays_pale(shown):
    page = shown([1080, 20, 20, 20, 20, 20], weekly(np.outer([1000, *[20] * 5], np.ones(30))))
    page.get_by_role("button", name="Against usual").click()
    assert min(colors.to_rgb(page.locator(".cell").first.get_attribute("fill"))) > 0.5


def test_a_partly_recorded_last_week_shows_what_it_has(shown):
    time = np.arange("2024-01-01", "2024-03-07", np.timedelta64(1, "h"), dtype="M8[us]")
    kind = np.where(np.arange(len(time)) < 500, "arson", "theft")
    table = pl.DataFrame({"time": time, "lon": 0.05, "lat": 0.05, "kind": kind})
    events = mj.read_events(table, type="kind")
    page = shown(np.full(6, 28), mj.bin_events(events, ROW, "1w"))
    assert "From the records of 1 Jan to 6 Mar 2024." in page.locator("header").inner_text()
    assert page.locator(".bars").first.locator("b").all_inner_texts()[-3:] == ["168", "≥72", "168"]
    assert "The week before had at least 72" in page.locator("#verdict").inner_text()
    assert page.locator("#types td:last-child").all_inner_texts() == ["≥72", "≥0"]


def test_search_prefers_beginnings_then_risk_and_says_when_it_fails(shown):
    page = shown([9, 1, 3, 5, 2, 2], weekly(np.ones((6, 9))))

    def found(text):
        page.get_by_label("Find a place").fill(text)
        page.keyboard.press("Enter")
        return page.locator("#tip:visible b").all_inner_texts()

    assert found("avenida  ipiranga") == [STREETS[3]]
    assert page.locator("#places option").all_text_contents() == [STREETS[i] for i in (3, 2, 1, 0)]
    assert found("Ipiranga") == [STREETS[0]]
    assert found("Avenida Ipiranga near Rua Sao Luis") == [STREETS[2]]
    assert found("<b>Atlantis") == []
    assert page.locator("#unfound").inner_text() == "No place on the map matches “<b>Atlantis”."
    assert found("goethe") == [STREETS[5]]
    assert page.locator("#unfound").inner_text() == ""


def test_names_are_not_broken_in_mid_word_on_a_phone(shown):
    each = weekly(np.full((6, 60), 150))
    past = mj.Counts.of_types(dict.fromkeys(["CRIMINAL DAMAGE", "ATROPELAMENTO"], each))
    page = shown(np.full((6, 26), 300), past, **NARROW)
    lines = """all => all.flatMap(name => [...name.textContent.matchAll(/\\S+/g)].map(word => {
        const range = new Range();
        range.setStart(name.firstChild, word.index);
        range.setEnd(name.firstChild, word.index + word[0].length);
        return range.getClientRects().length;
    }))"""
    for names in "#types bdi", "#riskiest bdi":
        assert set(page.locator(names).evaluate_all(lines)) == {1}
    box = page.locator("#types td").last.bounding_box()
    assert box["x"] + box["width"] <= 360
    assert page.evaluate("document.documentElement.scrollWidth") == 360


@pytest.mark.parametrize(
    ("horizon", "last"), [(52, ["3 Jan 2022", "2 Jan 2023"]), (1, ["26 Dec", "2 Jan"])]
)
def test_bars_that_span_a_year_show_it(shown, horizon, last):
    page = shown(np.ones((6, horizon)), weekly(np.ones((6, 104))))
    labels = page.locator(".bars span").all_inner_texts()
    assert [" ".join(label.split()) for label in labels[-2:]] == last


def test_large_numbers_over_the_bars_do_not_collide_on_a_phone(shown):
    page = shown(np.full(6, 20_000), weekly(np.full((6, 20), 20_000)), **NARROW)
    edges = page.locator(".bars b:visible").evaluate_all("""all => all.flatMap(label => {
        const range = new Range();
        range.selectNodeContents(label);
        return [range.getBoundingClientRect().left, range.getBoundingClientRect().right];
    })""")
    assert len(edges) == 12
    assert edges == sorted(edges)


@pytest.mark.slow
def test_a_tooltip_goes_with_its_place_and_comes_back(shown, areas):
    page = shown(np.ones(4), weekly(np.ones((4, 9)), areas))
    page.locator('#riskiest button[value="2"]').click()
    for _ in range(4):
        page.locator("#map").press("+")

    def pan(*keys):
        for key in keys:
            for _ in range(80):
                page.locator("#map").press(f"Arrow{key}")
        return page.locator("#tip").is_visible()

    assert not pan("Left")
    assert pan("Down", "Right")  # to the corner of the larger island, far from the area's centre
    assert not pan("Up")
