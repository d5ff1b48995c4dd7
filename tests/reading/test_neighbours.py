import json

import numpy as np
import polars as pl
import pytest

import motac_jax as mj

NAMES = ["North", "Old Town", "São José", "007"]
CHAIN = np.abs(np.subtract.outer(range(4), range(4)))
INF = np.inf
TIMES = np.array([[0, 90, INF, INF], [60, 0, 120, INF], [INF, 120, 0, 30], [INF, INF, 30, 0]])


def dense(substrate):
    d = np.full((substrate.n_cells,) * 2, INF)
    d[substrate.receivers, substrate.sources] = substrate.seconds
    return d


@pytest.fixture
def read(tmp_path):
    def substrate(text, names=NAMES):
        (path := tmp_path / "neighbours.csv").write_text(text, encoding="utf-8")
        return mj.Substrate.from_names(names, mj.read_neighbours(path))

    return substrate


@pytest.mark.parametrize(
    "text",
    [
        "North,Old Town\nOld Town,São José\nSão José,007\n",
        "Bezirk;Nachbar\nNORTH;old town\n\nOld Town;North\nSao Jose;Old Town\n7;São José",
        "Neighbours, 2024\n# by hand\na\tb\nNorth\tOld Town\nOld Town\tSão José\n007\tSão José\n",
        'North "Old Town"\n"Old Town"  "São José"\n"São José" 007\n',
        ",from,to\n7,North,Old Town\n8,Old Town,São José\n9,São José,007\n",
        "a,b,touch\nNorth,Old Town,1\nNorth,007,0\nOld Town,São José,1\nSão José,007,1\n",
        "a,b,touch\nNorth,Old Town,TRUE\nNorth,007,FALSE\nOld Town,São José,TRUE\n7,São José,TRUE",
        "a,b,weight\nNorth,Old Town,1\nOld Town,São José,0.5\nSão José,007,0.5\n",
        "Name|Id|Other|Other id\nNorth|x1|Old Town|x2\nOld Town|x2|São José|x3\n007|x4|São José|x3",
        "Old Town,North,São José\nSão José,007\n",
        "North,Old Town,São José,007\n0,1,0,0\n1,0,1,0\n0,1,0,1\n0,0,1,0\n",
        "North,Old Town,São José,007\n0,1,2,3\n1,0,1,2\n2,1,0,1\n3,2,1,0\n",
        ",North,Old Town,São José,007\n007,,,1,\nNorth,,1,,\nOld Town,1,,1,\nSão José,,1,,1\n",
        "North,Old Town,São José,007\n0,1,0,0\n.5,0,.5,0\n0,.5,0,.5\n0,0,1,0\n",
        ",North,Old Town,São José,007,Total\nNorth,0,1,0,0,1\nOld Town,1,0,1,0,2\n"
        "São José,0,1,0,1,2\n007,0,0,1,0,1\nTotal,1,2,2,1,6\n",
        "a,b,c,d\nNorth,1,1,0,0\nOld Town,1,1,1,0\nSão José,0,1,1,1\n007,0,0,1,1\n",
    ],
)
def test_adjacency_in_any_layout_gives_the_borders_between_places(read, text):
    places = read(text)
    assert places.unit == "borders"
    np.testing.assert_array_equal(dense(places), CHAIN)


@pytest.mark.parametrize(
    ("header", "size", "unit"),
    [
        ("", 1, "s"),
        ("a,b,c\n", 1, "s"),
        ("a,b,Travel time (min)\n", 60, "s"),
        ("a,b,hours\n", 3600, "s"),
        ("a,b,dist_km\n", 1, "km"),
        ("a,b,distance_m\n", 0.001, "km"),
    ],
)
def test_times_are_directed_and_in_the_unit_of_their_header(read, header, size, unit):
    rows = (
        "North,Old Town,60\nOld Town,North,90\nOld Town,São José,120\n007,São José,30\nNorth,7,\n"
    )
    places = read(header + rows)
    assert places.unit == unit
    np.testing.assert_allclose(dense(places), size * TIMES)


def test_a_matrix_of_times_runs_from_its_rows(read):
    rows = "North;0;1;;\nOld Town;1,5;0;2;\nSão José;;2;0;0,5\n007;;;0,5;0\n"
    np.testing.assert_array_equal(dense(read(f"minutes;{';'.join(NAMES)}\n{rows}")), TIMES)


def test_codes_that_look_like_numbers_are_places_and_not_times(read):
    codes = ["01", "02", "03", "04"]
    for text in "1,2\n2,3\n3,4\n", "id,from,to\n1,01,02\n2,03,04\n3,02,03\n":
        np.testing.assert_array_equal(dense(read(text, codes)), CHAIN)
    for header in "", "to,from,s\n":
        d = dense(read(f"{header}1,2,3\n2,1,4\n3,4,1\n", codes))
        assert (d[1, 0], d[0, 1], d[2, 3]) == ((4, 3, 1) if header else (3, 4, 1))


def test_every_format_gives_the_same(tmp_path):
    frame = pl.DataFrame({"from": NAMES[:-1], "to": NAMES[1:]})
    frame.write_parquet(tmp_path / "n.parquet")
    frame.write_excel(tmp_path / "n.xlsx", include_header=False)
    (tmp_path / "n.json").write_text(json.dumps(frame.to_dicts()))
    for source in frame, *tmp_path.iterdir():
        places = mj.Substrate.from_names(NAMES, mj.read_neighbours(source))
        np.testing.assert_array_equal(dense(places), CHAIN)


def test_a_name_that_matches_no_place_is_told_with_the_nearest(read):
    with pytest.warns(mj.DataWarning, match=r"area: 'Old Twon' \(1 row, perhaps 'Old Town'\)$"):
        places = read("from,to\nNorth,Old Twon\nSão José,007\n")
    assert places.notes[-1] == "Areas with no neighbour: 'North', 'Old Town'."


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\nc,d\n", "names two of the areas: they have 'a', 'b'.* use the same names"),
        ("North\n007\n", "no row with two names"),
        ("a,b,time\nNorth,007,12 min\n", "plain numbers, but has '12 min'"),
        ("North,007,-5\n", "-5 from 'North' to '007', but that must be 0 or more"),
        ("North,007,5\nNorth,7,6\n", "from 'North' to '007' twice, as 5 and 6"),
        ("0,1,0,0\n1,0,1,0\n0,1,0,1\n0,0,1,0\n", "the matrix has no names"),
        ("North,Old Town,007\nNorth,5,6\nOld Town,5,7\n007,6,7\n", "shorter than its header"),
    ],
)
def test_a_table_that_cannot_be_neighbours_is_refused(read, text, message):
    with pytest.raises(mj.InputError, match=message):
        read(text)
