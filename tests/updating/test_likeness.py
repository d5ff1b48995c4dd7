"""Other data is refused, and honest surprises are not."""

import numpy as np
import pandas as pd
import pytest

import motac_jax as mj
from tests.reading.totals.tables import NAMES, OPTIONS, Y, long, read
from tests.updating.records import binned, days, record, saved

ROWS = record()
MODEL = saved(binned(days(ROWS, 0, 77)))
overlapping_or_not = pytest.mark.parametrize("first", [56, 77])
OTHER = {
    "one type": ROWS[ROWS["kind"] == "arson"],
    "ten times": record(400, seed=1),
    "half of the city": ROWS[ROWS["lon"] < 14],
}


@overlapping_or_not
@pytest.mark.parametrize("name", OTHER)
def test_another_filter_is_refused_unless_forced(name, first):
    export = days(OTHER[name], first, 84)
    with pytest.raises(mj.InputError, match=r"other data.*another filter.*--force"):
        mj.update(MODEL, export)
    history = mj.update(MODEL, export, force=True).history
    assert history.values[:, 78:].sum() == len(days(export, 78, 84))


@overlapping_or_not
def test_another_city_is_refused(first):
    export = days(ROWS, first, 84).assign(lon=lambda rows: rows["lon"] + 7.7)
    with pytest.warns(mj.DataWarning), pytest.raises(mj.InputError, match="none of the model's"):
        mj.update(MODEL, export)


def test_a_type_that_is_lacking_is_named():
    model = saved(binned(days(ROWS, 0, 77), type="kind"))
    with pytest.raises(mj.InputError, match="no event of the type 'arson'"):
        mj.update(model, days(ROWS, 77, 84).query("kind == 'theft'"), type="kind")


@pytest.mark.parametrize("weeks", [1, 4, 12])
def test_running_totals_and_other_places_are_refused(weeks):
    model, options = saved(read(long(Y[:, :59]))), OPTIONS | {"cumulative": False}
    with pytest.raises(mj.InputError, match="--cumulative" if weeks > 2 else "a rise"):
        mj.update(model, long(Y.cumsum(1))[-4 * weeks :], **options)
    others = long(names=[NAMES[0], "Elm", "Fir", "Gum"])[-4 * weeks :]
    with pytest.warns(mj.DataWarning), pytest.raises(mj.InputError, match="none of the model's"):
        mj.update(model, others, **options)


@overlapping_or_not
def test_an_outbreak_and_a_fall_are_taken(first):
    outbreak = days(record(2000, seed=2).query("lon < 12"), 77, 84)
    halved = pd.concat([days(ROWS, first, 77), days(ROWS, 77, 84)[::2]])
    for export in pd.concat([days(ROWS, first, 84), outbreak]), halved:
        history = mj.update(MODEL, export).history
        assert history.values[:, first:].sum() == len(export)


def test_a_large_correction_of_a_few_steps_is_taken():
    doubled = pd.concat([days(ROWS, 0, 77), days(record(500, seed=3), 74, 75)])
    assert mj.update(saved(binned(doubled)), days(ROWS, 70, 84)).history.n_events == len(ROWS)
    y = Y.copy()
    y[:, 57:59] = 1
    np.testing.assert_array_equal(
        mj.update(saved(read(long(Y[:, :59]))), long(y)[-12:], **OPTIONS).history, y
    )


@pytest.mark.parametrize("overlap", [0, 3])
def test_an_epidemic_that_doubles_each_week_and_halves_again_is_taken(overlap):
    level = 2.0 ** np.r_[np.zeros(46), 1:8, 6:-1:-1]
    y = np.random.default_rng(0).poisson(20 * level, (4, 60))
    model = saved(read(long(y[:, :46])))
    for week in range(46, 60):
        model = mj.update(model, long(y)[4 * (week - overlap) : 4 * week + 4], **OPTIONS).saved
    np.testing.assert_array_equal(model.history, y)
