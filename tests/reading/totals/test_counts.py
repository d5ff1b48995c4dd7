"""Unknown counts, running totals, repeats and subtotals."""

import numpy as np
import pandas as pd
import pytest

import motac_jax as mj
from tests.reading.totals.tables import (
    MONDAYS,
    NAMES,
    OPTIONS,
    Y,
    assert_whole,
    counts_of,
    long,
    read,
    unseen,
)

FEW = np.random.default_rng(1).poisson(0.6, (4, 60)) + np.eye(60, dtype=int)[[0, 0, 59, 59]]


@pytest.mark.parametrize("mark", [None, "", "NA", "<5", "*", "x", "..", "suppressed", "-1"])
def test_a_count_that_is_not_given_is_unobserved(mark):
    table = long().astype({"cases": str})
    table.loc[[6, 238], "cases"] = mark
    counts = read(table)
    assert unseen(counts) == [(2, 1), (2, 59)]
    assert counts.n_events == Y.sum() - Y[2, [1, 59]].sum()
    assert any("unobserved" in note for note in counts.notes)


def test_much_suppression_is_a_warning_and_blanks_can_be_zeros():
    table = long(FEW).astype({"cases": str})
    with pytest.warns(mj.DataWarning, match="suppressed; if those are the small ones"):
        read(table.replace({"1": "<3", "2": "<3"}))
    assert_whole(read(table.replace("0", None), missing="zero"), FEW)
    assert_whole(read(table.replace("0", "-")), FEW)


@pytest.mark.parametrize("form", ["{:,}", "{:_}", "{:.1f}", "{}*"])
@pytest.mark.parametrize("mark", [".", " "])
def test_large_counts_as_they_are_written(form, mark):
    table = long(50 * Y)
    table["cases"] = [form.format(n).replace("_", mark) for n in table["cases"]]
    assert_whole(read(table), 50 * Y)


def test_rates_are_refused():
    with pytest.raises(mj.InputError, match="which is not a count"):
        read(long(Y / 7))


def test_missing_rows_of_a_table_that_writes_its_zeros():
    counts = read(long(FEW).drop([1, 5, 40, 41, 42, 43, 102]))
    assert set(unseen(counts)) == {(1, 0), (1, 1), (2, 25), *((cell, 10) for cell in range(4))}
    assert any("a missing row is unobserved" in note for note in counts.notes)


@pytest.mark.parametrize("seed", range(8))
def test_missing_rows_of_a_table_of_counts_above_zero(seed):
    rng = np.random.default_rng(seed)
    season = 1 + 0.9 * np.sin(np.arange(60) / 4)
    y = rng.poisson(rng.uniform(0.05, 1.5, (4, 1)) * season) + np.eye(60, dtype=int)[[0, 0, 59, 59]]
    counts = read(long(y).query("cases > 0"))
    assert_whole(counts, y)
    assert any("list only counts above zero" in note for note in counts.notes)


def test_gaps_that_chance_cannot_explain():
    y = np.random.default_rng(0).poisson(3, (4, 60))
    table = long(y).query("cases > 0")
    late = (table["district"] == "Cole") & (table["date"] < MONDAYS[20])
    counts = read(table[~late & (table["date"] != MONDAYS[40])])
    assert set(unseen(counts)) == {*((2, t) for t in range(20)), *((c, 40) for c in range(4))}
    assert unseen(read(long().drop([50, 239]))) == [(2, 12), (3, 59)]
    assert unseen(read(long().drop([50, 239]), missing="zero")) == []


def test_running_totals():
    with pytest.raises(mj.InputError, match=r"running totals.*\(--cumulative\)"):
        read(long(Y.cumsum(1)))
    assert_whole(read(long(Y.cumsum(1)), cumulative=True))
    assert_whole(read(long(Y.cumsum(1)), cumulative=False), Y.cumsum(1))
    later = read(long(Y.cumsum(1)), cumulative=True, start="2020-06-15")
    assert_whole(later, Y[:, 2:], "2020-06-15")
    each_year = long(np.c_[Y[:, :31].cumsum(1), Y[:, 31:].cumsum(1)])
    with pytest.raises(mj.InputError, match="running totals"):
        read(each_year)
    assert_whole(read(each_year, cumulative=True))


