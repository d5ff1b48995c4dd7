from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

import motac_jax as mj
from motac_jax.cli.console import Output
from motac_jax.cli.forecast_summary import summarise
from motac_jax.cli.modelling import build_forecaster, with_population
from motac_jax.cli.options import Fitting, Modelling

PLACES = mj.Substrate.from_names(["a", "b"])
SATURDAYS = mj.TimeAxis("2023-12-31", "1w", dated=-1)
PAST = mj.Counts(np.ones((2, 3)), PLACES, SATURDAYS, population=[50_000, 200_000])
AHEAD = mj.Forecast.from_mean(np.array([[1.0, 2], [8, 14]]))


def test_a_table_has_rates_and_the_dates_of_its_source_and_no_coordinates():
    table = mj.forecast_table(AHEAD, PAST, quantiles=[0.9])
    assert table.columns == [
        *("cell", "area", "time", "mean", "p_any", "q90"),
        *("population", "mean_per_100k", "q90_per_100k"),
    ]
    assert table["time"].to_list() == [datetime(2024, 1, 27), datetime(2024, 2, 3)] * 2
    assert table["mean_per_100k"].to_list() == [2, 4, 4, 7]
    assert table["q90_per_100k"].to_list() == (table["q90"] * np.array([2, 2, 0.5, 0.5])).to_list()


def test_totals_keep_their_true_spans_and_divide_by_the_people_in_them():
    whole = mj.totals_table(AHEAD, PAST).filter(level="total")
    days = [whole[name].dt.day().to_list() for name in ("start", "end", "time")]
    assert days == [[21, 21, 28], [4, 28, 4], [3, 27, 3]]
    assert whole["mean_per_100k"].to_list() == [10, 3.6, 6.4]
    mid_month = replace(PAST, axis=mj.TimeAxis("2024-01", "1mo", dated=14), population=[np.nan, 10])
    table = mj.totals_table(AHEAD, mid_month).filter(span="horizon")
    assert table["time"].to_list() == [datetime(2024, 4, 15)] * 3
    assert table["mean_per_100k"].to_list() == [None, None, 220_000]


def test_the_summary_has_rates_and_both_kinds_of_date():
    summarise(AHEAD, PAST, output := Output())
    assert (output.values["start"], output.values["expected_per_100k"]) == (
        "2024-01-27T00:00:00",
        10,
    )
    assert [row["value_per_100k"] for row in output.values["highest"]] == [11, 6]
    assert "the 2 weeks from 2024-01-21" in output.blocks[0]
    assert output.blocks[1].startswith("That is 10 per 100,000 (90% interval 6.8 to 13.2)")


def test_what_needs_shapes_says_how_to_give_them(tmp_path):
    for write in mj.write_forecast, mj.write_totals:
        with pytest.raises(mj.InputError, match=r"no shapes.* write \.csv.*--areas"):
            write(AHEAD, PAST, tmp_path / "out.geojson")
    with pytest.raises(mj.InputError, match=r"no shapes.*--districts.*--areas"):
        mj.read_districts("wards.geojson", PLACES)


@pytest.mark.parametrize(
    ("population", "message"),
    [
        ([1], "each of the 2 cells"),
        ([1, -2], "cell 1 is -2"),
        ([0, np.nan], "above 0"),
        ("x", "'x'"),
    ],
)
def test_a_population_is_checked(population, message):
    with pytest.raises(mj.InputError, match=message):
        replace(PAST, population=population)


def test_a_population_follows_windows_and_types():
    both = mj.Counts.of_types({"x": PAST, "y": replace(PAST, population=None)}).window(1, 3)
    assert both.population.tolist() == both.types["y"].population.tolist() == [50_000, 200_000]


def test_a_population_and_an_exposure_stand_in_for_each_other(tmp_path):
    def built(counts, *exposure):
        days = "2024-01-01", "2024-01-08", "2024-01-15", "2024-01-22"
        rows = [f"a,{day},{x}\nb,{day},{2 * x}\n" for day, x in zip(days, exposure, strict=False)]
        (path := tmp_path / "x.csv").write_text("area,date,exposure\n" + "".join(rows))
        options = Modelling(covariates=path if exposure else None)
        forecaster = build_forecaster("hawkes", counts, options, Fitting(), 0)
        return forecaster.model.baseline.exposure, with_population(counts, forecaster).population

    assert built(replace(PAST, population=[0, 70]))[0].tolist() == [[70], [70]]
    exposure, people = built(PAST, 300, 400, 500, 600)
    assert (exposure[0, 0], people[0]) == (300, 50_000)
    unknown = replace(PAST, population=None)
    assert built(unknown, 300, 400, 500, 600)[1].tolist() == [500, 1000]
    assert built(unknown, 0.1, 0.2, 0.3, 0.4)[1] is None
