import re
from dataclasses import dataclass

import numpy as np
import pytest

from motac_jax.data.counts import Counts
from motac_jax.data.time_axis import TimeAxis
from motac_jax.evaluation.backtesting import backtest
from motac_jax.models.baselines import Persistence
from motac_jax.probability.forecast import Forecast
from motac_jax.report import cell_map
from motac_jax.report.page import write_report
from motac_jax.substrate.names import place_names
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.errors import InputError
from motac_jax.synthetic.city import city_background, write_city_roads
from tests.report.hostile import AREA_NAMES, MARKUP

BARE = Substrate.from_travel_times(np.zeros((9, 9)))


@dataclass(frozen=True)
class Fixed:
    answer: Forecast

    def fit(self, past):
        return self

    def forecast(self, past, horizon, *, key):
        return self.answer

    def describe(self):
        return {"converged": False, "findings": [f"finding {MARKUP}"]}


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    roads = tmp_path_factory.mktemp("city") / "roads.osm"
    write_city_roads(roads)
    substrate = Substrate.from_roads(roads, cell_size_m=500)
    mean = 3 * city_background(substrate)[:, None]
    y = np.random.default_rng(10).poisson(mean, (substrate.n_cells, 90))
    said = {"dropped": {f"column {MARKUP}": 1234}, "notes": (f"note {MARKUP}",)}
    counts = Counts(y, substrate, TimeAxis("2024-01-01"), **said)
    models = {MARKUP: Fixed(Forecast.from_mean(mean)), "persistence": Persistence()}
    return backtest(counts, models, holdout=40, refit_every=20)


@pytest.fixture(scope="module")
def opened(result, tmp_path_factory, open_page):
    path = tmp_path_factory.mktemp("report") / "report.html"
    ahead = Forecast.from_mean(np.full((result.counts.n_cells, 7), 0.5))
    write_report(
        result, path, title=MARKUP, source="<script>.csv", findings=[MARKUP], forecast=ahead
    )
    return open_page(path)


def test_hovering_shows_the_numbers_of_that_cell(opened, result):
    page, logged, _ = opened
    cells = result.cells.filter(model=MARKUP)
    assert not page.locator("#tip").is_visible()
    for cell in (cells["events"].arg_max(), 3):
        page.locator(f'[data-cell="{cell}"]').hover()
        assert page.locator("#tip b").inner_text() == place_names(result.counts.substrate)[cell]
        assert page.locator("#tip small").inner_text().startswith(f"cell {cell},")
        shown = dict(row.split("\t") for row in page.locator("#tip tr").all_inner_texts())
        assert int(shown["Events observed"]) == result.counts.values[cell, 50:].sum()
        assert float(shown[f"Expected by {MARKUP}"]) == pytest.approx(
            cells["expected"][cell], rel=5e-3
        )
        assert shown["Expected in the next 7 days"] == "3.5"
    page.locator("h1").hover()
    assert not page.locator("#tip").is_visible()
    assert logged == []


def test_north_is_up_and_layers_switch(opened, result):
    page, substrate = opened[0], result.counts.substrate
    boxes = page.locator(".cell").evaluate_all(
        "all => all.map(c => [c.getBBox().x, c.getBBox().y])"
    )
    assert np.corrcoef(np.array(boxes).T, [substrate.lon, -substrate.lat]).diagonal(2).min() > 0.999
    busiest = page.locator(f'[data-cell="{result.counts.values[:, 50:].sum(1).argmax()}"]')
    before = busiest.get_attribute("fill")
    page.get_by_role("button", name="Surprise").click()
    assert busiest.get_attribute("fill") != before
    assert "standard deviations" in page.locator(".legend:visible").inner_text()


def test_the_page_is_whole_and_asks_for_nothing(opened, result):
    page, logged, requested = opened
    assert [url for url in requested if not url.startswith("data:")] == [page.url]
    assert logged == []
    widths = page.locator("img").evaluate_all("all => all.map(image => image.naturalWidth)")
    assert len(widths) == 4
    assert all(widths)
    assert page.locator("h2").first.inner_text() == result.verdict.headline
    assert "© OpenStreetMap contributors" in page.locator("#where").inner_text()
    assert "did not converge" in page.locator("#warnings").inner_text()


