"""`where` and `unique`."""

import polars as pl
import pytest

from motac_jax.reading.events import read_events
from motac_jax.support.errors import DataWarning, InputError

TABLE = pl.DataFrame(
    {
        "type": ["Theft", "theft from car", "Assault", "Arson", None, "THEFT "],
        "mag": ["2.5", "3", "4,50", "10", None, "-1"],
        "age": ["<18", ">=65", "<18", "18-64", "18-64", "a*b"],
        "speed>50": ["yes", "no", "no", "no", "no", "no"],
        "depth": pl.Series([4.6, 4.5, 4.7, 0, 0, 0], dtype=pl.Float32),
    }
).with_columns(time=pl.lit("2020-01-01"), lon=pl.int_range(6) + 0.5, lat=2.5)


def rows(where):
    return (read_events(TABLE, where=where).lon - 0.5).astype(int).tolist()


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ("type!=theft", [1, 2, 3, 4]),
        ("type != ", [0, 1, 2, 3, 5]),
        ("type=THEFT*", [0, 1, 5]),
        ({"type": ["a*", "theft"]}, [0, 2, 3, 5]),
        (["type!=theft*", "type!=arson"], [2, 4]),
        (["type=theft*", "type!=theft"], [1]),
        ("mag>=3", [1, 2, 3]),
        ("mag > 3", [2, 3]),
        ("mag<3", [0, 5]),
        ("mag<=-1", [5]),
        ("mag=4.5", [2]),
        (["mag>=3", "Mag<10", "type=a*"], [2]),
        ("depth>=4.6", [0, 2]),
        ("age=<18", [0, 2]),
        ("age=>=65", [1]),
        ("age=a*b", [5]),
        ("speed>50=yes", [0]),
    ],
)
def test_conditions(where, expected):
    assert rows(where) == expected


@pytest.mark.parametrize(
    "where",
    [
        *("type==theft", "type<>theft", "type~=theft", "type~theft", "!type=theft", "mag=>3"),
        *("type=*theft", "type!=*car*", "type!=th%", "type!=theft,arson", "type!=theft|arson"),
        *("mag>=three", "mag>4,5", "mag>nan", "type>3", "mag>=3 and type=a", "type!=a&mag>3"),
        {"mag": ">=3"},
        {"mag>=": 3},
    ],
    ids=str,
)
def test_anything_else_is_refused(where):
    with pytest.raises(InputError, match="one condition at a time"):
        rows(where)


def test_doubtful_conditions_are_pointed_out():
    with pytest.raises(InputError, match="for dates use start="):
        rows("time>=2020-01-01")
    with pytest.warns(DataWarning, match="no row has 'asault'"):
        assert len(rows("type!=asault")) == 6
    with pytest.warns(DataWarning, match="no number, such as 'high'"):
        read_events(TABLE.with_columns(pl.col("mag").fill_null("high")), where="mag>0")


def test_a_note_counts_only_the_rows_that_stay():
    table = TABLE.with_columns(hour=pl.Series([99, 99, 99, 8, 9, 10]))

    def notes(**options):
        return [note for note in read_events(table, **options).notes if note.startswith("rows")]

    assert [note[-3:] for note in notes()] == [": 3", ": 1"]
    assert notes(where="type=a*") == ["rows with no readable time of day, put at 00:00: 1"]
    assert notes(where="type=arson") == []


CASUALTIES = pl.DataFrame(
    {
        "victim_id": range(7),
        "CrashID": ["a", "a", "b", "b", "b", None, None],
        "who": ["driver", "child", "driver", "child", "child", "driver", "driver"],
        "date": [f"2020-01-0{day}" for day in (1, 1, 2, 2, 2, 3, 4)],
        "lon": [1.1, 1.1, 1.2, 1.2, 1.2, 1.3, 1.4],
    }
).with_columns(lat=2.5)


def test_repeats_are_noticed_and_unique_keeps_the_first_usable_row():
    assert "'CrashID', time and place of another: 3;" in read_events(CASUALTIES).notes[-1]
    once = read_events(CASUALTIES, unique="crashid")
    assert (once.lon.tolist(), once.dropped) == ([1.1, 1.2, 1.3, 1.4], {"repeated incident": 3})
    assert len(read_events(CASUALTIES, unique="CrashID", where="who=child")) == 2
    for distinct in (CASUALTIES.drop("CrashID"), CASUALTIES.filter(who="driver")):
        assert "--unique" not in "".join(read_events(distinct).notes)


def test_an_identifier_that_starts_again_each_year():
    later = CASUALTIES.with_columns(pl.col("date").str.replace("2020", "2021"))
    both = pl.concat([CASUALTIES, later]).with_columns(year=pl.col("date").str.head(4))
    with pytest.warns(DataWarning, match="ID,YEAR"):
        assert len(read_events(both, unique="CrashID")) == 6
    assert len(read_events(both, unique="CrashID,year")) == 8
