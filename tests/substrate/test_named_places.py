import networkx
import numpy as np
import pytest

import motac_jax as mj
from motac_jax.data.joining import join_areas


def joined(labels, names):
    cells, problem = join_areas(np.array(labels, dtype=object), mj.Substrate.from_names(names))
    return cells.tolist(), problem


def test_a_column_gives_each_place_once_whatever_the_order_of_its_rows():
    column = ["Ward 10", "ward 2", "Ward 2", "WARD  2", "Ward 2", "007", "7", "", None, "Ward 10"]
    for rows in column, column[::-1]:
        assert mj.Substrate.from_names(rows).names == ("007", "7", "Ward 2", "Ward 10")


def test_a_list_of_distinct_names_keeps_its_order_and_each_place_to_itself():
    places = mj.Substrate.from_names(["b", 12, "a"])
    assert places.names == ("b", "12", "a")
    assert places.sources.tolist() == places.receivers.tolist() == [0, 1, 2]
    assert mj.Substrate.from_names(["Chile"]).notes == ()


@pytest.mark.parametrize("cutoff", [None, 1, 5])
def test_adjacent_pairs_give_the_fewest_borders_up_to_the_cutoff(cutoff):
    graph = networkx.gnm_random_graph(60, 70, seed=0)
    places = mj.Substrate.from_names(range(60), graph.edges, cutoff_s=cutoff)
    lengths = networkx.all_pairs_shortest_path_length(graph, cutoff or 3)
    found = zip(places.receivers, places.sources, places.seconds, strict=True)
    assert set(found) == {(j, k, n) for j, row in lengths for k, n in row.items()}
    assert f"within {cutoff or 3} border" in repr(places)


def test_triples_are_seconds_from_the_first_place():
    triples = [("a", "b", 60), ("b", "a", 80), ("b", "c", 0), ("a", "c", 500)]
    places = mj.Substrate.from_names(["a", "b", "c"], triples, cutoff_s=100)
    found = zip(places.sources, places.receivers, places.seconds, strict=True)
    assert {x for x in found if x[0] != x[1]} == {(0, 1, 60), (1, 0, 80), (1, 2, 0), (2, 1, 0)}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"names": "Chile"}, "give a list of one"),
        ({"names": ["", None]}, "no name"),
        ({"names": ["a"], "neighbours": "pairs.csv"}, "what read_neighbours gives"),
        ({"names": ["a"], "cutoff_s": 60}, "no distances to cut"),
    ],
)
def test_what_cannot_be_places_is_refused(arguments, message):
    with pytest.raises(mj.InputError, match=message):
        mj.Substrate.from_names(**arguments)


def test_a_code_and_a_name_match_an_area_known_by_either():
    both = ["01002 Barton", "01001 - ASHBY"]
    assert joined(both, ["1001", "1002"]) == joined(both, ["Ashby", "Barton"]) == ([1, 0], "")
    assert joined(["1001", "1002"], both) == ([1, 0], "")
    assert joined(["9 de Julio", "1", "2"], ["1", "2", "9"])[0] == [-1, 0, 1]
    with pytest.raises(mj.InputError, match="different codes, but both fit the area 'Ashby'"):
        joined(["01001 Ashby", "02001 Ashby"], ["Ashby", "Barton"])


def test_counts_of_other_places_are_refused_and_names_are_saved(tmp_path):
    places = mj.Substrate.from_names(["a", "b"], [("a", "b")])
    counts = mj.Counts(np.ones((2, 5)), places, population=[10, 20])
    mj.save_model(mj.CellMean().fit(counts), tmp_path / "m.motac", history=counts)
    history = mj.load_model(tmp_path / "m.motac").history
    assert (history.substrate, history.population.tolist()) == (places, [10, 20])
    with pytest.raises(mj.InputError, match="their cell 0 is 'a' and the model's 'b'"):
        mj.fit(mj.RoadHawkes(mj.Substrate.from_names(["b", "a"])), counts)
