"""Tables with the names of areas in place of coordinates."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import motac_jax as mj
from motac_jax.synthetic.events import write_events
from tests.substrate.area_files import districts, row_of


def areas(*names, **columns):
    return mj.Substrate.from_areas(row_of(*names).assign(**columns), "name")


def binned(labels, substrate):
    table = pl.DataFrame({"date": "2024-01-01", "where": labels})
    return mj.bin_events(mj.read_events(table, area="where"), substrate)


@pytest.mark.parametrize(
    ("written", "name"),
    [
        *[(" near  NORTH\u00a0side ", "Near North Side"), ("MC KINLEY", "McKinley")],
        *[("O'Hare", "OHARE"), ("SAO PAULO", "São Paulo"), ("NA", "NA"), ("beat 7", "Beat 07")],
        *[("12", "0012"), ("0012", "12"), ("12.0", "012"), ("12,0", "12"), (12, "012")],
        *[(12.0, "012"), (101.1, "0101.10"), ('="012"', "012"), ("'=x", "=x"), ("0", "000")],
    ],
)
def test_spellings_that_are_forgiven(written, name):
    counts = binned([written], areas("else", name))
    assert counts.values.tolist() == [[0], [1]]
    assert "areas with no row, which count as zeros: 'else'" in counts.notes


@pytest.mark.parametrize(
    ("written", "name"),
    [("1-2", "12"), ("1 2", "12"), ("1.01", "1.1"), ("10", "1"), ("-1", "1"), ("?", "-")],
)
def test_codes_that_differ_are_not_joined(written, name):
    with pytest.raises(mj.InputError, match="no row names an area"):
        binned([written], areas("else", name))


def test_the_closest_spelling_wins_and_a_tie_is_refused():
    substrate = areas("01", "1", "North", "NORTH")
    assert binned(["1", "01", "01", "NORTH"], substrate).values[:, 0].tolist() == [2, 1, 0, 1]
    for label, rivals in ("001", "'01', '1'"), ("north", "'North', 'NORTH'"):
        with pytest.raises(mj.InputError, match=f"'{label}' could be any of the areas {rivals}"):
            binned([label], substrate)


def test_rows_that_match_nothing_are_counted_and_named():
    with pytest.warns(mj.DataWarning) as raised:
        counts = binned(["Austin", "Austen", "Austen", "Total", " ", None], areas("AUSTIN", "LOOP"))
    assert counts.dropped == {"blank area": 2, "no such area": 3}
    assert "'Austen' (2 rows, perhaps 'AUSTIN'), 'Total' (1 row)" in str(raised[-1].message)


def test_codes_against_names_point_to_the_right_column():
    with pytest.raises(mj.InputError, match=r"column 'number', so give that as id= \(--area-id\)"):
        binned([25, 32], areas("AUSTIN", "LOOP", number=[25, 32]))


def test_events_by_area_need_areas():
    with pytest.raises(mj.InputError, match="from_areas"):
        binned(["a"], mj.Substrate.from_points([0], [0]))
    events = mj.Events(["2024-01-01"], [np.nan], [np.nan], area=["a"])
    assert "by area" in repr(events)
    with pytest.raises(mj.InputError, match="give areas="):
        mj.choose_scale(events)


def test_points_and_totals_by_name_give_the_same_counts(tmp_path):
    city, axis = mj.Substrate.from_areas(districts(8), "name"), mj.TimeAxis("2024-01-01")
    y = np.random.default_rng(0).poisson(2, (8, 40))
    write_events(tmp_path / "points.csv", y, city, axis, seed=0)
    cell, step = np.indices(y.shape).reshape(2, -1)
    table = pd.DataFrame({"day": axis.times(step), "beat": cell.astype(float), "n": y.ravel()})
    table.to_excel(tmp_path / "totals.xlsx", startrow=2)
    points = mj.read_events(tmp_path / "points.csv")
    totals = mj.read_events(tmp_path / "totals.xlsx", area="beat", count="n")
    for events in points, totals:
        counts = mj.bin_events(events, city, snap_m=0)
        np.testing.assert_array_equal(counts, y)
        assert (counts.axis, counts.observed, counts.dropped) == (axis, None, {})


def test_rows_of_zero_show_the_extent_of_the_record():
    n = np.r_[np.zeros(20, int), np.full(60, 9), np.zeros(10, int)]
    days = np.datetime64("2024-01-01") + np.arange(90).astype("m8[D]")
    events = mj.read_events(pl.DataFrame({"date": days, "a": "x", "n": n}), area="a", count="n")
    counts = mj.bin_events(events, areas("x"), complete=True)
    assert (counts.values[0].tolist(), counts.observed) == (n.tolist(), None)


def test_the_step_suits_the_dates_and_the_size_of_the_areas():
    def step(days, substrate):
        table = pl.DataFrame(
            {"date": np.datetime64("2020-01-06") + days.astype("m8[D]"), "a": "00"}
        )
        return mj.choose_scale(mj.read_events(table, area="a"), areas=substrate).step

    city = mj.Substrate.from_areas(districts(5), "name")
    region = mj.Substrate.from_areas(districts(5, (10, 50, 13, 52)), "name")
    assert step(7 * np.arange(20), city) == "1w"
    assert [step(3 * np.arange(200), each) for each in (city, region)] == ["1d", "1w"]


@pytest.mark.parametrize("key", ["area", "Name", "district"])
def test_covariates_join_as_events_do(key):
    substrate = areas("Austin", "Loop", "Uptown")
    table = pl.DataFrame({key: ["LOOP", "austin ", "Lop"], "people": [2, 1, 9]})
    with pytest.warns(mj.DataWarning, match=r"covariates.*'Lop' \(1 row, perhaps 'Loop'\)"):
        found = mj.read_covariates(table, substrate, None)
    np.testing.assert_array_equal(found["people"], [[1], [2], [np.nan]])
    with pytest.raises(mj.InputError, match="both for area 'Loop'"):
        mj.read_covariates(pl.DataFrame({key: ["Loop", "loop"], "x": 1}), substrate, None)


def test_covariates_by_code_and_time_and_an_area_that_is_a_surface():
    substrate, axis = areas("01", "02"), mj.TimeAxis("2024-01-01")
    table = pl.DataFrame({"date": ["2024-01-02", "2024-01-01"], "area": [1, 2], "x": [5, 6]})
    found = mj.read_covariates(table, substrate, axis)
    np.testing.assert_array_equal(found["x"], [[np.nan, 5], [6, np.nan]])
    surfaces = pl.DataFrame({"cell": [0, 1], "area": [3.5, 4.5]})
    assert list(mj.read_covariates(surfaces, substrate, axis)) == ["area"]


def test_counts_of_other_areas_are_refused():
    first, second = binned(["a"], areas("a", "b")), binned(["a"], areas("b", "a"))
    with pytest.raises(mj.InputError, match="cell 0 is 'b' and the model's 'a'"):
        mj.merge_history(first, second)
