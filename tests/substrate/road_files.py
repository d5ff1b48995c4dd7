"""Small road networks drawn in metres, and writers for every format."""

import itertools
import json

import geopandas
import networkx as nx
import numpy as np
import osmium
import pyproj
import shapely

GEOD = pyproj.Geod(ellps="WGS84")
UTM = "EPSG:32633"


def place(x, y, origin=(15.0, 52.0)):
    """Degrees of the point `x` metres east and `y` north of `origin`."""
    lon = GEOD.fwd(*origin, 90, x)[0]
    return round(lon, 7), round(GEOD.fwd(*origin, 0, y)[1], 7)


def road(*points, origin=(15.0, 52.0), **tags):
    return [place(*point, origin) for point in points], {"highway": "residential"} | tags


def seconds(substrate, source, receiver):
    k, j = (int(substrate.locate(*place(*point))) for point in (source, receiver))
    assert min(j, k) >= 0
    row = substrate.travel_times()[[j]]
    return dict(zip(row.indices, row.data, strict=True)).get(k, np.inf)


def write_osm(path, roads, node_tags=None):
    ids = {point: i for i, point in enumerate(sorted({p for ps, _ in roads for p in ps}), 1)}
    with osmium.SimpleWriter(path) as writer:
        for point, i in ids.items():
            tags = (node_tags or {}).get(point, {})
            writer.add_node(osmium.osm.mutable.Node(id=i, location=point, tags=tags))
        for i, (points, tags) in enumerate(roads, 1):
            writer.add_way(osmium.osm.mutable.Way(id=i, nodes=[ids[p] for p in points], tags=tags))
    return path


def write_geojson(path, roads, encoding="utf-8"):
    features = [
        {"type": "Feature", "properties": t, "geometry": {"type": "LineString", "coordinates": p}}
        for p, t in roads
    ]
    collection = {"type": "FeatureCollection", "features": features}
    path.write_text(json.dumps(collection, ensure_ascii=False), encoding=encoding)
    return path


def as_frame(roads):
    lines = [shapely.LineString(points) for points, _ in roads]
    return geopandas.GeoDataFrame([tags for _, tags in roads], geometry=lines, crs=4326)


def as_graph(roads, crs="EPSG:4326"):
    """As OSMnx would: an edge each way between junctions, its bends in its geometry."""
    project = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform
    everywhere = [point for points, _ in roads for point in points]
    graph = nx.MultiDiGraph(crs=crs)
    for points, tags in roads:
        inner = [i for i in range(1, len(points) - 1) if everywhere.count(points[i]) > 1]
        oneway = tags.get("oneway", "yes" if "junction" in tags else "no")
        for a, b in itertools.pairwise([0, *inner, len(points) - 1]):
            part = points[a : b + 1]
            for run in {"yes": [part], "-1": [part[::-1]], "no": [part, part[::-1]]}[oneway]:
                u, v = everywhere.index(run[0]), everywhere.index(run[-1])
                line = [project(*point) for point in run]
                graph.add_node(u, x=line[0][0], y=line[0][1])
                graph.add_node(v, x=line[-1][0], y=line[-1][1])
                data = tags | {"oneway": oneway != "no"}
                data["length"] = 0.998 * GEOD.line_length(*zip(*run, strict=True))
                if len(run) > 2:
                    data["geometry"] = shapely.LineString(line)
                graph.add_edge(u, v, **data)
    return graph


def write_graphml(path, graph):
    graph = graph.copy()
    for _, _, data in graph.edges(data=True):
        data.update({key: str(value) for key, value in data.items()})
    nx.write_graphml(graph, path)
    return path