def test_running_totals_that_begin_high_fall_or_skip():
    y = 1000 + Y.cumsum(1)
    y[0, 10:] -= 100
    counts = read(long(y).drop(4 * 30 + 1), cumulative=True)
    assert set(unseen(counts)) == {(0, 10), (1, 30), (1, 31), *((cell, 0) for cell in range(4))}
    np.testing.assert_array_equal(counts.values[counts.observed], Y[counts.observed])


@pytest.mark.parametrize("rows", [slice(None), slice(100, 108)])
def test_rows_that_repeat_count_once(rows):
    table = pd.concat([long(), long()[rows]], ignore_index=True)
    for each in table, table.assign(id=range(len(table)), district=table["district"].str.upper()):
        with pytest.warns(mj.DataWarning, match="dropped: repeated row"):
            assert_whole(read(each))


def test_rows_that_repeat_with_other_counts_need_an_option():
    table = pd.concat([long().assign(status="first"), long(Y + 1)[-4:].assign(status="final")])
    with pytest.raises(
        mj.InputError, match=r"repeat a place and period: 4.*status=final.*--repeats"
    ):
        read(table)
    assert_whole(read(table, repeats="last"), Y + np.eye(60, dtype=int)[-1])
    assert read(table, repeats="sum").n_events == table["cases"].sum()
    versions = pd.concat([long(Y + i).assign(as_of=f"2021-08-0{i + 1}") for i in range(3)])
    with pytest.raises(mj.InputError, match="--where 'as_of=2021-08-03'"):
        read(versions)


def by_age(*groups):
    return pd.concat([long(y).assign(age=name, rate=y.T.ravel() / 7) for name, y in groups])


def test_parts_are_added_up():
    with pytest.warns(mj.DataWarning, match="rows that differ in 'age' were added up"):
        assert_whole(read(by_age(("0-14", FEW), ("15+", Y))), Y + FEW)


def test_measures_and_namesakes_are_not_added_up():
    table = by_age(("cases", Y), ("deaths", FEW)).rename(columns={"age": "indicator"})
    with pytest.raises(mj.InputError, match=r"different measures.*--where 'indicator="):
        read(table)
    table = long(names=["Lee", "Lee", "Cole", "Dun"]).assign(state=np.tile(list("ABAB"), 60))
    with pytest.raises(mj.InputError, match="different places called 'Lee'"):
        read(table)


@pytest.mark.parametrize("name", ["all", "Total", "00+", "All ages", "zusammen", ""])
def test_a_subtotal_stands_for_its_parts(name):
    groups = ("0-14", FEW), (name, Y + FEW + Y[::-1]), ("15-64", Y), ("65+", Y[::-1])
    with pytest.warns(mj.DataWarning, match="in 'age' is the total of the others"):
        assert_whole(read(by_age(*groups)), Y + FEW + Y[::-1])


def test_subtotals_in_two_columns_and_within_one():
    ages = ("0-4", FEW), ("5-14", Y), ("0-14", Y + FEW), ("15+", Y[::-1])
    with pytest.warns(mj.DataWarning, match="as sums of others: '0-14'"):
        assert_whole(read(by_age(*ages)), Y + FEW + Y[::-1])
    sexes = [
        by_age(("young", k * FEW), ("old", k * Y), ("all", k * (Y + FEW))).assign(sex=sex)
        for sex, k in (("f", 1), ("m", 2), ("both", 3))
    ]
    with pytest.warns(mj.DataWarning, match="total of the others"):
        assert_whole(read(pd.concat(sexes)), 3 * (Y + FEW))


