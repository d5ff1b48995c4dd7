"""A synthetic city split by a river.

The city is drawn in metres east and north of its centre, which is in the open Atlantic so that
nobody takes it for a real place.
"""

import itertools
from collections.abc import Iterator
from xml.etree import ElementTree

import numpy as np

from motac_jax.substrate import earth
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.files import PathLike, atomic_path
from motac_jax.synthetic.events import grid_of

_CENTRE = np.array([-35.0, 40.0])
_METRES_PER_DEGREE = np.array(earth.metres_per_degree(_CENTRE[1]))

# Junctions form a bent lattice. The river runs between the two middle rows, which are its quays.
_N_COLUMNS, _N_ROWS = 39, 32
_BLOCK_M = 158.0
_QUAY_M = 110.0
_QUAY_ROWS = (15, 16)
_BRIDGE_COLUMNS = (6, 32)
_AVENUE_ROWS = (7, 24)
_AVENUE_COLUMNS = (*_BRIDGE_COLUMNS, 19)

# East, distance north of the river, radius (all in metres), and height over the outskirts' rate.
_DISTRICTS = (
    (-750, 330, 420, 7.0),
    (-250, -330, 420, 6.0),
    (650, 300, 380, 5.0),
    (1100, -350, 380, 4.0),
    (-2000, -450, 450, 2.0),
    (1900, 1300, 500, 2.0),
)

_Junction = tuple[int, int]
_Way = tuple[list[_Junction], dict[str, str]]


def write_city_roads(path: PathLike) -> None:
    """Write the synthetic city, about 6 km by 5 km, as OpenStreetMap XML; always the same file.

    Two bridges cross its river, so the facing banks between them are 220 m apart in a straight
    line and up to 4 km apart by road.
    """
    rng = np.random.default_rng(0)
    positions = _junctions(rng)
    streets = list(_streets(positions, rng))
    used = sorted({junction for junctions, _ in streets for junction in junctions})
    ids = {junction: number for number, junction in enumerate(used, 1)}
    east = np.linspace(-3200, 3200, 65)
    nodes = [*(positions[junction] for junction in used), *np.stack([east, _river(east)], axis=1)]
    ways = [([ids[junction] for junction in junctions], tags) for junctions, tags in streets]
    river = {"waterway": "river", "name": "Synthetic River"}
    ways.append((list(range(len(used) + 1, len(nodes) + 1)), river))

    root = ElementTree.Element("osm", version="0.6", generator="motac-jax synthetic city")
    root.append(ElementTree.Comment(" A synthetic city. It is not OpenStreetMap data. "))
    for number, (lon, lat) in enumerate(_CENTRE + np.array(nodes) / _METRES_PER_DEGREE, 1):
        ElementTree.SubElement(
            root, "node", id=str(number), version="1", lat=f"{lat:.7f}", lon=f"{lon:.7f}"
        )
    for number, (refs, tags) in enumerate(ways, 1):
        way = ElementTree.SubElement(root, "way", id=str(number), version="1")
        way.extend([ElementTree.Element("nd", ref=str(ref)) for ref in refs])
        way.extend([ElementTree.Element("tag", k=key, v=value) for key, value in tags.items()])
    ElementTree.indent(root)
    with atomic_path(path) as scratch:
        scratch.write_bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n")


def city_river() -> np.ndarray:
    """The middle of the city's river, as `(points, 2)` longitudes and latitudes."""
    east = np.linspace(-3400, 3400, 200)
    return _CENTRE + np.column_stack([east, _river(east)]) / _METRES_PER_DEGREE


def _river(east: np.ndarray) -> np.ndarray:
    """How far north the river is."""
    return 300 * np.sin(east / 820 + 0.5) + 70 * np.sin(east / 370) + 0.06 * east


def _junctions(rng: np.random.Generator) -> np.ndarray:
    """`(columns, rows, 2)` positions. Streets follow the river near it, and straighten inland."""
    column, row = np.indices((_N_COLUMNS, _N_ROWS))
    side = np.where(row > _QUAY_ROWS[0], 1, -1)
    inland = _BLOCK_M * (np.abs(row - np.mean(_QUAY_ROWS)) - 0.5)
    east = _BLOCK_M * (column - _N_COLUMNS // 2 + rng.uniform(-0.15, 0.15, (_N_COLUMNS, 1)))
    east += side * 130 * np.sin(inland / 750) * np.cos(east / 1500 + side)
    north = side * (_QUAY_M + inland) + _river(east) * np.exp(-inland / 1300)
    main = np.isin(column, _AVENUE_COLUMNS) | np.isin(row, _AVENUE_ROWS + _QUAY_ROWS)
    jitter = rng.uniform(-14, 14, (*main.shape, 2)) * ~main[..., None]
    return np.stack([east, north], axis=-1) + jitter


def _streets(positions: np.ndarray, rng: np.random.Generator) -> Iterator[_Way]:
    """Each run of blocks along a row or column that shares its tags."""
    in_town = (np.abs(positions / [3100, 2560]) ** 4).sum(axis=-1) < 1

    def block(a: _Junction, b: _Junction) -> dict[str, str]:
        (column, row), northward = a, a[0] == b[0]
        if not (in_town[a] and in_town[b]):
            return {}
        if northward and (row, b[1]) == _QUAY_ROWS:
            bridge = {"highway": "primary", "maxspeed": "50", "bridge": "yes", "layer": "1"}
            return bridge if column in _BRIDGE_COLUMNS else {}
        if column in _AVENUE_COLUMNS if northward else row in _AVENUE_ROWS:
            return {"highway": "primary", "maxspeed": "60"}
        if not northward and row in _QUAY_ROWS:
            return {"highway": "tertiary", "maxspeed": "30"}
        street = {"highway": "residential", "maxspeed": "25"}
        if northward and 12 <= column <= 26 and 10 <= row <= 20:
            return street | {"oneway": "yes" if column % 2 else "-1"}
        # Only every other street has gaps, so that none is ever cut off.
        has_gaps = (column if northward else row) % 2
        return {} if has_gaps and rng.random() < 0.3 else street

    rows = [[(column, row) for column in range(_N_COLUMNS)] for row in range(_N_ROWS)]
    for line in [*rows, *zip(*rows, strict=True)]:
        for tags, run in itertools.groupby(itertools.pairwise(line), lambda ends: block(*ends)):
            if tags:
                blocks = list(run)
                junctions = [blocks[0][0], *(end for _, end in blocks)]
                yield junctions, tags | {"name": _name(*blocks[0], tags)}


def _name(a: _Junction, b: _Junction, tags: dict[str, str]) -> str:
    """A name that nobody could take for a real street's."""
    column, row = a
    if "bridge" in tags:
        return f"Synthetic Bridge {_BRIDGE_COLUMNS.index(column) + 1}"
    return f"Synthetic Avenue {column + 1}" if column == b[0] else f"Sample Street {row + 1}"


def city_background(substrate: Substrate) -> np.ndarray:
    """The city's relative background rate in each cell: smooth, mean 1, hot on both banks."""
    grid = grid_of(substrate)
    east, north = ((np.stack(grid.centres(), axis=1) - _CENTRE) * _METRES_PER_DEGREE).T
    from_river = north - _river(east)
    rate = 0.5 + 0.7 * np.exp(-0.5 * (np.hypot(east / 2200, from_river / 1200)) ** 2)
    for x, y, radius, height in _DISTRICTS:
        rate += height * np.exp(-0.5 * (np.hypot(east - x, from_river - y) / radius) ** 2)
    return rate / rate.mean()
