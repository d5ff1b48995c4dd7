"""`motac-jax simulate` and `motac-jax recover`."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

import motac_jax as mj
from motac_jax.cli.console import reporting
from motac_jax.cli.loading import (
    assignments,
    axis_for,
    build_substrate,
    check_cells_options,
    first_time,
    scale_for,
)
from motac_jax.cli.options import AsJson, Fitting, Gridding, Modelling, Seed, option
from motac_jax.storage.formats import TABLE_FORMATS, check_format
from motac_jax.support.errors import InputError
from motac_jax.support.files import check_output

Truth = Annotated[
    Path | None,
    typer.Argument(
        metavar="[MODEL]",
        help="A fitted hawkes model. Without one, the model options describe the truth, "
        "on --areas, --roads or the synthetic city.",
    ),
]
Steps = Annotated[int, option("The length of a simulation.", "STEPS")]


def simulate(
    out: Annotated[Path, option("The synthetic events, as CSV.", "FILE")],
    gridding: Gridding,
    modelling: Modelling,
    file: Truth = None,
    steps: Steps = 365,
    latent: Annotated[Path | None, option("Also write the events before noise.", "FILE")] = None,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Simulate synthetic events from a Hawkes model.

    Example: `motac-jax simulate city.motac --steps 365 --out synthetic.csv`
    """
    for target in filter(None, (out, latent)):
        check_output(target, file, *gridding.files, modelling.covariates)
    if latent and latent.resolve() == out.resolve():
        raise InputError("--out and --latent name the same file; give each its own")
    with reporting(as_json) as output:
        import jax

        from motac_jax.synthetic.events import write_events

        for target in filter(None, (out, latent)):
            check_format(target, (".csv",))
        model, axis = _truth(file, gridding, modelling, seed)
        drawn = model.simulate_observed(steps, key=jax.random.key(seed))
        types = getattr(model, "types", ())
        for path, counts in (out, drawn.observed), (latent, drawn.latent):
            if path:
                write_events(path, counts, model.substrate, axis, seed=seed, types=types)
        events, happened = int(drawn.observed.sum()), int(drawn.latent.sum())
        output.values |= {"events": events, "latent_events": happened, "steps": steps}
        output.values |= {"cells": model.substrate.n_cells, "out": str(out)}
        output.say(
            f"Wrote {events:,} synthetic events to {out} ({happened:,} before observation noise): "
            f"{model.substrate.n_cells:,} cells, {axis.in_words(steps)} from {first_time(axis)}"
        )


def recover(
    gridding: Gridding,
    modelling: Modelling,
    fitting: Fitting,
    file: Truth = None,
    steps: Steps = 365,
    replicates: Annotated[int, option("Simulations for each setting.", "N")] = 32,
    grid: Annotated[
        list[str] | None, option("True values to try; repeatable.", "NAME=VALUE,VALUE")
    ] = None,
    out: Annotated[Path | None, option("Write every replicate (.csv, .parquet).", "FILE")] = None,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Simulate and refit many times, to see how well the parameters are recovered.

    Example: `motac-jax recover --cell-size 500 --grid alpha=0.05,0.1 --out recovery.csv`
    """
    if out:
        check_output(out, file, *gridding.files, modelling.covariates)
    with reporting(as_json) as output:
        import jax

        from motac_jax.cli.modelling import fit_keywords
        from motac_jax.storage.writers import write_table

        if out:
            check_format(out, TABLE_FORMATS)
        settings = assignments(grid, "--grid", "alpha=0.02,0.05")
        truth = _truth(file, gridding, modelling, seed)[0]
        found = mj.recover(
            truth,
            steps=steps,
            key=jax.random.key(seed),
            replicates=replicates,
            grid=settings,
            **fit_keywords(fitting),
        )
        output.values |= {
            "replicates": replicates,
            "steps": steps,
            "summary": found.summary.to_dicts(),
        }
        output.say(f"{replicates} replicates of {steps:,} steps for each setting")
        figures = ["true", "bias", "rmse", "coverage", "converged"]
        for name in getattr(truth, "types", [None]):
            own = found.summary if name is None else found.summary.filter(type=name)
            rows = own.select(*settings, "parameter", *figures).with_columns(
                own[column].round_sig_figs(2) for column in ("bias", "rmse")
            )
            output.table([*settings, name or "parameter", *figures], rows.iter_rows())
        if out:
            write_table(found.replicates, out)
            output.say(f"Wrote {out}")


def _truth(
    file: Path | None, gridding: Gridding, modelling: Modelling, seed: int
) -> tuple["mj.RoadHawkes | mj.MultitypeHawkes", "mj.TimeAxis"]:
    """The model to simulate from, and the calendar of its steps."""
    from motac_jax.cli.modelling import build_model, with_values
    from motac_jax.hawkes.multitype import each_type, models_of
    from motac_jax.hawkes.parts.recording import recording_of
    from motac_jax.support.arrays import with_fields
    from motac_jax.synthetic.city import write_city_roads

    check_cells_options(gridding)
    scale = scale_for(gridding)
    axis = axis_for(gridding, scale.step)
    if file is None:
        with tempfile.TemporaryDirectory() as folder:
            if gridding.roads is None and gridding.areas is None:
                write_city_roads(roads := Path(folder) / "roads.osm")
                gridding = replace(gridding, roads=roads)
            return build_model(modelling, build_substrate(gridding, scale), axis, seed), axis
    others = replace(gridding, cell_size=None, step=None, cutoff=None)
    usual = others == Gridding() and scale == scale_for(others)
    rates: dict[str, Any] = {"detection_probability": None, "false_positive_rate": None}
    if (
        not usual
        or replace(modelling, values=None, drift=True, shocks=True, momentum=True, **rates)
        != Modelling()
    ):
        raise InputError(
            "a model file settles the cells and the model; change its values with --set"
        )
    saved = mj.load_model(file)
    if not isinstance(saved.forecaster, mj.HawkesForecaster):
        raise InputError(f"{file} is not a hawkes model; fit one with --model hawkes")
    axis = models_of(saved.model)[0].baseline.axis or (saved.history and saved.history.axis) or axis
    if modelling.values and isinstance(saved.model, mj.MultitypeHawkes):
        raise InputError("--set is for a model of one type; change one of several from Python")
    steady: dict[str, Any] = {
        part: None for part in ("drift", "shocks") if not getattr(modelling, part)
    }
    if recording := recording_of(modelling.detection_probability, modelling.false_positive_rate):
        steady |= {"recording": recording}
    return each_type(
        saved.model, lambda x: with_values(with_fields(x, **steady), modelling.values)
    ), axis
