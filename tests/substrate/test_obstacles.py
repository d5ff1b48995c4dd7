"""Barriers, ferries, and lines that are not roads, in every format that can hold them."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

from motac_jax.substrate.substrate import Substrate
from tests.substrate.road_files import (
    UTM,
    as_frame,
    as_graph,
    place,
    road,
    seconds,
    write_graphml,
    write_osm,
)

STREET = [road((0, 0), (525, 0), (950, 0), maxspeed="36")]
BOLLARD = {place(525, 0): {"barrier": "bollard"}}
BANKS = [road((0, 0), (300, 0), maxspeed="36"), road((1700, 0), (1950, 0), maxspeed="36")]


def build(source, **options):
    return Substrate.from_roads(source, cell_size_m=100, cutoff_s=3000, **options)


def line(*points, **tags):
    return road(*points)[0], tags


def ferry(*points, **tags):
    return line(*points, **{"route": "ferry", "motor_vehicle": "yes"} | tags)


def graphml_with_bollard(folder):
    graph = as_graph([road((0, 0), (525, 0), maxspeed="36"), road((525, 0), (950, 0))], UTM)
    graph.nodes[1]["barrier"] = "bollard"
    return write_graphml(folder / "a.graphml", graph)


def geojson_with_bollard(folder):
    points = geopandas.GeoDataFrame(
        list(BOLLARD.values()), geometry=shapely.points(list(BOLLARD)), crs=4326
    )
    pd.concat([as_frame(STREET), points]).to_file(folder / "a.geojson")
    return folder / "a.geojson"


@pytest.mark.parametrize(
    "write",
    [
        lambda folder: write_osm(folder / "a.osm", STREET, BOLLARD),
        lambda folder: write_osm(folder / "a.osm.pbf", STREET, BOLLARD),
        graphml_with_bollard,
        geojson_with_bollard,
    ],
    ids=["osm", "pbf", "graphml", "geojson"],
)
def test_a_bollard_stops_cars_and_not_walkers(write, tmp_path):
    driven, walked = build(path := write(tmp_path)), build(path, profile="walk")
    assert driven.n_cells == 10
    assert seconds(driven, (0, 0), (400, 0)) == seconds(driven, (400, 0), (0, 0))
    assert seconds(driven, (0, 0), (400, 0)) == pytest.approx(40, rel=1e-3)
    assert seconds(driven, (400, 0), (600, 0)) == seconds(driven, (600, 0), (400, 0)) == np.inf
    assert "No route passes 1 barrier" in " ".join(driven.notes)
    assert seconds(walked, (400, 0), (600, 0)) == pytest.approx(144, rel=1e-3)


def test_cars_go_round_a_barrier(tmp_path):
    corners = (0, 0), (0, 20), (950, 20), (950, 0)
    detour = road(*corners, highway="motorway", maxspeed="36", oneway="no")
    substrate = build(write_osm(tmp_path / "a.osm", [*STREET, detour], BOLLARD))
    assert seconds(substrate, (400, 0), (600, 0)) == pytest.approx(42.5 + 99 + 32.5, rel=1e-3)


def through_gdal(folder, lines):
    frame = geopandas.read_file(write_osm(folder / "a.osm", lines), layer="lines")
    frame.to_file(folder / "a.gpkg")
    return folder / "a.gpkg"


def as_file(name):
    def write(folder, lines):
        as_frame(lines).to_file(folder / name)
        return folder / name

    return write


WRITERS = {
    "osm": lambda folder, lines: write_osm(folder / "a.osm", lines),
    "geopackage": through_gdal,
    "geojson": as_file("a.geojson"),
    "graph": lambda _, lines: as_graph(lines),
}


@pytest.mark.parametrize("form", WRITERS)
def test_a_ferry_takes_its_duration_and_gives_the_water_no_cell(form, tmp_path):
    crossing = ferry((300, 0), (900, 9000), (1700, 0), duration="00:05")
    substrate = build(WRITERS[form](tmp_path, [*BANKS, crossing]))
    assert substrate.grid == build(as_frame(BANKS)).grid
    assert not len(substrate.cut_off)
    for ends in [(0, 0), (1950, 0)], [(1950, 0), (0, 0)]:
        assert seconds(substrate, *ends) == pytest.approx(27.5 + 300 + 22.5, rel=1e-3)


@pytest.mark.parametrize(
    ("lines", "there", "back"),
    [
        ([ferry((300, 0), (1700, 0))], 336, 336),
        ([ferry((300, 0), (1700, 0), maxspeed="36", oneway="yes")], 140, np.inf),
        ([ferry((300, 0), (1700, 0), duration=time) for time in ("9", "4")], 240, 240),
        ([ferry((x, 0), (1000, 50), duration="2") for x in (300, 1700)], 240, 240),
        (
            [ferry((400, 0), (1700, 0), duration="5"), road((300, 0), (400, 0), highway="service")],
            324,
            324,
        ),
        (
            [ferry((300, 0), (1000, 50)), road((300, 0), (1700, 0), highway="service")],
            np.inf,
            np.inf,
        ),
        ([ferry((300, 0), (1700, 0), motor_vehicle="no")], np.inf, np.inf),
    ],
    ids=["untimed", "one way", "the faster", "in parts", "by a ramp", "no far side", "no cars"],
)
def test_crossings(lines, there, back):
    substrate, ends = build(as_frame(BANKS + lines)), [(0, 0), (1950, 0)]
    assert seconds(substrate, *ends) - 50 == pytest.approx(there, rel=1e-3)
    assert seconds(substrate, *ends[::-1]) - 50 == pytest.approx(back, rel=1e-3)


def test_a_ferry_drawn_in_parts_takes_its_duration_once():
    lines = as_frame([*BANKS, ferry((300, 0), (1700, 0), duration="5")])
    parts = [road((x, 0), (1000, 50))[0] for x in (300, 1700)]
    lines.loc[2, "geometry"] = shapely.MultiLineString(parts)
    assert seconds(build(lines), (0, 0), (1950, 0)) == pytest.approx(350, rel=1e-3)


def test_walkers_ride_a_passenger_ferry_at_its_own_pace():
    lines = as_frame([*BANKS, line((300, 0), (1700, 0), route="ferry", duration="PT5M")])
    ends = (0, 0), (1950, 0)
    assert seconds(build(lines), *ends) == np.inf
    assert seconds(build(lines, profile="walk"), *ends) == pytest.approx(360 + 300, rel=1e-3)


@pytest.mark.parametrize("form", WRITERS)
def test_where_highway_is_in_use_a_line_with_none_is_no_road(form, tmp_path):
    others = {"natural": "coastline"}, {"leisure": "track"}, {"route": "piste"}, {"name": "a"}
    lines = [line((300, 0), (900, 99 * i), (1700, 0), **tags) for i, tags in enumerate(others)]
    substrate = build(WRITERS[form](tmp_path, BANKS + lines))
    assert substrate.grid == build(as_frame(BANKS)).grid
    assert seconds(substrate, (0, 0), (1950, 0)) == np.inf


def test_a_highway_column_of_road_numbers_leaves_the_other_streets_in():
    lines = line((0, 0), (475, 0), highway="I-95"), line((475, 0), (950, 0))
    assert build(as_frame(lines)).n_cells == 10
