import numpy as np
import pytest
import shapely

import motac_jax as mj
from motac_jax.substrate.streets import road_name
from tests.substrate.road_files import (
    as_frame,
    as_graph,
    place,
    road,
    write_geojson,
    write_graphml,
    write_osm,
)

BBOX = (*place(0, 0), *place(495, 95))
ROADS = [
    road((5, 50), (290, 50), name="Rua São João"),
    road((50, 30), (50, 70), name="Grand Avenue", highway="primary"),  # 40 m × 8 beats 95 m
    road((150, 2), (150, 8), name="Corner Avenue", highway="primary"),  # 6 m × 8 does not
    road((250, 5), (250, 90), ref="B 96", highway="tertiary"),
    road((310, 50), (390, 50), highway="primary"),
    road((410, 50), (490, 50), highway="trunk"),
    road((420, 20), (440, 20), name="Short  Lane", ref="L 1"),
]
STREETS = ("Grand Avenue", "Rua São João", "B 96", "", "Short Lane")


def streets(source):
    return mj.Substrate.from_roads(source, cell_size_m=100, bbox=BBOX).streets


def test_every_format_gives_the_main_streets(tmp_path):
    frame = as_frame(ROADS)
    frame.to_parquet(tmp_path / "a.parquet")
    frame.rename(columns={"name": "ST_NAME"}).to_file(tmp_path / "a.shp")
    for source in (
        write_osm(tmp_path / "a.osm.pbf", ROADS),
        write_geojson(tmp_path / "a.geojson", ROADS),
        write_graphml(tmp_path / "a.graphml", as_graph(ROADS)),
        as_graph(ROADS),
        frame,
        tmp_path / "a.parquet",
        tmp_path / "a.shp",
    ):
        assert streets(source) == STREETS
    assert streets(frame.drop(columns=["name", "ref"])) == ()


def test_names_in_a_wrong_encoding_do_not_cost_the_roads(tmp_path):
    as_frame(ROADS).to_file(tmp_path / "a.shp", encoding="cp1252")
    (tmp_path / "a.cpg").write_text("UTF-8")
    assert mj.Substrate.from_roads(tmp_path / "a.shp", cell_size_m=100, bbox=BBOX).n_cells == 5


@pytest.mark.parametrize(
    ("values", "name"),
    [
        ([["A St", "B St"]], "A St"),
        (["['A St', \"B's Way\"]"], "A St"),
        ([np.array(["A St", "B St"])], "A St"),
        ([float("nan"), None, " ", "A 1;E 5"], "A 1"),
        (["['unclosed"], "['unclosed"),
        ([[], "nan"], ""),
    ],
)
def test_a_name_is_the_first_that_is_given(values, name):
    assert road_name(values) == name


def test_streets_equal_those_from_clipping_each_cell():
    rng, weights = np.random.default_rng(0), {"residential": 1, "secondary": 4, "trunk": 16}
    roads = [
        road(*rng.uniform(0, 600, (3, 2)), name=f"Street {n % 9}", highway=[*weights][n % 3])
        for n in range(20)
    ]
    frame = as_frame(roads)
    substrate = mj.Substrate.from_roads(frame, cell_size_m=100)
    for corners, street in zip(substrate.polygons(), substrate.streets, strict=True):
        inside = frame.intersection(shapely.Polygon(corners)).to_crs(32633).length
        assert street == (inside * frame.highway.map(weights)).groupby(frame.name).sum().idxmax()


def test_streets_are_kept_by_straight_lines_and_model_files(tmp_path):
    substrate = mj.Substrate.from_roads(as_frame(ROADS), cell_size_m=100, bbox=BBOX)
    assert substrate.straight_line().streets == STREETS
    mj.save_model(mj.RoadHawkes(substrate, mu=0.1, alpha=0.1), tmp_path / "a.motac")
    assert mj.load_model(tmp_path / "a.motac").model.substrate.streets == STREETS
