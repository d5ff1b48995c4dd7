"""`motac-jax demo`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import motac_jax as mj
from motac_jax.cli.console import Output, reporting
from motac_jax.cli.forecast import draw
from motac_jax.cli.head_start import head_start, import_all
from motac_jax.cli.loading import load_counts
from motac_jax.cli.options import AsJson, Gridding, Reading, Seed, option
from motac_jax.support.errors import InputError
from motac_jax.support.progress import advance

_FILES = (
    "events.csv",
    "roads.osm",
    "model.motac",
    "forecast.geojson",
    "forecast.png",
    "forecast.html",
    "report.html",
)
_LABEL = "SYNTHETIC.txt"
_SOURCE = "the synthetic city"
_HOLDOUT = 182
_HORIZON = 7
_STRAIGHT = "hawkes-straight-line"
_NEEDED = "motac_jax.storage.model_file", "motac_jax.evaluation.backtesting", "scipy.optimize"
_NEEDED_TO_DRAW = "motac_jax.report.page", "matplotlib.backends.backend_svg"


def demo(
    out: Annotated[Path, option("The folder to write to.", "FOLDER")] = Path("motac-demo"),
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Run everything on a synthetic city split by a river, with 250 m cells and daily steps.

    Example: `motac-jax demo --out motac-demo`
    """
    targets = events, roads, saved, table, picture, page, report = [out / name for name in _FILES]
    if not (out / _LABEL).exists() and (taken := [path for path in targets if path.exists()]):
        raise InputError(f"the demo would overwrite {taken[0]}; choose another folder with --out")
    out.mkdir(parents=True, exist_ok=True)
    (out / _LABEL).write_text(
        "`motac-jax demo` wrote these files. The city and its events are synthetic.\n"
    )
    # A second process builds the city and draws, while this one imports and fits.
    build = partial(_city, events, roads, seed)
    with (
        head_start(lambda _: build(), _forecast_when_told, _report_when_told) as fork,
        reporting(as_json) as output,
    ):
        advance("Building the synthetic city")
        from motac_jax.cli.modelling import key_of, shorten_compilation, start_compiling
        from motac_jax.hawkes.layout import tiles_of
        from motac_jax.models.forecaster import description_of

        fork.leave_a_core()
        shorten_compilation()
        import_all(*_NEEDED)
        start_compiling()
        truth, counts, values = fork.result() or build()
        output.values |= values
        output.say("A synthetic city, split by a river with two bridges.")
        output.say(
            f"Read {counts.n_events:,} events in {counts.n_cells} cells over {counts.n_steps} days."
        )

        # Laid out first, the wider tiles set the padding, so the backtest's twin compiles nothing.
        tiles_of(counts.substrate.straight_line())
        fitted = mj.HawkesForecaster().fit(counts)
        fork.send(to_forecast := (fitted, counts, seed, table, picture, page))

        # With room for all the steps, the backtest reuses what the fit above compiled.
        models = {"hawkes": mj.HawkesForecaster().reserve(counts.n_steps)}
        result = mj.backtest(counts, models, holdout=_HOLDOUT, key=key_of(seed))
        finding, gain = _what_roads_gain(result)
        ahead = fork.result() or _forecast_when_told(lambda: to_forecast)
        fork.send(to_report := (result, report, finding, ahead))
        # The standard errors need what was compiled here, and the fork has more to do than this.
        _ = description_of(result.fitted["hawkes"]), result.diagnostics
        fork.send(to_report)

        mj.save_model(fitted, saved)
        _compare(truth, fitted, output)
        output.values["road_gain_per_event"] = gain
        if as_json:  # it asks for every model's standard errors
            output.values["models"] = result.to_dict()["models"]
        if not fork.result():
            _report_when_told(lambda: to_report)
        output.values["files"] = list(map(str, targets))
        output.say(result.verdict.headline, *result.verdict.details)
        output.say(finding)
        output.say(
            f"Wrote {', '.join(_FILES)} in {out}.", f"Open {page} and {report} in a browser."
        )


def _city(
    events: Path, roads: Path, seed: int
) -> "tuple[mj.RoadHawkes, mj.Counts, dict[str, Any]]":
    """Write its files. Gives its true model, and the counts and JSON values read from them."""
    truth, read = mj.write_synthetic_city(events, roads, seed=seed), Output()
    _, counts = load_counts([events], Reading(), Gridding(roads=roads), read)
    return truth, counts, read.values


def _forecast_when_told(told: Callable[[], Any]) -> "mj.Forecast":
    """With its table, picture and page. The imports, and a first search for fonts, come before."""
    from motac_jax.cli.modelling import key_of
    from motac_jax.report.forecast_page import write_forecast_page
    from motac_jax.support.arrays import to_host
    from motac_jax.synthetic.city import city_river

    import_all(*_NEEDED, *_NEEDED_TO_DRAW)
    fitted, counts, seed, table, picture, page = told()
    ahead = to_host(fitted.forecast(counts, _HORIZON, key=key_of(seed)))
    mj.write_forecast(ahead, counts, table)
    draw(ahead, counts, picture, title="Synthetic city", road_credit=None, river=city_river())
    write_forecast_page(
        ahead, counts, page, source=_SOURCE, converged=fitted.converged, road_credit=None
    )
    return ahead


def _report_when_told(told: Callable[[], Any]) -> Path:
    from motac_jax.report.page import write_when_ready

    result, path, finding, ahead = told()
    words = {"source": _SOURCE, "findings": [finding], "road_credit": None}
    write_when_ready(result, lambda: told()[0], path, ahead, **words)
    return path


def _compare(truth: "mj.RoadHawkes", fitted: "mj.HawkesForecaster", output: Output) -> None:
    from motac_jax.inference.results.naming import scalar_values
    from motac_jax.synthetic.truth import weekday_effects

    assert fitted.result
    true = scalar_values(truth) | weekday_effects(truth)
    output.values |= fitted.describe() | {"true_parameters": true}
    output.table(
        ("parameter", "true", "fitted", "95% interval"),
        (
            (name, true[name], found.value, f"{found.low:.3g} to {found.high:.3g}")
            for name, found in fitted.result.estimates.items()
        ),
    )
    output.say(*fitted.result.findings)


def _what_roads_gain(result: "mj.BacktestResult") -> tuple[str, dict[str, float]]:
    rows = result.comparisons.filter(model="hawkes", reference=_STRAIGHT, score="gain_per_event")
    gain, low, high = rows.select("improvement", "low", "high").row(0)
    finding = (
        f"Travel time by road gains {gain:.3f} nats per event over straight-line distance "
        f"(95% interval {low:.3f} to {high:.3f}). A straight line takes the river's facing banks "
        "for neighbours, and knows nothing of fast avenues or one-way streets."
    )
    return finding, {"value": gain, "low": low, "high": high}
