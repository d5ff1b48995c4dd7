"""`motac-jax forecast`."""

import functools
from pathlib import Path
from typing import Annotated

import typer

import motac_jax as mj
from motac_jax.cli.console import Output, reporting
from motac_jax.cli.delivery import Order
from motac_jax.cli.loading import given, input_files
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
from motac_jax.support.choices import Of
from motac_jax.support.credits import OSM_CREDIT
from motac_jax.support.errors import InputError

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
    order = Order(
        out=out or [],
        totals=totals,
        hubverse=hubverse,
        target=target,
        reference_date=reference_date,
        districting=districting,
        horizon=horizon,
        quantiles=quantiles,
        of=of,
        covariates=covariates,
        road_credit=road_credit,
        paths=paths,
        seed=seed,
    )
    order.check(file, *input_files(events or ()))
    of_events = [*given(reading), *["force"] * force, *["complete"] * complete]
    if of_events and not events:
        raise InputError(f"--{of_events[0]} describes newer events; give them with --events")
    with reporting(as_json) as output:
        from motac_jax.updating.alerting import alerts_in
        from motac_jax.updating.routine import FINDINGS

        saved = mj.load_model(file)
        past = _history(saved, events, reading, output, force=force, complete=complete)
        alerts = None if events else alerts_in(saved.metadata.get(FINDINGS, {}))
        order.deliver(saved.forecaster, past, output, source=file.name, alerts=alerts)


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
