import numpy as np
import pytest

import motac_jax as mj

START = np.datetime64("2010-01-04T00:00", "us")


def scattered(n, degrees, days, lon=70.0, lat=40.0, **fields):
    """`n` events spread evenly over a square and over time."""
    rng = np.random.default_rng(0)
    time = START + (rng.random(n) * days * 86_400).astype("m8[s]")
    x, y = rng.uniform(0, degrees, (2, n))
    return mj.Events(time, (lon + x + 180) % 360 - 180, lat + y, **fields)


def panel(events, scale):
    substrate = mj.Substrate.from_points(events.lon, events.lat, **scale.cells)
    return mj.bin_events(events, substrate, scale.step)


def test_a_city_keeps_250_m_and_a_day_despite_a_few_strays():
    events = scattered(3000, 0.03, 5000)
    events.lon[:5] += 8
    assert mj.choose_scale(events) == mj.choose_scale(None) == mj.Scale(250, None, "1d", 300)


@pytest.mark.parametrize(
    ("events", "side", "step"),
    [
        (scattered(2000, 0.1, 3000), (1000, None), "1d"),
        (scattered(1600, 7, 5000), (50_000, None), "1w"),
        (scattered(1600, 7, 5000, lon=177), (50_000, None), "1w"),
        (scattered(1600, 7, 300), (50_000, None), "1d"),
        (scattered(400, 7, 9000), (100_000, None), "1mo"),
        (scattered(2000, 70, 900, lat=-10), (None, 5), "1d"),
    ],
)
def test_sparse_events_get_cells_that_hold_five_and_have_neighbours(events, side, step):
    scale = mj.choose_scale(events)
    assert ((scale.cell_size_m, scale.cell_degrees), scale.step) == (side, step)
    counts = panel(events, scale)
    assert counts.n_events == len(events) >= 5 * counts.n_cells
    assert not len(counts.substrate.isolated)
    assert (
        f"{counts.n_cells:,} with {counts.n_events / counts.n_cells:.1f} events" in scale.notes[0]
    )


def test_a_citys_cells_on_a_region_give_a_warning():
    with pytest.warns(mj.DataWarning, match="1.0 events each.*choose_scale"):
        panel(scattered(200, 7, 50), mj.choose_scale(None))


def test_counts_fill_cells_but_a_region_is_never_specks():
    count = np.full(300, 50)
    assert mj.choose_scale(scattered(300, 0.3, 90, count=count)).cell_size_m == 250
    assert mj.choose_scale(scattered(300, 7, 90, count=count)).cell_size_m == 5000


def test_what_is_given_stays_and_the_cutoff_follows_the_cells():
    events = scattered(1600, 7, 5000)
    assert mj.choose_scale(events, cell_size_m=100) == mj.Scale(100, None, "1d", 300)
    assert mj.choose_scale(events, cell_size_m=1000).cutoff_s == 750
    assert mj.choose_scale(events, cell_degrees=1).cutoff_s > 5 * 111_000 / (30 / 3.6)
    with pytest.raises(mj.InputError, match="--cell-size"):
        mj.choose_scale(events, cell_size_m="wide")
    given = mj.choose_scale(events, step="6h", cutoff_s=9)
    assert (given.cell_size_m, given.step, given.cutoff_s) == (50_000, "6h", 9)


def test_only_the_events_inside_a_bbox_count():
    town, region = scattered(3000, 0.03, 900), scattered(900, 7, 900)
    both = mj.Events(
        *(np.append(getattr(town, c), getattr(region, c)) for c in ("time", "lon", "lat"))
    )
    assert mj.choose_scale(both).cell_size_m > 250
    assert mj.choose_scale(both, bbox=(70, 40, 70.03, 40.03)).cell_size_m == 250


@pytest.mark.parametrize(
    ("unit", "resolution", "step"), [("W", "day", "1w"), ("M", "month", "1mo")]
)
def test_steps_are_no_finer_than_the_dates(unit, resolution, step):
    town = scattered(3000, 0.03, 900)
    coarse = mj.Events(town.time.astype(f"M8[{unit}]"), town.lon, town.lat, resolution=resolution)
    assert mj.choose_scale(coarse).step == step
