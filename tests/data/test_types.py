"""Types of event, from a column to `Counts.types` and into a history."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import motac_jax as mj
from motac_jax.data.counts import as_counts

CELLS = mj.Substrate.from_points([10.0, 10.01], [50.0, 50.0])
START = np.datetime64("2024-01-01")


def table(sizes, first=0, days=20, seed=0):
    rng, kinds = np.random.default_rng(seed), np.repeat(list(sizes), list(sizes.values()))
    day, cell = first + rng.integers(days, size=len(kinds)), rng.integers(2, size=len(kinds))
    day[[0, -1]] = first, first + days - 1
    columns = {"date": START + day.astype("m8[D]"), "lon": CELLS.lon[cell], "lat": CELLS.lat[cell]}
    return pd.DataFrame(columns | {"kind": kinds, "c": cell, "d": day})


def binned(rows, count=None, **options):
    return mj.bin_events(mj.read_events(rows, type="kind", count=count), CELLS, **options)


def sizes(counts):
    return {name: each.n_events for name, each in counts.types.items()}


@pytest.mark.parametrize("count", [None, "n"])
def test_each_type_is_counted_as_it_would_be_by_hand(count):
    rows = table({"rare": 15, "common": 90, "usual": 40})
    rows["n"] = np.arange(len(rows)) % 3 if count else 1
    counts = binned(rows, count)
    assert list(counts.types) == ["common", "usual", "rare"]
    for name, each in counts.types.items():
        own, expected = rows[rows["kind"] == name], np.zeros((2, 20))
        np.add.at(expected, (own["c"], own["d"]), own["n"])
        np.testing.assert_array_equal(each, expected)
        np.testing.assert_array_equal(each.log.time, np.sort(own["date"].repeat(own["n"])))
        assert (each.substrate, each.axis) == (counts.substrate, counts.axis)


def test_one_type_is_no_type():
    rows = table({"Theft": 30, "THEFT": 10})
    counts, plain = binned(rows), mj.bin_events(mj.read_events(rows), CELLS)
    np.testing.assert_array_equal(counts, plain)
    assert counts.types == {}
    assert "one type, 'Theft'" in counts.notes[-1]


def test_spellings_are_one_type_and_blanks_are_kept():
    rows = table({"Car theft": 9, "CAR  THEFT ": 3, "cartheft": 1, "NA": 5, " ": 2, "x": 1})
    with pytest.warns(mj.DataWarning, match="blank type, kept as the type 'unknown': 3"):
        counts = binned(rows.assign(kind=rows["kind"].where(rows["kind"] != "x")))
    assert sizes(counts) == {"Car theft": 13, "NA": 5, "unknown": 3}


@pytest.mark.parametrize("dtype", ["float64", "Int64", "category", "bool"])
def test_types_from_codes(dtype):
    rows = table({1: 9, 0: 4})
    counts = binned(rows.astype({"kind": dtype}))
    assert sizes(counts) == ({"True": 9, "False": 4} if dtype == "bool" else {"1": 9, "0": 4})


def test_beyond_six_the_rarest_are_pooled_with_any_real_other():
    six = {"a": 60, "Other": 50, "b": 40, "c": 30, "d": 20, "e": 10}
    assert sizes(binned(table(six))) == six
    counts = binned(table(six | {"f": 7, "g": 5}))
    assert sizes(counts) == {"other": 62, "a": 60, "b": 40, "c": 30, "d": 20, "e": 10}
    assert "3 of the 8 were pooled as 'other': 'Other', 'f', 'g'" in counts.notes[-1]


def test_the_pooling_can_rest_on_the_training_period():
    early = table(dict(zip("abcdefg", range(20, 6, -2), strict=True)))
    rows = pd.concat([early, table({"g": 99, "a": 1}, first=20)])
    assert "g" in binned(rows).types
    assert list(binned(rows, rank_types_before="2024-01-21").types) == ["a", *"b", "other", *"cde"]


def test_copies_keep_their_types_in_step():
    counts, seen = binned(table({"a": 50, "b": 30})), np.arange(20) != 7
    straight = CELLS.straight_line(10)
    copies = as_counts(counts, CELLS, seen), replace(counts, observed=seen, substrate=straight)
    for whole in (*copies, copies[0].window(5, 10)):
        assert not whole.observed.all()
        for each in whole.types.values():
            assert (each.substrate, each.axis) == (whole.substrate, whole.axis)
            np.testing.assert_array_equal(each.observed, whole.observed)
            assert len(each.log.time) == each.n_events
    with pytest.raises(mj.InputError, match="must add up"):
        replace(counts, values=counts.values + 1)


def test_types_from_arrays():
    a, b = (mj.Counts(np.full((2, 3), n), CELLS) for n in (1, 32_767))
    both = mj.Counts.of_types({"a": a, "b": b})
    assert (list(both.types), both.values[0, 0]) == (["a", "b"], 32_768)
    assert mj.Counts.of_types({"a": a}) is a
    for types, message in [
        ({}, "map names to Counts"),
        ({"a": a, "b": b.values}, "map names to Counts"),
        ({"a": a, "b": b.window(0, 2)}, r"'b' has \(2, 2\)"),
        ({"a": a, "b": replace(b, observed=[1, 0, 1])}, "share one axis and observed"),
    ]:
        with pytest.raises(mj.InputError, match=message):
            mj.Counts.of_types(types)


def without_logs(counts):
    types = {name: replace(each, log=None) for name, each in counts.types.items()}
    return replace(counts, log=None, types=types)


@pytest.mark.parametrize("stripped", [lambda counts: counts, without_logs])
def test_overlapping_files_merge_into_the_whole(stripped):
    rows = table({"a": 200, "b": 150, "c": 100}, days=30)
    old, newer = binned(rows[rows["d"] < 20]), binned(rows[rows["d"] >= 12])
    merged, whole = mj.merge_history(stripped(old), stripped(newer)), binned(rows)
    assert list(merged.types) == list(old.types)
    for name, each in whole.types.items():
        np.testing.assert_array_equal(merged.types[name], each)


def test_a_reclassified_event_counts_once():
    rows = table({"a": 30, "b": 20})
    merged = mj.merge_history(binned(rows), binned(rows.assign(kind=["b", *rows["kind"][1:]])))
    assert sizes(merged) == {"a": 29, "b": 21}


def test_newer_events_go_into_the_types_of_the_history():
    old = binned(table(dict(zip("abcdefg", range(70, 0, -10), strict=True))))
    # By itself this file would pool "e", which the history keeps.
    newer = binned(table({"E": 1, **dict.fromkeys("tuvwxyz", 5)}, first=20))
    merged = mj.merge_history(old, newer)
    assert sizes(merged) == sizes(old) | {"e": 31, "other": 65}
    assert not any("pooled" in note for note in merged.notes)
    assert sizes(mj.merge_history(old, binned(table({"b": 9}, first=20))))["b"] == 69
    quiet = mj.merge_history(old, binned(table({"b": 9}, first=20).assign(n=0), "n"))
    assert (sizes(quiet), quiet.n_steps) == (sizes(old), 40)


def test_newer_events_with_an_unknown_type_or_none_are_refused():
    old, rows = binned(table({"a": 30, "b": 20})), table({"a": 5, "z": 5}, first=20)
    with pytest.raises(mj.InputError, match=r"lacks, 'z', where it has 'a', 'b'.*--where"):
        mj.merge_history(old, binned(rows))
    with pytest.raises(mj.InputError, match=r"have none.*--type"):
        mj.merge_history(old, mj.bin_events(mj.read_events(rows), CELLS))
    assert mj.merge_history(replace(old, types={}), binned(rows)).types == {}
