import jax
import numpy as np
import polars as pl
import pytest
import shapely

import motac_jax as mj
from motac_jax.data.time_axis import TimeAxis
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.errors import InputError
from motac_jax.synthetic.city import city_background, write_city_roads
from motac_jax.synthetic.events import write_events
from tests.substrate.road_files import as_frame, road


@pytest.fixture(scope="module")
def roads(tmp_path_factory):
    path = tmp_path_factory.mktemp("city") / "roads.osm"
    write_city_roads(path)
    return path


@pytest.fixture(scope="module")
def city(roads):
    return Substrate.from_roads(roads)


def test_the_file_is_labelled_and_always_the_same(roads, tmp_path):
    write_city_roads(tmp_path / "again.osm")
    assert (tmp_path / "again.osm").read_bytes() == roads.read_bytes()
    assert "synthetic" in roads.read_text()[:200]


def test_the_river_divides_hot_districts_of_one_connected_city(city):
    assert 400 <= city.n_cells <= 500
    assert city.notes == ()
    times, rate = city.travel_times(), city_background(city)
    assert abs(times - times.T).max() > 10
    assert rate.mean() == pytest.approx(1)
    assert rate.min() > 0
    a, b = city.adjacency().nonzero()
    apart = times.toarray()[a, b] == 0
    assert (apart & (rate[a] > 2) & (rate[b] > 2)).sum() >= 10


SUBSTRATES = {
    "roads": lambda path: Substrate.from_roads(path),
    "roads in a bbox": lambda path: Substrate.from_roads(path, bbox=(-35.01, 39.99, -35, 40.003)),
    "roads over 180°": lambda _: Substrate.from_roads(
        as_frame([road((0, 0), (1500, 700), origin=(179.99, -17))])
    ),
    "tiny cells": lambda _: Substrate.from_points([5, 5.00001], [1, 1], cell_size_m=1),
    "degrees": lambda _: Substrate.from_points([179, -179], [0, 5], cell_degrees=7),
}


@pytest.mark.parametrize("kind", SUBSTRATES)
@pytest.mark.parametrize("step", ["6h", "1mo"])
def test_written_events_bin_back_to_their_counts(kind, step, roads, tmp_path):
    substrate, axis = SUBSTRATES[kind](roads), TimeAxis("2024-01-01", step)
    counts = np.random.default_rng(0).poisson(500 / substrate.n_cells, (substrate.n_cells, 8))
    write_events(tmp_path / "events.csv", counts, substrate, axis, seed=1)
    events = pl.read_csv(tmp_path / "events.csv", try_parse_dates=True)
    cell = substrate.locate(events["lon"], events["lat"])
    binned = np.zeros_like(counts)
    np.add.at(binned, (cell, axis.index(events["time"].to_numpy())), 1)
    assert cell.min() >= 0
    assert events["time"].is_sorted()
    np.testing.assert_array_equal(binned, counts)


def test_events_are_on_streets(city, tmp_path):
    path, axis = tmp_path / "events.csv", TimeAxis("2024-01-01")
    write_events(path, np.ones((city.n_cells, 1)), city, axis, seed=0)
    points = shapely.points(pl.read_csv(path)["lon", "lat"].to_numpy())
    assert shapely.distance(points, shapely.MultiLineString(city.road_lines())).max() < 3e-7
    write_events(path, np.zeros((city.n_cells, 1)), city, axis, seed=0)
    assert path.read_text() == "time,lon,lat\n"
    with pytest.raises(InputError, match="no grid"):
        write_events(path, [[1]], Substrate.from_travel_times([[0]]), axis, seed=0)


@pytest.mark.slow
def test_the_events_are_those_that_the_true_model_simulates(tmp_path, float64):
    truth = mj.write_synthetic_city(tmp_path / "events.csv", tmp_path / "roads.osm", seed=3)
    counts = mj.bin_events(mj.read_events(tmp_path / "events.csv"), truth.substrate)
    expected = truth.simulate(counts.n_steps, key=jax.random.key(3))
    np.testing.assert_array_equal(counts.values, expected)
