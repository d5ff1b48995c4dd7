import gzip
import re
import zipfile

import networkx as nx
import numpy as np
import osmium
import pytest
import shapely

from motac_jax.substrate.substrate import Substrate
from motac_jax.support import limits
from motac_jax.support.errors import InputError, TooLargeError
from tests.substrate.road_files import (
    UTM,
    as_frame,
    as_graph,
    road,
    write_geojson,
    write_graphml,
    write_osm,
)

TOWN = [
    road((0, 0), (410, 13), (820, -9), (1230, 21), highway="primary", maxspeed="30 mph"),
    road((0, 0), (-35, 320), (10, 640), oneway="yes", name="Rua São João 通り"),
    road((1230, 21), (1190, 330), (1240, 655), oneway="-1", maxspeed="50;70"),
    road((10, 640), (400, 690), (830, 610), (1240, 655), maxspeed="RO:urban"),
    road((410, 13), (440, 300), highway="tertiary"),
    road((440, 300), (490, 350), (440, 400), (390, 350), (440, 300), junction="roundabout"),
    road((440, 400), (400, 690), highway="tertiary"),
    road((820, -9), (835, 900), (830, 610), bridge="yes", maxspeed="70|100"),
    road((-35, 320), (390, 350), highway="footway"),
    road((1600, 100), (1900, 500)),
]


def saved(save, name):
    def write(folder):
        save(folder / name)
        return folder / name

    return write


def rewritten(change, name="edited.osm"):
    def write(folder):
        text = write_osm(folder / "plain.osm", TOWN).read_text(encoding="utf-8")
        edited = change(text)
        (folder / name).write_bytes(edited if isinstance(edited, bytes) else edited.encode())
        return folder / name

    return write


def ways_first(text):
    nodes = re.findall(r"<node .*?/>", text)
    return re.sub(r"<node .*?/>", "", text).replace("</osm>", "".join(nodes[::-1]) + "</osm>")


def positions_in_ways(text, kept_nodes=0):
    places = dict(re.findall(r'<node id="(\d+)"(.*?)/>', text))
    text = re.sub(r"<node .*?/>", "", text, count=len(places) - kept_nodes)
    return re.sub(r'ref="(\d+)"', lambda match: match[0] + places[match[1]], text)


def pbf_with_positions_in_ways(folder):
    source = rewritten(lambda text: positions_in_ways(text, kept_nodes=2))(folder)
    target = osmium.io.File(str(folder / "town.pbf"), "pbf,locations_on_ways=true")
    with osmium.SimpleWriter(target) as writer:
        osmium.apply(source, writer)
    return folder / "town.pbf"


def zipped(write, name="roads.zip", inside="", rename=str):
    def pack(folder):
        (loose := folder / "loose").mkdir()
        write(loose)
        with zipfile.ZipFile(folder / name, "w") as archive:
            for part in loose.iterdir():
                archive.write(part, inside + rename(part.name))
            archive.writestr("metadata.json", '{"title": "Roads"}')
            archive.writestr(f"__MACOSX/{inside}._town.shp", b"\0\0\x27\x0a")
        return folder / name

    return pack


def shapefile(folder):
    as_frame(TOWN).to_crs(UTM).to_file(folder / "town.shp")


def awkwardly_named(suffix):
    def write(folder):
        as_frame(TOWN).to_file(folder / f"a{suffix}")
        (odd := folder / "new! (1)").mkdir()
        for part in folder.glob("a.*"):
            part.rename(odd / f"roads!v2;#{part.suffix}")
        return odd / f"roads!v2;#{suffix}"

    return write


def graphml_in_longitude(folder):
    path = write_graphml(folder / "town.graphml", as_graph(TOWN))
    text = path.read_text(encoding="utf-8").replace('name="x"', 'name="Longitude"')
    path.write_text(text.replace('name="y"', 'name="Latitude"'), encoding="utf-8")
    return path


def gzipped_geojson(path):
    path.write_bytes(gzip.compress(write_geojson(path, TOWN).read_bytes()))


def geofabrik(_):
    frame = as_frame(TOWN).rename(columns={"highway": "fclass"})
    frame["oneway"] = frame["oneway"].map({"yes": "F", "-1": "T"}).fillna("B")
    frame.loc[frame.pop("junction").notna(), "oneway"] = "F"
    return frame.fillna({"maxspeed": "0"})


def edge_table(_):
    graph = as_graph(TOWN)
    edges = []
    for u, v, data in graph.edges(data=True):
        ends = [(graph.nodes[node]["x"], graph.nodes[node]["y"]) for node in (u, v)]
        points = data["geometry"].coords if "geometry" in data else ends
        edges.append((points, {"u": u, "v": v} | {k: data.get(k) for k in ("highway", "maxspeed")}))
    return as_frame(edges)


