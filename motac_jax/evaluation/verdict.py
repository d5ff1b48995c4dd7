"""What a backtest shows, in plain words."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from motac_jax.evaluation.bootstrap import Interval
from motac_jax.evaluation.tables import (
    BASELINES,
    CELL_MEAN,
    SEASONAL_MEAN,
    difference,
    estimate,
    improvement,
    series,
)
from motac_jax.evaluation.tally import Tally

# In nats per event. A gain of TINY makes each event 1% more probable; NOTHING prints as 0.000.
TINY, NOTHING = 0.01, 0.0005
_NOTABLE_BIAS = 0.1
_PATTERNS = {"weekday": "weekday", "hour": "time-of-day", "annual": "yearly"}
_AVERAGE = "the historical average"
_BEYOND = "excitation, or whatever else it knows beyond the calendar"
_LEVEL = "following a change in the overall level of events"
_PLACES = "a better map of each cell's average rate"
_BURSTS = "allowing for bursts of events"
_STANDINGS = {
    "clear": f"is better than {_AVERAGE}",
    "tiny": f"is better than {_AVERAGE}, but only just",
    "unclear": f"is ahead of {_AVERAGE}, but that could be noise",
    "none": f"is no better than {_AVERAGE}",
    "worse": f"is worse than {_AVERAGE}",
    "unknown": f"could not be compared with {_AVERAGE}",
}


@dataclass(frozen=True)
class Gain(Interval):
    """A gain in nats per event, its 95% interval, and its size in one word.

    Attributes:
        size: "clear" (more than noise, and at least 0.01), "tiny" (more than noise, but less),
            "unclear" (could be noise, could matter), "none", "worse" or "unknown".
    """

    size: str = "unknown"

    def __str__(self) -> str:
        interval = f" (95% interval {self.low:z.3f} to {self.high:z.3f})"
        return f"{self.value:z.3f} nats per event{interval if np.isfinite(self.low) else ''}"


@dataclass(frozen=True)
class Verdict:
    """Whether the best model beats the historical average, and why. `str` gives the text.

    The five parts add up to `gain`.

    Attributes:
        model: The model judged: the best of yours, or with none of yours `seasonal-mean`.
        headline: The answer in one sentence.
        details: The sentences that support and qualify it.
        gain: The model over `cell-mean`.
        calendar: `seasonal-mean` over `cell-mean`.
        level: What the model gains over `seasonal-mean` by a better total for the test period.
        places: What it gains by dividing that total better among the cells.
        excitation: What its expected counts gain beyond those, scored as Poisson: better timing
            within cells, from excitation or from anything else.
        overdispersion: The rest, which comes from the shape of the model's distribution.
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

    def __str__(self) -> str:
        return " ".join((self.headline, *self.details))


