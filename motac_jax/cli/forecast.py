"""`motac-jax forecast`."""

import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

import motac_jax as mj
from motac_jax.cli.console import reporting
from motac_jax.cli.forecast_summary import span_in_words, summarise, summarise_districts
from motac_jax.cli.history import history_of
from motac_jax.cli.loading import given, input_files, load_districts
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
from motac_jax.storage.formats import FORECAST_FORMATS, check_format, check_rows
from motac_jax.storage.quantiles import QUANTILES, quantile_columns
from motac_jax.support.credits import OSM_CREDIT
from motac_jax.support.errors import InputError
from motac_jax.support.files import atomic_path, check_output

_HORIZON = 7
_PAGES = (".html", ".htm")
_NOTHING_WRITTEN = "To keep it, add --out forecast.html, --out forecast.csv or --totals totals.csv."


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
    districting: Districting,
    reading: Reading,
    horizon: Annotated[
        int | None,
        option("How far ahead: by default 7, or 1 if the model sees no further.", "STEPS"),
    ] = None,
    events: Annotated[
        list[Path] | None,
        option("Newer events to add to the history, with no refit; repeatable.", "FILE"),
    ] = None,
    quantiles: Annotated[
        str, option("The levels of the tables' quantiles, as 0.1,0.5,0.9.", "LEVELS")
    ] = ",".join(map(str, QUANTILES)),
    covariates: Covariates = None,
    road_credit: RoadCredit = OSM_CREDIT,
    paths: Paths = 200,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Forecast each cell and coming step: expected events, the chance of any, and quantiles.

    Example: `motac-jax forecast city.motac --horizon 7 --out forecast.html --totals totals.xlsx`
    """
    targets, levels = list(dict.fromkeys(out or ())), list(quantile_columns(quantiles).values())
    _check_outputs(
        targets, totals, districting.districts, (file, *input_files(events or ()), covariates)
    )
    if given(reading) and not events:
        raise InputError(
            f"--{next(iter(given(reading)))} describes newer events; give them with --events"
        )
    with reporting(as_json) as output:
        import jax

        from motac_jax.models.by_type import with_n_paths
        from motac_jax.support.choices import whole_number

        saved = mj.load_model(file)
        past = history_of(saved, events, reading, output)
        steps = whole_number("horizon", _HORIZON if horizon is None else horizon)
        districts = load_districts(districting, past.substrate)
        _check_sizes(past, steps, targets, totals, districts)
        forecaster = with_n_paths(saved.forecaster, whole_number("--paths", paths))
        options: dict[str, Any] = {"key": jax.random.key(seed)}
        if isinstance(forecaster, mj.HawkesForecaster):
            axis = past.axis and past.axis.shifted(past.n_steps)
            future = covariates and mj.read_covariates(covariates, past.substrate, axis)
            # The file's dates have placed its values, so any beyond the horizon are just spare.
            options["future"] = {name: table[:, :steps] for name, table in (future or {}).items()}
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
        if totals:  # first, as a model of chances has none
            mj.write_totals(ahead, past, totals, quantiles=levels, districts=districts)
        for path in targets:
            if (suffix := path.suffix.lower()) in _PAGES:
                from motac_jax.report.forecast_page import write_forecast_page

                write_forecast_page(
                    ahead,
                    past,
                    path,
                    source=file.name,
                    converged=converged,
                    cautions=cautions,
                    road_credit=road_credit,
                    quantiles=levels,
                )
            elif suffix == ".png":
                draw(ahead, past, path, road_credit=road_credit)
            else:
                mj.write_forecast(ahead, past, path, quantiles=levels)
        summarise(ahead, past, output)
        if districts:
            summarise_districts(ahead, past, districts, output)
        of_sums = str(totals) if totals else None
        files = [*map(str, targets), *filter(None, [of_sums])]
        output.values |= {"converged": converged, "out": str(out[-1]) if out else of_sums}
        output.values |= {"totals": of_sums, "files": files}
        output.say(f"Wrote {', '.join(files)}" if files else _NOTHING_WRITTEN)


def _check_outputs(
    targets: list[Path],
    totals: Path | None,
    districts: Path | None,
    inputs: tuple[Path | None, ...],
) -> None:
    for path in targets:
        check_output(path, *inputs, districts)
        check_format(path, (*_PAGES, *FORECAST_FORMATS, ".png"))
    if totals:
        check_output(totals, *inputs, districts)
        check_format(totals, FORECAST_FORMATS)
        if totals.resolve() in map(Path.resolve, targets):
            raise InputError(f"--out and --totals both name {totals}; give each its own")
    elif districts:
        raise InputError("--districts chooses the places of the totals; add --totals FILE")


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
