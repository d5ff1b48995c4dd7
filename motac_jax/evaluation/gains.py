"""A model's gain over a reference, its size in a word, and its split by source."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from motac_jax.evaluation.bootstrap import Interval
from motac_jax.evaluation.tables import difference, estimate, improvement, series
from motac_jax.evaluation.tally import Tally

# In nats per event. A gain of TINY makes each event 1% more probable; NOTHING prints as 0.000.
TINY, NOTHING = 0.01, 0.0005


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


class Sources(NamedTuple):
    """The five parts that add up to a model's gain over `cell-mean`, in nats per event.

    Attributes:
        calendar: The gain of `seasonal-mean` over `cell-mean`.
        level: From a better total for the test period.
        places: From dividing that total better among the cells.
        excitation: From better timing within cells, whatever its cause.
        overdispersion: From the shape of the distribution around the means.
    """

    calendar: Gain
    level: Gain
    places: Gain
    excitation: Gain
    overdispersion: Gain


def gain_over(model: Tally, reference: Tally) -> Gain:
    """The log-likelihood that `model` gains over `reference`, in nats per event."""
    return _sized(improvement(model, reference, "gain_per_event"))


def sources_of(model: Tally, seasonal: Tally, base: Tally) -> Sources:
    """Split the gain of `model` over `base`, by way of `seasonal`."""
    # Half a difference in Poisson deviance is a difference in Poisson log-likelihood.
    from_means = difference(seasonal, model, "mpd") / 2
    level, places = _level_gain(model, seasonal), _places_gain(model, seasonal)
    shape = difference(seasonal, model, "log_score") - from_means
    parts, events = (level, places, from_means - level - places, shape), series(model, "events")
    return Sources(
        gain_over(seasonal, base), *(_sized(estimate(model.plan, x, events)) for x in parts)
    )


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
    """By forecast, the gain from each cell's share of the one-step means so far.

    A model may map the average better with no excitation at all, by smoothing over neighbours.
    Later means are left out, as those of a model that learns have seen the events being scored.
    """
    plan, (steps, scored) = model.plan, model.plan.targets
    totals, gains = np.full((2, plan.counts.n_cells), 1e-9), np.zeros(len(steps))
    for i, means in enumerate(zip(model.means, reference.means, strict=True)):
        totals += np.nan_to_num(means)
        own, other = np.log(totals / totals.sum(1, keepdims=True))
        gains[i] = (own - other) @ plan.y[:, steps[i, scored[i]]].sum(1)
    return gains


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
