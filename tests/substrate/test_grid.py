import numpy as np
import polars as pl
import pytest
import shapely

from motac_jax.substrate.substrate import Substrate
from motac_jax.support import limits
from motac_jax.support.errors import InputError, TooLargeError
from tests.substrate.road_files import GEOD, place


def scattered(lon, lat, spread=0.02, n=150):
    rng = np.random.default_rng(0)
    lon = (lon + rng.uniform(-spread, spread, n) + 180) % 360 - 180
    return lon, lat + rng.uniform(-spread, spread, n)


def geodesics(substrate):
    lon, lat = substrate.lon, substrate.lat
    return GEOD.inv(*np.broadcast_arrays(lon, lat, lon[:, None], lat[:, None]))[2]


@pytest.mark.parametrize("centre", [(-51.2, -30), (180, -17), (19, 69.6), (0, 0)])
def test_cells_are_squares_of_the_stated_size_round_their_points(centre):
    lon, lat = scattered(*centre)
    substrate = Substrate.from_points(lon, lat)
    corners, cell = substrate.polygons(), substrate.locate(lon, lat)
    assert set(cell) == set(range(substrate.n_cells))
    assert (GEOD.inv(lon, lat, substrate.lon[cell], substrate.lat[cell])[2] < 177).all()
    assert np.abs(substrate.lon).max() <= 180
    sides = GEOD.inv(*corners.T, *np.roll(corners, 1, axis=1).T)[2]
    np.testing.assert_allclose(sides, 250, rtol=2e-3)
    areas = [GEOD.polygon_area_perimeter(*ring.T)[0] / 1e6 for ring in corners]  # signed
    np.testing.assert_allclose(substrate.area_km2, areas, rtol=1e-6)


@pytest.mark.parametrize("centre", [(-51.2, -30), (180, -17)])
def test_straight_lines_match_geodesics(centre):
    substrate = Substrate.from_points(*scattered(*centre), cutoff_s=190, speed_kmh=36)
    expected = geodesics(substrate) / 10
    assert len(substrate.seconds) == (expected <= 190).sum()
    np.testing.assert_allclose(substrate.seconds, expected[expected <= 190], rtol=1e-7)
    assert "straight lines at 36 km/h" in substrate.notes[0]


def test_a_cell_holds_its_west_and_south_edges():
    edges = np.arange(11) / 10
    substrate = Substrate.from_points(edges, edges, cell_degrees=0.1, bbox=(0, 0, 1, 1))
    assert substrate.locate(edges, edges).tolist() == [*range(10), 9]
    assert substrate.locate(edges - 1e-7, edges - 1e-7).tolist() == [-1, *range(10)]
    unbounded = Substrate.from_points([0.3, 0.7], [-0.3, 0.3], cell_degrees=0.1)
    assert unbounded.bbox == pytest.approx((0.3, -0.3, 0.8, 0.4))


def test_a_bbox_cuts_the_last_cells_short():
    substrate = Substrate.from_points([84, 66], [44.5, 50], cell_degrees=3, bbox="65,38,85,45")
    assert substrate.polygons().tolist() == [[[83, 44], [85, 44], [85, 45], [83, 45]]]
    assert substrate.locate([84, 85.01, 82.99], [44.5] * 3, snap_m=5000).tolist() == [0, -1, 0]


def test_locate_keeps_the_shape_and_gives_minus_one_for_nonsense():
    substrate = Substrate.from_points([-51.2], [-30.0])
    lon = [[-51.2, 308.8, np.nan], [np.inf, -51.2 - 3600, 1e300]]
    for snap_m in (0, 500):
        found = substrate.locate(lon, np.full((2, 3), -30.0), snap_m=snap_m)
        assert found.tolist() == [[0, 0, -1], [-1, -1, -1]]
    assert substrate.locate(-51.2, -30) == 0
    assert substrate.locate([], [], snap_m=9).shape == (0,)
    with pytest.raises(InputError, match="one shape"):
        substrate.locate([1, 2], [3])


