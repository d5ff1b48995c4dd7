from dataclasses import dataclass, field, replace

import jax
import numpy as np
import pytest
from polars.testing import assert_frame_equal

import motac_jax as mj

CELLS = {"cell_degrees": 0.01, "cutoff_s": 300}
LATE = [1, 7]  # cells with no event before the last 20 of 80 days


@pytest.fixture(scope="module")
def events():
    rng, n = np.random.default_rng(0), 900
    cell, day = rng.integers(0, 12, n), rng.integers(0, 80, n)
    cell, day = (x[(day >= 60) | ~np.isin(cell, LATE)] for x in (cell, day))
    time = np.datetime64("2024-01-01", "us") + day.astype("m8[D]")
    kinds = rng.choice(["theft", "arson"], len(day), p=[0.7, 0.3]).astype(object)
    lon, lat = 10.005 + 0.01 * (cell % 4), 50.005 + 0.01 * (cell // 4)
    return mj.Events(time, lon, lat, resolution="day", type=kinds)


@pytest.fixture(scope="module")
def typed(events):
    """The counts on the grid of the whole record, and on that of the training events."""
    early = events.time < np.datetime64("2024-03-01")
    whole, known = (
        mj.Substrate.from_points(events.lon[rows], events.lat[rows], **CELLS)
        for rows in (slice(None), early)
    )
    with pytest.warns(mj.DataWarning, match="outside the grid"):
        return mj.bin_events(events, whole), mj.bin_events(events, known)


@pytest.fixture(scope="module")
def grids(typed):
    return [replace(counts, types={}) for counts in typed]


@dataclass(frozen=True)
class Hopeful:
    """Expects most where nothing has happened yet, and may hold a weight for every cell."""

    weights: np.ndarray | float = 1.0
    saw: set = field(default_factory=set)

    def fit(self, past):
        return self

    def forecast(self, past, horizon, *, key):
        self.saw.add((past.n_cells, int(past.values[LATE].sum()) if past.n_cells == 12 else 0))
        assert past.log.cell.max() == past.n_cells - 1
        mean = self.weights * np.where(past.values.any(1), 1.0, 2.0)
        return mj.Forecast.from_mean(np.outer(mean, np.ones(horizon)), mean[:, None] + 3)


@pytest.mark.slow
def test_a_grid_of_the_whole_record_gives_what_the_training_grid_does(typed):
    whole, known = (mj.backtest(x, {"m": Hopeful()}, holdout=20, horizon=2) for x in typed)
    assert whole.to_dict() == known.to_dict()
    assert whole.last_fits["m"].template.saw == {(10, 0)}
    lost, test = typed[0].values[LATE].sum(), typed[0].values[:, 60:].sum()
    assert whole.outside == {"events": lost, "share": pytest.approx(lost / test)}
    assert f"{lost / test:.1%} of the test period's events ({lost})" in str(whole.verdict)


def test_results_keep_the_numbering_and_the_cells_that_were_given(grids, tmp_path):
    whole, known = (mj.backtest(counts, holdout=20) for counts in grids)
    assert whole.counts is grids[0]
    assert np.setdiff1d(np.arange(12), whole.scored_cells).tolist() == LATE
    cells = whole.cells.filter(model="cell-mean")
    assert cells[LATE].select("events", "expected", "p_any").rows() == [(0, 0, None)] * 2
    assert_frame_equal(
        cells[whole.scored_cells].drop("cell"), known.cells.filter(model="cell-mean").drop("cell")
    )
    ahead = whole.fitted["cell-mean"].forecast(grids[0], 3)
    np.testing.assert_array_equal(ahead.mean[:, 0], mj.CellMean().fit(grids[0].window(0, 60)).rates)
    mj.write_report(whole, tmp_path / "r.html", forecast=ahead)
    assert "before the test period (2) were neither" in (tmp_path / "r.html").read_text("utf-8")


def test_a_forecaster_made_for_the_whole_grid_is_scored_on_the_known_cells(grids):
    weights = np.linspace(0.5, 1.5, 12)
    whole, known = (
        mj.backtest(counts, {"m": Hopeful(own)}, holdout=20, refit_every=10)
        for counts, own in zip(grids, (weights, np.delete(weights, LATE)), strict=True)
    )
    assert_frame_equal(whole.scores, known.scores)
    assert (12, 0) in whole.fitted["m"].saw
    assert all(late_events == 0 for _, late_events in whole.fitted["m"].saw)
    assert "only on the whole grid" in whole.warnings[0]


@pytest.mark.slow
def test_a_hawkes_model_is_cut_down_with_its_covariates(grids):
    def forecaster(counts):
        cells = counts.substrate
        rain = np.random.default_rng(0).normal(size=90)[None] * (cells.lat[:, None] - 50) * 30
        baseline = mj.Baseline(per_cell_step={"rain": rain}, exposure=1 + 20 * (cells.lon - 10))
        model = mj.RoadHawkes(cells, alpha=0.05, baseline=baseline)
        return mj.HawkesForecaster(model, drift=False, shrink_mu=False, fixed=("kernel", "lags"))

    whole, known = (mj.backtest(x, {"hawkes": forecaster(x)}, holdout=20) for x in grids)
    assert whole.warnings == ()
    assert_frame_equal(whole.scores, known.scores, rel_tol=1e-4)
    assert whole.fitted["hawkes"].forecast(grids[0], 2, key=jax.random.key(0)).shape == (12, 2)


def test_a_lattice_that_was_laid_out_in_full_keeps_its_empty_cells(grids):
    y = grids[0].values.copy()
    y[[2, 3, 9]] = 0
    result = mj.backtest(mj.Counts(y, grids[0].substrate), holdout=20)
    assert (len(result.scored_cells), result.outside["events"]) == (12, 0)


def test_events_beyond_a_chosen_bbox_are_not_counted_as_outside(events):
    cells = mj.Substrate.from_points([10.005], [50.005], **CELLS, bbox=(10, 50, 10.02, 50.01))
    with pytest.warns(mj.DataWarning, match="outside the grid"):
        counts = mj.bin_events(events, cells)
    missed = (np.abs(events.lon - 10.015) < 1e-6) & (events.lat < 50.01)
    np.testing.assert_array_equal(
        counts.outside, np.bincount(counts.axis.index(events.time[missed]), minlength=80)
    )
    np.testing.assert_array_equal(counts.window(70, 75).outside, counts.outside[70:75])
