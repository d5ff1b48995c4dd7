"""Learning delays, estimating final counts, and carrying both through an update."""

import json
from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from scipy import stats
from typer.testing import CliRunner

import motac_jax as mj
from motac_jax.cli.app import app

PLACES = mj.Substrate.from_names(["A", "B"])
DAY, MONDAY = np.timedelta64(1, "D"), np.datetime64("2024-01-01")
REPORTED = pl.col("reported")


def geometric(rng, day):
    return rng.geometric(1 / 3, len(day)) - 1


def record(rates, delays=geometric, seed=0, weekends=False):
    """Synthetic events at these daily rates, with all of their reports."""
    rng = np.random.default_rng(seed)
    day = np.arange(len(rates)).repeat(rng.poisson(rates))
    reported = MONDAY + (day + delays(rng, day)) * DAY
    if weekends:
        reported = np.busday_offset(reported, 0, roll="forward")
    area = rng.choice(["A", "B"], len(day), p=[0.75, 0.25])
    return pl.DataFrame({"date": MONDAY + day * DAY, "reported": reported, "area": area})


def on(day):
    return date(2024, 1, 1) + timedelta(day)


def known(table, day, step=None, **options):
    events = mj.read_events(table.filter(on(day) >= REPORTED), area="area", **options)
    return mj.bin_events(events, PLACES, step)


@pytest.mark.parametrize("growth", [0, 0.04, -0.04])
def test_shares_match_the_truth_whatever_the_trend(growth):
    counts = known(record(300 * np.exp(growth * np.arange(-30, 30))), 59)
    assert counts.completeness[:-7:-1] == pytest.approx(1 - (2 / 3) ** np.arange(1, 7), abs=0.02)
    assert counts.mask[:-12].all()


@pytest.mark.parametrize("day", [116, 119, 120])
def test_shares_follow_the_weekday(day):
    """On a weekday all reports that were due are in, whereas a plain average would lack some."""
    counts = known(record(np.full(121, 200), weekends=True), day)
    assert counts.completeness[:-6:-1] == pytest.approx(1 - (2 / 3) ** np.arange(1, 6), abs=0.03)
    assert any("allowing for the weekday" in note for note in counts.notes)


def test_shares_follow_a_change_in_the_delays():
    def slower(rng, day):
        return rng.geometric(np.where(day < 150, 0.8, 0.4)) - 1

    counts = known(record(np.full(200, 100), slower), 199)
    assert counts.completeness[:-4:-1] == pytest.approx([0.4, 0.64, 0.784], abs=0.05)


def test_a_long_thin_tail_leaves_few_steps_unscored():
    def tailed(rng, day):
        return np.where(
            rng.random(len(day)) < 0.06, rng.integers(0, 300, len(day)), geometric(rng, day)
        )

    counts = known(record(np.full(500, 60), tailed), 499)
    assert counts.mask[:-21].all()
    assert counts.completeness[-1] == pytest.approx(0.94 / 3, abs=0.03)


def test_hours_and_months():
    rng = np.random.default_rng(0)
    time = MONDAY + np.sort(rng.integers(0, 30 * 86_400_000, 20_000)).astype("m8[ms]")
    reported = time + rng.exponential(3 * 3_600_000, len(time)).astype("m8[ms]")
    table = pl.DataFrame({"time": time, "reported": reported, "area": "A"})
    events = mj.read_events(table.filter(datetime(2024, 1, 31) > REPORTED), area="area")
    due = 1 - 3 * -np.diff(np.exp(-np.arange(5) / 3))
    assert mj.bin_events(events, PLACES, "1h").completeness[:-5:-1] == pytest.approx(due, abs=0.03)

    counts = known(
        record(np.full(731, 20), lambda rng, day: rng.integers(0, 60, len(day))), 730, "1mo"
    )
    due = (np.arange(1, 62) / 60).clip(0, 1)
    assert counts.completeness[:-3:-1] == pytest.approx(
        [due[:31].mean(), due[31:].mean()], abs=0.03
    )


@pytest.mark.slow
def test_intervals_hold():
    held = []
    for seed in range(24):
        rates = 80 * np.exp([0, 0.02, -0.02][seed % 3] * np.arange(-30, 30))
        table = record(rates, seed=seed, weekends=seed % 2)
        rows = mj.nowcast(known(table, 59), "place").tail(12)
        for row in rows.iter_rows(named=True):
            final = len(table.filter(date=row["time"].date(), area=row["place"]))
            held.append(row["lower"] <= final <= row["upper"])
    assert 0.85 <= np.mean(held) <= 0.95


def steady(last, share):
    values = np.tile([[300], [100]], 150)
    values[:, -1] = last
    completeness = np.ones((2, 150))
    completeness[:, -1] = share
    return mj.Counts(values, PLACES, mj.TimeAxis("2024-01-01"), completeness=completeness)


def test_with_nothing_in_the_estimate_is_the_recent_level():
    (row,) = mj.nowcast(steady(0, 0)).to_dicts()
    assert (row["time"], row["reported"]) == (datetime(2024, 5, 29), 0)
    assert row["estimate"] == pytest.approx(400, rel=0.01)
    assert [row["lower"], row["upper"]] == pytest.approx(stats.poisson(400).interval(0.9), abs=6)


