"""`motac-jax demo`."""

from pathlib import Path
from typing import Annotated

import motac_jax as mj
from motac_jax.cli.console import Output, reporting
from motac_jax.cli.delivery import draw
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
    with reporting(as_json) as output:
        advance("Building the synthetic city")
        import jax

        truth = mj.write_synthetic_city(events, roads, seed=seed)
        reading = Output()  # its values are reported, and its text is not
        _, counts = load_counts([events], Reading(), Gridding(roads=roads), reading)
        output.values |= reading.values
        output.say("A synthetic city, split by a river with two bridges.")
        output.say(
            f"Read {counts.n_events:,} events in {counts.n_cells} cells over {counts.n_steps} days."
        )

        # With room for every step, the backtest's shorter fit needs no program of its own.
        forecaster = mj.HawkesForecaster().reserve(counts.n_steps)
        fitted = forecaster.fit(counts)
        mj.save_model(fitted, saved)
        _compare(truth, fitted, output)

        ahead = fitted.forecast(counts, _HORIZON, key=jax.random.key(seed))
        _write_forecast(ahead, counts, fitted.converged, table, picture, page)

        result = mj.backtest(
            counts, {"hawkes": forecaster}, holdout=_HOLDOUT, key=jax.random.key(seed)
        )
        finding, gain = _what_roads_gain(result)
        mj.write_report(
            result, report, source=_SOURCE, findings=[finding], forecast=ahead, road_credit=None
        )
        output.values["road_gain_per_event"] = gain
        if as_json:  # it asks for every model's standard errors
            output.values["models"] = result.to_dict()["models"]
        output.values["files"] = list(map(str, targets))
        output.say(result.verdict.headline, *result.verdict.details)
        output.say(finding)
        output.say(
            f"Wrote {', '.join(_FILES)} in {out}.", f"Open {page} and {report} in a browser."
        )


def _write_forecast(
    ahead: "mj.Forecast",
    counts: "mj.Counts",
    converged: bool | None,
    table: Path,
    picture: Path,
    page: Path,
) -> None:
    from motac_jax.synthetic.city import city_river

    mj.write_forecast(ahead, counts, table)
    draw(ahead, counts, picture, title="Synthetic city", road_credit=None, river=city_river())
    mj.write_forecast_page(
        ahead, counts, page, source=_SOURCE, converged=converged, road_credit=None
    )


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
