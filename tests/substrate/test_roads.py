import itertools

import networkx as nx
import numpy as np
import pytest
import shapely

from motac_jax.substrate.routing import Graph, shortest_times
from motac_jax.substrate.substrate import Substrate
from motac_jax.support import limits, progress
from motac_jax.support.errors import InputError, TooLargeError
from tests.substrate.road_files import GEOD, as_frame, place, road, seconds, write_osm


def build(*roads, **options):
    return Substrate.from_roads(as_frame(roads), **{"cell_size_m": 100} | options)


@pytest.mark.parametrize("origin", [(15, 52), (179.995, -17), (-70, 78)])
def test_a_long_segment_gives_every_cell_its_own_place_on_it(origin):
    substrate = build(road((0, 0), (950, 0), maxspeed="36", origin=origin))
    expected = 10 * np.abs(np.subtract.outer(np.arange(10), np.arange(10)))
    np.testing.assert_allclose(substrate.travel_times().toarray(), expected, rtol=1e-6)


def test_times_run_from_source_to_receiver():
    substrate = build(road((0, 0), (950, 0), maxspeed="36", oneway="yes"))
    assert seconds(substrate, (0, 0), (950, 0)) == pytest.approx(90)
    assert seconds(substrate, (950, 0), (0, 0)) == np.inf


def test_each_direction_has_its_own_limit():
    substrate = build(road((0, 0), (950, 0), **{"maxspeed": "36", "maxspeed:backward": "72"}))
    assert seconds(substrate, (0, 0), (950, 0)) == pytest.approx(90)
    assert seconds(substrate, (950, 0), (0, 0)) == pytest.approx(45)


@pytest.mark.parametrize(
    ("middle", "tags", "joined"),
    [([], {}, False), ([(0, 0)], {}, True), ([(0, 0)], {"bridge": "yes"}, False)],
)
def test_crossing_lines_join_only_at_a_shared_vertex_on_one_level(middle, tags, joined):
    substrate = build(
        road((-430, 0), *middle, (430, 0)), road((0, -420), *middle, (0, 420), **tags)
    )
    assert np.isfinite(seconds(substrate, (-400, 0), (0, 400))) == joined
    assert len(substrate.cut_off) == (0 if joined else 8)


@pytest.mark.parametrize(("gap_m", "joined"), [(0, True), (0.3, True), (3, False)])
def test_a_loose_end_joins_the_line_that_it_touches(gap_m, joined):
    substrate = build(road((-430, 0), (430, 0)), road((100, gap_m), (100, 420)))
    assert np.isfinite(seconds(substrate, (-400, 0), (100, 400))) == joined


@pytest.mark.parametrize(
    "decoy",
    [
        road((0, 0), (0, 60), (475, 30), oneway="yes"),
        road((0, 60), (440, 30), (510, 30), (950, 60), oneway="yes"),
        road((0, 0), (0, 60), (475, 30), (950, 60), (950, 0), highway="motorway"),
    ],
    ids=["dead end", "stray piece", "motorway"],
)
def test_a_cell_attaches_to_its_street_and_not_to_a_nearer_decoy(decoy):
    substrate = build(road((0, 0), (950, 0), maxspeed="36"), decoy)
    assert not len(substrate.cut_off)
    width = GEOD.inv(15, 52, 15 + substrate.grid.lon_step, 52)[2]
    assert seconds(substrate, (425, 0), (325, 0)) == pytest.approx(width / 10)
    assert seconds(substrate, (625, 0), (525, 0)) == pytest.approx(width / 10)


def test_cells_off_the_main_network_are_kept_and_reported():
    substrate = build(road((0, 0), (440, 0)), road((920, 0), (950, 0)))
    assert substrate.cut_off.tolist() == substrate.isolated.tolist() == [5]
    assert "1 of 6 cells is cut off" in " ".join(substrate.notes)
    assert len(build(road((0, 0), (0, 440)), road((900, 0), (900, 440))).cut_off) == 5


@pytest.mark.parametrize(
    ("stated", "options", "kmh"),
    [({}, {}, 30), ({"maxspeed": "45"}, {}, 45), ({"maxspeed": "45"}, {"speed_kmh": 18}, 18)],
)
def test_missing_speeds_are_imputed_and_reported(stated, options, kmh):
    substrate = build(road((0, 0), (475, 0), **stated), road((475, 0), (950, 0)), **options)
    assert seconds(substrate, (725, 0), (825, 0)) == pytest.approx(360 / kmh)
    assert substrate.notes[0].startswith(f"{50 if stated else 100}% of the road length")
    assert str(kmh) in substrate.notes[0]


