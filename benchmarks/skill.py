"""Held-out forecast skill of `HawkesForecaster()`, with no options, beside its rivals."""

import motac_jax as mj
from benchmarks.boosted import Boosted
from benchmarks.harness import Row, in_fresh_process
from benchmarks.panels import PANELS, mean_gain

_RIVALS = ("lightgbm", "moving-average", "no drift")
_WEEK = 7
_LEAST_GAIN = dict(
    zip(PANELS, (0.1491, 0.0191, 0.0153, 0.0445, 0.0609, 0.6947, 3.1114, 0.6257), strict=True)
)
"""95% of what a mixture of 44 moving averages gains, which is slow and explains nothing."""

_LEVEL_WITH_AVERAGE = "Porto Alegre crashes"
"""Here `hawkes` must not fall behind the moving average. Elsewhere it must lead beyond noise."""


def compare(name: str) -> tuple[list[Row], bool]:
    """One panel's rows, and whether the model beat LightGBM on it."""
    counts, holdout = PANELS[name].counts(), PANELS[name].holdout
    models = {"hawkes": mj.HawkesForecaster(), "no drift": mj.HawkesForecaster(drift=False)}
    result = mj.backtest(counts, models | {"lightgbm": Boosted()}, holdout=holdout)
    gains = {model: mean_gain(result, model) for model in ("hawkes", *_RIVALS)}
    fit, own = (
        result.descriptions["hawkes"],
        result.scores.filter(model="hawkes").row(0, named=True),
    )
    lead = result.comparisons.filter(model="hawkes", reference="lightgbm", score="mpd")
    detail = ", ".join(f"{model} {gains[model]:.4f}" for model in _RIVALS)
    detail += f"; {'more than' if lead['significant'].item() else 'within'} noise of lightgbm"
    detail += f"; {', '.join([fit['family'], *fit['calendar']])}"
    detail += (
        f"; drift {fit['drift']['share']:.0%}, excitation {1 - fit['shares']['background']:.0%}"
    )
    detail += f"; momentum {(fit['momentum'] or {}).get('weight', 0):.2f}"

    ahead = mj.backtest(
        counts, {"hawkes": result.fitted["hawkes"]}, holdout=holdout, horizon=_WEEK, stride=_WEEK
    )
    over = ahead.comparisons.filter(
        model="hawkes", reference="moving-average", score="gain_per_event"
    )
    gain, low, high = over.select("improvement", "low", "high").row(0)
    last = dict(
        ahead.scores_by("horizon").filter(horizon=_WEEK).select("model", "gain_per_event").rows()
    )
    week = f"{gain:.4f} ({low:.4f} to {high:.4f})"
    week += f"; at step 7 alone {last['hawkes'] - last['moving-average']:.4f}"
    checked, end = (gain, "") if name == _LEVEL_WITH_AVERAGE else (low, ", lower end")
    bounds = (0.9, 1.1)
    least = _LEAST_GAIN[name] if fit["converged"] else float("inf")
    rows = [
        Row(f"{name}: gain", gains["hawkes"], "nats per event", least, detail=detail),
        Row(f"{name}: total", own["expected"] / own["events"], "× the true one", *bounds),
        Row(
            f"{name}: 1 to 7 steps ahead, over moving-average{end}", checked, "nats", 0, detail=week
        ),
    ]
    return rows, gains["hawkes"] > gains["lightgbm"]


def run() -> list[Row]:
    """Each panel has a process of its own, which returns its memory."""
    found = [in_fresh_process(compare, name)[0] for name in PANELS]
    wins = Row("Panels on which hawkes beats LightGBM", sum(won for _, won in found), "of 8", 7)
    return [*(row for rows, _ in found for row in rows), wins]
