"""`motac-jax fit`."""

from pathlib import Path
from typing import Annotated, Any

import motac_jax as mj
from motac_jax.cli.console import Output, reporting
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
from motac_jax.support.files import check_output


def fit(
    file: EventFiles,
    out: Annotated[Path, option("Where to save the model.", "FILE")],
    gridding: Gridding,
    modelling: Modelling,
    reading: Reading,
    fitting: Fitting,
    model: Annotated[str, option(f"One of {', '.join(MODEL_NAMES)}.", "NAME")] = "hawkes",
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Fit a model to events and save it.

    Example: `motac-jax fit crashes.csv --roads city.osm.pbf --out city.motac`
    """
    check_model_name(model)
    kernel = modelling.kernel.rpartition(":")[0]
    check_output(out, *input_files(file), *gridding.files, modelling.covariates, kernel)
    with reporting(as_json) as output:
        from motac_jax.cli import modelling as build
        from motac_jax.models.by_type import suited_to
        from motac_jax.updating.exports import how_read

        events, counts = load_counts(file, reading, gridding, output)
        build.warn_if_unused([model], modelling, fitting)
        forecaster = build.build_forecaster(model, counts, modelling, fitting, seed)
        fitted = suited_to(counts, forecaster).fit(counts)
        metadata = {"model": model, "snap_m": gridding.snap} | how_read(given(reading), events)
        mj.save_model(
            fitted, out, history=build.with_population(counts, forecaster), metadata=metadata
        )
        describe(fitted, output)
        output.values |= {"model": model, "out": str(out)}
        output.say(f"Saved {out}. Next: motac-jax forecast {out} --out forecast.html")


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
