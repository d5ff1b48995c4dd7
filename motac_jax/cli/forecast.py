"""`motac-jax forecast`."""

import functools
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

import motac_jax as mj
from motac_jax.cli.console import Output, reporting
from motac_jax.cli.forecast_summary import span_in_words, summarise, summarise_districts
from motac_jax.cli.loading import given, input_files, load_districts
from motac_jax.cli.nowcast import report_nowcast
from motac_jax.cli.options import (
    AsJson,
    Covariates,
    Districting,
    Paths,
    Reading,
    RoadCredit,
    Seed,
    option,
)
from motac_jax.cli.update import Complete, Force
from motac_jax.cli.update_summary import report_changes
from motac_jax.storage.formats import FORECAST_FORMATS, HUB_FORMATS, check_format, check_rows
from motac_jax.storage.quantiles import HUB_QUANTILES, QUANTILES, quantile_columns
from motac_jax.support.choices import Of
from motac_jax.support.credits import OSM_CREDIT
from motac_jax.support.errors import InputError
from motac_jax.support.files import atomic_path, check_output

_HORIZON = 7
_PAGES = (".html", ".htm")
_NOTHING_WRITTEN = "To keep it, add --out forecast.html, --out forecast.csv or --totals totals.csv."
_OF = {
    "recorded": "This forecast is of the events that will be recorded, given that {}. --of true "
    "forecasts the true ones.",
    "true": "This forecast is of true events, and any history beside it is scaled up to them, "
    "given that {}. --of recorded forecasts the records.",
}

_hub = functools.partial(option, panel="Forecast hubs")


