"""The backtest as one HTML page that needs no network and no other file."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from motac_jax.data.counts import seen_in
from motac_jax.data.time_axis import duration
from motac_jax.evaluation.checks import coverage_fault
from motac_jax.evaluation.result import BacktestResult
from motac_jax.evaluation.tables import CELL_MEAN, without_twins
from motac_jax.evaluation.text import longer_spans
from motac_jax.models.forecaster import description_of
from motac_jax.probability.forecast import Forecast
from motac_jax.report import plots
from motac_jax.report.backtest_map import backtest_map
from motac_jax.report.document import as_image, write_page
from motac_jax.report.periods import period
from motac_jax.substrate.substrate import has_no_geography
from motac_jax.substrate.units import UNITS
from motac_jax.support.credits import OSM_CREDIT
from motac_jax.support.errors import InputError
from motac_jax.support.files import PathLike, check_output

_TITLE = "Can this forecast be trusted?"

_Plot = tuple[str, Any, Callable[..., Any], tuple[float, float]]
"""Its name, whether the backtest allows it, what draws it, and its size."""


def write_report(
    result: BacktestResult,
    path: PathLike,
    *,
    title: str = _TITLE,
    source: str | None = None,
    findings: Sequence[str] = (),
    forecast: Forecast | None = None,
    road_credit: str | None = OSM_CREDIT,
) -> None:
    """Write the verdict, map, scores, diagnostics and data notes as one offline page.

    Args:
        result: What `backtest` returned.
        path: The HTML file. It is replaced only once the whole page is written.
        title: The page's title.
        source: The name of the data, such as its file's.
        findings: Sentences of your own, shown after the verdict.
        forecast: A forecast of the steps after the data, to add as a layer of the map.
        road_credit: The credit shown with the roads; change it if they are not OpenStreetMap's.
    """
    if not isinstance(result, BacktestResult):
        raise InputError(f"a report needs what backtest() returns, not {type(result).__name__}")
    n_cells = result.counts.n_cells
    if forecast is not None and (forecast.mean is None or forecast.shape[0] != n_cells):
        raise InputError(f"the forecast to map needs a mean for each of the {n_cells:,} cells")
    check_output(path)
    findings = [findings] if isinstance(findings, str) else findings
    # A model that gives no expected counts has no map or totals, so the average stands in.
    model = result.verdict.model
    has_means = result.cells.filter(model=model)["expected"].null_count() == 0
    mapped = model if has_means else CELL_MEAN
    fits = {
        name: description_of(result.last_fits[name]) for name in without_twins(result.last_fits)
    }
    places, substrate = backtest_map(result, mapped, forecast), result.counts.substrate
    write_page(
        path,
        "report.html",
        ["places.js" if places["is_table"] else "map.js"],
        title=title,
        source=source,
        findings=findings,
        road_credit=road_credit,
        result=result,
        verdict=result.verdict,
        counts=result.counts,
        scores={row["model"]: row for row in result.scores.to_dicts()},
        gains=_gains(result),
        scheme=_scheme(result),
        mapped=mapped,
        map=places,
        apart=UNITS[substrate.unit].quantity,
        checks=result.checks,
        sums=_sums(result),
        longer_spans=longer_spans(result),
        learnt=_learnt(fits),
        linked={name: fit for name, fit in fits.items() if "offspring" in fit},
        by_type={name: _of_type(own) for name, own in result.types.items()},
        figures=_drawn(_plots_of_test(result, mapped) + _plots_of_fit(result)),
        breakdowns=_breakdowns(result),
    )


def _gains(result: BacktestResult) -> dict[str, dict[str, Any]]:
    gains = result.comparisons.filter(reference=CELL_MEAN, score="gain_per_event")
    return {row["model"]: row for row in gains.to_dicts()}


def _sums(result: BacktestResult) -> dict[str, dict[str, Any]]:
    """For each level of the totals: its spans in words, and each model's rows by span."""
    found: dict[str, dict[str, Any]] = {}
    for row in result.totals.to_dicts():
        table = found.setdefault(row["level"], {"spans": {}, "models": {}})
        table["spans"][row["span"]] = duration(result.counts.axis, row["span"])
        row["is_off"] = coverage_fault(row, result.settings["interval_level"])
        table["models"].setdefault(row["model"], {})[row["span"]] = row
    return found