def through_ogr(folder):
    import geopandas

    return geopandas.read_file(write_osm(folder / "town.osm", TOWN), layer="lines")


def multilines(_):
    frame = as_frame(TOWN)
    frame.geometry = [shapely.force_3d(shapely.MultiLineString([g]), 9) for g in frame.geometry]
    return frame.rename(columns={"maxspeed": "MAXSPEED", "oneway": " One Way"})


FORMS = {
    "pbf": lambda folder: write_osm(folder / "town.osm.pbf", TOWN),
    "osm.bz2": lambda folder: write_osm(folder / "town.osm.bz2", TOWN),
    "osm, gzipped, misnamed": rewritten(lambda text: gzip.compress(text.encode()), "map.xml"),
    "osm, ways first": rewritten(ways_first),
    "osm, positions in ways": rewritten(positions_in_ways),
    "osm, positions in ways and two nodes": rewritten(lambda text: positions_in_ways(text, 2)),
    "osm, positions without ids": rewritten(
        lambda text: re.sub(r' ref="\d+"', "", positions_in_ways(text))
    ),
    "pbf, positions in ways and two nodes": pbf_with_positions_in_ways,
    "osm, with a harmless remark": rewritten(
        lambda text: text.replace("</osm>", "<remark>runtime remark: 10 ways</remark></osm>")
    ),
    "osm, negative ids": rewritten(lambda text: re.sub(r'(id|ref)="', r'\1="-', text)),
    "osm, UTF-16": rewritten(lambda text: text.encode("utf-16")),
    "osm, cp1252": rewritten(lambda text: text.encode("cp1252", "replace")),
    "geojson": lambda folder: write_geojson(folder / "town.geojson", TOWN),
    "geojson, reordered": lambda folder: write_geojson(folder / "town.json", TOWN[::-1]),
    "geojson, UTF-16": lambda folder: write_geojson(folder / "town.geojson", TOWN, "utf-16"),
    "geojson.gz": saved(gzipped_geojson, "town.geojson.gz"),
    "geopackage": saved(lambda path: as_frame(TOWN).to_crs(3857).to_file(path), "town.gpkg"),
    "shapefile in feet": saved(
        lambda path: as_frame(TOWN).to_crs("+proj=utm +zone=33 +units=ft").to_file(path), "town.shp"
    ),
    "zipped shapefile": zipped(shapefile),
    "shapefile in a folder of a ZIP": zipped(shapefile, "ROADS.ZIP", "a/b/", str.upper),
    "zipped pbf": zipped(lambda folder: write_osm(folder / "town.osm.pbf", TOWN)),
    "zipped geojson": zipped(
        lambda folder: write_geojson(folder / "t.json", TOWN, "utf-16"), "a!.zip"
    ),
    "zipped graphml": zipped(graphml_in_longitude),
    **{
        f"{suffix} with ! in its path": awkwardly_named(suffix)
        for suffix in (".shp", ".gpkg", ".geojson")
    },
    "geoparquet": saved(lambda path: as_frame(TOWN).to_crs(UTM).to_parquet(path), "town.parquet"),
    "geoarrow": saved(
        lambda path: as_frame(TOWN).to_parquet(path, geometry_encoding="geoarrow"), "town.parquet"
    ),
    "frame of multilines": multilines,
    "frame from Geofabrik": geofabrik,
    "frame from GDAL": through_ogr,
    "frame of directed edges": edge_table,
    "networkx": lambda _: as_graph(TOWN),
    "graphml": lambda folder: write_graphml(folder / "town.graphml", as_graph(TOWN)),
    "graphml, projected": lambda folder: write_graphml(folder / "t.graphml", as_graph(TOWN, UTM)),
}


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    path = write_osm(tmp_path_factory.mktemp("town") / "town.osm", TOWN)
    return Substrate.from_roads(path, cell_size_m=100, cutoff_s=150)


@pytest.mark.parametrize("form", FORMS)
def test_every_format_gives_the_same_times(form, town, tmp_path):
    substrate = Substrate.from_roads(FORMS[form](tmp_path), cell_size_m=100, cutoff_s=150)
    assert town.n_cells < len(town.sources) < town.n_cells**2
    assert substrate.grid == town.grid
    np.testing.assert_array_equal(substrate.sources, town.sources)
    np.testing.assert_array_equal(substrate.cut_off, town.cut_off)
    np.testing.assert_allclose(substrate.seconds, town.seconds, rtol=1e-9)


