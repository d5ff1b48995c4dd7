"""`motac-jax forecast`."""

import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

import motac_jax as mj
from motac_jax.cli.console import Output, reporting
from motac_jax.cli.loading import given, input_files
from motac_jax.cli.options import AsJson, Covariates, Paths, Reading, RoadCredit, Seed, option
from motac_jax.storage.formats import FORECAST_FORMATS, check_format
from motac_jax.support.credits import OSM_CREDIT
from motac_jax.support.errors import InputError
from motac_jax.support.files import atomic_path, check_output

_BUSIEST = 5
_HORIZON = 7
_PAGES = (".html", ".htm")


def forecast(
    file: Annotated[Path, typer.Argument(metavar="MODEL", help="A file from `motac-jax fit`.")],
    out: Annotated[
        list[Path],
        option("An .html page, a .csv, .parquet or .geojson table, or a .png; repeatable.", "FILE"),
    ],
    reading: Reading,
    horizon: Annotated[
        int | None,
        option("How far ahead: by default 7, or 1 if the model sees no further.", "STEPS"),
    ] = None,
    events: Annotated[
        list[Path] | None,
        option("Newer events to add to the history, with no refit; repeatable.", "FILE"),
    ] = None,
    covariates: Covariates = None,
    road_credit: RoadCredit = OSM_CREDIT,
    paths: Paths = 200,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Forecast each cell and coming step: expected events, the chance of any, and quantiles.

    Example: `motac-jax forecast city.motac --horizon 7 --out forecast.html --out forecast.csv`
    """
    inputs, targets = (file, *input_files(events or ()), covariates), list(dict.fromkeys(out))
    for path in targets:
        check_output(path, *inputs)
    suffixes = [check_format(path, (*_PAGES, *FORECAST_FORMATS, ".png")) for path in targets]
    if given(reading) and not events:
        raise InputError(
            f"--{next(iter(given(reading)))} describes newer events; give them with --events"
        )
    with reporting(as_json) as output:
        import jax

        from motac_jax.support.arrays import with_fields
        from motac_jax.support.choices import whole_number

        saved = mj.load_model(file)
        past = _history(saved, events, reading, output)
        forecaster = saved.forecaster
        options: dict[str, Any] = {"key": jax.random.key(seed)}
        if isinstance(forecaster, mj.HawkesForecaster):
            axis = past.axis and past.axis.shifted(past.n_steps)
            future = covariates and mj.read_covariates(covariates, past.substrate, axis)
            forecaster = with_fields(forecaster, n_paths=whole_number("--paths", paths))
            # The file's dates have placed its values, so any beyond the horizon are just spare.
            steps = whole_number("horizon", _HORIZON if horizon is None else horizon)
            options["future"] = {name: table[:, :steps] for name, table in (future or {}).items()}
        elif covariates:
            raise InputError("only the hawkes model takes covariates; leave --covariates out")
        try:
            ahead = forecaster.forecast(past, _HORIZON if horizon is None else horizon, **options)
        except mj.UnsupportedError:
            if horizon is not None:
                raise
            ahead = forecaster.forecast(past, 1, **options)
            output.say("This model forecasts one step ahead only.")
        converged = forecaster.describe()["converged"]  # type: ignore[attr-defined]
        if converged is False:
            warnings.warn(
                "the fit behind this forecast did not converge", mj.ConvergenceWarning, stacklevel=1
            )
        for path, suffix in zip(targets, suffixes, strict=True):
            if suffix in _PAGES:
                from motac_jax.report.forecast_page import write_forecast_page

                write_forecast_page(
                    ahead,
                    past,
                    path,
                    source=file.name,
                    converged=converged,
                    road_credit=road_credit,
                )
            elif suffix == ".png":
                draw(ahead, past, path, road_credit=road_credit)
            else:
                mj.write_forecast(ahead, past, path)
        _summarise(ahead, past, output)
        files = list(map(str, targets))
        output.values |= {"converged": converged, "out": str(out[-1]), "files": files}
        output.say(f"Wrote {', '.join(files)}")


def _history(
    saved: "mj.SavedModel", files: list[Path] | None, reading: Reading, output: Output
) -> "mj.Counts":
    """The saved history, with the newer events read as the first ones were."""
    past = saved.history
    if past is None or (files and past.axis is None):
        raise InputError("this model was saved without dated counts; save it with history=counts")
    if not files or past.axis is None:
        return past
    from motac_jax.reading.time.dates import AmbiguousOrderError

    how = saved.metadata.get("reading", {}) | given(reading)
    try:
        events = mj.read_events(files, **how)
    except AmbiguousOrderError:
        # A few days seldom settle the order, and the first file's stands in only then.
        if not (order := saved.metadata.get("date_order")):
            raise
        events = mj.read_events(files, **how, date_order=order)
    axis = past.axis.shifted(int(past.axis.index(events.period[0] or events.start)))
    newer = mj.bin_events(events, past.substrate, snap_m=saved.metadata.get("snap_m"), axis=axis)
    merged = mj.merge_history(past, newer)
    output.values["new_events"] = merged.n_events - past.n_events
    output.say(f"Added {merged.n_events - past.n_events:,} events to the history")
    output.account(merged.dropped, merged.notes)
    return merged


def _first_step(past: "mj.Counts") -> str:
    return str(past.axis.times(past.n_steps)) if past.axis else f"step {past.n_steps}"


def _span(ahead: "mj.Forecast", past: "mj.Counts") -> str:
    length = past.axis.in_words(ahead.shape[1]) if past.axis else f"{ahead.shape[1]} steps"
    return f"the {length} from {_first_step(past).removesuffix('T00:00:00')}"


def _per_cell(ahead: "mj.Forecast") -> tuple[str, Any]:
    if ahead.mean is None:
        return "Chance of an event", ahead.p_any[:, 0]
    return "Expected events", ahead.mean.sum(1)


def draw(
    ahead: "mj.Forecast",
    past: "mj.Counts",
    path: Path,
    *,
    road_credit: str | None,
    title: str = "Forecast",
    river: Any = None,
) -> None:
    """Save the forecast as a map, with the line `river` if there is one."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 6), layout="constrained")
    ax = mj.plot_risk_map(past.substrate, ahead, ax=figure.subplots(), road_credit=road_credit)
    ax.set_title(f"{title}: {_span(ahead, past)}", loc="left")
    if river is not None:
        ax.plot(*river.T, color="#6db3e8", linewidth=8, zorder=1.5)  # under the bridges
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=120, bbox_inches="tight")