def forecast(
    file: Annotated[Path, typer.Argument(metavar="MODEL", help="A file from `motac-jax fit`.")],
    *,
    out: Annotated[
        list[Path] | None,
        option(
            "A page (.html), table (.csv .xlsx .parquet .geojson .gpkg) or .png; repeatable.",
            "FILE",
        ),
    ] = None,
    totals: Annotated[
        Path | None,
        option(
            "A table of sums: the whole area, each type and place, by week and in all.",
            "FILE",
            panel="Totals",
        ),
    ] = None,
    hubverse: Annotated[
        Path | None, _hub("Quantiles in the hubs' format (.csv .parquet).", "FILE")
    ] = None,
    target: Annotated[
        str | None, _hub("The hub's name for what is counted; by default 'inc count'.", "NAME")
    ] = None,
    reference_date: Annotated[
        str | None, _hub("The date of horizon 0; by default that of the first step.", "DATE")
    ] = None,
    districting: Districting,
    reading: Reading,
    horizon: Annotated[
        int | None,
        option("How far ahead: by default 7, or 1 if the model sees no further.", "STEPS"),
    ] = None,
    events: Annotated[
        list[Path] | None,
        option("Newer events to join as `update` does, but not to save; repeatable.", "FILE"),
    ] = None,
    force: Force = False,
    complete: Complete = False,
    quantiles: Annotated[
        str | None,
        option("The tables' quantiles: by default 0.05,0.5,0.95, and a hub's 23.", "LEVELS"),
    ] = None,
    of: Annotated[
        Of, option("Which events, for a fit with --detection-probability or false records.")
    ] = "recorded",
    covariates: Covariates = None,
    road_credit: RoadCredit = OSM_CREDIT,
    paths: Paths = 200,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Forecast each cell and coming step: expected events, the chance of any, and quantiles.

    Example: `motac-jax forecast city.motac --horizon 7 --out forecast.html --totals totals.xlsx`
    """
    targets = list(dict.fromkeys(out or ()))
    levels, hub_levels = (
        list(quantile_columns(usual if quantiles is None else quantiles).values())
        for usual in (QUANTILES, HUB_QUANTILES)
    )
    inputs = file, *input_files(events or ()), covariates, districting.districts
    _check_outputs(targets, totals, hubverse, inputs)
    if districting.districts and not (totals or hubverse):
        raise InputError(
            "--districts chooses the places of the totals; add --totals FILE or --hubverse FILE"
        )
    if (target, reference_date) != (None, None) and not hubverse:
        raise InputError("--target and --reference-date describe a hub's file; add --hubverse FILE")
    of_events = [*given(reading), *["force"] * force, *["complete"] * complete]
    if of_events and not events:
        raise InputError(f"--{of_events[0]} describes newer events; give them with --events")
    with reporting(as_json) as output:
        import jax

        from motac_jax.hawkes.parts.recording import scaled_up
        from motac_jax.models.by_type import with_n_paths
        from motac_jax.storage.hubverse import check_hubverse
        from motac_jax.support.choices import whole_number

        saved = mj.load_model(file)
        past = _history(saved, events, reading, output, force=force, complete=complete)
        steps = whole_number("horizon", _HORIZON if horizon is None else horizon)
        districts = load_districts(districting, past.substrate)
        _check_sizes(past, steps, targets, totals, districts)
        hub: Any = {"target": target, "reference_date": reference_date, "districts": districts}
        if hubverse:
            check_hubverse(past, hubverse, **hub)
        forecaster = with_n_paths(saved.forecaster, whole_number("--paths", paths))
        options: dict[str, Any] = {"key": jax.random.key(seed)}
        recording = getattr(forecaster, "given_recording", None)
        if of == "true" and recording is None:
            raise InputError(
                "--of true needs to know what is missed; fit with --detection-probability"
            )
        if isinstance(forecaster, mj.HawkesForecaster):
            options["of"] = of
            axis = past.axis and past.axis.shifted(past.n_steps)
            if covariates:
                options["future"] = mj.read_covariates(
                    covariates, past.substrate, axis, steps=steps
                )
        elif covariates:
            raise InputError("only the hawkes model takes covariates; leave --covariates out")
        try:
            ahead = forecaster.forecast(past, steps, **options)
        except mj.UnsupportedError:
            if horizon is not None:
                raise
            ahead = forecaster.forecast(past, 1, **options)
            output.say("This model forecasts one step ahead only.")
        description = forecaster.describe()  # type: ignore[attr-defined]
        converged, cautions = description["converged"], description.get("cautions", [])
        for caution in cautions:
            warnings.warn(caution, mj.DataWarning, stacklevel=1)
        if converged is False:
            warnings.warn(
                "the fit behind this forecast did not converge", mj.ConvergenceWarning, stacklevel=1
            )
        output.values["of"], shown = of, past
        if recording:
            output.say(_OF[of].format(recording))
            cautions = [*cautions, _OF[of].format(recording).partition(" --of")[0]]
            shown = scaled_up(past, recording) if of == "true" else past
        if hubverse:  # these two first, as some models have no quantiles or no totals
            mj.write_hubverse(ahead, past, hubverse, quantiles=hub_levels, **hub)
        if totals:
            mj.write_totals(ahead, past, totals, quantiles=levels, districts=districts)
        for path in targets:
            if (suffix := path.suffix.lower()) in _PAGES:
                from motac_jax.report.forecast_page import write_forecast_page
                from motac_jax.updating.alerting import alerts_in
                from motac_jax.updating.routine import FINDINGS

                write_forecast_page(
                    ahead,
                    shown,
                    path,
                    source=file.name,
                    converged=converged,
                    cautions=cautions,
                    road_credit=road_credit,
                    quantiles=levels,
                    alerts=None if events else alerts_in(saved.metadata.get(FINDINGS, {})),
                )
            elif suffix == ".png":
                draw(ahead, past, path, road_credit=road_credit)
            else:
                mj.write_forecast(ahead, past, path, quantiles=levels)
        report_nowcast(past, output)
        summarise(ahead, past, output)
        if districts:
            summarise_districts(ahead, past, districts, output)
        of_sums, of_hub = (str(path) if path else None for path in (totals, hubverse))
        files = [*map(str, targets), *filter(None, [of_sums, of_hub])]
        output.values |= {"converged": converged, "out": str(out[-1]) if out else of_sums or of_hub}
        output.values |= {"totals": of_sums, "hubverse": of_hub, "files": files}
        output.say(f"Wrote {', '.join(files)}" if files else _NOTHING_WRITTEN)


def _history(
    saved: "mj.SavedModel",
    files: list[Path] | None,
    reading: Reading,
    output: Output,
    **rules: bool,
) -> "mj.Counts":
    """The saved history, with any newer events joined to it."""
    if saved.history is None:
        raise InputError("this model was saved without counts; save it with history=counts")
    if not files:
        return saved.history
    from motac_jax.updating.changes import changes_between
    from motac_jax.updating.routine import newer_history

    history = newer_history(saved, files, given(reading), **rules)
    report_changes(changes_between(saved.history, history), history, output)
    return history


def _check_outputs(
    targets: list[Path], totals: Path | None, hubverse: Path | None, inputs: tuple[Path | None, ...]
) -> None:
    taken: dict[Path, str] = {}
    for flag, paths, formats in (
        ("--out", targets, (*_PAGES, *FORECAST_FORMATS, ".png")),
        ("--totals", [totals], FORECAST_FORMATS),
        ("--hubverse", [hubverse], HUB_FORMATS),
    ):
        for path in filter(None, paths):
            check_output(path, *inputs)
            check_format(path, formats)
            if (other := taken.setdefault(path.resolve(), flag)) != flag:
                raise InputError(f"{other} and {flag} both name {path}; give each its own")


def _check_sizes(
    past: "mj.Counts",
    horizon: int,
    targets: list[Path],
    totals: Path | None,
    districts: "mj.Districts | None",
) -> None:
    """Refuse a table that its format cannot hold, before the forecast is made."""
    from motac_jax.storage.tables import n_forecast_rows
    from motac_jax.storage.totals import n_totals_rows

    for path in targets:
        check_rows(path, n_forecast_rows(past, len(past.types), horizon))
    if totals:
        check_rows(totals, n_totals_rows(past, len(past.types), horizon, districts))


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
    ax.set_title(f"{title}: {span_in_words(ahead, past)}", loc="left")
    if river is not None:
        ax.plot(*river.T, color="#6db3e8", linewidth=8, zorder=1.5)  # under the bridges
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=120, bbox_inches="tight")
