import io
from types import SimpleNamespace

import geopandas
import numpy as np
import polars as pl
import pytest
import shapely
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from scipy import stats

from motac_jax.data.counts import Counts
from motac_jax.data.time_axis import TimeAxis
from motac_jax.evaluation.backtesting import backtest
from motac_jax.models.baselines import Persistence
from motac_jax.probability.forecast import Forecast
from motac_jax.report import plots
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.errors import InputError

BARE = Substrate.from_travel_times(np.zeros((4, 4)))


@pytest.fixture
def ax():
    """An Axes that pyplot knows nothing of, rendered afterwards so that bad artists fail."""
    figure = Figure(figsize=(4, 3), dpi=40)
    yield figure.subplots()
    figure.savefig(io.BytesIO())


@pytest.fixture(scope="module")
def result():
    y = np.random.default_rng(9).poisson([[0.2], [1], [2], [5]], (4, 260))
    counts = Counts(y, BARE, TimeAxis("2024-01-01"))
    return backtest(counts, {r"_$\bad{$": Persistence()}, holdout=200)


def band(collection):
    """The lower and upper edges of a filled band."""
    points = pl.DataFrame(collection.get_paths()[0].vertices, ["x", "y"], orient="row")
    edges = points.group_by("x").agg(low=pl.min("y"), high=pl.max("y")).sort("x")
    return edges["low"].to_numpy(), edges["high"].to_numpy()


def test_a_map_across_the_180th_meridian_stays_in_one_piece(ax):
    substrate = Substrate.from_points([179.5, -179.5, -178.5], [10.5] * 3, cell_degrees=1)
    forecast = Forecast.from_mean(np.arange(6.0).reshape(3, 2))
    assert plots.plot_risk_map(substrate, forecast, ax=ax) is ax
    assert np.ptp(ax.get_xlim()) == pytest.approx(3)
    np.testing.assert_array_equal(ax.collections[0].get_array(), [1, 5, 9])
    assert not ax.texts  # no roads, so no credit


@pytest.mark.parametrize("place", [{}, {"lon": [0, 1, 2, 3], "lat": [5, 5, 6, 6]}])
def test_a_map_needs_no_grid(ax, place):
    substrate = Substrate.from_travel_times(np.zeros((4, 4)), **place)
    cells = plots.plot_risk_map(substrate, [-1, 0, 2, 3], ax=ax).collections[0]
    assert len(cells.get_paths()) == 4
    assert cells.norm(0) == 0.5
    with pytest.raises(InputError, match="one value for each"):
        plots.plot_risk_map(substrate, np.ones((4, 2)), ax=ax)


@pytest.mark.parametrize(
    ("kappa", "cells", "slack"), [(None, None, 0), (2.0, 1, 0), (2.0, None, 2)]
)
def test_the_fan_shows_quantiles_of_the_total(ax, kappa, cells, slack):
    mean, n = np.outer(np.ones(4), [2.0, 3, 4]), 4 if cells is None else 1
    past = Counts(np.ones((4, 50), int), BARE, TimeAxis("2024-01-01"))
    plots.plot_forecast_fan(
        Forecast.from_mean(mean, kappa), past, cells=cells, observed=mean, ax=ax
    )
    total = (
        stats.nbinom(n * kappa, kappa / (kappa + mean[0])) if kappa else stats.poisson(n * mean[0])
    )
    np.testing.assert_allclose(band(ax.collections[0]), total.ppf([[0.05], [0.95]]), atol=slack)
    assert ax.lines[0].get_xdata()[0] == np.datetime64("2024-02-20")


def test_the_fan_leaves_a_gap_where_nothing_was_recorded(ax):
    past = Counts(np.ones((4, 5), int), BARE, observed=np.arange(5) != 3)
    plots.plot_forecast_fan(Forecast(mean=np.ones((4, 2))), past, ax=ax)
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), [4, 4, 4, np.nan, 4])
    assert not ax.collections


