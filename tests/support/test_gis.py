import json
import sqlite3
import subprocess
import sys
import zipfile
from contextlib import closing, suppress

import geopandas
import pyogrio
import pyproj
import pytest
import shapely

from motac_jax.substrate.substrate import Substrate
from motac_jax.support.archives import unpack
from motac_jax.support.errors import DataWarning, InputError
from motac_jax.support.gis import read_features
from tests.substrate.road_files import UTM, as_frame, road

# GDAL holds the interpreter while it waits for an answer, so the server is a process of its own.
SERVER = """
import http.server, sys

class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        with open(sys.argv[1], "a") as log:
            print(self.path, file=log)
        self.send_error(404)

    do_HEAD = do_POST = do_GET

server = http.server.HTTPServer(("127.0.0.1", 0), Handler)
print(server.server_port, flush=True)
server.serve_forever()
"""
ROADS = as_frame([road((0, 0), (950, 0))])
POINTS = geopandas.GeoDataFrame({"n": [7]}, geometry=[shapely.Point(15, 52)], crs=4326)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    log = tmp_path_factory.mktemp("server") / "requests"
    command = [sys.executable, "-c", SERVER, log]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        yield f"http://127.0.0.1:{int(process.stdout.readline())}", log
        process.terminate()


@pytest.fixture
def loopback(server, monkeypatch, request):
    """An address on a local server that no other test uses, and the log of its requests."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    address, log = server
    log.write_text("")
    return f"{address}/{abs(hash(request.node.name))}", log


def features(path, holding="lines", layer=None):
    with unpack(path) as files:
        return read_features(files, holding, layer=layer, option="--layer")


def collection(frame=ROADS, **members):
    return json.dumps(json.loads(frame.to_json()) | members)


def link(url, kind="link", key="href"):
    return {"type": kind, "properties": {key: url}}


def vrt(url):
    source = f"<SrcDataSource>/vsicurl/{url}.geojson</SrcDataSource>"
    return f"<OGRVRTDataSource><OGRVRTLayer name='a'>{source}</OGRVRTLayer></OGRVRTDataSource>"


POINTERS = {
    "vrt": vrt,
    "wfs": lambda url: f"<OGRWFSDataSource><URL>{url}</URL></OGRWFSDataSource>",
    "pipeline": lambda url: json.dumps(
        {"type": "gdal_streamed_alg", "command_line": f"gdal vector pipeline ! read {url}"}
    ),
    "crs link": lambda url: collection(crs=link(url)),
    "crs url": lambda url: collection(CRS=link(url, "URL", "url")),
    "crs, escaped": lambda url: collection(crs=link(url)).replace('"crs"', r'"\u0063rS"'),
    "crs, typed twice": lambda url: collection(crs={"TYPE": "link"} | link(url, "name")),
    "crs of a geometry": lambda url: collection().replace(
        '"coordinates"', f'"crs": {json.dumps(link(url))}, "coordinates"'
    ),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", POINTERS)
def test_a_file_that_points_to_a_server_sends_no_request(kind, loopback, tmp_path):
    url, log = loopback
    (path := tmp_path / "roads.geojson").write_text(POINTERS[kind](url))
    with zipfile.ZipFile(tmp_path / "roads.zip", "w") as archive:
        archive.write(path, path.name)
    for source in path, tmp_path / "roads.zip":
        if kind.startswith("crs"):
            assert "links are never followed" in Substrate.from_roads(source).notes[0]
        else:
            with pytest.raises(InputError, match="cannot be read as roads"):
                Substrate.from_roads(source)
    assert log.read_text() == ""
    with suppress(RuntimeError):
        pyogrio.raw.read(path)
    assert log.read_text(), "left to itself, GDAL sends one"


def test_a_virtual_table_in_a_geopackage_is_refused(loopback, tmp_path):
    url, log = loopback
    ROADS.to_file(path := tmp_path / "roads.gpkg")
    table = f"CREATE VIRTUAL TABLE far USING VirtualOGR('/vsicurl/{url}.geojson')"
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("PRAGMA writable_schema = ON")
        database.execute("INSERT INTO sqlite_master VALUES ('table', 'far', 'far', 0, ?)", [table])
    with pytest.raises(InputError, match="virtual table"):
        features(path)
    assert log.read_text() == ""


def test_a_coordinate_system_fetches_no_grid_though_proj_may(loopback, request):
    url, log = loopback
    crs = f"+proj=longlat +ellps=clrk66 +nadgrids={url}.tif"
    enabled = pyproj.network.is_network_enabled()
    request.addfinalizer(lambda: pyproj.network.set_network_enabled(enabled))
    pyproj.network.set_network_enabled(True)
    with pytest.raises(InputError):
        Substrate.from_roads(ROADS, crs=crs)
    assert log.read_text() == ""
    assert pyproj.network.is_network_enabled()


@pytest.mark.parametrize("tail", ["ref/epsg/32633/proj4/", "def/crs/EPSG/0/32633"])
def test_a_crs_link_that_spells_its_code_is_understood(tail, loopback, tmp_path):
    url, log = loopback
    path = tmp_path / "roads.geojson"
    path.write_text(collection(ROADS.to_crs(UTM), crs=link(f"{url}/{tail}")))
    assert Substrate.from_roads(path).grid == Substrate.from_roads(ROADS).grid
    assert log.read_text() == ""


@pytest.mark.parametrize("driver", ["GML", "KML", "SQLite"])
def test_other_formats_of_gdal_are_refused(driver, tmp_path):
    ROADS.to_file(path := tmp_path / f"roads.{driver.lower()}", driver=driver)
    with pytest.raises(InputError, match=r"not (GeoJSON, )?a GeoPackage"):
        features(path)


def test_the_one_layer_of_the_kind_needs_no_name(tmp_path):
    ROADS.to_file(path := tmp_path / "town.gpkg", layer="streets")
    POINTS.to_file(path, layer="crashes")
    assert features(path, "points").columns["n"].tolist() == [7]
    assert features(path).notes == ("Read the layer streets, the only one of lines.",)
    ROADS.to_file(path, layer="paths")
    assert features(path, layer="paths").notes == ()
    for layer, problem in (None, "several layers"), ("ways", "no layer 'ways'"):
        with pytest.raises(InputError, match=f"{problem}; pass --layer with one of streets, paths"):
            features(path, layer=layer)


def test_missing_parts_of_a_shapefile_are_named(tmp_path):
    POINTS.to_file(path := tmp_path / "a.shp")
    assert features(path.with_suffix(".dbf"), "points").columns["n"].tolist() == [7]
    path.with_suffix(".dbf").unlink()
    assert "no .dbf" in features(path, "points").notes[0]
    path.with_suffix(".shx").unlink()
    with pytest.raises(InputError, match=r"\.shx file is not beside"):
        features(path, "points")


@pytest.mark.parametrize("name", ["a.shp", "a.geojsonl", "a.geojsons"])
def test_a_file_that_gdal_would_read_in_part_is_refused(name, tmp_path):
    as_frame([road(*((x, y) for x in range(300))) for y in range(3)]).to_file(
        path := tmp_path / name
    )
    assert len(features(path).wkb) == 3
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="truncated"):
        features(path)


def test_one_page_of_a_download_is_reported(tmp_path):
    (path := tmp_path / "a.json").write_text(collection(exceededTransferLimit=True))
    with pytest.warns(DataWarning, match="one page of a download"):
        features(path)
