"""A backtest's diagnostics, each read out as a question and its answer."""

import math
from dataclasses import dataclass

import polars as pl

from motac_jax.evaluation.gains import TINY
from motac_jax.evaluation.result import BacktestResult

_LEVEL = 0.05


@dataclass(frozen=True)
class Check:
    """A question about a model, whether the answer is reassuring, and the figures behind it."""

    question: str
    passed: bool
    evidence: str


def read_checks(result: BacktestResult, model: str) -> list[Check]:
    """The checks that `model`'s one-step forecasts allow; none if it gave no distribution."""
    found = result.diagnostics.row(by_predicate=pl.col("model") == model, named=True)
    if found["pit_l1"] is None:
        return []
    first = result.scores_by("horizon").filter(model=model).row(0, named=True)
    level, alert_level = (result.settings[name] for name in ("interval_level", "alert_level"))
    # With many counts any flaw is detectable, so what is too small to matter passes too.
    noise = 3 / first["n"] ** 0.5
    expected, events = result.steps.filter(model=model).select("expected", "events").sum().row(0)
    spread = (expected * max(found["pearson_dispersion"], 1)) ** 0.5
    checks = [
        Check(
            "Are the totals about right?",
            abs(expected - events) <= max(0.1 * events, 3 * spread),
            f"It expected {expected:,.0f} events, and there were {events:,}.",
        ),
        Check(
            f"Do its {level:.0%} intervals hold {level:.0%} of the counts?",
            abs(first["adjusted_coverage"] - level) <= max(0.02, noise * (level - level**2) ** 0.5),
            f"They hold {first['adjusted_coverage']:.1%} once allowance is made for counts being "
            f"whole numbers, and {first['coverage']:.1%} without it.",
        ),
        Check(
            "Are unusually high counts as rare as it says?",
            found["alert_rate"] <= 1 - alert_level + noise * (alert_level - alert_level**2) ** 0.5,
            f"{found['alert_rate']:.2%} of counts were alerts, above their forecast's "
            f"{alert_level:.0%} quantile; chance allows up to {1 - alert_level:.0%}.",
        ),
        _bursts(found),
    ]
    if found["morans_i"] is not None:
        evidence = (
            f"Moran's I of the residuals is {found['morans_i']:z.3f}, where 0 is no pattern "
            f"(permutation p = {found['morans_p_value']:.3f})."
        )
        scattered = found["morans_p_value"] >= _LEVEL
        checks.append(
            Check("Are its errors scattered, not clustered on the map?", scattered, evidence)
        )
    return checks


def _bursts(found: dict[str, float]) -> Check:
    log10_p = found["lr_log10_p_value"]
    p = f"= {10**log10_p:.2g}" if log10_p > -4 else f"< 1e{int(log10_p)}"
    bursty = 10**log10_p < _LEVEL
    evidence = (
        f"The counts {'are' if bursty else 'are not'} detectably burstier than Poisson around its "
        f"means (likelihood ratio {found['lr_statistic']:,.1f}, p {p})."
    )
    possible_gain = found["lr_gain_per_event"]
    if bursty and possible_gain < math.inf:
        gain = f"{possible_gain:.3f} nats per event" if possible_gain >= TINY else "next to nothing"
        evidence += f" A negative binomial, fitted with hindsight, would gain {gain} over it."
    return Check("Does it allow enough for bursts?", not bursty or possible_gain < TINY, evidence)