@pytest.mark.parametrize("options", [{}, {"cell_degrees": 0.004}])
def test_snapping_finds_the_nearest_edge(options):
    substrate = Substrate.from_points(*scattered(15, 60, n=40), **options)
    lon, lat = scattered(15, 60, spread=0.03, n=2000)
    scale = np.array([GEOD.inv(15, 60, 15.001, 60)[2], GEOD.inv(15, 60, 15, 60.001)[2]]) * 1000
    gaps = shapely.distance(
        shapely.points(np.c_[lon, lat] * scale)[:, None],
        shapely.polygons(substrate.polygons() * scale),
    )
    cell, least = substrate.locate(lon, lat, snap_m=300), gaps.min(axis=1)
    assert (cell[least > 301] == -1).all()
    assert (cell[least < 299] >= 0).all()
    np.testing.assert_allclose(gaps[cell >= 0, cell[cell >= 0]], least[cell >= 0], atol=0.5)


@pytest.mark.parametrize(("corners", "reach_m"), [(False, 260), (True, 360)])
def test_adjacency_is_rook_or_queen(corners, reach_m):
    substrate = Substrate.from_points(*scattered(180, 40, spread=0.01))
    metres = geodesics(substrate)
    touching = (metres > 0) & (metres < reach_m)
    np.testing.assert_array_equal(substrate.adjacency(corners=corners).toarray(), touching)


def test_a_global_grid_closes_on_itself():
    lon = np.r_[np.arange(-175, 180, 10), 180, -180]
    substrate = Substrate.from_points(lon, np.full(38, 90), cell_degrees=10)
    assert substrate.bbox == (-180, 80, 180, 90)
    assert (substrate.adjacency().sum(axis=1) == 2).all()
    assert substrate.locate(lon, np.full(38, 90)).tolist() == [*range(36), 0, 0]


def test_metre_cells_over_a_continent_name_the_remedy():
    with pytest.raises(InputError, match="--cell-degrees"):
        Substrate.from_points(*scattered(0, 30, spread=25), cell_size_m=50_000)
    country = Substrate.from_points(*scattered(10, 51, spread=4), cell_size_m=10_000)
    assert "their width runs from 9," in country.notes[1]


def test_a_stray_point_does_not_bend_the_city():
    lon, lat = scattered(-87.6, 41.9)
    lon, lat = np.r_[lon, 0, np.nan], np.r_[lat, 0, 1]
    substrate = Substrate.from_points(lon, lat)
    cell = substrate.locate(lon, lat)
    np.testing.assert_allclose(substrate.area_km2[cell[:-2]], 0.0625, rtol=1e-3)
    assert cell[-2:].tolist() == [0, -1]
    assert substrate.isolated.tolist() == [0]


@pytest.mark.parametrize(
    ("lon", "lat", "options", "message"),
    [
        ([], [], {}, "no point"),
        ([500_000], [5_760_000], {}, "must be degrees"),
        (["east"], [1], {}, "must be numbers"),
        ([15], [52], {"bbox": (1, 2, 3, 4)}, "1,2,3,4: they span 15,52,15,52"),
    ],
)
def test_bad_points_are_refused(lon, lat, options, message):
    with pytest.raises(InputError, match=message):
        Substrate.from_points(lon, lat, **options)


def test_limits_are_checked_before_the_pairs_are_found(monkeypatch):
    points = scattered(*place(0, 0), n=40_000)
    with pytest.raises(TooLargeError, match="edges is beyond"):
        Substrate.from_points(*points, cell_size_m=1, cutoff_s=3600)
    monkeypatch.setitem(limits.LIMITS, "cells", 100)
    with pytest.raises(TooLargeError, match="cells is beyond"):
        Substrate.from_points(*points)


def test_real_earthquake_catalogues(shared_data):
    asia = pl.read_csv(shared_data / "earthquakes" / "usgs_central_asia.csv")
    substrate = Substrate.from_points(
        asia["longitude"], asia["latitude"], cell_degrees=3, bbox=(65, 38, 85, 45)
    )
    assert substrate.n_cells == 17
    world = pl.read_csv(shared_data / "exports" / "usgs_comcat.csv", columns=[1, 2])
    world = world["longitude", "latitude"]
    assert Substrate.from_points(*world, cell_degrees=2).locate(*world).min() == 0