def test_walking_takes_paths_and_ignores_one_way_streets():
    roads = road((0, 0), (475, 0), oneway="yes"), road((475, 0), (950, 0), highway="footway")
    assert build(*roads).n_cells == 5
    assert seconds(build(*roads, profile="walk"), (625, 0), (325, 0)) == pytest.approx(216)


def test_a_route_may_leave_the_bbox():
    detour = road((50, 50), (50, 500), (250, 500), (250, 50), maxspeed="36")
    substrate = build(detour, bbox=(*place(0, 0), *place(299, 99)))
    assert substrate.n_cells == 2
    assert seconds(substrate, (50, 50), (250, 50)) == pytest.approx(110, rel=1e-3)
    with pytest.raises(InputError, match=r"1,2,3,4: the roads span 15\.0007"):
        build(detour, bbox=(1, 2, 3, 4))


@pytest.mark.parametrize("bbox", [None, (*place(130, 170), *place(1410, 1290))])
def test_the_kept_cells_are_those_that_a_road_crosses(bbox):
    ends = np.random.default_rng(0).uniform(-200, 1800, (12, 2, 2))
    roads = [road(*pair) for pair in ends]
    substrate = build(*roads, bbox=bbox)
    grid = substrate.grid
    lattice = grid.keeping(np.arange(grid.n_rows * grid.n_columns))
    crossed = shapely.intersects(shapely.box(*lattice.boxes), as_frame(roads).union_all())
    np.testing.assert_array_equal(grid.keys, np.flatnonzero(crossed))


def test_a_road_along_an_edge_belongs_to_the_cells_north_of_it():
    substrate = build(([(0.1, 0.3), (0.4, 0.3)], {}), cell_degrees=0.1)
    np.testing.assert_allclose([substrate.lon, substrate.lat], [[0.15, 0.25, 0.35], [0.35] * 3])


@pytest.mark.parametrize("seed", range(4))
def test_routing_matches_networkx_on_random_graphs(seed):
    rng = np.random.default_rng(seed)
    tails = rng.integers(600, size=1800)
    heads = np.clip(tails + rng.integers(-6, 7, size=1800), 0, 599)
    times = rng.integers(0, 30, size=1800).astype(float)  # with zeros, and ties at the cutoff
    anchors = np.sort(rng.integers(600, size=200))
    found = shortest_times(Graph(tails, heads, times, 600), anchors, anchors / 1e3, 0 * anchors, 60)
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(range(600))
    graph.add_weighted_edges_from(zip(tails, heads, times, strict=True))
    reach = [nx.single_source_dijkstra_path_length(graph, node, 60) for node in anchors]
    expected = {
        (j, k): reach[k][node]
        for (j, node), k in itertools.product(enumerate(anchors), range(200))
        if node in reach[k]
    }
    assert dict(found.todok().items()) == expected
    assert found.has_sorted_indices


def test_building_is_repeatable_and_reports_progress(tmp_path):
    path = write_osm(tmp_path / "road.osm", [road((0, 0), (500, 300), (950, 0))])
    heard = []
    with progress.listening(lambda *report: heard.append(report)):
        substrate = Substrate.from_roads(path)
    assert heard[-1] == ("Finding travel times", substrate.n_cells, substrate.n_cells)
    assert Substrate.from_roads(str(path)) == substrate
    (line,) = substrate.road_lines()
    np.testing.assert_array_equal(line, road((0, 0), (500, 300), (950, 0))[0])


def test_too_many_cells_or_edges_are_refused_before_the_work(monkeypatch):
    avenues = [road((0, y), (200_000, y)) for y in range(0, 1000, 10)]
    with pytest.raises(TooLargeError, match=r"cells is beyond.*--cell-size"):
        build(*avenues, cell_size_m=1)
    monkeypatch.setitem(limits.LIMITS, "edges", 10**6)
    with pytest.raises(TooLargeError, match=r"edges is beyond.*--cutoff"):
        build(road((0, 0), (20_000, 0)), cell_size_m=1)


@pytest.mark.parametrize(
    ("option", "flag"),
    [
        ({"cell_size_m": 0}, "--cell-size"),
        ({"cell_degrees": np.nan}, "--cell-degrees"),
        ({"cutoff_s": -1}, "--cutoff"),
        ({"speed_kmh": 0}, "--speed"),
        ({"profile": "fly"}, "--profile"),
        ({"bbox": (15, 53, 16, 52)}, "--bbox"),
        ({"bbox": "15,52"}, "--bbox"),
    ],
)
def test_a_bad_option_is_named(option, flag):
    with pytest.raises(InputError, match=flag):
        build(road((0, 0), (950, 0)), **option)
