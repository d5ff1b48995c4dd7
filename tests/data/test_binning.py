from collections import Counter
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from motac_jax.data.binning import bin_events
from motac_jax.data.events import Events
from motac_jax.data.history import merge_history
from motac_jax.data.time_axis import TimeAxis
from motac_jax.reading.covariates import read_covariates
from motac_jax.reading.events import read_events
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.errors import DataWarning, InputError, TooLargeError

ROW = Substrate.from_points([10.5, 11.5, 12.5], [50.5] * 3, cell_degrees=1)
AXIS = TimeAxis("2024-01-01")


def uniform(start, stop, n, seed=0):
    """Events at random, in no order, over the three cells of `ROW`."""
    rng = np.random.default_rng(seed)
    start, stop = np.datetime64(start, "s"), np.datetime64(stop, "s")
    time = start + rng.integers(0, (stop - start).astype(int), n).astype("m8[s]")
    return Events(time, rng.uniform(10, 13, n), np.full(n, 50.5), magnitude=rng.random(n))


def at(*times, **fields):
    return Events(np.array(times, "M8[us]"), [10.5] * len(times), [50.5] * len(times), **fields)


def subset(events, rows):
    columns = ("time", "lon", "lat", "magnitude")
    return Events(**{name: getattr(events, name)[rows] for name in columns})


def limited(events, **period):
    frame = pl.DataFrame({"time": events.time, "lon": events.lon, "lat": events.lat})
    return read_events(frame, **period)


