"""Plots of forecasts and fits. Each draws on `ax`, or on a new figure, and returns the Axes."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.path import Path
from scipy import sparse

from motac_jax.data.counts import Counts, seen_in
from motac_jax.evaluation.diagnostics import PIT_BINS, pit_histogram
from motac_jax.evaluation.result import BacktestResult
from motac_jax.evaluation.tables import CELL_MEAN
from motac_jax.probability.forecast import Forecast
from motac_jax.probability.sums import INTERVAL_90, sum_quantiles
from motac_jax.report.geometry import RISK_COLOURS, SIGNED_COLOURS, layout_of, risk_scale
from motac_jax.report.ranking import ranked_bars
from motac_jax.report.style import (
    ACCENT,
    GREY,
    INK,
    axes,
    date_ticks,
    legend,
    literal,
    palette,
    short,
)
from motac_jax.substrate.substrate import Substrate, has_only_names
from motac_jax.substrate.units import UNITS
from motac_jax.support.credits import OSM_CREDIT
from motac_jax.support.errors import InputError, UnsupportedError

_FAN_LEVELS = (0.05, 0.25, 0.75, 0.95)
_FAN_BANDS = (([0, 3], 0.18, "90%"), ([1, 2], 0.35, "50%"))
_MOST_POINTS = 180


def plot_risk_map(
    substrate: Substrate,
    values: Any,
    *,
    ax: Axes | None = None,
    label: str = "Expected events",
    road_credit: str | None = OSM_CREDIT,
) -> Axes:
    """Colour each cell by its value, with the roads drawn through.

    Places that have only names are drawn as ranked bars instead.

    Args:
        substrate: The cells.
        values: One number for each cell, or a `Forecast`, whose means are summed over its steps.
            If any is negative, as with residuals, the colours diverge from zero.
        ax: Where to draw.
        label: The title of the colour bar.
        road_credit: The credit shown with the roads; change it if they are not OpenStreetMap's.
    """
    forecast = values if isinstance(values, Forecast) and values.mean is not None else None
    if isinstance(values, Forecast) and values.mean is None:
        values, label = values.p_any[:, 0], "Chance of an event"
    elif isinstance(values, Forecast):
        values = np.sum(np.asarray(values.mean), axis=1)
    values = np.asarray(values, dtype=np.float64)
    if values.shape != (substrate.n_cells,):
        raise InputError(
            f"a map needs one value for each of the {substrate.n_cells:,} cells, not shape "
            f"{values.shape}; sum over the steps or pick one"
        )
    if has_only_names(substrate):
        each = sparse.eye_array(substrate.n_cells)
        ends = sum_quantiles(forecast, INTERVAL_90, each, [slice(None)]) if forecast else None
        return ranked_bars(
            axes(ax), substrate.names, values, None if ends is None else ends[..., 0], label
        )
    ax, layout = axes(ax), layout_of(substrate)
    signed = (values < 0).any()
    cells = PathCollection(
        [_outline(rings) for rings in layout.rings],
        array=values,
        cmap=SIGNED_COLOURS if signed else RISK_COLOURS,
        norm=colors.CenteredNorm() if signed else risk_scale(values),
        edgecolors=GREY if substrate.areas else "face",
        linewidths=0.4 if substrate.areas else 0.2,
    )
    ax.add_collection(cells)
    ax.figure.colorbar(cells, ax=ax, label=literal(label), shrink=0.8)
    if layout.roads:
        width = np.clip(20 / np.sqrt(len(layout.roads)), 0.2, 0.8)  # finer where there are many
        ax.add_collection(LineCollection(layout.roads, colors=INK, linewidths=width, alpha=0.6))
    if layout.roads and road_credit:
        backing = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
        ax.text(
            0.99,
            0.01,
            literal(road_credit),
            transform=ax.transAxes,
            ha="right",
            size=7,
            bbox=backing,
        )
    west, south, east, north = layout.bounds
    ax.set(xlim=(west, east), ylim=(south, north), aspect=layout.aspect)
    if layout.is_geographic:
        ax.set(xlabel="Longitude", ylabel="Latitude")
        ax.ticklabel_format(useOffset=False)
        ax.locator_params(nbins=4)
    else:
        ax.set(xticks=[], yticks=[], xlabel="Cells in order, row by row")
    return ax


def _outline(rings: Any) -> Path:
    paths = [Path(ring, closed=True) for ring in rings]
    return paths[0] if len(paths) == 1 else Path.make_compound_path(*paths)


def plot_kernel(fit: Any, *, ax: Axes | None = None) -> Axes:
    """W(d) of a fit from `motac_jax.fit`, with its 95% interval."""
    ax = _curve(axes(ax), *fit.kernel_curve())
    ax.set(xlabel=UNITS[fit.model.substrate.unit].axis, ylabel="Weight W(d)")
    return ax


def plot_lags(fit: Any, *, ax: Axes | None = None) -> Axes:
    """The lag kernel g of a fit from `motac_jax.fit`, with its 95% interval."""
    lags, weights, low, high = fit.lag_curve()
    ax = _curve(axes(ax), lags, weights, low, high, marker="o" if len(lags) <= 31 else "")
    ax.set(xlabel="Steps since the event", ylabel="Weight g(lag)")
    if len(lags) > 100:
        ax.set_xscale("log")
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    return ax


def plot_forecast_fan(
    forecast: Forecast,
    past: Any = None,
    *,
    cells: Any = None,
    observed: Any = None,
    history_steps: int = 28,
    ax: Axes | None = None,
) -> Axes:
    """The forecast total of some cells, with any 50% and 90% intervals.

    Args:
        forecast: The forecast. Without sampled paths, its cells are taken as independent.
        past: The counts before it, `(cells, steps)`; the last `history_steps` are drawn. Where
            only some of the cells were observed, their total is drawn as "At least".
        cells: A cell, or a list or mask of the cells to add up. By default, all.
        observed: The counts that followed, `(cells, horizon)`, if known.
        history_steps: How much of the past to show.
        ax: Where to draw.
    """
    n_cells, horizon = forecast.shape
    try:
        chosen = np.atleast_1d(np.arange(n_cells)[slice(None) if cells is None else cells])
    except IndexError:
        raise InputError(f"cells are numbered 0 to {n_cells - 1}, not {cells!r}") from None
    if forecast.mean is None:
        raise UnsupportedError("this model gives no expected counts; use one that does, as hawkes")
    group, steps = np.isin(range(n_cells), chosen)[None], [slice(t, t + 1) for t in range(horizon)]
    spread = sum_quantiles(forecast, _FAN_LEVELS, group, steps)
    axis = past.axis if isinstance(past, Counts) else None
    origin = 0 if past is None else np.shape(past)[1]

    def when(steps: np.ndarray) -> np.ndarray:
        return axis.times(steps) if axis else steps - origin + 1

    ax, ahead = axes(ax), when(origin + np.arange(horizon))
    bands = [] if spread is None else [(spread[ends, 0], a, name) for ends, a, name in _FAN_BANDS]
    for (bottom, top), alpha, name in bands:
        band: dict[str, Any] = {"color": ACCENT, "alpha": alpha, "label": f"{name} interval"}
        if horizon == 1:
            ax.vlines(ahead, bottom, top, linewidth=10, **band)
        else:
            ax.fill_between(ahead, bottom, top, linewidth=0, **band)
    ax.plot(ahead, np.asarray(forecast.mean)[chosen].sum(0), ".-", color=ACCENT, label="Expected")
    if past is not None:
        shown = np.arange(max(origin - history_steps, 0), origin)
        totals = np.asarray(past)[:, shown][chosen].sum(0)
        if isinstance(past, Counts):
            seen = np.broadcast_to(seen_in(past), past.shape)[:, shown][chosen]
            if (partly := seen.any(0) & ~seen.all(0)).any():
                least = np.where(partly, totals, np.nan)
                ax.plot(when(shown), least, "^:", color=GREY, mfc="white", ms=4, label="At least")
            totals = np.where(seen.all(0), totals, np.nan)
        ax.plot(when(shown), totals, ".-", color=GREY, label="Past")
    if observed is not None:
        totals = np.asarray(observed)[chosen, :horizon].sum(0)
        ax.plot(ahead[: len(totals)], totals, "o", color=INK, markersize=4, label="Observed")
    ax.set(ylabel="Events per step", ylim=(0, None))
    date_ticks(ax, axis is not None, "Steps ahead")
    return legend(ax)


def plot_pit(pit: Any, model: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The PIT histogram, which is flat for a calibrated forecast, and the range of chance.

    Args:
        pit: Values from `randomized_pit`, or a backtest.
        model: Which model of a backtest; by default the one that its verdict judges.
        ax: Where to draw.
    """
    if isinstance(pit, BacktestResult):
        counts = _rows(pit.pit, model or pit.verdict.model, "count")["count"].to_numpy()
    else:
        counts = pit_histogram(pit)
    ax, even, n = axes(ax), 1 / PIT_BINS, counts.sum()
    noise = 1.96 * np.sqrt(even * (1 - even) / n)
    ax.bar(np.arange(PIT_BINS) * even, counts / n, even, align="edge", color=ACCENT, ec="white")
    ax.axhspan(even - noise, even + noise, color=INK, alpha=0.2, lw=0, label="95% range of chance")
    ax.axhline(even, color=INK, linewidth=1, linestyle="--", label="Calibrated")
    ax.set(xlabel="Randomised PIT", ylabel="Share of counts", xlim=(0, 1))
    ax.set_ylim(0, 1.25 * max(counts.max() / n, even + noise))
    ax.yaxis.set_major_locator(ticker.MaxNLocator(steps=[1, 2, 5, 10]))  # whole percentages
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
    return legend(ax, ncols=2)


