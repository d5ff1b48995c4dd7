"""`motac-jax update`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import motac_jax as mj
from motac_jax.cli.console import reporting
from motac_jax.cli.fit import describe
from motac_jax.cli.loading import given, input_files
from motac_jax.cli.nowcast import report_nowcast
from motac_jax.cli.options import AsJson, Covariates, Modelling, Reading, Seed, option
from motac_jax.cli.update_summary import report_alerts, report_changes, report_last_forecast
from motac_jax.support.files import check_output

Force = Annotated[bool, option("Take newer events that look like other data.", None, "--force")]
Complete = Annotated[
    bool, option("Take low last steps and silences as real, not incomplete.", None, "--complete")
]


def update(
    file: Annotated[Path, typer.Argument(metavar="MODEL", help="A file from `motac-jax fit`.")],
    newer: Annotated[
        list[Path],
        typer.Argument(metavar="NEWER", help="Newer exports, which are read as the first one was."),
    ],
    *,
    out: Annotated[Path | None, option("Save here, and leave MODEL as it is.", "FILE")] = None,
    refit: Annotated[bool, option("Fit again, with the same options.", None, "--refit")] = False,
    force: Force = False,
    complete: Complete = False,
    reading: Reading,
    covariates: Covariates = None,
    kernel: Annotated[
        str | None, option("To refit a kernel of your own: its code.", "FILE.py:NAME")
    ] = None,
    alert_level: Annotated[
        float, option("The chance of any alert in an update, if the model is right.", "P")
    ] = 0.05,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Bring a model's history up to date, and say how its last forecast did.

    Within the dates that it covers, the newer export is the truth, so corrections count.

    Example: `motac-jax update city.motac last_month.csv`
    """
    check_output(out or file, *input_files(newer), covariates, (kernel or "").rpartition(":")[0])
    with reporting(as_json) as output:
        import jax

        from motac_jax.cli.modelling import build_kernel

        model: Any = file
        if kernel:
            model = mj.load_model(file, kernel=build_kernel(Modelling(kernel=kernel), seed))
            out = out or file
        options: dict[str, Any] = {"refit": refit, "force": force, "complete": complete}
        options |= {"covariates": covariates, "alert_level": alert_level}
        done = mj.update(
            model, newer, out=out, key=jax.random.key(seed), **options, **given(reading)
        )
        report_changes(done.changes, done.history, output)
        report_nowcast(done.history, output)
        output.values["last_forecast"] = done.last_forecast
        if done.changes["new_steps"]:
            report_last_forecast(done.last_forecast, done.history, output)
        report_alerts(done, output)
        if refit:
            describe(done.saved.forecaster, output)
        is_saved = bool(out or refit or covariates or done.changes["changed"])
        output.values |= {"refit": refit, "saved": is_saved, "out": str(out or file)}
        state = f"Saved {out or file}" if is_saved else f"{file} is as it was"
        output.say(f"{state}. Next: motac-jax forecast {out or file} --out forecast.html")
