"""The figures behind a verdict, in sentences."""

from collections.abc import Iterator, Sequence

import numpy as np

from motac_jax.data.calendar import TERMS
from motac_jax.evaluation.gains import TINY, Gain, Sources

AVERAGE = "the historical average"
LEVEL = "following a change in the overall level of events"
PLACES = "a better map of each cell's average rate"
BURSTS = "allowing for bursts of events"


def calendar_pattern(terms: Sequence[str] | None) -> str:
    """Calendar terms in words."""
    if not terms:
        return "the calendar"
    *others, last = (TERMS[term].words if term in TERMS else term for term in terms)
    return f"the {', '.join(others)} and {last} patterns" if others else f"the {last} pattern"


def about_gain(gain: Gain, events: int, compared: int) -> str:
    """The gain over the average of the best of `compared` models, and whether it is noise."""
    return f"{_how_much(gain, events)} {_noise(gain, compared)}"


def about_sources(sources: Sources, terms: Sequence[str] | None) -> Iterator[str]:
    """What each source adds; the last three only where they matter."""
    yield _calendar(sources.calendar, calendar_pattern(terms), terms)
    yield _excitation(sources.excitation)
    for source, part in (
        (LEVEL, sources.level),
        (PLACES, sources.places),
        (f"{BURSTS} (overdispersion)", sources.overdispersion),
    ):
        if abs(part.value) >= TINY:
            doubt = "" if part.size in ("clear", "worse") else ", which could be noise"
            yield f"{source.capitalize()} adds {part}{doubt}."


def _how_much(gain: Gain, events: int) -> str:
    factor = np.exp(min(gain.value, 50))
    change = f"{abs(factor - 1):.1%} {'more' if factor >= 1 else 'less'}"
    if factor >= 2:
        change = f"{factor:,.1f} times more"
    return (
        f"Over {events:,} held-out event{'s' * (events != 1)} it gains {gain}: event for event, "
        f"it made what happened {change} probable than {AVERAGE} did."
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
            f"This test shows no gain from excitation ({meaning}): beyond the calendar and the "
            f"average rates, the model's expected counts add {excitation}."
        )
    if excitation.size == "unknown":
        return "Excitation could not be measured, as the seasonal baseline gave no forecast."
    if excitation.size == "none":
        return (
            f"This test shows no excitation ({meaning}): beyond the calendar and the average "
            f"rates, the model's expected counts add {excitation}."
        )
    ending = {
        "clear": "That is more than noise.",
        "tiny": "That is statistically detectable but tiny.",
        "unclear": "That could be noise.",
    }[excitation.size]
    return (
        f"Better timing within cells adds {excitation}. {ending} It may come from drift, from "
        f"excitation ({meaning}), or from anything else that the model knows."
    )