def plot_hit_rate(result: BacktestResult, *, ax: Axes | None = None) -> Axes:
    """For each model, the share of events caught against the share of the area flagged."""
    ax = axes(ax)
    for name, colour in palette(result).items():
        curve = result.hit_rates.filter(pl.col("model") == name).drop_nulls()
        if len(curve):
            points = np.r_[0, curve["area_share"]], np.r_[0, curve["hit_rate"]]
            ax.plot(*points, color=colour, linewidth=1.5, label=short(name))
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=1, linestyle=":", label="Chance")
    whole = "areas" if has_only_names(result.counts.substrate) else "area"
    ax.set(xlabel=f"Share of the {whole} flagged", ylabel="Share of events caught")
    ax.set(xlim=(0, 1), ylim=(0, 1.02))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
    return legend(ax, loc="lower right")


def plot_gains(result: BacktestResult, *, ax: Axes | None = None) -> Axes:
    """Each model's gain per event over the historical average, with its 95% interval."""
    gains = result.comparisons.filter(
        pl.col("improvement").is_finite(), reference=CELL_MEAN, score="gain_per_event"
    ).sort("improvement")
    ax, colours = axes(ax), palette(result)
    for row, gain in enumerate(gains.iter_rows(named=True)):
        ax.plot(gain["improvement"], row, "o", color=colours[gain["model"]])
        if gain["low"] is not None:
            ax.hlines(row, gain["low"], gain["high"], color=colours[gain["model"]], linewidth=2)
    ax.axvline(0, color=INK, linewidth=1)
    ax.locator_params(axis="x", nbins=5)
    ax.set_yticks(range(len(gains)), [short(name) for name in gains["model"]])
    ax.set(
        xlabel="Gain over the historical average (nats per event)", ylim=(-0.7, len(gains) - 0.3)
    )
    return ax


