import itertools

import networkx as nx
import numpy as np
import osmium
import polars as pl
import pytest
import shapely

from motac_jax.substrate.substrate import Substrate
from motac_jax.support.errors import InputError
from tests.substrate.road_files import GEOD

CLASSES = ["motorway", "trunk", "primary", "secondary", "tertiary"]
DRIVABLE = [*CLASSES, *(f"{name}_link" for name in CLASSES)]
DRIVABLE += ["residential", "unclassified", "living_street", "road"]
DENIED = ("no", "private", "psv", "bus", "emergency")


@pytest.mark.parametrize(
    ("name", "options", "lon", "lat"),
    [
        ("leeds_its.osm.pbf", {}, -1.56, 53.81),
        ("west_oakland.osm", {}, -122.30, 37.81),
        ("helsinki.graphml", {"profile": "walk"}, 24.93, 60.17),
        ("lisbon_campolide_projected.graphml", {}, -9.17, 38.73),
        ("nairobi.geojson", {}, 36.82, -1.29),
        ("montreal.gpkg", {"layer": "mtl_network"}, -73.58, 45.52),
        ("wuhan.parquet", {"cell_size_m": 1000}, 114.3, 30.58),
    ],
)
def test_real_files_land_on_their_cities(shared_data, name, options, lon, lat):
    substrate = Substrate.from_roads(shared_data / "roads" / name, **options)
    west, south, east, north = substrate.bbox
    assert west - 0.01 < lon < east + 0.01
    assert south - 0.01 < lat < north + 0.01
    assert len(substrate.sources) > 3 * substrate.n_cells
    assert len(substrate.cut_off) <= substrate.n_cells / 2


def test_a_file_with_several_layers_names_them(shared_data):
    with pytest.raises(InputError, match=r"--layer.*main_network_mtl, mtl_network"):
        Substrate.from_roads(shared_data / "roads" / "montreal.gpkg")


@pytest.fixture(scope="module")
def porto_alegre(shared_data):
    return Substrate.from_roads(shared_data / "porto_alegre" / "poa.osm.pbf", speed_kmh=30)


def test_porto_alegre_holds_its_crashes(shared_data, porto_alegre):
    crashes = pl.read_csv(shared_data / "porto_alegre" / "events.csv")
    assert porto_alegre.n_cells == pytest.approx(1840, rel=0.05)
    assert (porto_alegre.locate(crashes["lon"], crashes["lat"], snap_m=100) >= 0).mean() > 0.99


def car_access(tag):
    return tag("motorcar") or tag("motor_vehicle") or tag("vehicle") or tag("access")


def plain_graph(path):
    """The drivable ways, node by node, by the documented rules and none of the package's code."""
    graph, closed = nx.DiGraph(), set()
    for node in osmium.FileProcessor(path, osmium.osm.NODE).with_filter(
        osmium.filter.KeyFilter("barrier")
    ):
        solid = node.tags["barrier"] in ("bollard", "block")
        if (car_access(node.tags.get) or ("no" if solid else "yes")) in DENIED:
            closed.add(node.id)
    ways = osmium.FileProcessor(path).with_locations()
    for way in ways.with_filter(osmium.filter.TagFilter(*[("highway", c) for c in DRIVABLE])):
        if not way.is_way():
            continue
        tag = way.tags.get
        if car_access(tag) in DENIED or tag("area") == "yes":
            continue
        motorway = tag("highway").startswith("motorway")
        implied = motorway or tag("junction") in ("roundabout", "circular")
        oneway = tag("oneway", "yes" if implied else "no")
        forward, backward = (
            float(tag(f"maxspeed:{heading}") or tag("maxspeed", "30")) / 3.6
            for heading in ("forward", "backward")
        )
        for a, b in itertools.pairwise([(node.lon, node.lat, node.ref) for node in way.nodes]):
            metres = GEOD.inv(*a[:2], *b[:2])[2]
            # A barrier is a dead end of its own from each side.
            a, b = ((*p, q[2]) if p[2] in closed else p for p, q in ((a, b), (b, a)))
            if oneway != "-1":
                graph.add_edge(a, b, weight=metres / forward, motorway=motorway)
            if oneway != "yes":
                graph.add_edge(b, a, weight=metres / backward, motorway=motorway)
    return graph


def add_anchors(graph, substrate):
    """Split the main network where it comes nearest each centre; return the cells so served."""
    main = max(nx.strongly_connected_components(graph), key=len)
    arcs = [arc for arc in graph.edges(data="motorway") if arc[0] in main and arc[1] in main]
    streets = sorted({tuple(sorted((a, b))) for a, b, motorway in arcs if not motorway})
    ends = np.array([(a[:2], b[:2]) for a, b in streets])
    boxes = shapely.polygons(substrate.polygons())
    cell, street = shapely.STRtree(shapely.linestrings(ends)).query(boxes, "intersects")
    lon, lat = substrate.lon[cell], substrate.lat[cell]
    scale = np.c_[GEOD.inv(lon, lat, lon + 1e-4, lat)[2], GEOD.inv(lon, lat, lon, lat + 1e-4)[2]]
    local = shapely.linestrings((ends[street] - np.c_[lon, lat][:, None]) * scale[:, None])
    half = (substrate.polygons()[cell, 2] - np.c_[lon, lat]) * scale
    inside = shapely.intersection(local, shapely.box(*-half.T, *half.T))
    ray = shapely.shortest_line(inside, shapely.Point(0, 0))
    along = shapely.line_locate_point(local, shapely.get_point(ray, 0), normalized=True)
    nearest = np.lexsort((shapely.length(ray), cell))
    nearest = nearest[np.unique(cell[nearest], return_index=True)[1]]

    stops = {}
    for i in nearest:
        stops.setdefault(streets[street[i]], []).append((along[i], int(cell[i])))
    for (a, b), on_street in stops.items():
        for (s, u), (t, v) in itertools.pairwise([(0, a), *sorted(on_street), (1, b)]):
            at_a_node = (t - s) * GEOD.inv(*a[:2], *b[:2])[2] < 1e-6
            for arc, part in (((a, b), (u, v)), ((b, a), (v, u))):
                if graph.has_edge(*arc) or at_a_node:
                    whole = graph.get_edge_data(*arc, {"weight": 0})["weight"]
                    graph.add_edge(*part, weight=(t - s) * whole)
    return cell[nearest].tolist()


@pytest.mark.slow
def test_porto_alegre_matches_networkx(shared_data, porto_alegre):
    graph = plain_graph(shared_data / "porto_alegre" / "poa.osm.pbf")
    cells = add_anchors(graph, porto_alegre)
    assert len(cells) > 0.95 * porto_alegre.n_cells
    by_source = porto_alegre.travel_times().tocsc()
    for source in cells[::70]:
        reach = nx.single_source_dijkstra_path_length(graph, source, 300)
        column = by_source[:, [source]]
        found = dict(zip(column.indices.tolist(), column.data, strict=True))
        found = {cell: found[cell] for cell in cells if cell in found}
        assert found == pytest.approx({c: reach[c] for c in cells if c in reach}, abs=0.01)
