"""What an update reports, and what it saves."""

import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import motac_jax as mj
from motac_jax.models.by_type import suited_to
from motac_jax.report.periods import record_period
from tests.reading.totals.tables import NAMES, OPTIONS, Y, long, read
from tests.updating.records import CELLS, binned, days, record, saved, tally

ROWS, KEY = record(), jax.random.key(0)
RELEASED = [
    path
    for path in sorted((Path(__file__).parents[1] / "storage").glob("format_*/*.motac"))
    if path.stem != "own-family"
]


class Known:
    """Poisson counts at 30 a step, with no paths."""

    def fit(self, past):
        return self

    def forecast(self, past, horizon, *, key):
        return mj.Forecast.from_mean(np.full((past.n_cells, horizon), 30.0))


def outcome(mean, observed):
    low, high = stats.poisson.ppf([0.05, 0.95], mean)
    found = {"expected": mean, "observed": observed, "interval_90": [low, high]}
    return found | {"inside": low <= observed <= high}


def test_it_says_what_changed():
    wrong = Y[:, :58].copy()
    wrong[0, 57] += 270
    wrong[2, 55] -= 4
    changes = mj.update(saved(read(long(wrong))), long()[-24:], **OPTIONS).changes
    largest = [tuple(each.values()) for each in changes.pop("largest_revisions")]
    assert largest == [
        ("Ashby", 0, "2021-07-05T00:00:00", wrong[0, 57], Y[0, 57]),
        ("Cole", 2, "2021-06-21T00:00:00", wrong[2, 55], Y[2, 55]),
    ]
    new = {"changed": True, "new_steps": 2, "events_in_new_steps": Y[:, 58:].sum()}
    assert changes == new | {"added": 4, "removed": 270, "revised_steps": 2, "revised_places": 2}


def test_the_last_forecast_is_judged_in_complete_steps_and_places():
    table = long().astype({"cases": float}).drop(range(4 * 57, 4 * 58))
    table.loc[4 * 59 + 1, "cases"] = np.nan
    found = mj.update(saved(read(long(Y[:, :56])), Known()), table, **OPTIONS).last_forecast
    y = Y[:, [56, 58, 59]].sum(1)
    assert (found["start"][:10], found["steps"], found["steps_not_judged"]) == ("2021-06-28", 3, 1)
    assert found["total"] == outcome(9 * 30, y[[0, 2, 3]].sum())
    places = [{"place": NAMES[j], "cell": j} | outcome(3 * 30, y[j]) for j in (0, 2, 3)]
    assert found["by_place"] == places
    assert found["share_inside"] == np.mean([place["inside"] for place in places]) < 1


def test_the_last_forecast_is_from_the_history_as_it_was_known():
    wrong = Y[:, :59].copy()
    wrong[0, -1] = 300
    total = mj.update(saved(read(long(wrong))), long()[-8:], **OPTIONS).last_forecast["total"]
    assert (total["expected"], total["observed"]) == (wrong[:, -1].sum(), Y[:, -1].sum())


def test_types_holidays_population_and_metadata_survive(tmp_path):
    old = binned(days(ROWS, 0, 77), type="kind")
    old = replace(old, axis=replace(old.axis, holidays=["2024-04-01"]), population=np.arange(1, 9))
    fitted, path = suited_to(old, mj.CellMean()).fit(old), tmp_path / "m.motac"
    mj.save_model(fitted, path, history=old, metadata={"by": "me", "reading": {"type": "kind"}})
    done = mj.update(path, days(ROWS, 70, 84), refit=True)
    after = mj.load_model(path)
    assert (after.history.axis, after.metadata["by"]) == (old.axis, "me")
    np.testing.assert_array_equal(after.history.population, old.population)
    assert after.metadata["last_update"]["changes"] == done.changes
    whole, before = binned(ROWS, type="kind"), fitted.forecast(old, 7, key=KEY)
    afresh = suited_to(whole, mj.CellMean()).fit(whole).forecast(whole, 1, key=KEY)
    np.testing.assert_allclose(after.forecast(1, key=KEY).mean, afresh.mean)
    for name, rows in ROWS.groupby("kind"):
        np.testing.assert_array_equal(after.history.types[name], tally(rows))
        found = done.last_forecast["by_type"][name]
        assert found["observed"] == len(days(rows, 77, 84))
        assert found["expected"] == pytest.approx(before.types[name].mean.sum())


@pytest.fixture
def path(tmp_path):
    old = binned(days(ROWS, 0, 80), "1w", log=True)
    mj.save_model(mj.Persistence(), tmp_path / "m.motac", history=old)
    return tmp_path / "m.motac"