def _of_type(result: BacktestResult) -> dict[str, Any]:
    return {"events": _scheme(result)["test_events"], "gains": _gains(result)}


def _learnt(fits: dict[str, dict[str, Any]]) -> dict[str, list[str]]:
    """The findings of each model that has any, or of each of its types."""
    found: dict[str, Any] = {}
    for model, fit in fits.items():
        types = {f"{model}: {name}": own for name, own in fit.get("types", {}).items()}
        found |= {name: own.get("findings") for name, own in (types or {model: fit}).items()}
    return {name: findings for name, findings in found.items() if findings}


def _scheme(result: BacktestResult) -> dict[str, Any]:
    """How the test was run, in the data's own calendar."""
    axis, steps, folds = result.counts.axis, result.scored_steps, result.folds
    scored = (result.counts.values * seen_in(result.counts))[np.ix_(result.scored_cells, steps)]
    return {
        "data": period(axis, 0, result.counts.n_steps),
        "step": duration(axis, 1) if axis else None,
        "train": period(axis, folds["train_start"][0], folds["test_start"][0]),
        "test": period(axis, steps[0], steps[-1] + 1),
        "test_length": duration(axis, len(steps)),
        "test_events": int(scored.sum()),
        "late_cells": result.counts.n_cells - len(result.scored_cells),
        "horizon": duration(axis, result.settings["horizon"]),
        "fits": len(folds),
        "by_year": folds["year"].null_count() == 0,
        "unobserved": int((~result.counts.mask).sum()),
    }


def _breakdowns(result: BacktestResult) -> dict[str, list[dict[str, Any]]]:
    """Scores by each grouping that has more than one value."""
    when = "fold" if result.folds["year"].null_count() else "year"
    found = {}
    for group in ("stratum", "horizon", when):
        table = result.scores_by(group).with_row_index()
        if table[group].n_unique() > 1:
            table = table.sort(pl.col("index").min().over(group), "index")
            found[group] = table.to_dicts()
    return found


def _plots_of_test(result: BacktestResult, mapped: str) -> list[_Plot]:
    model, gains, size = result.verdict.model, _gains(result).values(), (5, 3.4)
    finite = sum(np.isfinite(gain["improvement"]) for gain in gains)
    return [
        ("gains", finite, partial(plots.plot_gains, result), (5, max(3.4, 0.3 * finite))),
        ("hits", result.counts.n_cells > 1, partial(plots.plot_hit_rate, result), size),
        ("totals", _has(result.steps, mapped), partial(plots.plot_totals, result, mapped), size),
        ("pit", _has(result.pit, model), partial(plots.plot_pit, result, model), size),
    ]


def _plots_of_fit(result: BacktestResult) -> list[_Plot]:
    """The plots of the kernel and the lags, whose bands need the fit's standard errors."""
    fit = getattr(result.last_fits.get(result.verdict.model), "result", None)
    has_kernel = hasattr(fit, "kernel_curve") and not has_no_geography(result.counts.substrate)
    return [
        ("kernel", has_kernel, partial(plots.plot_kernel, fit), (5, 2.8)),
        ("lags", hasattr(fit, "lag_curve"), partial(plots.plot_lags, fit), (5, 2.8)),
    ]


def _drawn(wanted: Iterable[_Plot]) -> dict[str, str]:
    """Each plot that is possible, by name, as an SVG data URI."""
    return {name: as_image(draw, size) for name, possible, draw, size in wanted if possible}


def _has(table: pl.DataFrame, model: str) -> bool:
    """Whether `model` has any value in the table's last column."""
    return bool(table.filter(model=model)[:, -1].sum())
