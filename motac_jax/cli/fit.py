"""`motac-jax fit`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import motac_jax as mj
from motac_jax.cli.console import Output, reporting
from motac_jax.cli.delivery import Order
from motac_jax.cli.loading import given, input_files, load_counts
from motac_jax.cli.options import (
    AsJson,
    EventFiles,
    Fitting,
    Gridding,
    Modelling,
    Reading,
    Seed,
    option,
)
from motac_jax.models.registry import MODEL_NAMES, check_model_name
from motac_jax.support.errors import InputError
from motac_jax.support.files import check_output


def fit(
    file: EventFiles,
    *,
    out: Annotated[Path | None, option("Where to save the model.", "FILE")] = None,
    forecast: Annotated[
        list[Path] | None,
        option("Forecast too, into a file such as `forecast --out` takes; repeatable.", "FILE"),
    ] = None,
    horizon: Annotated[
        int | None, option("How far --forecast goes: by default 7.", "STEPS")
    ] = None,
    gridding: Gridding,
    modelling: Modelling,
    reading: Reading,
    fitting: Fitting,
    model: Annotated[str, option(f"One of {', '.join(MODEL_NAMES)}.", "NAME")] = "hawkes",
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Fit a model to events, and save it or forecast from it.

    Example: `motac-jax fit crashes.csv --roads city.osm.pbf --out city.motac --forecast week.html`
    """
    check_model_name(model)
    kernel = modelling.kernel.rpartition(":")[0]
    inputs = *input_files(file), *gridding.files, modelling.covariates, kernel
    if out is None and not forecast:
        raise typer.BadParameter("give --out MODEL to save the fit, --forecast FILE, or both.")
    if horizon is not None and not forecast:
        raise InputError("--horizon describes a forecast; add --forecast FILE")
    if out is not None:
        check_output(out, *inputs)
    order = Order(out=forecast or [], horizon=horizon, seed=seed)
    order.check(*inputs)
    if out is not None and out.resolve() in map(Path.resolve, order.out):
        raise InputError(f"--out and --forecast both name {out}; give each its own")
    with reporting(as_json) as output:
        from motac_jax.cli import modelling as build
        from motac_jax.models.by_type import suited_to
        from motac_jax.updating.exports import how_read

        events, counts = load_counts(file, reading, gridding, output)
        build.warn_if_unused([model], modelling, fitting)
        forecaster = build.build_forecaster(model, counts, modelling, fitting, seed)
        fitted = suited_to(counts, forecaster).fit(counts)
        metadata = {"model": model, "snap_m": gridding.snap} | how_read(given(reading), events)
        history = build.with_population(counts, forecaster)
        if out is not None:
            mj.save_model(fitted, out, history=history, metadata=metadata)
        describe(fitted, output)
        output.values |= {"model": model, "out": out and str(out)}
        if forecast:
            ahead = Output(blocks=output.blocks)
            order.deliver(fitted, history, ahead, source=Path(out or file[0]).name)
            output.values["forecast"] = ahead.values
        if out is not None:
            hint = f" Next: motac-jax forecast {out} --out forecast.html" * (not forecast)
            output.say(f"Saved {out}.{hint}")


def describe(fitted: Any, output: Output) -> None:
    """Report a fitted forecaster."""
    description = fitted.describe()
    output.values |= {"branching_bound": None} | description
    if isinstance(fitted, mj.HawkesForecaster):
        output.say(str(fitted.result))
        return
    likelihood = description["log_likelihood"]
    state = "Converged" if description["converged"] else "DID NOT CONVERGE"
    output.say(state + ("" if likelihood is None else f"; log-likelihood {likelihood:,.2f}"))
    for name, own in description.get("types", {"": description}).items():
        if own["parameters"]:
            output.table((name or "parameter", "estimate"), own["parameters"].items())
        about = f"{name}: " * bool(name)
        output.say(*(f"- {about}{finding}" for finding in own.get("findings", ())))