def _summarise(ahead: "mj.Forecast", past: "mj.Counts", output: Output) -> None:
    from motac_jax.report.names import place_names
    from motac_jax.substrate.substrate import noun_of

    (label, values), noun = _per_cell(ahead), noun_of(past.substrate)
    total = None if ahead.mean is None else float(values.sum())
    output.values |= {"cells": past.n_cells, "horizon": ahead.shape[1], "start": _first_step(past)}
    output.values["expected_events"] = total
    expected = "" if total is None else f": {total:,.1f} events expected"
    output.say(f"Forecast for {_span(ahead, past)}{expected}.")
    if total is not None and ahead.types:
        totals = {name: float(_per_cell(ahead.types[name])[1].sum()) for name in past.types}
        output.values["expected_by_type"] = totals
        output.table(("type", label.lower()), ((name, f"{n:,.1f}") for name, n in totals.items()))
    names, cells = place_names(past.substrate), (-values).argsort(kind="stable")[:_BUSIEST].tolist()
    rows = [(names[cell], cell, float(values[cell])) for cell in cells]
    output.values["highest"] = [dict(zip(("place", "cell", "value"), r, strict=True)) for r in rows]
    output.say(f"The highest of {past.n_cells:,} {noun}{'s' * (past.n_cells != 1)}:")
    output.table(("place", "cell", label.lower()), rows)
