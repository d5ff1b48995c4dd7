"""What a backtest shows, in plain words."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from motac_jax.evaluation import evidence
from motac_jax.evaluation.checks import Check
from motac_jax.evaluation.evidence import AVERAGE
from motac_jax.evaluation.gains import Gain, Sources, gain_over, sources_of
from motac_jax.evaluation.tables import (
    BASELINES,
    CELL_MEAN,
    MOVING_AVERAGE,
    SEASONAL_MEAN,
    STRAIGHT_LINE,
    improvement,
    series,
    without_twins,
)
from motac_jax.evaluation.tally import Plan, Tally
from motac_jax.substrate.substrate import has_only_names
from motac_jax.substrate.values import counted
from motac_jax.support.printing import printable

Scores = Mapping[str, float | None]

_MOST_POINTS = 4
_NOTABLE_BIAS = 0.1
_LITTLE_EXCITATION = 0.05
_FOLLOW_THE_LEVEL = "If the level of events has changed, use a model that follows it."
_TOO_FAST = "The level moved faster than the model could follow, so be wary of its totals."
_IN_WORDS = {
    CELL_MEAN: AVERAGE,
    SEASONAL_MEAN: "the average for the calendar",
    MOVING_AVERAGE: "a moving average",
}
_STANDINGS = {
    "clear": "is better than {}",
    "tiny": "is slightly better than {}",
    "unclear": "may be better than {}",
    "none": "is no better than {}",
    "worse": "is worse than {}",
    "unknown": "could not be compared with {}",
}
_ROADS = {
    "clear": "Travel time by road beats straight lines on this data.",
    "tiny": "Travel time by road beats straight lines on this data, but only just.",
    "unclear": "Travel time by road is ahead of straight lines here, but that could be noise.",
    "none": "Travel time by road does no better than straight lines on this data.",
    "worse": "Travel time by road does worse than straight lines on this data.",
    "unknown": "Travel time by road could not be compared with straight lines.",
}


@dataclass(frozen=True)
class Verdict:
    """Whether the best model beats the best baseline, and why. `str` gives all the text.

    The five parts from `calendar` to `overdispersion` add up to `gain`.

    Attributes:
        model: The model judged: the best of yours, or with none of yours `seasonal-mean`.
        headline: The answer in one sentence.
        details: At most four short points that support and qualify it.
        gain: The model over `cell-mean`.
        calendar: `seasonal-mean` over `cell-mean`.
        level: What the model gains over `seasonal-mean` by a better total for the test period.
        places: What it gains by dividing that total better among the cells.
        excitation: What its expected counts gain beyond those, scored as Poisson: better timing
            within cells, from excitation, from drift or from anything else.
        overdispersion: The rest, which comes from the shape of the model's distribution.
        baseline: The name of the best baseline.
        lead: The model over that baseline.
        roads: The model over its twin on straight lines, if one was tested.
        tone: "good" if the lead is more than noise and every check passed; "bad" if the model is
            worse than the baseline, its totals are far off or a fit failed; otherwise "neutral".
        evidence: The figures in sentences, with nats and intervals.
    """

    model: str
    headline: str
    details: tuple[str, ...]
    gain: Gain
    calendar: Gain
    level: Gain
    places: Gain
    excitation: Gain
    overdispersion: Gain
    baseline: str
    lead: Gain
    roads: Gain | None
    tone: str
    evidence: tuple[str, ...]

    def __str__(self) -> str:
        return printable(" ".join((self.headline, *self.details, *self.evidence)))


def judge(
    tallies: Mapping[str, Tally],
    scores: Mapping[str, Scores],
    describe: Mapping[str, Callable[[], Mapping[str, Any]]],
    cautions: Mapping[str, str],
    checks_of: Callable[[str], Sequence[Check]],
    outside: Mapping[str, float],
) -> Verdict:
    """The verdict, from each model's sums, headline scores, last fit, cautions and checks.

    `outside` has the `events` of the test period that fell in no cell, and their `share`.
    """
    ranked = sorted(without_twins(tallies), key=lambda name: _rank(scores[name]))
    yours = [name for name in ranked if name not in BASELINES]
    name, best = (yours or [SEASONAL_MEAN])[0], next(each for each in ranked if each in BASELINES)
    model, base, twin = tallies[name], tallies[CELL_MEAN], tallies.get(name + STRAIGHT_LINE)
    gain, lead = gain_over(model, base), gain_over(model, tallies[best])
    roads = None if twin is None else gain_over(model, twin)
    sources = sources_of(model, tallies[SEASONAL_MEAN], base)
    terms, rival = describe[SEASONAL_MEAN]().get("calendar"), _IN_WORDS[best]

    size, standing = _standing(model, tallies[best], f"the best baseline ({rival})")
    bias, leads = _bias(scores[name]), size in ("clear", "tiny")
    failed = [check.name for check in checks_of(name) if not check.passed]
    fault = (
        f"its totals ran {bias}"
        if bias
        else failed and f"it failed {counted(len(failed), 'check')}"
    )
    headline = f"The {name} model {standing}"
    headline += f", {'but' if leads else 'and'} {fault}." if fault else "."
    tone = "good" if leads and not failed else "neutral"
    tone = "bad" if bias or size == "worse" or name in cautions else tone
    if not series(model, "events").any():
        headline, tone = (
            "No event fell in the test period, so the models cannot be judged.",
            "neutral",
        )
    elif not yours:
        headline = f"Only baselines were tested, and the best is {rival}; add a model to compare."
        tone = "neutral"

    points = [" ".join(cautions.values())] * bool(cautions)
    if bias:
        points += [_TOO_FAST if describe[name]().get("drift") else _FOLLOW_THE_LEVEL]
    if failed:
        points += [f"Checks that {'it' if yours else name} failed: {'; '.join(failed)}."]
    points += _left_outside(
        outside, "every area" if model.plan.counts.substrate.names else "the grid"
    )
    points += [_ROADS[roads.size]] if roads else []
    points += _in_practice(scores[name], scores[best], rival, model.plan)
    if gain.size in ("clear", "tiny"):
        points += _main_source(gain, sources, terms, describe[name]().get("shares"))

    figures = [f"Over the best baseline, {best}, it gains {lead}."] * bool(
        yours and np.isfinite(lead.value)
    )
    if np.isfinite(gain.value):
        compared = sum(scores[each]["gain_per_event"] is not None for each in yours)
        figures += [evidence.about_gain(gain, model.plan.held_out_events, compared)]
        figures += evidence.about_sources(sources, terms) if yours else []
    elif scores[name]["log_score"] == np.inf:
        figures += ["It ruled out a count that then happened, so its log score is infinite."]
    else:
        figures += ["There is no log score to compare, so no gain per event."]
    figures += (
        [f"Roads gain {roads} over straight lines."] if roads and roads.size != "unknown" else []
    )
    for other in yours[1:]:
        figures += [f"The {other} model {_standing(tallies[other], tallies[best], rival)[1]}."]
    details = tuple(points[:_MOST_POINTS])
    figures += points[_MOST_POINTS:]
    return Verdict(name, headline, details, gain, *sources, best, lead, roads, tone, tuple(figures))


def _rank(scores: Scores) -> list[float]:
    values = (scores[name] for name in ("log_score", "brier", "mpd"))
    gain = scores["gain_per_event"]
    return [np.inf if gain is None else -gain, *(np.inf if v is None else v for v in values)]


def _standing(model: Tally, reference: Tally, rival: str) -> tuple[str, str]:
    """How a model stands to a reference, on the best score that it can give: a size, and words."""
    size, basis = gain_over(model, reference).size, ""
    for score, words in (("brier", "the Brier score"), ("mpd", "the Poisson deviance")):
        if size == "unknown" and np.isfinite((found := improvement(model, reference, score)).value):
            ahead = "clear" if found.low > 0 else "unclear" if found.value > 0 else "none"
            size, basis = "worse" if found.high < 0 else ahead, f", going by {words}"
    return size, _STANDINGS[size].format(rival) + basis


def _bias(scores: Scores) -> str | None:
    """How far off the totals were, if far."""
    expected, events = scores["expected"], scores["events"]
    if not expected or not events:
        return None
    # A miss within three Poisson standard deviations is no news.
    if abs(expected - events) <= max(_NOTABLE_BIAS * events, 3 * events**0.5):
        return None
    return f"{abs(expected / events - 1):.0%} too {'high' if expected > events else 'low'}"


def _left_outside(outside: Mapping[str, float], where: str) -> Iterator[str]:
    if events := outside["events"]:
        share = f"{outside['share']:.1%}" if outside["share"] >= 0.001 else "Under 0.1%"
        yield (
            f"{share} of the test period's events ({events:,}) fell outside {where}, so they were "
            "neither forecast nor scored."
        )


def _in_practice(own: Scores, best: Scores, rival: str, plan: Plan) -> Iterator[str]:
    """What the model would have done for someone who acts on its map."""
    if plan.counts.n_cells > 1 and own["hit_rate"] is not None and best["hit_rate"] is not None:
        whole = "areas" if has_only_names(plan.counts.substrate) else "area"
        yield (
            f"The {plan.area_share * 100:g}% of the {whole} that it ranked highest held "
            f"{own['hit_rate']:.1%} of the events, against {best['hit_rate']:.1%} for {rival}."
        )


def _main_source(
    gain: Gain, sources: Sources, terms: Sequence[str] | None, shares: Mapping[str, float] | None
) -> Iterator[str]:
    """Where the gain comes from. Scores cannot tell drift from excitation, but the fit may."""
    timing = "better timing within cells, by excitation or by drift"
    if shares and 1 - shares.get("background", 0) < _LITTLE_EXCITATION:
        timing = "following drift in the level of events, not from excitation"
    pattern = evidence.calendar_pattern(terms)
    words = pattern, evidence.LEVEL, evidence.PLACES, timing, evidence.BURSTS
    source, part = max(zip(words, sources, strict=True), key=lambda pair: pair[1].value)
    if part.size in ("clear", "tiny") and part.value >= gain.value / 2:
        how_much = "Most of its" if part.value < 0.99 * gain.value else "Its"
        yield f"{how_much} gain over {AVERAGE} comes from {source}."