def test_markup_in_names_shows_as_text(opened):
    page = opened[0]
    assert page.locator("#source").inner_text() == "<script>.csv"
    assert f"column {MARKUP}\t1,234" in page.locator("#dropped").inner_text()
    for place in ("h1", "#verdict", "#findings", "#scores", "#learned", "#data"):
        assert MARKUP in page.locator(place).inner_text()
    assert page.locator("#made").count() == 0
    assert page.locator("script").count() == 2
    assert page.title().startswith(MARKUP)


def test_a_report_on_areas_names_them(areas, open_page, tmp_path):
    counts = Counts(np.random.default_rng(0).poisson(2, (4, 30)), areas)
    write_report(backtest(counts, {"last": Persistence()}, holdout=5), tmp_path / "r.html")
    page, logged, _ = open_page(tmp_path / "r.html")
    page.locator('[data-cell="1"]').hover()
    assert page.locator("#tip b").inner_text() == AREA_NAMES[1]
    assert "in 4 areas" in page.locator("#data").inner_text()
    assert logged == []


def test_a_cell_that_only_the_test_period_filled_says_so(open_page, tmp_path):
    y = np.ones((3, 40), int)
    y[1, :35] = 0
    counts = Counts(y, Substrate.from_points([10, 10.01, 10.02], [50, 50, 50]))
    write_report(backtest(counts, holdout=10), tmp_path / "r.html")
    page = open_page(tmp_path / "r.html")[0]
    for cell, observed, unscored in (1, "0", "5"), (2, "10", "0"):
        page.locator(f'[data-cell="{cell}"]').hover()
        shown = dict(row.split("\t") for row in page.locator("#tip tr").all_inner_texts())
        assert shown["Events observed"] == observed
        assert shown["Events not scored, in a cell with none before"] == unscored
        assert "Chance of an event per step (%)" in shown


def test_the_page_fits_a_phone(opened):
    page = opened[0]
    page.set_viewport_size({"width": 390, "height": 800})
    overflow = page.evaluate("document.documentElement.scrollWidth - innerWidth")
    page.set_viewport_size({"width": 1280, "height": 720})
    assert overflow <= 0


@pytest.mark.parametrize(
    ("fill", "answer"),
    [
        (0, Forecast.from_mean(np.ones((9, 1)))),
        (2, Forecast.from_mean(np.zeros((9, 1)))),
        (2, Forecast(chance=np.full((9, 1), 0.5))),
    ],
)
def test_a_report_needs_no_map_dates_events_or_distribution(tmp_path, monkeypatch, fill, answer):
    monkeypatch.setattr(cell_map, "MOST_CELLS", 5)
    result = backtest(Counts(np.full((9, 12), fill), BARE), {"mine": Fixed(answer)}, holdout=1)
    write_report(result, tmp_path / "r.html")
    text = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert text.count('class="cell"') == 5
    assert "4 quietest cells are not drawn" in text
    assert "have no coordinates" in text
    assert "OpenStreetMap" not in text
    assert not {"nan", "None", "inf"} & set(text.replace(">", " ").replace("<", " ").split())


def test_a_failed_report_leaves_the_old_file(result, tmp_path):
    path = tmp_path / "r.html"
    path.write_text("old")
    with pytest.raises(InputError, match="a mean for each"):
        write_report(result, path, forecast=Forecast.from_mean(np.ones((2, 1))))
    with pytest.raises(InputError, match="does not exist"):
        write_report(result, tmp_path / "missing" / "r.html")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_each_check_passes_the_truth_and_can_fail():
    rng, gap = np.random.default_rng(11), np.abs(np.subtract.outer(np.arange(40), np.arange(40)))
    row = Substrate.from_travel_times(np.where(gap <= 1, gap, np.inf))
    counts = Counts(rng.negative_binomial(2, 2 / (2 + 6), (40, 200)), row)
    models = {
        "true": Fixed(Forecast.from_mean(np.full((40, 1), 6.0), 2.0)),
        "poisson": Fixed(Forecast.from_mean(np.full((40, 1), 6.0))),
        "tilted": Fixed(Forecast.from_mean(np.linspace(1, 6, 40)[:, None])),
    }
    result = backtest(counts, models, holdout=80)
    passed = {name: [check.passed for check in result.checks_of(name)] for name in models}
    assert passed == {
        "true": [True] * 7,
        "poisson": [True, False, False, False, True, False, False],
        "tilted": [False] * 7,
    }


