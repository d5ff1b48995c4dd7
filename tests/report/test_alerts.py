import jax
import numpy as np
import pytest

import motac_jax as mj
from tests.report.hostile import MARKUP

PHONE = {"viewport": {"width": 340, "height": 700}}
IS_INSIDE = """cells => cells.filter(cell => {
    const box = cell.getBBox();
    const middle = new DOMPoint(box.x + box.width / 2, box.y + box.height / 2);
    return document.querySelector('.cluster path').isPointInFill(middle);
}).map(cell => Number(cell.dataset.cell))"""


def written(path, cells, raised):
    y = np.full((cells.n_cells, 30), 2)
    y[raised, -2:] = 15
    counts, key = mj.Counts(y, cells, mj.TimeAxis("2024-01-01")), jax.random.key(0)
    fitted = mj.CellMean().fit(counts.window(0, 23))
    alerts = mj.find_alerts(fitted, counts, 7, key=key)
    mj.write_forecast_page(fitted.forecast(counts, 1), counts, path, alerts=alerts)
    return counts, alerts


@pytest.mark.slow
def test_alerts_are_listed_and_marked_on_the_map_or_in_the_table(tmp_path, open_page):
    row, column = np.divmod(np.arange(49), 7)
    grid = mj.Substrate.from_points(column / 100 + 0.005, row / 100 + 0.005, cell_degrees=0.01)
    written(path := tmp_path / "map.html", grid, cross := [17, 23, 24, 25, 31])
    page, logged, _ = open_page(path, **PHONE)
    assert page.inner_text("#alerts h2") == "1 alert for 24 Jan to 30 Jan 2024"
    assert page.inner_text("#alerts li p") == (
        "5 cells around 0.0350°N 0.0350°E\n"
        "29 Jan to 30 Jan 2024: 150 events where 20.0 were expected (p ≤ 0.001)."
    )
    assert page.locator(".cell").evaluate_all(IS_INSIDE) == cross
    assert page.locator(".cluster path").first.get_attribute("d").count("M") == 1
    page.click("#alerts button")
    assert page.locator("#overlay .letter").all_text_contents() == ["A"]
    assert not logged

    names = mj.Substrate.from_names([*(f"Ward {n}" for n in range(39)), MARKUP])
    written(path := tmp_path / "table.html", names, [39])
    page, logged, _ = open_page(path, **PHONE)
    assert page.inner_text("#alerts li b") == MARKUP
    assert not page.locator("#place-table mark:visible").count()
    page.click("#alerts button")
    assert page.locator("#place-table tbody th").first.inner_text() == f"{MARKUP} A"
    assert page.evaluate("document.documentElement.scrollWidth") == 340
    assert not logged
    assert not page.locator("#made").count()


def test_a_quiet_week_says_so_and_other_counts_alerts_are_refused(tmp_path):
    cells = mj.Substrate.from_names(["North", "South"])
    counts, _ = written(path := tmp_path / "page.html", cells, [])
    assert "No alerts for 24 Jan to 30 Jan 2024" in path.read_text(encoding="utf-8")
    forecast = mj.Forecast.from_mean(np.ones((2, 1)))
    alerts = mj.Alerts((), range(30, 37), 0.05, 999)
    with pytest.raises(mj.InputError, match="counts that they were found in"):
        mj.write_forecast_page(forecast, counts, path, alerts=alerts)
