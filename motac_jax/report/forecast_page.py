"""A forecast as one HTML page that needs no network and no other file."""

import base64
import gzip
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from motac_jax.data.counts import Counts
from motac_jax.data.nowcast import nowcast
from motac_jax.data.population import RATE_WORDS
from motac_jax.data.time_axis import duration
from motac_jax.evaluation.alerts.result import Alerts
from motac_jax.probability.forecast import Forecast
from motac_jax.report import cell_map
from motac_jax.report.alerts import heading, listed
from motac_jax.report.document import as_image, write_page
from motac_jax.report.forecast_context import LEAST_EXTRA, LEAST_RISE, ForecastContext
from motac_jax.report.forecast_views import Listing, listings, sheets
from motac_jax.report.nowcast import HEADING, in_words
from motac_jax.report.periods import beginnings, period, record_period
from motac_jax.report.place_table import history_of, place_table
from motac_jax.report.plots import plot_forecast_fan
from motac_jax.report.unrecorded import unrecorded
from motac_jax.storage.quantiles import QUANTILES
from motac_jax.storage.tables import n_forecast_rows, types_of, write_forecast
from motac_jax.substrate.names import place_names
from motac_jax.substrate.substrate import has_only_names
from motac_jax.support.credits import OSM_CREDIT
from motac_jax.support.errors import InputError
from motac_jax.support.files import PathLike, check_output

# Beyond these a page is too heavy to open or to send.
MOST_ROWS = 400_000
MOST_MAPPED_VALUES = 600_000
_MOST_VIEWS = 200
_VALUES_IN_A_ROW = 8  # of the table of places

_RECENT_PERIODS = 8
_HISTORY_STEPS = 28


def write_forecast_page(
    forecast: Forecast,
    past: Counts,
    path: PathLike,
    *,
    title: str | None = None,
    source: str | None = None,
    converged: bool | None = None,
    cautions: Sequence[str] = (),
    road_credit: str | None = OSM_CREDIT,
    quantiles: Sequence[float] = QUANTILES,
    alerts: Alerts | None = None,
) -> None:
    """Write a forecast's total, map, top places and table as one offline page.

    Places that have only names get a table with each one's history, in place of the map.

    Args:
        forecast: The forecast.
        past: The counts that it goes on from.
        path: The HTML file. It is replaced only once the whole page is written.
        title: The page's title; by default, the period forecast.
        source: The name of the data or the model, such as its file's.
        converged: Whether the fit converged. If it did not, the page warns its readers.
        cautions: Other sentences to warn them with.
        road_credit: The credit shown with the roads; change it if they are not OpenStreetMap's.
        quantiles: The levels in the table to download. The page's own intervals are of 90%.
        alerts: What `find_alerts` found in `past`, to list and to mark on the map or in the table.
    """
    types = types_of(forecast, past)
    _check_finite(forecast)
    check_output(path)
    axis, origin, chances = past.axis, past.n_steps, forecast.mean is None
    contexts = [ForecastContext.of(forecast, past)]
    contexts += [ForecastContext.of(each, past.types[name]) for name, each in types.items()]
    is_table = has_only_names(past.substrate)
    spans = _spans(forecast, len(contexts), _VALUES_IN_A_ROW if is_table else 1)
    periods = {period(axis, origin + span.start, origin + span.stop): span for span in spans}
    kinds = ["All types", *types] if types else [""]
    found: list[list[Listing]] = [list(listings(o, periods, chances=chances)) for o in contexts]
    shown = listed(alerts, past) if alerts is not None else []
    marks = {each.letter: each.alert.cells for each in shown if not each.alert.is_whole_area}
    if is_table:
        tables = [x for n, o in enumerate(contexts) for x in sheets(o, spans, n, chances=chances)]
        histories = [history_of(each.past, each.mean) for each in contexts]
        places = place_table(past.substrate, tables, histories, marks)
    else:
        views = [listing.view for kind in found for listing in kind]
        places = cell_map.cell_map(past.substrate, views, contexts[0].mean.sum(1), marks)
    length, usual = spans[0].stop, contexts[0].usual
    write_page(
        path,
        "forecast.html",
        ["places.js" if is_table else "map.js", "forecast.js"],
        title=title or f"Forecast for {next(iter(periods))}",
        source=source,
        converged=converged,
        cautions=[*cautions, *unrecorded(past)],
        nowcast=axis and in_words(nowcast(past)),
        nowcast_heading=HEADING,
        alerts=alerts,
        alerts_heading=heading(alerts, past) if alerts is not None and alerts.steps else None,
        listed_alerts=shown,
        road_credit=road_credit,
        chances=chances,
        horizon=forecast.shape[1],
        length=duration(axis, length),
        step=duration(axis, 1),
        data_period=record_period(past),
        kinds=[
            {"name": name, "listings": kind, **_history(context, contexts[0], length, chances)}
            for name, kind, context in zip(kinds, found, contexts, strict=True)
        ],
        periods=periods,
        names=place_names(past.substrate),
        map=places,
        has_rates=contexts[0].past.population is not None,
        rate_words=RATE_WORDS,
        n_paths=None if forecast.samples is None else len(forecast.samples),
        usual_period=usual and period(axis, usual.steps.start, usual.steps.stop),
        calendar=usual.terms if usual else (),
        least_rise=LEAST_RISE,
        least_extra=LEAST_EXTRA,
        table=_table(forecast, past, quantiles),
    )