@pytest.mark.parametrize("n", [30, 3000])
@pytest.mark.parametrize(
    ("step", "index"),
    [
        ("6h", lambda t: t.toordinal() * 4 + t.hour // 6),
        ("1d", lambda t: t.toordinal()),
        ("1w", lambda t: (t.toordinal() - t.weekday()) // 7),
        ("1mo", lambda t: t.year * 12 + t.month),
    ],
)
def test_counts_equal_a_plain_tally(step, index, n):
    events = uniform("1969-10-03", "1970-04-09", n)
    counts = bin_events(events, ROW, step)
    steps = [index(time) - index(events.start.item()) for time in events.time.tolist()]
    expected = np.zeros((3, max(steps) + 1), int)
    for place, tally in Counter(zip((events.lon - 10).astype(int), steps, strict=True)).items():
        expected[place] = tally
    np.testing.assert_array_equal(counts.values, expected)
    log = sorted(zip(events.time, (events.lon - 10).astype(int), events.magnitude, strict=True))
    assert sorted(zip(counts.log.time, counts.log.cell, counts.log.magnitude, strict=True)) == log
    assert (np.diff(counts.log.time.astype(int)) >= 0).all()


def test_the_log_is_in_order_to_the_microsecond():
    ticks = np.random.default_rng(0).integers(0, 50, 4000) + 2**54 * (np.arange(4000) % 2)
    counts = bin_events(at(*ticks.astype("M8[us]"), magnitude=np.arange(4000)), ROW, "12mo")
    np.testing.assert_array_equal(counts.log.magnitude, ticks.argsort(kind="stable"))


def test_count_rows_are_repeated_in_the_log():
    events = at("2024-01-03", "2024-01-01", "2024-01-04", count=[2, 40_000, 0], magnitude=[1, 2, 3])
    counts = bin_events(events, ROW)
    assert counts.values[0].tolist() == [40_000, 0, 2, 0]
    assert counts.log.magnitude.tolist() == [2] * 40_000 + [1] * 2


def test_snapping_and_the_bbox():
    metre = 1 / 111_320
    lon = np.array([0, 125 + 240, 125 + 260]) * metre + 10
    events = Events(["2024-01-01"] * 3, lon, [0.0] * 3, dropped={"blank time": 4})
    one_cell = Substrate.from_points([10.0], [0.0], cell_size_m=250)
    with pytest.warns(DataWarning, match="1 of 3 rows dropped: outside the grid"):
        counts = bin_events(events, one_cell)
    assert (counts.n_events, counts.dropped) == (2, {"blank time": 4, "outside the grid": 1})
    assert bin_events(events, one_cell, snap_m=300).n_events == 3
    boxed = Substrate.from_points([10.0], [0.0], bbox=(9.999, -0.001, 10.001, 0.001))
    assert bin_events(events, boxed, snap_m=900).dropped["outside the bbox"] == 2


def test_no_overlap_shows_both_extents():
    with pytest.raises(InputError, match=r"20,40,20,40.*10,50,13,51.*check the roads"):
        bin_events(Events(["2024-01-01"], [20], [40]), ROW)
    with pytest.raises(InputError, match="swapped"):
        bin_events(Events(["2024-01-01"], [50.5], [10.5]), ROW)


def test_a_step_finer_than_the_dates_is_refused():
    with pytest.raises(InputError, match="--step 1mo"):
        bin_events(at("2024-01", resolution="month"), ROW, "1w")
    with pytest.raises(InputError, match="--step 1d"):
        bin_events(at("2024-01-05", resolution="day"), ROW, "6h")


def test_too_many_steps_are_refused():
    with pytest.raises(TooLargeError, match="steps"):
        bin_events(at("1800-01-01", "2024-01-01"), ROW, "1h")


def test_partial_edges_keep_their_events_but_are_unobserved():
    counts = bin_events(uniform("2024-01-04", "2024-03-06", 2000), ROW, "1w")
    assert counts.mask.tolist() == [False] + [True] * 8 + [False]
    assert counts.n_events == 2000
    assert sum("partly recorded" in note for note in counts.notes) == 2


def test_whole_steps_are_not_taken_for_partial():
    for seed in range(30):
        events = uniform("2024-01-01", "2024-03-04", 20 + 100 * seed, seed)
        assert bin_events(events, ROW, "1w").observed is None
    hour = events.time.astype("M8[h]").astype(int) % 24
    assert bin_events(subset(events, (hour >= 9) & (hour < 17)), ROW).observed is None
    weekdays = subset(events, np.is_busday(events.time.astype("M8[D]")))
    assert bin_events(weekdays, ROW, "1w").observed is None
    for unit, resolution, step in (("D", "day", "1d"), ("M", "month", "1mo")):
        coarse = replace(events, time=events.time.astype(f"M8[{unit}]"), resolution=resolution)
        assert bin_events(coarse, ROW, step).observed is None


def test_a_date_range_cuts_or_extends_the_axis():
    sparse = uniform("2024-01-01", "2024-03-04", 40)
    cut = bin_events(limited(sparse, start="2024-01-09", end="2024-01-31"), ROW, "1w")
    assert cut.mask.tolist() == [False, True, True, False]
    year = bin_events(limited(at("2024-02-01", "2024-11-05"), start="2024", end="2024"), ROW)
    assert (year.axis, year.n_steps, year.observed) == (AXIS, 366, None)
    assert bin_events(limited(sparse, start="2000", end="2040"), ROW, "1w").n_steps == 9


def test_some_step_is_always_observed():
    for stop in ("2024-01-06", "2024-01-10"):
        events = limited(uniform("2024-01-01", "2024-02-01", 900), start="2024-01-03", end=stop)
        assert bin_events(events, ROW, "1w").mask.sum() == 1


def test_a_given_axis():
    events = uniform("2024-03-01", "2024-03-21", 900)
    early = bin_events(events, ROW, axis=AXIS)
    assert (early.axis, early.mask.tolist()) == (AXIS, [False] * 60 + [True] * 20)
    late = bin_events(events, ROW, axis=AXIS.shifted(70))
    np.testing.assert_array_equal(late.values, early.values[:, 70:])
    assert late.dropped == {"before the first step": 900 - late.n_events}


def test_a_long_silence_is_noted():
    events = uniform("2024-01-01", "2024-06-01", 3000)
    counts = bin_events(
        subset(events, events.time.astype("M8[M]") != np.datetime64("2024-03")), ROW
    )
    assert "no event at all from 2024-03-01 until 2024-04-01" in counts.notes[-1]


def test_real_catalogues(shared_data):
    quakes = read_events(shared_data / "earthquakes/usgs_central_asia.csv")
    grid = Substrate.from_points(quakes.lon, quakes.lat, cell_degrees=3, bbox=(65, 38, 85, 45))
    weeks = bin_events(quakes, grid, "1w")
    assert (weeks.axis.start[:10], weeks.n_steps, weeks.observed) == ("2009-12-28", 731, None)
    crashes = read_events(shared_data / "porto_alegre/events.csv")
    days = bin_events(crashes, Substrate.from_roads(shared_data / "porto_alegre/poa.osm.pbf"))
    assert (days.n_steps, days.observed) == (1461, None)
    assert days.n_events >= 0.99 * len(crashes)


@pytest.mark.parametrize("n", [60, 3000])
@pytest.mark.parametrize("own_axis", [False, True])
@pytest.mark.parametrize(
    ("old_stop", "newer_start", "newer_stop"),
    [
        ("2024-02-01", "2024-02-01", "2025"),  # a week split between the files
        ("2024-02-01", "2024-01-31", "2025"),
        ("2024-02-01", "2024-01-10", "2025"),
        ("2024-02-01", "2023", "2025"),  # the whole history again
        ("2025", "2024-01-10", "2024-02-01"),  # nothing new
    ],
)
def test_merging_two_parts_gives_the_whole(old_stop, newer_start, newer_stop, own_axis, n):
    events = uniform("2024-01-01", "2024-03-04", n)
    old = bin_events(subset(events, events.time < np.datetime64(old_stop)), ROW, "1w")
    rows = (events.time >= np.datetime64(newer_start)) & (events.time < np.datetime64(newer_stop))
    newer = bin_events(subset(events, rows), ROW, "1w", axis=None if own_axis else old.axis)
    whole = bin_events(events, ROW, "1w")
    for merged in (merge_history(old, newer), merge_history(newer, old)):
        np.testing.assert_array_equal(merged.values, whole.values)
        np.testing.assert_array_equal(np.sort(merged.log.magnitude), np.sort(events.magnitude))
        assert (merged.axis, merged.observed) == (whole.axis, None)


def test_merging_counts_with_no_log():
    events = uniform("2024-01-01", "2024-03-04", 3000)
    early = events.time < np.datetime64("2024-02-01")
    old, newer, whole = (
        replace(bin_events(subset(events, rows), ROW, "1w"), log=None)
        for rows in (early, ~early, slice(None))
    )
    for other in (newer, whole):
        np.testing.assert_array_equal(merge_history(old, other).values, whole.values)


def test_a_gap_between_histories_is_unobserved():
    old = bin_events(uniform("2024-01-01", "2024-01-11", 500), ROW)
    later = uniform("2024-01-15", "2024-01-20", 250)
    for axis in (None, old.axis):
        merged = merge_history(old, bin_events(later, ROW, axis=axis))
        assert merged.mask.tolist() == [True] * 10 + [False] * 4 + [True] * 5
        assert merged.n_events == 750
        assert "4 days from 2024-01-11" in merged.notes[-2]
    with pytest.raises(InputError, match="line up"):
        merge_history(old, bin_events(later, ROW, "1w"))


def test_covariates_by_time_cell_or_both(tmp_path):
    path = tmp_path / "rain.csv"
    path.write_text("Date;rain;holiday\n2023-12-31;9;0\n2024-01-03;1,5;TRUE\n2024-01-01;;false\n")
    by_time = read_covariates(path, ROW, AXIS)
    np.testing.assert_array_equal(by_time["rain"], [[np.nan, np.nan, 1.5]])
    np.testing.assert_array_equal(by_time["holiday"], [[0, np.nan, 1]])
    for keys in ({"cell": [2, 0]}, {"lon": [12.1, 10.9], "lat": [50.5, 50.5]}):
        by_cell = read_covariates(pl.DataFrame(keys | {"bars": [7, 3]}), ROW, None)
        np.testing.assert_array_equal(by_cell["bars"], [[3], [np.nan], [7]])
    both = pl.DataFrame({"cell": [1, 1], "time": ["2024-01-02", "2024-01-01"], "works": [5, 4]})
    assert read_covariates(both, ROW, AXIS)["works"][1].tolist() == [4, 5]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"rain": [1]}, "need a column named time"),
        ({"cell": [0]}, "only keys"),
        ({"cell": [3], "a": [1]}, "numbered 0 to 2"),
        ({"cell": [0, 1], "a": ["1", "wet"]}, "'wet' in row 2"),
        ({"time": ["2024-01-01 03:00", "2024-01-01 09:00"], "a": [1, 2]}, "rows 1 and 2"),
        ({"time": ["2020-01-01"], "a": [1]}, "no row"),
        ({"time": ["2024-01", "2024-02"], "a": [1, 2]}, "only the month"),
    ],
)
def test_bad_covariates(columns, message):
    with pytest.raises(InputError, match=message):
        read_covariates(pl.DataFrame(columns), ROW, AXIS)