def test_a_second_run_and_a_run_to_another_file_leave_the_file_alone(path):
    before = path.read_bytes()
    mj.update(path, ROWS, out=path.with_name("other.motac"))
    assert path.read_bytes() == before
    assert mj.update(path, ROWS).changes["changed"]
    once = path.stat()
    assert not mj.update(path, ROWS).changes["changed"]
    assert (path.stat().st_ino, path.stat().st_mtime_ns) == (once.st_ino, once.st_mtime_ns)
    for each in path.parent.iterdir():
        np.testing.assert_array_equal(mj.load_model(each).history, tally(ROWS, 7))


@pytest.mark.parametrize(
    ("owner", "name", "error"),
    [
        (np.lib.format, "write_array", KeyboardInterrupt),
        (np.lib.format, "write_array", OSError),
        (mj.Persistence, "fit", MemoryError),
    ],
)
def test_an_interrupted_update_leaves_the_old_file_whole(path, monkeypatch, owner, name, error):
    def fail(*_, **__):
        raise error

    before = path.read_bytes()
    monkeypatch.setattr(owner, name, fail)
    with pytest.raises(error):
        mj.update(path, ROWS, refit=True)
    assert [each.read_bytes() for each in path.parent.iterdir()] == [before]


def test_a_file_holds_no_single_events_but_knows_where_they_end(path):
    with zipfile.ZipFile(path) as archive:
        assert b"EventLog" not in archive.read("manifest.json")
    assert record_period(mj.load_model(path).history) == "1 Jan to 20 Mar 2024"


def test_a_model_that_needs_single_events_keeps_them_and_refuses_counts(path):
    old = binned(days(ROWS, 0, 80), log=True)
    mj.save_model(mj.ETASForecaster(mu=np.ones(8)), path, history=old)
    with pytest.raises(mj.InputError, match="needs single events"):
        mj.update(path, binned(ROWS))
    mj.update(path, days(ROWS, 70, 84))
    np.testing.assert_array_equal(mj.load_model(path).history.log.time, ROWS["time"])


@pytest.mark.slow
def test_newer_covariates_are_needed_and_kept(path):
    rain = np.arange(90.0) % 3
    baseline = mj.Baseline(per_step={"rain": rain[:77]}, coefficients={"rain": 0.1})
    model = mj.RoadHawkes(CELLS, mu=5.0, alpha=0.0, baseline=baseline)
    mj.save_model(model, path, history=binned(days(ROWS, 0, 77)))
    with pytest.raises(mj.InputError, match=r"'rain' end before.*--covariates"):
        mj.update(path, ROWS)
    table = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=90), "rain": rain})
    found = mj.update(path, ROWS, covariates=table[75:]).last_forecast
    assert found["total"]["expected"] == pytest.approx(40 * np.exp(0.1 * rain[77:84]).sum())
    np.testing.assert_array_equal(mj.load_model(path).model.baseline.covariates["rain"], [rain])


def test_a_kernel_of_your_own_survives_and_is_needed_for_a_refit(path):
    def kernel(seconds):
        return 1 / (1 + seconds)

    mj.save_model(mj.RoadHawkes(CELLS, kernel=kernel), path, history=binned(ROWS))
    corrected = ROWS.drop(index=[100, 200])
    with pytest.raises(mj.InputError, match=r"kernel of your own.*--kernel"):
        mj.update(path, corrected, refit=True)
    assert mj.update(path, corrected).changes["removed"] == 2
    assert not mj.load_model(path, kernel=kernel).stand_ins


@pytest.mark.slow
@pytest.mark.parametrize("released", RELEASED, ids=lambda path: "/".join(path.parts[-2:]))
def test_every_released_file_can_be_updated(released, tmp_path):
    model = mj.load_model(shutil.copy(released, tmp_path / "m.motac"))
    old, is_hawkes = model.history, isinstance(model.forecaster, mj.HawkesForecaster)
    # The last half again, a little later; Hawkes forecasts take long to compile, so not for those.
    half = old.n_steps // 2
    later = old.axis.times(0 if is_hawkes else half) - old.axis.times(0)
    last = old.window(half, old.n_steps)
    types = {name: mj.Counts(own.values, old.substrate) for name, own in last.types.items()}
    log = last.log and replace(last.log, time=last.log.time + later)
    axis = last.axis.shifted(0 if is_hawkes else half)
    span = axis.times([0, last.n_steps])
    newer = replace(last, axis=axis, log=log, types=types, span=span)
    done = mj.update(tmp_path / "m.motac", newer, force=True, out=tmp_path / "new.motac")
    history = mj.load_model(tmp_path / "new.motac").history
    np.testing.assert_array_equal(history.values[:, :half], old.values[:, :half])
    np.testing.assert_array_equal(history.values[:, -last.n_steps :], last.values)
    assert is_hawkes or done.last_forecast["total"]["expected"] > 0