def judge(
    tallies: Mapping[str, Tally],
    headline: Mapping[str, Mapping[str, float | None]],
    calendar_terms: Sequence[str] | None,
    cautions: Sequence[str],
) -> Verdict:
    """The verdict, from each model's sums and headline scores."""
    base, seasonal = tallies[CELL_MEAN], tallies[SEASONAL_MEAN]
    yours = [name for name in tallies if name not in BASELINES]
    name, *others = sorted(yours, key=lambda name: _rank(headline[name])) or [SEASONAL_MEAN]
    model = tallies[name]
    plan, events = model.plan, series(model, "events")
    # Half a difference in Poisson deviance is a difference in Poisson log-likelihood.
    from_means = difference(seasonal, model, "mpd") / 2
    gain = _sized(improvement(model, base, "gain_per_event"))
    calendar = _sized(improvement(seasonal, base, "gain_per_event"))
    from_level, from_places = _level_gain(model, seasonal), _places_gain(model, seasonal)
    level = _sized(estimate(plan, from_level, events))
    places = _sized(estimate(plan, from_places, events))
    excitation = _sized(estimate(plan, from_means - from_level - from_places, events))
    shape = _sized(estimate(plan, difference(seasonal, model, "log_score") - from_means, events))
    parts = calendar, level, places, excitation, shape

    opening, pattern = f"The {name} model {_standing(model, base)}.", _pattern(calendar_terms)
    about_calendar = _calendar(calendar, pattern, calendar_terms)
    details: list[str] = []
    if not events.any():
        opening = "No event fell in the test period, so the models cannot be judged."
    elif not yours and calendar_terms == [] and gain.size == "none":
        opening = f"Only {_AVERAGE} was tested; add a model to compare with it."
    elif np.isfinite(gain.value):
        if gain.size in ("clear", "tiny"):
            sources = pattern, _LEVEL, _PLACES, _BEYOND, _BURSTS
            opening += _main_source(gain, dict(zip(sources, parts, strict=True)))
        rivals = sum(headline[each]["gain_per_event"] is not None for each in yours)
        details = [f"{_how_much(gain, plan.held_out_events)} {_noise(gain, rivals)}"]
        details += [about_calendar, _excitation(excitation)] if yours else []
        for source, part in (
            (_LEVEL, level),
            (_PLACES, places),
            (f"{_BURSTS} (overdispersion)", shape),
        ):
            if abs(part.value) >= TINY:
                doubt = "" if part.size in ("clear", "worse") else ", which could be noise"
                details += [f"{source.capitalize()} adds {part}{doubt}."]
    elif headline[name]["log_score"] == np.inf:
        details = ["It ruled out a count that then happened, so its log score is infinite."]
    else:
        details = ["There is no log score to compare, so no gain per event.", about_calendar]
    details += _in_practice(name, headline, plan.area_share)
    details += [f"The {other} model {_standing(tallies[other], base)}." for other in others]
    return Verdict(name, opening, (*details, *cautions), gain, *parts)


def _level_gain(model: Tally, reference: Tally) -> np.ndarray:
    """By forecast, the Poisson gain that vanishes once both are scaled to the observed total.

    When events become rarer, a model that reacts to recent counts expects fewer everywhere. That
    is a real gain, but no evidence that one event leads to another.
    """
    events = series(model, "events")

    def cost_of_level(tally: Tally) -> np.ndarray:
        expected = series(tally, "expected")
        scale = events.sum() / expected.sum() if events.any() and expected.any() else 1
        return events * np.log(scale) - (scale - 1) * expected

    return cost_of_level(reference) - cost_of_level(model)


def _places_gain(model: Tally, reference: Tally) -> np.ndarray:
    """By forecast, the gain from each cell's share of the one-step means over the test period.

    A model may map the average better with no excitation at all, by smoothing over neighbours.
    """
    plan = model.plan
    totals = (
        np.nansum(tally.means, axis=0, dtype=np.float64) + 1e-9 for tally in (model, reference)
    )
    own, other = (np.log(total / total.sum()) for total in totals)
    steps, scored = plan.targets
    by_step = np.einsum("j,jt->t", own - other, plan.counts.values)
    return np.where(scored, by_step[steps], 0).sum(1)


def _rank(scores: Mapping[str, float | None]) -> list[float]:
    values = (scores[name] for name in ("log_score", "brier", "mpd"))
    gain = scores["gain_per_event"]
    return [np.inf if gain is None else -gain, *(np.inf if v is None else v for v in values)]


def _sized(found: Interval) -> Gain:
    if np.isnan(found.value):
        size = "unknown"
    elif abs(found.value) < NOTHING:
        size = "none"
    elif found.low > 0 or found.value == np.inf:
        size = "clear" if found.value >= TINY else "tiny"
    elif found.high < 0 or found.value == -np.inf:
        size = "worse"
    else:
        size = "unclear" if found.value >= TINY else "none"
    return Gain(found.value, found.low, found.high, size)


def _standing(model: Tally, base: Tally) -> str:
    """How a model stands to the average, on the best score that it can give."""
    gain = _sized(improvement(model, base, "gain_per_event"))
    if gain.size != "unknown":
        return _STANDINGS[gain.size]
    for score, words in (("brier", "the Brier score"), ("mpd", "the Poisson deviance")):
        found = improvement(model, base, score)
        if np.isfinite(found.value):
            ahead = "clear" if found.low > 0 else "unclear" if found.value > 0 else "none"
            return f"{_STANDINGS['worse' if found.high < 0 else ahead]}, going by {words}"
    return _STANDINGS["unknown"]


