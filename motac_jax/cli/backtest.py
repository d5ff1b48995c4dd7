"""`motac-jax backtest`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import motac_jax as mj
from motac_jax.cli.console import reporting
from motac_jax.cli.loading import input_files, load_counts, load_districts
from motac_jax.cli.options import (
    AsJson,
    Districting,
    EventFiles,
    Fitting,
    Gridding,
    Modelling,
    Paths,
    Reading,
    RoadCredit,
    Seed,
    option,
)
from motac_jax.models.registry import MODEL_NAMES, check_model_name
from motac_jax.storage.formats import TABLE_FORMATS, check_format
from motac_jax.support.credits import OSM_CREDIT
from motac_jax.support.errors import InputError
from motac_jax.support.files import check_output


def backtest(
    file: EventFiles,
    gridding: Gridding,
    modelling: Modelling,
    reading: Reading,
    fitting: Fitting,
    districting: Districting,
    holdout: Annotated[
        float | None, option("Test on this many last steps, or on a share such as 0.2.", "STEPS")
    ] = None,
    test_years: Annotated[
        str | None, option("Or test on these years, refitting before each.", "2018-2023")
    ] = None,
    models: Annotated[
        str, option(f"Of {', '.join(MODEL_NAMES)}. The three averages are always added.", "A,B")
    ] = "hawkes",
    refit_every: Annotated[int | None, option("Refit this often.", "STEPS")] = None,
    window: Annotated[int | None, option("Train on a sliding window this long.", "STEPS")] = None,
    horizon: Annotated[
        int, option("Score forecasts, and their sums, up to this far ahead.", "STEPS")
    ] = 1,
    stride: Annotated[int, option("Start a forecast this often.", "STEPS")] = 1,
    compare_roads: Annotated[
        bool, option("With roads, fit hawkes on straight lines too, to see what they add.")
    ] = True,
    report: Annotated[Path | None, option("Write the report page.", "FILE.html")] = None,
    out: Annotated[
        Path | None, option("Write scores by model, fold and horizon (.csv, .parquet).", "FILE")
    ] = None,
    road_credit: RoadCredit = OSM_CREDIT,
    paths: Paths = 200,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Can the forecast be trusted? Fit on the past, and score it on what followed.

    Example: `motac-jax backtest crashes.csv --roads city.osm.pbf --holdout 365 --report r.html`
    """
    names = [check_model_name(name.strip()) for name in models.split(",")]
    if (holdout is None) == (test_years is None):
        raise InputError("say what to test on: either --holdout STEPS or --test-years 2018-2023")
    if holdout is not None and holdout.is_integer():
        holdout = int(holdout)
    for target in filter(None, (report, out)):
        check_output(
            target, *input_files(file), *gridding.files, modelling.covariates, districting.districts
        )
    if report:
        check_format(report, (".html", ".htm"))
    if out:
        check_format(out, TABLE_FORMATS)
    from motac_jax.evaluation.folds import first_test_time

    test_start = partial(first_test_time, holdout=holdout, test_years=test_years)
    with reporting(as_json) as output:
        import jax

        from motac_jax.cli import modelling as build
        from motac_jax.storage.writers import write_table

        build.warn_if_unused(names, modelling, fitting)
        _, counts = load_counts(file, reading, gridding, output, test_start)
        result = mj.backtest(
            counts,
            {
                name: build.build_forecaster(name, counts, modelling, fitting, seed, paths)
                for name in dict.fromkeys([*names, "seasonal-mean", "moving-average"])
            },
            holdout=holdout,
            test_years=test_years,
            refit_every=refit_every,
            window=window,
            horizon=horizon,
            stride=stride,
            compare_roads=compare_roads,
            districts=load_districts(districting, counts.substrate),
            key=jax.random.key(seed),
        )
        if as_json:  # it asks for every model's standard errors
            output.values |= result.to_dict()
        output.say(str(result))
        if report:
            source = file[0].absolute().name + f" and {len(file) - 1:,} more" * (len(file) > 1)
            mj.write_report(result, report, source=source, road_credit=road_credit)
        if out:
            write_table(_scores(result), out)
        output.say(*(f"Wrote {target}" for target in (report, out) if target))


def _scores(result: "mj.BacktestResult") -> Any:
    """By fold and horizon, and by any types. The rows with no type are of all events together."""
    import polars as pl

    every = [(None, result), *result.types.items()]
    tables = [
        own.scores_by("fold", "horizon").select(pl.lit(name, pl.String).alias("type"), pl.all())
        for name, own in every
    ]
    return pl.concat(tables) if result.types else tables[0].drop("type")
