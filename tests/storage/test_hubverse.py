import csv
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from scipy import stats

import motac_jax as mj
from tests.substrate.area_files import box, frame, row_of

MEAN = np.array([[0.5, 2, 30, 400], [1, 3, 50, 600], [7, 8, 9, 10]])
AHEAD = mj.Forecast.from_mean(MEAN)
PLACES = mj.Substrate.from_areas(row_of("01", "02", "Añasco"), "name")
# As in FluSight's tasks.json.
LEVELS = """0.01 0.025 0.05 0.1 0.15 0.2 0.25 0.3 0.35 0.4 0.45 0.5
    0.55 0.6 0.65 0.7 0.75 0.8 0.85 0.9 0.95 0.975 0.99"""


def counts(start="2023-10-29", step="1w", dated=-1):
    return mj.Counts(np.ones((3, 2)), PLACES, mj.TimeAxis(start, step, dated=dated))


def test_the_file_is_as_flusight_asks(tmp_path):
    mj.write_hubverse(AHEAD, counts(), path := tmp_path / "a.csv", target="wk inc flu hosp")
    expected = [
        {
            "reference_date": "2023-11-18",
            "target": "wk inc flu hosp",
            "horizon": str(horizon),
            "target_end_date": str(date(2023, 11, 18) + timedelta(weeks=horizon)),
            "location": location,
            "output_type": "quantile",
            "output_type_id": level,
            "value": str(int(stats.poisson.ppf(float(level), mean))),
        }
        for location, means in zip(["01", "02", "Añasco"], MEAN, strict=True)
        for horizon, mean in enumerate(means)
        for level in LEVELS.split()
    ]
    assert list(csv.DictReader(path.read_text(encoding="utf-8").splitlines())) == expected
    mj.write_hubverse(AHEAD, counts(), path := tmp_path / "a.parquet")
    kinds = [pl.Date, pl.String, pl.Int32, pl.Date, pl.String, pl.String, pl.Float64, pl.Float64]
    assert list(pl.read_parquet_schema(path).items()) == list(zip(expected[0], kinds, strict=True))


@pytest.mark.parametrize(
    ("axis", "reference", "first", "horizon"),
    [
        (("2023-10-29", "1w", -1), "2023-11-25", "2023-11-18", -1),
        (("2023-10-29", "1w", -1), date(2023, 11, 11), "2023-11-18", 1),
        (("2023-10-30", "1w", 0), "2023-11-13", "2023-11-13", 0),
        (("2023-10-30", "1w", None), None, "2023-11-19", 0),
        (("2023-12-01", "1mo", None), np.datetime64("2024-01-31T00:00:00"), "2024-02-29", 1),
        (("2024-01-01T06:00", "1d", None), "2024-01-03", "2024-01-03", 0),
    ],
)
def test_horizons_count_steps_from_the_reference_date(axis, reference, first, horizon):
    table = mj.hubverse_table(AHEAD, counts(*axis), reference_date=reference, quantiles=[0.5])
    assert str(table["target_end_date"][0]) == first
    assert str(table["reference_date"].unique().item()) == str(reference or first)[:10]
    assert table["horizon"].to_list() == 3 * list(range(horizon, horizon + 4))


def test_types_are_targets_and_districts_are_summed():
    past = mj.Counts.of_types({"flu": counts(), "rsv": counts()})
    ahead = mj.Forecast(3 * MEAN, types={"rsv": mj.Forecast.from_mean(2 * MEAN), "flu": AHEAD})
    districts = mj.read_districts(frame({"W": box(0, 0, 2000, 1000)}), PLACES, "name")
    table = mj.hubverse_table(
        ahead, past, target="wk inc {type} hosp", quantiles=[0.9], districts=districts
    )
    assert table["target"].to_list() == 4 * ["wk inc flu hosp"] + 4 * ["wk inc rsv hosp"]
    assert set(table["location"]) == {"W"}
    sums = np.outer([1, 2], MEAN[:2].sum(0)).ravel()
    np.testing.assert_array_equal(table["value"], stats.poisson.ppf(0.9, sums))
    assert set(mj.hubverse_table(ahead, past)["target"]) == {"inc count flu", "inc count rsv"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reference_date": "2023-11-15"}, "2023-11-15 is not; its step is dated 2023-11-18"),
        ({"reference_date": "2023-02-30"}, "a date like"),
        ({"reference_date": "2023-11"}, "a date like"),
        ({"target": "=1+1"}, r"would run '=1\+1'.*a\.parquet"),
        ({"target": "inc {type}"}, "only if the counts have types"),
        ({"past": counts(step="6h", dated=None)}, "these steps are 6h"),
        ({"past": mj.Counts(np.ones((3, 2)), PLACES)}, "needs counts with dates"),
        ({"forecast": mj.Forecast(MEAN)}, "no distribution"),
    ],
)
def test_what_a_hub_could_not_take_is_refused(changes, message, tmp_path):
    with pytest.raises(mj.MotacError, match=message):
        mj.write_hubverse(
            path=tmp_path / "a.csv", **{"forecast": AHEAD, "past": counts()} | changes
        )
    assert not list(tmp_path.iterdir())