def _check_finite(forecast: Forecast) -> None:
    for each in forecast, *forecast.types.values():
        if not np.isfinite(each.p_any if each.mean is None else each.mean).all():
            raise InputError("the forecast holds values that are not finite; check its model's fit")


def _spans(forecast: Forecast, n_kinds: int, per_cell: int) -> list[slice]:
    """The whole horizon, and then as many single steps as a page can carry."""
    n_cells, horizon = forecast.shape
    n_values = per_cell * min(n_cells, cell_map.MOST_CELLS)
    n_views = min(MOST_MAPPED_VALUES // n_values, _MOST_VIEWS) // n_kinds
    if horizon == 1 or forecast.mean is None:  # chances do not add up over steps
        return [slice(step, step + 1) for step in range(min(horizon, max(n_views, 1)))]
    return [
        slice(0, horizon),
        *(slice(step, step + 1) for step in range(horizon)[: max(n_views - 1, 0)]),
    ]


def _history(
    context: ForecastContext, all_types: ForecastContext, length: int, chances: bool
) -> dict[str, Any]:
    """The totals of the last periods of `length` steps, and a plot of the last single steps."""
    axis, origin = context.past.axis, context.past.n_steps
    starts = range(origin - length, -1, -length)[:_RECENT_PERIODS][::-1]
    *labels, coming = beginnings(axis, [*starts, origin], origin + length)
    recent = []
    for start, label in zip(starts, labels, strict=True):
        total, whole = context.recorded(start, start + length)
        if total is None and all_types.recorded(start, start + length)[0]:
            total = 0  # other types show that there were records
        words = period(axis, start, start + length)
        recent.append({"period": words, "start": label, "total": total, "whole": whole})
    fan = as_image(partial(_fan, context, chances), (5, 2.9))
    return {"recent": recent, "start": coming, "fan": fan}


def _fan(context: ForecastContext, chances: bool, ax: Axes) -> None:
    past, horizon = context.past, context.mean.shape[1]
    three_days = round(3 / past.axis.step_days) if past.axis else 0
    steps = max(_HISTORY_STEPS, 2 * horizon, three_days)
    plot_forecast_fan(context.forecast, past, history_steps=steps, ax=ax)
    ax.set_ylabel("Places with an event" if chances else "Events")
    if axis := past.axis:
        stride = -(-(min(steps, past.n_steps) + horizon) // 5)
        marks = np.arange(past.n_steps % stride, past.n_steps + horizon, stride)
        marks = marks[marks >= past.n_steps - steps]
        labels = beginnings(axis, marks.tolist(), past.n_steps + horizon)
        ax.set_xticks(axis.times(marks), ["\n".join(lines) for lines in labels])
    ax.legend(
        frameon=False,
        fontsize="small",
        ncols=5,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        columnspacing=1,
        handlelength=1.4,
    )


def _table(forecast: Forecast, past: Counts, quantiles: Sequence[float]) -> dict[str, Any] | None:
    """The very file that `write_forecast` gives, compressed; `None` if it is too large."""
    if n_forecast_rows(past, len(forecast.types), forecast.shape[1]) > MOST_ROWS:
        return None
    with TemporaryDirectory() as folder:
        write_forecast(forecast, past, file := Path(folder, "forecast.csv"), quantiles=quantiles)
        packed = gzip.compress(file.read_bytes(), compresslevel=6, mtime=0)
    start = str(past.axis.times(past.n_steps))[:10] if past.axis else past.n_steps
    return {"name": f"forecast-{start}.csv", "content": base64.b64encode(packed).decode()}