def test_an_undirected_graph_is_two_way_unless_it_says_which_way():
    graph = nx.Graph()
    graph.add_nodes_from([("a", {"lon": 15, "lat": 52}), ("b", {"lon": 15.005, "lat": 52})])
    graph.add_edge("a", "b", oneway=True)
    assert len(Substrate.from_roads(graph).sources) == 4
    graph.add_edge("a", "b", **{"from": "b", "to": "a"})
    assert Substrate.from_roads(graph).sources.tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    ("data", "whole_s"),
    [({"speed_kph": 72, "maxspeed": "30"}, 50), ({"length": 2000}, 240), ({"travel_time": 9}, 9)],
)
def test_a_graph_may_state_speed_length_or_time(data, whole_s):
    graph = as_graph([road((0, 0), (0, 1000))])
    for *_, edge in graph.edges(data=True):
        edge.update(data)
    times = Substrate.from_roads(graph, cell_size_m=300).travel_times()
    assert times[1, 2] == pytest.approx(0.3 * whole_s, rel=1e-4)


def test_projected_lines_with_no_crs_name_the_option_and_then_read(town, tmp_path):
    as_frame(TOWN).to_crs(UTM).to_file(tmp_path / "town.shp")
    (tmp_path / "town.prj").unlink()
    with pytest.raises(InputError, match="--roads-crs"):
        Substrate.from_roads(tmp_path / "town.shp")
    with pytest.raises(InputError, match="'UTM-ish' is not known"):
        Substrate.from_roads(tmp_path / "town.shp", crs="UTM-ish")
    assert Substrate.from_roads(tmp_path / "town.shp", crs=UTM, cell_size_m=100).grid == town.grid


def test_a_way_is_broken_where_an_extract_lacks_its_nodes(tmp_path):
    path = write_osm(tmp_path / "cut.osm", [road(*[(x, 0) for x in (0, 300, 600, 900, 1300)])])
    path.write_text(re.sub(r'<node id="3".*?/>', "", path.read_text()))
    substrate = Substrate.from_roads(path)
    assert [len(line) for line in substrate.road_lines()] == [2, 2]
    assert "Broke 1 way at nodes that are not in the file" in substrate.notes[0]


@pytest.mark.parametrize(
    "form", ["pbf", "osm.bz2", "geojson", "geopackage", "zipped shapefile", "geoparquet", "graphml"]
)
@pytest.mark.parametrize("share", [0, 0.4])
def test_a_truncated_file_is_refused_in_one_line(form, share, tmp_path):
    path = FORMS[form](tmp_path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=rf"^{path.name} cannot be read as roads[^\n]*$"):
        Substrate.from_roads(path)


def test_things_that_are_not_roads_are_refused(tmp_path):
    (tmp_path / "events.csv").write_text("time,lon,lat\n2024-01-01,15,52\n")
    nowhere = nx.DiGraph([(1, 2)])
    for source, message in [
        (tmp_path / "absent.osm", "no road file"),
        (tmp_path / "events.csv", "in another format"),
        (as_frame(TOWN).boundary, "no readable line"),
        (nx.DiGraph(), "no readable line"),
        (nowhere, "node 1 has no position"),
        (as_frame([road((0, 0), (0, 0))]), "no length"),
        (as_frame([road((0, 0), (90, 0), highway="steps")]), "--profile walk"),
        (42, "not int"),
    ]:
        with pytest.raises(InputError, match=message):
            Substrate.from_roads(source)


def test_an_archive_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setitem(limits.LIMITS, "unpacked bytes", 100)
    with pytest.raises(TooLargeError, match="unpacked bytes"):
        Substrate.from_roads(zipped(shapefile)(tmp_path))


@pytest.mark.parametrize(
    "ending",
    [
        '<remark> runtime error: Query timed out in "print" at line 5 after 26 seconds. </remark>',
        "<remark>runtime error: Query run out of memory using about 2048 MB of RAM.</remark>",
        "<error>Connection lost</error>",
    ],
)
def test_a_download_that_the_server_broke_off_is_refused(ending, tmp_path):
    def break_off(text):
        return gzip.compress(text.replace("</osm>", f"{' ' * 200_000}{ending}</osm>").encode())

    with pytest.raises(InputError, match=r"download of the roads is incomplete.*smaller area"):
        Substrate.from_roads(rewritten(break_off)(tmp_path))


def test_several_road_files_need_a_choice(tmp_path):
    def n_cells(**options):
        return Substrate.from_roads(tmp_path, cell_size_m=100, **options).n_cells

    write_osm(tmp_path / "long.osm", [road((0, 0), (950, 0))])
    write_geojson(tmp_path / "short.geojson", [road((0, 0), (450, 0))])
    with pytest.raises(InputError, match=r"--layer\) with one of long\.osm, short\.geojson"):
        n_cells()
    assert (n_cells(layer="long.osm"), n_cells(layer="short")) == (10, 5)
    as_frame([road((0, 0), (250, 0))]).to_file(tmp_path / "shortest.shp")
    assert n_cells() == n_cells(layer="shortest") == 3
    assert "not long.osm, short.geojson" in Substrate.from_roads(tmp_path).notes[0]
