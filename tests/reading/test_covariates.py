import numpy as np
import polars as pl
import pytest

import motac_jax as mj
from tests.substrate.area_files import row_of

PLACES = mj.Substrate.from_areas(row_of("Ash", "Elm"), "name")
SATURDAYS = mj.TimeAxis("2022-02-06", "1w", dated=-1)
DATES = ["2022-02-05", "2022-02-12", "2022-02-19", "2022-02-26", "2022-03-05"]
RAIN = pl.DataFrame({"date": DATES * 2, "area": ["Ash"] * 5 + ["Elm"] * 5, "rain": range(10)})


def test_a_row_that_is_dated_like_the_table_goes_to_its_step():
    assert mj.read_covariates(RAIN, PLACES, SATURDAYS)["rain"].tolist() == [
        [1, 2, 3, 4],
        [6, 7, 8, 9],
    ]
    assert mj.read_covariates(RAIN, PLACES, SATURDAYS, steps=1)["rain"].tolist() == [[1], [6]]
    ends = pl.DataFrame({"date": ["2024-02-29", "2024-01-31"], "x": [2, 1]})
    months = mj.TimeAxis("2024-01-01", "1mo", dated=-1)
    assert mj.read_covariates(ends, PLACES, months)["x"].tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("rows", "steps", "message"),
    [
        ([0, 5], 4, "no rows for 2022-02-12 to 2022-03-05, only for 2022-02-05;"),
        ([0, 5], None, "no rows for the steps from 2022-02-12 on"),
        ([2, 7], 4, "no 'rain' for 2022-02-12, 2022-02-26 to 2022-03-05;"),
        (range(9), 4, "no 'rain' for 2022-03-05 in 'Elm';"),
    ],
)
def test_the_dates_and_places_with_no_rows_are_named(rows, steps, message):
    with pytest.raises(mj.InputError, match=message):
        mj.read_covariates(RAIN[list(rows)], PLACES, SATURDAYS, steps=steps)


@pytest.mark.parametrize(
    ("people", "rain", "expected"),
    [("1.037", "0,5", 1037), ("1,037", "0.5", 1037), ("1.037", "0.5", 1.037)],
)
def test_a_column_in_doubt_takes_the_table_s_decimal_mark(people, rain, expected, tmp_path):
    (path := tmp_path / "x.csv").write_text(f"area;people;rain\nAsh;{people};{rain}\nElm;980;2\n")
    found = mj.read_covariates(path, PLACES, None)
    np.testing.assert_array_equal(
        [found["people"], found["rain"]], [[[expected], [980]], [[0.5], [2]]]
    )
