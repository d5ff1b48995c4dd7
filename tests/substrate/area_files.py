"""Small sets of areas, drawn in metres or at random."""

import geopandas
import numpy as np
import shapely

from tests.substrate.road_files import place


def box(west, south, east, north):
    """A rectangle whose sides are given in metres."""
    return shapely.box(*place(west, south), *place(east, north))


def frame(shapes, crs=4326):
    """From a dict, or pairs, of names and shapes."""
    names, shapes = zip(*(shapes.items() if isinstance(shapes, dict) else shapes), strict=True)
    return geopandas.GeoDataFrame({"name": names}, geometry=list(shapes), crs=crs)


def row_of(*names):
    """Squares of 1 km from west to east."""
    return frame([(name, box(1000 * i, 0, 1000 * i + 1000, 1000)) for i, name in enumerate(names)])


def districts(n=30, bounds=(15.0, 52.0, 15.1, 52.06)):
    """Voronoi cells named "00", "01" and so on. The first has a hole, which is part of the last."""
    seeds = np.random.default_rng(0).uniform(bounds[:2], bounds[2:], (n, 2))
    whole = shapely.box(*bounds)
    cells = shapely.voronoi_polygons(shapely.multipoints(seeds), extend_to=whole, ordered=True)
    shapes = shapely.intersection(shapely.get_parts(cells), whole)
    enclave = shapes[0].centroid.buffer(shapes[0].centroid.distance(shapes[0].boundary) / 2, 2)
    shapes[0], shapes[-1] = shapes[0] - enclave, shapes[-1] | enclave
    return frame({f"{number:02}": shape for number, shape in enumerate(shapes)})
