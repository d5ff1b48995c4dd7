import dataclasses
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

from motac_jax.substrate.substrate import Substrate
from motac_jax.support.errors import InputError

INF = np.inf
DENSE = np.array([[0, 0, INF, INF], [7, 0, 9, INF], [INF, 2, 0, INF], [INF, INF, INF, INF]])
STORED = sparse.coo_array(([9, 0, 2, 7, INF], ([1, 0, 2, 1, 3], [2, 1, 1, 0, 0])), shape=(4, 4))


@pytest.mark.parametrize(
    "d",
    [
        DENSE,
        DENSE.tolist(),
        np.ma.masked_invalid(DENSE),
        jnp.asarray(DENSE),
        sparse.csr_matrix(STORED),
        STORED.tobsr(blocksize=(1, 1)),
        *[STORED.asformat(form) for form in ("coo", "csr", "csc", "lil", "dok")],
    ],
    ids=lambda d: type(d).__name__,
)
def test_zero_seconds_is_not_no_route(d):
    substrate = Substrate.from_travel_times(d)
    times = substrate.travel_times()
    assert times.indptr.tolist() == [0, 2, 5, 7, 8]
    assert times.indices.tolist() == [0, 1, 0, 1, 2, 1, 2, 3]
    assert times.data.tolist() == [0, 0, 7, 0, 9, 2, 0, 0]
    assert substrate.isolated.tolist() == [3]
    assert substrate == Substrate.from_travel_times(times)


@pytest.mark.parametrize("d", [DENSE, STORED])
def test_the_cutoff_is_inclusive(d):
    assert Substrate.from_travel_times(d, cutoff_s=7).seconds.tolist() == [0, 0, 7, 0, 2, 0, 0]


def test_full_diagonals_are_read():
    band = sparse.diags_array([5.0, 0.0, 6.0], offsets=[-1, 0, 1], shape=(3, 3))
    assert Substrate.from_travel_times(band).seconds.tolist() == [0, 6, 5, 0, 6, 5, 0]


@pytest.mark.parametrize(
    ("d", "message"),
    [
        (np.zeros((2, 3)), r"shape \(2, 3\)"),
        (np.zeros((0, 0)), r"shape \(0, 0\)"),
        ([[0, 1], [2]], "square array"),
        ([[0, np.nan], [1, 0]], r"d\[0, 1\] is nan"),
        ([[0, 1], [-INF, 0]], r"d\[1, 0\] is -inf"),
        ([[0, 1], [1, 4]], r"d\[1, 1\] is 4"),
        (sparse.coo_array(([1, 2], ([0, 0], [1, 1])), shape=(2, 2)), "stored twice"),
        (sparse.csr_array(([1, 2], [1, 1], [0, 2, 2]), shape=(2, 2)), "stored twice"),
        (sparse.eye_array(2, dtype=bool), "must be seconds"),
        (STORED.todia(), "padding"),
        (STORED.tobsr(blocksize=(2, 2)), "padding"),
    ],
)
def test_bad_times_are_refused(d, message):
    with pytest.raises(InputError, match=message):
        Substrate.from_travel_times(d)


def test_with_no_grid_neighbours_are_adjacent_and_places_are_refused():
    substrate = Substrate.from_travel_times([[0, 0, INF], [INF, 0, INF], [INF, 4, 0]])
    assert substrate.adjacency().toarray().tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    assert (substrate.bbox, substrate.lon, substrate.road_lines()) == (None, None, [])
    assert repr(substrate) == "Substrate(3 cells, 1.7 neighbours each)"
    with pytest.raises(InputError, match="no grid"):
        substrate.locate(0, 0)
    with pytest.raises(InputError, match="need cell centres"):
        substrate.straight_line()
    with pytest.raises(InputError, match="each of the 1 cells"):
        Substrate.from_travel_times([[0]], lon=[3])


def test_equality_follows_content_and_content_cannot_change():
    d, lon = sparse.csr_array(Substrate.from_travel_times(DENSE).travel_times()), np.arange(4.0)
    substrate = Substrate.from_travel_times(d, lon=lon, lat=lon)
    twin = Substrate.from_travel_times(DENSE, lon=[0, 1, 2, 3], lat=[0, 1, 2, 3])
    d.data[:] = lon[:] = substrate.travel_times().data[:] = 1
    assert len({substrate, twin}) == 1
    assert substrate != dataclasses.replace(twin, seconds=twin.seconds * 2)
    assert substrate != Substrate.from_travel_times(DENSE)
    with pytest.raises(ValueError, match="read-only"):
        substrate.seconds[0] = 1


def test_the_default_straight_line_speed_is_the_substrates_own():
    lon, lat = np.random.default_rng(0).uniform(0, 0.04, (2, 80))
    substrate = Substrate.from_points(lon, lat, speed_kmh=17)
    np.testing.assert_allclose(substrate.straight_line().seconds, substrate.seconds)
    assert substrate.straight_line(34).grid == substrate.grid
    assert len(substrate.straight_line(34).seconds) > 2 * len(substrate.seconds)


def test_grids_and_matrices_load_no_heavy_library():
    script = (
        "import sys; from motac_jax.substrate.substrate import Substrate;"
        "Substrate.from_travel_times([[0]]); Substrate.from_points([1], [2]).locate(1, 2);"
        "print({'jax', 'polars', 'pyproj', 'osmium', 'shapely', 'pyogrio'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