def plot_totals(
    result: BacktestResult, model: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """The events in all cells over the test period, and how many `model` expected a step before.

    A long period is shown as means over runs of steps: whole weeks, where steps divide a week.
    """
    model, axis = model or result.verdict.model, result.counts.axis
    steps, run = _rows(result.steps, model, "expected"), 1
    if len(steps) > _MOST_POINTS:
        week = max(round(7 / axis.step_days), 1) if axis else 1
        run = week * int(np.ceil(len(steps) / _MOST_POINTS / week))
        # A last, shorter run joins the one before, or it would show part of the weekly cycle.
        number = (pl.int_range(pl.len()) // run).clip(upper_bound=len(steps) // run - 1)
        steps = steps.drop("model").group_by(number.alias("run"), maintain_order=True).mean()
    ax, when = axes(ax), steps["time" if axis else "step"].to_numpy()
    ax.plot(when, steps["events"], ".-", color=GREY, linewidth=0.8, label="Observed")
    marker, label = "." * (len(steps) < 30), f"Expected by {short(model)}"
    ax.plot(when, steps["expected"], color=ACCENT, marker=marker, label=label)
    averaged = f", mean of {run}" * (run > 1)
    ax.set(ylabel=f"Events per step{averaged}", ylim=(0, 1.15 * ax.get_ylim()[1]))
    date_ticks(ax, axis is not None, "Step")
    return legend(ax, ncols=2, loc="upper right")


def plot_recovery(recovery: Any, parameter: str = "alpha", *, ax: Axes | None = None) -> Axes:
    """Estimates of one parameter against its true values, marking the intervals that miss.

    Args:
        recovery: A parameter recovery, or its `replicates` table.
        parameter: The parameter to show.
        ax: Where to draw.
    """
    table = getattr(recovery, "replicates", recovery)
    rows = table.filter(pl.col("parameter") == parameter)
    if rows.is_empty():
        known = ", ".join(table["parameter"].unique(maintain_order=True))
        raise InputError(f"no parameter {parameter!r} was recovered; choose from {known}")
    rows = rows.sort("setting", "true", "estimate", nulls_last=True)
    true, estimate, low, high = rows.select("true", "estimate", "low", "high").to_numpy().T
    place, ax = np.arange(1, len(rows) + 1), axes(ax)
    covers, misses = (low <= true) & (true <= high), (true < low) | (high < true)
    kinds = (
        (covers, ACCENT, "95% interval covers"),
        (misses, "#d55e00", "Misses"),
        (~covers & ~misses, GREY, "No interval"),
    )
    for at, colour, name in kinds:
        if at.any():
            label = f"{name} ({at.mean():.0%})"
            ax.plot(place[at], estimate[at], ".", color=colour, markersize=3, label=label)
            ax.vlines(place[at], low[at], high[at], color=colour, linewidth=0.8, alpha=0.45)
    ax.hlines(true, place - 0.5, place + 0.5, color=INK, linewidth=1.2, label="True value")
    # A few wild intervals would flatten all the others.
    ends = np.r_[low, high, estimate]
    if len(ends := ends[np.isfinite(ends)]):
        bottom, top = np.quantile(ends, [0.01, 0.99])
        bottom, top = min(bottom, true.min()), max(top, true.max())
        if top > bottom:
            ax.set_ylim(bottom - 0.1 * (top - bottom), top + 0.25 * (top - bottom))
    ax.set(xlabel="Replicates, by setting and estimate", ylabel=literal(parameter))
    return legend(ax, ncols=2, loc="upper left")


def _curve(ax: Axes, x: Any, value: Any, low: Any, high: Any, marker: str = "") -> Axes:
    ax.plot(x, value, color=ACCENT, marker=marker, markersize=3, label="Estimate")
    top = 1.2 * np.max(value)
    if low is not None and np.isfinite(high).any() and np.any(high > low):
        ax.fill_between(x, low, high, color=ACCENT, alpha=0.2, linewidth=0, label="95% interval")
        top = np.clip(1.2 * np.nanmax(high), top, 1.5 * top)
    ax.set_ylim(0, top or 1)
    return legend(ax, ncols=2, loc="upper right")


def _rows(table: pl.DataFrame, model: str, column: str) -> pl.DataFrame:
    table = table.drop_nulls(column)
    rows = table.filter(pl.col("model") == model)
    if rows.is_empty():
        able = ", ".join(table["model"].unique(maintain_order=True))
        raise InputError(f"the backtest has no such values for {model!r}; choose from {able}")
    return rows