def _pattern(terms: Sequence[str] | None) -> str:
    if not terms:
        return "the calendar"
    names = " and ".join(_PATTERNS.get(term, term) for term in terms)
    return f"the {names} pattern{'s' if len(terms) > 1 else ''}"


def _main_source(gain: Gain, parts: Mapping[str, Gain]) -> str:
    source, part = max(parts.items(), key=lambda item: item[1].value)
    if part.size not in ("clear", "tiny") or part.value < gain.value / 2:
        return ""
    return (
        f" {'Most of the' if part.value < 0.99 * gain.value else 'The'} gain comes from {source}."
    )


def _how_much(gain: Gain, events: int) -> str:
    factor = np.exp(min(gain.value, 50))
    change = f"{abs(factor - 1):.1%} {'more' if factor >= 1 else 'less'}"
    if factor >= 2:
        change = f"{factor:,.1f} times more"
    return (
        f"Over {events:,} held-out event{'s' * (events != 1)} it gains {gain}: event for event, "
        f"it made what happened {change} probable than {_AVERAGE} did."
    )


def _noise(gain: Gain, compared: int) -> str:
    if np.isnan(gain.low):
        return "The test period is too short to tell that from noise; hold out more steps."
    if gain.size in ("unclear", "none"):
        return "That difference cannot be told from noise."
    if compared > 1 and gain.size != "worse":
        return f"That is more than noise, though being the best of {compared} flatters it a little."
    return "That difference is more than noise."


def _calendar(calendar: Gain, pattern: str, terms: Sequence[str] | None) -> str:
    if terms is not None and not terms:
        return "No calendar pattern was tested: the seasonal baseline has no terms for these steps."
    if calendar.size == "unknown":
        return f"The worth of {pattern} is unknown, as a baseline has no log score."
    ending = {
        "clear": "",
        "tiny": ", which is detectable but tiny",
        "unclear": ", which could be noise",
    }.get(calendar.size, ", so the calendar does not help here")
    return f"Knowing only {pattern} is worth {calendar}{ending}."


def _excitation(excitation: Gain) -> str:
    meaning = "events raising the risk of further events"
    if excitation.size == "worse":
        return (
            f"The model shows no gain from excitation ({meaning}): it places events "
            f"worse than the seasonal baseline does, at {excitation}."
        )
    if excitation.size == "unknown":
        return "Excitation could not be measured, as the seasonal baseline gave no forecast."
    if excitation.size == "none":
        return (
            f"This test shows no excitation ({meaning}): beyond the calendar and the average "
            f"rates, the model's expected counts add {excitation}."
        )
    ending = {
        "clear": "That is more than noise, though local drift can pass for excitation.",
        "tiny": "That is statistically detectable but tiny.",
        "unclear": "That could be noise.",
    }[excitation.size]
    return (
        f"Excitation ({meaning}), with anything else that the model knows beyond the calendar, "
        f"adds {excitation}. {ending}"
    )


def _in_practice(
    name: str, headline: Mapping[str, Mapping[str, float | None]], area_share: float
) -> list[str]:
    """What the model would have done for someone who acts on its map and its totals."""
    own, base = headline[name], headline[CELL_MEAN]
    sentences = []
    if own["hit_rate"] is not None and base["hit_rate"] is not None:
        sentences.append(
            f"The {area_share * 100:g}% of the area that it ranked highest held "
            f"{own['hit_rate']:.1%} of the events, against {base['hit_rate']:.1%} for {_AVERAGE}."
        )
    expected, events = own["expected"], own["events"]
    # A miss within three Poisson standard deviations is no news.
    if (
        expected
        and events
        and abs(expected - events) > max(_NOTABLE_BIAS * events, 3 * events**0.5)
    ):
        side = "high" if expected > events else "low"
        sentences.append(
            f"Its totals ran {abs(expected / events - 1):.0%} too {side}. If the level of events "
            "has changed, refit more often or on a shorter window."
        )
    return sentences