def test_a_place_that_is_complete_keeps_its_count():
    counts = steady([350, 0], [1, 0])
    assert mj.nowcast(counts, "place").row(0)[1:] == ("A", 350, 1, 350, 350, 350)
    assert mj.nowcast(counts, "place")["estimate"][1] == pytest.approx(100, rel=0.05)
    assert mj.nowcast(steady([300, 100], 1)).is_empty()


def test_types_add_up():
    table = record(np.full(60, 100)).with_columns(kind="area")
    counts = known(table, 59, type="kind")
    whole, types = (
        mj.nowcast(counts),
        mj.nowcast(counts, "type").drop("type").group_by("time").sum().sort("time"),
    )
    assert types["reported"].to_list() == whole["reported"].to_list()
    assert types["estimate"].to_numpy() == pytest.approx(whole["estimate"].to_numpy(), rel=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"by": "cell"}, "by is"), ({"by": "type"}, "no types"), ({"level": 90}, "between 0 and 1")],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(mj.InputError, match=message):
        mj.nowcast(steady(0, 0), **options)


TABLE = record(np.full(140, 60))


@pytest.fixture
def saved(tmp_path):
    def save(history):
        mj.save_model(mj.Persistence().fit(history), tmp_path / "m.motac", history=history)
        return tmp_path / "m.motac"

    return save


@pytest.mark.parametrize("step", ["1d", pytest.param("1w", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "cut", [pl.lit(True), pl.col("date") >= on(91), on(100) <= REPORTED, on(109) < REPORTED]
)
def test_an_update_gives_what_the_whole_export_does(saved, cut, step):
    path, newer = saved(known(TABLE, 109, step)), TABLE.filter(cut, on(116) >= REPORTED)
    whole = known(TABLE, 116, step)
    for _ in range(2):
        history = mj.update(path, newer, area="area").history
        assert np.abs(history.values - whole.values).sum() <= 1  # a report three weeks late
        assert history.completeness == pytest.approx(whole.completeness, abs=0.005)


def test_the_last_forecast_is_judged_by_the_share_that_is_in(tmp_path):
    old = known(TABLE, 109)
    mj.save_model(model := mj.CellMean().fit(old), tmp_path / "m", history=old)
    done = mj.update(
        tmp_path / "m", TABLE.filter(on(113) >= REPORTED), area="area", alert_level=0.5
    )
    found, due = done.last_forecast, model.rates.sum() * done.history.completeness[-4:].sum()
    assert (found["so_far"], found["steps"], found["total"]["inside"]) == (True, 4, True)
    assert found["total"]["expected"] == pytest.approx(due)


def test_steps_that_an_update_does_not_reach_stay_incomplete(saved):
    old = known(TABLE, 109)
    newer = TABLE.filter(pl.col("date") > on(109), on(116) >= REPORTED)
    history = mj.update(saved(old), newer, area="area").history
    assert history.completeness[103:110] == pytest.approx(old.completeness[-7:], abs=0.02)
    assert history.completeness[110:] == pytest.approx(old.completeness[-7:], abs=0.03)
    assert any("export from an earlier date" in note for note in history.notes)


def test_an_update_with_no_report_dates_has_the_history_s_delays(saved):
    old = known(TABLE, 109)
    newer = TABLE.filter(pl.col("date") > on(95), on(116) >= REPORTED).drop("reported")
    history = mj.update(saved(old), newer, area="area").history
    assert history.completeness[-7:] == pytest.approx(old.completeness[-7:], abs=0.03)


@pytest.mark.slow
def test_each_update_of_a_table_is_another_version(saved):
    def version(day):
        rows = TABLE.filter(on(day) >= REPORTED).group_by("date", "area").len("n")
        return rows.with_columns(as_of=on(day))

    def read(days):
        table = pl.concat(map(version, days))
        return mj.bin_events(mj.read_events(table, count="n", reported="as_of"), PLACES)

    path = saved(read(range(60, 80)))
    mj.update(path, version(80), count="n", reported="as_of")
    history = mj.update(path, version(81).drop("as_of"), count="n").history
    whole = read(range(60, 82))
    assert np.array_equal(history.values, whole.values)
    assert history.completeness == pytest.approx(whole.completeness)


@pytest.mark.slow
def test_the_commands_show_the_estimates(tmp_path, monkeypatch):
    def run(*arguments):
        done = CliRunner().invoke(app, arguments)
        assert done.exit_code == 0, done.output
        return done.stdout

    monkeypatch.chdir(tmp_path)
    TABLE.filter(on(109) >= REPORTED).write_csv("old.csv")
    TABLE.filter(REPORTED.is_between(on(110), on(116))).write_csv("new.csv")
    assert "90% interval" in run("inspect", "old.csv", "--area", "area")
    fit = "fit", "old.csv", "--area", "area", "--model", "persistence", "--out", "m.motac"
    forecast = "forecast", "m.motac", "--horizon", "1", "--out", "page.html"
    update = "update", "m.motac", "new.csv"
    for day, command in (109, fit), (116, (*forecast, "--events", "new.csv")), (116, update):
        last = json.loads(run(*command, "--json"))["nowcast"][-1]
        assert last["time"] == f"{on(day)}T00:00:00"
        assert last["reported"] == len(TABLE.filter(date=on(day), reported=on(day)))
        assert last["estimate"] == pytest.approx(60, abs=10)
    assert f"{last['lower']} to {last['upper']}" in (tmp_path / "page.html").read_text("utf-8")
