import os
import shutil

import geopandas
import pytest
import shapely
from playwright.sync_api import sync_playwright

from motac_jax.substrate.substrate import Substrate
from tests.report.hostile import AREA_NAMES


@pytest.fixture(scope="module")
def open_page():
    """Opens a file in Chromium, and gives the page with everything that it logs and asks for."""
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        if os.environ.get("CI", "").lower() == "true":
            pytest.fail("CI must install chromium to test the report")
        pytest.skip("chromium is not on the PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)

        def opened(path, **options):
            page, logged, requested = browser.new_page(offline=True, **options), [], []
            page.on("console", lambda message: logged.append(message.text))
            page.on("pageerror", lambda error: logged.append(str(error)))
            page.on("request", lambda request: requested.append(request.url))
            page.goto(path.as_uri())
            return page, logged, requested

        yield opened
        browser.close()


@pytest.fixture(scope="session")
def areas():
    """In hundredths of a degree: a square with a hole, an enclave, two islands, a triangle."""
    shapes = [
        shapely.box(0, 0, 6, 6) - shapely.box(1, 1, 5, 5),
        shapely.box(2, 2, 4, 4),
        shapely.box(7, 0, 8, 1) | shapely.box(10, 0, 12, 2),
        shapely.Polygon([(6, 2), (12, 6), (6, 6)]),
    ]
    shapes = shapely.transform(shapes, lambda points: points / 100)
    frame = geopandas.GeoDataFrame({"name": AREA_NAMES}, geometry=shapes, crs=4326)
    return Substrate.from_areas(frame, id="name")
