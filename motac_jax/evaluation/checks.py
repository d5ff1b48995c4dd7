"""A backtest's diagnostics, each read out as a question and its answer.

Figures are compared as they are printed, so that the words never contradict the answer. With many
counts any flaw is detectable, so one that is too small to matter passes too.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from scipy import special

from motac_jax.data.time_axis import duration
from motac_jax.evaluation.gains import TINY
from motac_jax.evaluation.tally import Plan

_SIGNIFICANCE = 0.05
_TAIL = 0.01  # the chance that a right forecast's coverage of sums falls beyond either limit
_NEAR_ENOUGH = 0.05  # as a share of sums
_PLACES = {"total": "the whole area", "district": "districts"}

Row = Mapping[str, Any]


@dataclass(frozen=True)
class Check:
    """A question about a model, whether the answer is reassuring, and the figures behind it.

    Attributes:
        name: What is checked, in a few words.
    """

    name: str
    question: str
    passed: bool
    evidence: str


def checks_of_counts(plan: Plan, found: Row, first: Row, steps: pl.DataFrame) -> Iterator[Check]:
    """From a model's diagnostics, one-step scores and totals by step, if it gave a distribution."""
    if found["pit_l1"] is None:
        return
    expected, events = steps.select("expected", "events").sum().row(0)
    yield _total(expected, events, found["pearson_dispersion"])
    yield _coverage(first, plan.interval_level)
    yield _alerts(found["alert_rate"], first["n"], plan.alert_level)
    yield _bursts(found)
    if found["morans_i"] is not None:
        yield _clusters(found["morans_i"], round(found["morans_p_value"], 3))


def checks_of_sums(plan: Plan, totals: pl.DataFrame) -> Iterator[Check]:
    """From a model's rows of the totals: one check for the whole area, and one for districts."""
    level = plan.interval_level
    for kind, places in _PLACES.items():
        sentences, faults = [], []
        for row in totals.filter(level=kind).to_dicts():
            low, high = _coverage_range(row["independent"], level)
            if low == 0:  # too few sums for any coverage to be too little
                continue
            fault = coverage_fault(row, level)
            faults += [fault] * bool(fault)
            sentences.append(
                f"For {duration(plan.counts.axis, row['span'])} they held "
                f"{round(row['coverage'], 2):.0%}{fault and ', which is '}{fault}; "
                f"{low:.0%} to {high:.0%} would pass."
            )
        if sentences:
            question = f"Do its {level:.0%} intervals hold for sums over {places}?"
            yield Check(f"intervals for {places}", question, not faults, " ".join(sentences))


def coverage_fault(row: Row, level: float) -> str:
    """Whether a row of the totals held "too few" of its sums or "too many"; "" if neither."""
    held, (low, high) = round(row["coverage"], 2), _coverage_range(row["independent"], level)
    return "too few" if held < low else "too many" if held > high else ""


def _coverage_range(independent: float, level: float) -> tuple[float, float]:
    """The least and greatest coverage that pass, for so many independent sums, in whole percent."""
    n = max(round(independent), 1)
    cdf = special.bdtr(np.arange(n + 1), n, level)
    low, high = (np.searchsorted(cdf, [_TAIL, 1 - _TAIL]) / n).tolist()
    low, high = min(low, level - _NEAR_ENOUGH), max(high, level + _NEAR_ENOUGH)
    return round(max(low, 0), 2), round(min(high, 1), 2)


def _total(expected: float, events: int, dispersion: float) -> Check:
    spread = 3 * (expected * max(dispersion, 1)) ** 0.5
    miss, allowed = abs(round(expected) - events), np.round(max(0.1 * events, spread))
    evidence = f"It expected {expected:,.0f} events, and there were {events:,}"
    evidence += f"; a miss of up to {allowed:,.0f} would pass." if np.isfinite(allowed) else "."
    return Check("the total", "Are the totals about right?", bool(miss <= allowed), evidence)


def _noise(share: float, n: int) -> float:
    """Three standard errors of a share of `n` counts."""
    return 3 * (share * (1 - share) / n) ** 0.5


def _coverage(first: Row, level: float) -> Check:
    margin, held = max(0.02, _noise(level, first["n"])), round(first["adjusted_coverage"], 3)
    low, high = round(max(level - margin, 0), 3), round(min(level + margin, 1), 3)
    return Check(
        "intervals for single counts",
        f"Do its {level:.0%} intervals hold {level:.0%} of the counts?",
        low <= held <= high,
        f"They hold {held:.1%} once allowance is made for counts being whole numbers; {low:.1%} "
        f"to {high:.1%} would pass. Without that allowance they hold {first['coverage']:.1%}.",
    )


def _alerts(rate: float, n: int, level: float) -> Check:
    rate, most = round(rate, 4), round(min(1 - level + _noise(level, n), 1), 4)
    return Check(
        "unusually high counts",
        "Are unusually high counts as rare as it says?",
        rate <= most,
        f"{rate:.2%} of counts were alerts, above their forecast's {level:.0%} quantile; in so "
        f"many counts, chance allows up to {most:.2%}.",
    )


def _bursts(found: Row) -> Check:
    log10_p, gain = found["lr_log10_p_value"], found["lr_gain_per_event"]
    p = f"= {10**log10_p:.2g}" if log10_p > -4 else f"< 1e{int(log10_p)}"
    test = f"than Poisson around its means (likelihood ratio {found['lr_statistic']:,.1f}, p {p})"
    bursty = float(f"{10**log10_p:.2g}") < _SIGNIFICANCE
    passed = not bursty or gain < TINY
    if not bursty:
        evidence = f"The counts are not detectably burstier {test}."
    elif passed:
        evidence = (
            "A negative binomial, fitted with hindsight, would gain next to nothing over it, "
            f"though the counts are burstier {test}."
        )
    else:
        evidence = f"The counts are burstier {test}."
        if gain < math.inf:
            evidence += (
                f" A negative binomial, fitted with hindsight, would gain {gain:.3f} nats per "
                "event over it."
            )
    return Check("bursts", "Does it allow enough for bursts?", passed, evidence)


def _clusters(morans_i: float, p: float) -> Check:
    scattered = p >= _SIGNIFICANCE
    return Check(
        "errors that cluster on the map",
        "Are its errors scattered, not clustered on the map?",
        scattered,
        f"Moran's I of the residuals is {morans_i:z.3f}, where 0 is no pattern. That is "
        f"{'no more' if scattered else 'more'} than chance would give (permutation p = {p:.3f}).",
    )