def test_areas_are_painted_with_their_holes_and_parts(ax, areas):
    cells = plots.plot_risk_map(areas, [1, 2, 3, 4], ax=ax).collections[0]
    ax.figure.set_dpi(100)
    (canvas := FigureCanvasAgg(ax.figure)).draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1]
    values = {(0.5, 3): 1, (1.5, 3): None, (3, 3): 2, (7.5, 0.5): 3, (11, 1): 3, (11, 3): None}
    for point, value in values.items():
        x, y = ax.transData.transform(np.divide(point, 100)).astype(int)
        colour = cells.to_rgba(value) if value else np.ones(4)
        np.testing.assert_allclose(pixels[y, x] / 255, colour, atol=1 / 255)


def test_areas_across_the_180th_meridian_stay_in_one_piece(ax):
    shapes = [shapely.box(178, 0, 181, 1), shapely.box(-179, 0, -177, 1)]
    frame = geopandas.GeoDataFrame({"name": ["a", "b"]}, geometry=shapes, crs=4326)
    cells = plots.plot_risk_map(Substrate.from_areas(frame, id="name"), [1, 2], ax=ax).collections[
        0
    ]
    assert ax.get_xlim() == pytest.approx((178, 183))
    spans = [path.get_extents().intervalx for path in cells.get_paths()]
    np.testing.assert_allclose(spans, [(178, 181), (181, 183)])


def test_kernels_are_drawn_with_their_intervals(ax):
    x = np.arange(1.0, 5)
    curve = x, 1 / x, 0.8 / x, 1.3 / x
    fit = SimpleNamespace(
        model=SimpleNamespace(substrate=BARE),
        kernel_curve=lambda: curve,
        lag_curve=lambda: (x, 1 / x, x * np.nan, x * np.nan),
    )
    np.testing.assert_allclose(band(plots.plot_kernel(fit, ax=ax).collections[0]), curve[2:])
    assert len(plots.plot_lags(fit, ax=ax).collections) == 1  # an unknown interval is not drawn


def test_the_pit_plot_takes_values_or_a_backtest(ax, result):
    heights = [
        bar.get_height() for bar in plots.plot_pit([0.05, 0.07, 0.5, 1], ax=ax).containers[0]
    ]
    assert heights == [0.5, 0, 0, 0, 0, 0.25, 0, 0, 0, 0.25]
    bars = plots.plot_pit(result, "cell-mean", ax=ax).containers[1]
    assert sum(bar.get_height() for bar in bars) == pytest.approx(1)
    with pytest.raises(InputError, match="choose from cell-mean, seasonal-mean"):
        plots.plot_pit(result, ax=ax)


def test_every_model_has_a_hit_rate_curve_whatever_its_name(ax, result):
    plots.plot_hit_rate(result, ax=ax)
    assert len(ax.get_legend().get_texts()) == 5
    assert np.interp(0.05, *ax.lines[0].get_data()) == pytest.approx(result.scores["hit_rate"][0])


def test_long_totals_are_averaged_over_whole_weeks(ax, result):
    observed = plots.plot_totals(result, ax=ax).lines[0].get_ydata()
    totals = result.counts.values.sum(0)
    assert len(observed) == 28
    assert (observed[0], observed[-1]) == pytest.approx((totals[60:67].mean(), totals[-11:].mean()))


def test_recovery_marks_the_intervals_that_miss(ax):
    estimate = np.array([0.9, 1.1, 2, 1])
    half = np.array([0.2, 0.2, 0.2, np.nan])
    columns = {"true": 1.0, "estimate": estimate, "low": estimate - half, "high": estimate + half}
    table = pl.DataFrame({"setting": 0, "parameter": "alpha", **columns})
    plots.plot_recovery(SimpleNamespace(replicates=table), ax=ax)
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels[:3] == ["95% interval covers (50%)", "Misses (25%)", "No interval (25%)"]
    with pytest.raises(InputError, match="choose from alpha"):
        plots.plot_recovery(table, "gamma", ax=ax)
