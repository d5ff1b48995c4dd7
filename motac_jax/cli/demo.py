"""`motac-jax demo`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import motac_jax as mj
from motac_jax.cli.console import Output, reporting
from motac_jax.cli.forecast import draw
from motac_jax.cli.head_start import head_start
from motac_jax.cli.loading import load_counts
from motac_jax.cli.options import AsJson, Gridding, Reading, Seed, option
from motac_jax.support.errors import InputError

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
    with head_start(_forecast_when_told) as forecaster, reporting(as_json) as output:
        import jax

        from motac_jax.cli.modelling import shorten_compilation
        from motac_jax.hawkes.layout import tiles_of

        shorten_compilation()
        truth = mj.write_synthetic_city(events, roads, seed=seed)
        output.say("A synthetic city, split by a river with two bridges.")
        _, counts = load_counts([events], Reading(), Gridding(roads=roads), Output(output.values))
        output.say(
            f"Read {counts.n_events:,} events in {counts.n_cells} cells over {counts.n_steps} days."
        )

        # Laid out first, the wider tiles set the padding, so the backtest's twin compiles nothing.
        tiles_of(counts.substrate.straight_line())
        fitted = mj.HawkesForecaster().fit(counts)
        forecaster.send(order := (fitted, counts, seed, table, picture, page))
        mj.save_model(fitted, saved)
        _compare(truth, fitted, output)

        # With room for all the steps, the backtest reuses what the fit above compiled.
        models = {"hawkes": mj.HawkesForecaster().reserve(counts.n_steps)}
        result = mj.backtest(counts, models, holdout=_HOLDOUT, key=jax.random.key(seed))
        finding = _what_roads_gain(result, output)
        ahead = forecaster.result() or _forecast_when_told(lambda: order)
        mj.write_report(
            result,
            report,
            source=_SOURCE,
            findings=[finding],
            forecast=ahead,
            road_credit=None,
        )
        if as_json:  # it asks for every model's standard errors
            output.values["models"] = result.to_dict()["models"]
        output.values["files"] = list(map(str, targets))
        output.say(result.verdict.headline, *result.verdict.details)
        output.say(finding)
        output.say(
            f"Wrote {', '.join(_FILES)} in {out}.", f"Open {page} and {report} in a browser."
        )


def _forecast_when_told(told: Callable[[], Any]) -> "mj.Forecast":
    """With its table, picture and page. The imports, and a first search for fonts, come before."""
    import jax

    from motac_jax.report.forecast_page import write_forecast_page
    from motac_jax.support.arrays import to_host
    from motac_jax.synthetic.city import city_river

    fitted, counts, seed, table, picture, page = told()
    ahead = to_host(fitted.forecast(counts, _HORIZON, key=jax.random.key(seed)))
    mj.write_forecast(ahead, counts, table)
    draw(ahead, counts, picture, title="Synthetic city", road_credit=None, river=city_river())
    write_forecast_page(
        ahead, counts, page, source=_SOURCE, converged=fitted.converged, road_credit=None
    )
    return ahead


def _compare(truth: "mj.RoadHawkes", fitted: "mj.HawkesForecaster", output: Output) -> None:
    from motac_jax.inference.naming import scalar_values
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


def _what_roads_gain(result: "mj.BacktestResult", output: Output) -> str:
    rows = result.comparisons.filter(model="hawkes", reference=_STRAIGHT, score="gain_per_event")
    gain, low, high = rows.select("improvement", "low", "high").row(0)
    output.values["road_gain_per_event"] = {"value": gain, "low": low, "high": high}
    return (
        f"Travel time by road gains {gain:.3f} nats per event over straight-line distance "
        f"(95% interval {low:.3f} to {high:.3f}). A straight line takes the river's facing banks "
        "for neighbours, and knows nothing of fast avenues or one-way streets."
    )
