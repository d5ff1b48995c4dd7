"""Closing a road in the synthetic city, against cells built from a file that lacks it."""

import re

import geopandas
import numpy as np
import pytest
import shapely

import motac_jax as mj
from motac_jax.synthetic.city import write_city_roads

BRIDGE = "Synthetic Bridge 1"


@pytest.fixture(scope="module")
def roads(tmp_path_factory):
    write_city_roads(path := tmp_path_factory.mktemp("closures") / "roads.osm")
    return path


@pytest.fixture(scope="module")
def cells(roads):
    return mj.Substrate.from_roads(roads, cell_size_m=500)


@pytest.fixture(scope="module")
def bridge(roads):
    ways = re.findall(r"<way.*?</way>", roads.read_text(), re.DOTALL)
    [way] = [way for way in ways if f'"{BRIDGE}"' in way]
    return way


def test_closing_a_bridge_equals_roads_that_lack_it(roads, cells, bridge, tmp_path):
    (tmp_path / "less.osm").write_text(roads.read_text().replace(bridge, ""))
    less = mj.Substrate.from_roads(tmp_path / "less.osm", cell_size_m=500)
    assert less.grid == cells.grid
    d = np.full((cells.n_cells,) * 2, np.inf)
    d[less.receivers, less.sources] = less.seconds
    found = mj.close_road(cells, roads, name=BRIDGE.upper())
    expected = np.maximum(d[cells.receivers, cells.sources], cells.seconds)
    np.testing.assert_allclose(found, expected, atol=0.011)
    assert 0 < np.isinf(found).mean() < 0.2


def test_a_line_across_the_bridge_closes_it_too(roads, cells, bridge):
    nodes = re.findall(r'ref="(\d+)"', bridge)[:2]
    place = r'<node id="{}"[^>]*?lat="([-\d.]+)" lon="([-\d.]+)"'
    ends = [re.search(place.format(node), roads.read_text()).groups()[::-1] for node in nodes]
    lon, lat = np.array(ends, float).mean(0)
    found = mj.close_road(cells, roads, line=[(lon - 2e-4, lat), (lon + 2e-4, lat)])
    np.testing.assert_array_equal(
        np.isinf(found), np.isinf(mj.close_road(cells, roads, name=BRIDGE))
    )


def test_areas_are_rerouted_too(roads, cells):
    boxes = shapely.box(cells.lon - 2e-3, cells.lat - 2e-3, cells.lon + 2e-3, cells.lat + 2e-3)
    areas = mj.Substrate.from_areas(geopandas.GeoDataFrame(geometry=boxes, crs=4326), roads=roads)
    slower = mj.close_road(areas, roads, name=BRIDGE) > areas.seconds
    assert 0 < slower.mean() < 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either name= or line="),
        ({"name": "synthetic bridge"}, "perhaps 'Synthetic Bridge 1'"),
        ({"line": [(40, -35), (41, -35)]}, "meets no road"),
        ({"line": (40, -35)}, "two or more points"),
        ({"name": BRIDGE, "profile": "walk"}, "do not give the cells' travel times"),
    ],
)
def test_a_mistake_gets_its_remedy(roads, cells, options, message):
    with pytest.raises(mj.InputError, match=message):
        mj.close_road(cells, roads, **options)