def answers_of(page):
    """Each check's answer and evidence, by its question."""
    rows = page.locator("#diagnostics tr").all()
    cells = [row.locator("th, td").all_inner_texts() for row in rows]
    return {question: (answer, evidence) for question, answer, evidence in cells}


@pytest.mark.slow
@pytest.mark.parametrize(("alerts", "answer"), [(40, "Yes"), (55, "Yes"), (70, "Yes"), (71, "No")])
def test_the_words_of_each_check_agree_with_its_answer(alerts, answer, open_page, tmp_path):
    rng = np.random.default_rng(0)
    y = rng.poisson(50, (10, 150)).clip(max=62)
    y[:, 50:].flat[rng.permutation(1000)[:alerts]] = 70
    counts = Counts(y, Substrate.from_travel_times(np.zeros((10, 10))))
    mine = Fixed(Forecast.from_mean(np.full((10, 1), 50.0)))
    write_report(backtest(counts, {"mine": mine}, holdout=100), tmp_path / "r.html")
    found = answers_of(open_page(tmp_path / "r.html")[0])
    said, evidence = found["Are unusually high counts as rare as it says?"]
    rate, _, most = map(float, re.findall(r"([\d.]+)%", evidence))
    assert (said, rate, rate <= most) == (answer, alerts / 10, answer == "Yes")
    ranged = {question: x for question, x in found.items() if "intervals hold" in question}
    assert len(ranged) == 3
    for said, evidence in ranged.values():
        held, low, high = map(float, re.findall(r"([\d.]+)%", evidence)[:3])
        assert (said == "Yes") == (low <= held <= high)


@pytest.mark.slow
def test_the_first_screen_of_a_phone_names_what_failed_and_what_fell_outside(open_page, tmp_path):
    rng = np.random.default_rng(0)
    y = rng.poisson(np.outer(np.full(9, 20), rng.gamma(20, 1 / 20, 200)))
    counts = Counts(y, BARE, TimeAxis("2024-01-01"), outside=y.sum(0) // 3)
    mean = np.full((9, 7), 20.0)
    mine = Fixed(Forecast.from_mean(mean, 20.0))
    result = backtest(counts, {"mine": mine}, holdout=150, horizon=7)
    write_report(result, tmp_path / "r.html")
    page, logged, _ = open_page(tmp_path / "r.html", viewport={"width": 360, "height": 740})
    for words in "intervals for the whole area", "24.9% of the test period's events":
        box = page.locator("#verdict li", has_text=words).bounding_box()
        assert box["y"] + box["height"] <= 740
    assert page.locator("#verdict").get_attribute("class") != "good"
    row = result.totals.filter(model="mine", level="total", span=7).row(0, named=True)
    shown = page.locator("#sums tr.judged").first.locator("td").last.inner_text().split()
    assert shown[:2] == ["✗", f"{row['coverage']:.0%}"]
    assert float(shown[2]) == pytest.approx(row["wis"], rel=0.01)
    assert "--horizon 28" in page.locator("#longer-spans").inner_text()
    assert page.evaluate("document.documentElement.scrollWidth - innerWidth") <= 0
    assert logged == []


def test_a_twin_is_scored_but_not_asked_for_its_findings(result, tmp_path):
    class Twin(Fixed):
        def describe(self):
            pytest.fail("standard errors are costly")

        converged = True

    answer = result.fitted[MARKUP].answer
    models = {"mine": Fixed(answer), "mine-straight-line": Twin(answer)}
    write_report(backtest(result.counts, models, holdout=10), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "mine-straight-line" in page
    assert "<h3>mine</h3>" in page