def test_a_country_and_its_regions_among_the_districts():
    y = np.r_[Y, [Y.sum(0), Y[:2].sum(0), Y[2:].sum(0)]]
    for n in 5, 7:
        with pytest.warns(mj.DataWarning, match="left out of 'district', as sums of others: 'US'"):
            assert_whole(read(long(y[:n], names=[*NAMES, "US", "North", "South"][:n])))
    with pytest.raises(mj.InputError, match=r"'US' in 'district' is nearly.*'district!=US'"):
        read(long(np.r_[Y, [Y.sum(0) + FEW[0]]], names=[*NAMES, "US"]))


def test_a_total_among_the_types():
    table = by_age(("flu", Y), ("rsv", FEW), ("Total", Y + FEW))
    counts = read(table, type="age")
    assert_whole(counts, Y + FEW)
    assert list(counts.types) == ["flu", "rsv"]
    np.testing.assert_array_equal(counts.types["rsv"], FEW)


@pytest.mark.parametrize("seed", range(10))
def test_an_ordinary_table_raises_no_alarm(seed):
    rng = np.random.default_rng(seed)
    n, steps = rng.integers(1, 12), rng.integers(4, 60)
    level = np.exp(rng.normal(0, 0.2, steps).cumsum()) * 10 ** rng.uniform(0, 3)
    y = rng.poisson(level * rng.lognormal(0, 1, (n, 1)))
    assert_whole(read(long(y, names=[f"{i:02}" for i in range(n)])), y)


def test_a_forgotten_count_column():
    table = long().rename(columns={"cases": "disease_cases"}).assign(code=np.tile(range(4), 60))
    for each in table, long(FEW).query("cases > 0").rename(columns={"cases": "disease_cases"}):
        with pytest.raises(mj.InputError, match=r"\(--count disease_cases\)"):
            mj.read_events(each, area="district")
    assert mj.read_events(table, area="district", unique="date,district").n_events == 240
    assert_whole(counts_of(long()))


@pytest.mark.parametrize(("n", "days"), [(40, 10), (300, 300), (20_000, 700)])
def test_a_list_of_events_with_numbers_beside_them_is_no_table_of_totals(n, days):
    rng = np.random.default_rng(0)
    date = pd.Timestamp("2020") + pd.to_timedelta(np.sort(rng.integers(days, size=n)), "D")
    table = pd.DataFrame({"date": date, "district": rng.integers(77, size=n), "n": range(n)})
    assert mj.read_events(table, area="district").n_events == n


def test_incidents_with_a_count_are_no_totals():
    rng = np.random.default_rng(0)
    day, place, n = rng.integers(60, size=300), rng.integers(4, size=300), rng.poisson(1, 300)
    y = np.histogram2d(place, day, [range(5), range(61)], weights=n)[0]
    date = pd.Timestamp("2020-06-01") + pd.to_timedelta(day, "D")
    table = pd.DataFrame({"id": range(300), "date": date, "district": place, "cases": n})
    with pytest.warns(mj.DataWarning, match="were added up"):
        assert_whole(read(table), y, step="1d")
    timed = table.assign(date=date + pd.to_timedelta(rng.integers(86_400, size=300), "s"))
    assert_whole(read(timed), y, step="1d")
    assert counts_of(table, area="district").n_events == 300
    with pytest.raises(mj.InputError, match=r"\(--cumulative\) is for a table of totals"):
        read(timed, cumulative=True)


def test_the_latest_population_of_each_place():
    table = long().assign(population=np.tile([10, 20, 30, 40], 60) + np.repeat(np.arange(60), 4))
    assert read(table).population.tolist() == [69, 79, 89, 99]


@pytest.mark.parametrize("weeks", [1, 2, 8])
def test_a_newer_table_replaces_the_counts_that_it_gives(weeks):
    old, y = read(long(Y[:, :59])), Y.copy()
    y[:, -weeks:] //= 2
    events = mj.read_events(long(y)[-4 * weeks :].query("district != 'Brook'"), **OPTIONS)
    merged = mj.merge_history(
        old, mj.bin_events(events, old.substrate, axis=old.axis), complete=True
    )
    y[1] = np.r_[Y[1, :59], 0]
    np.testing.assert_array_equal(merged, y)
    assert unseen(merged) == [(1, 59)]
