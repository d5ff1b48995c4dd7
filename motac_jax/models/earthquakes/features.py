"""The seven features of EarthquakeNet (Alim 2026, Definition 3.6), shared with the GLMs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from motac_jax.data.counts import Counts
from motac_jax.models import common
from motac_jax.models.earthquakes.magnitudes import filled_magnitudes, typical_magnitude
from motac_jax.support.errors import InputError
from motac_jax.support.hardware import check_device_memory

FEATURE_NAMES = (
    "count",
    "max_magnitude",
    "min_magnitude",
    "max_magnitude_4",
    "count_12",
    "energy_8",
    "steps_since_strong",
)
FEATURE_SETS = {"baseline": 3, "enhanced": 7}
HISTORY_STEPS = 12
STRONG_MAGNITUDE = 4.5
NEVER_STRONG = 500.0


def seismic_features(past: Counts, typical: float | None, first: int = 0) -> np.ndarray:
    """φ1 to φ7 for steps `first` to `past.n_steps` inclusive, as `(7, cells, steps)`.

    A step's features use earlier steps only: the last one's count and its largest and smallest
    magnitude (0 if it was empty), the largest magnitude in 4 steps, the count in 12, the energy
    `Σ 10^(1.5 M)` in 8, and the steps since a magnitude of 4.5 or more (500 if never).

    Args:
        past: The counts. History before their first step is empty.
        typical: The magnitude of an event whose own is unknown. With `None` magnitudes are
            ignored, and every event is one of magnitude 4.5.
        first: The first step wanted.
    """
    start = first - HISTORY_STEPS
    held, count = (
        np.pad(y[:, max(start, 0) :], ((0, 0), (max(-start, 0), 0))).astype(float)
        for y in (past.values, common.history_of(past))
    )
    if typical is None:
        largest = smallest = STRONG_MAGNITUDE * (held > 0)
        energy = count * 10 ** (1.5 * STRONG_MAGNITUDE)
        strong_before = _last_event(past.values[:, : max(start, 0)])
    else:
        largest, smallest, energy, strong_before = _magnitude_panels(past, typical, start)
    strong_at = np.where(largest >= STRONG_MAGNITUDE, np.arange(start, past.n_steps), -1)
    last_strong = np.maximum(np.maximum.accumulate(strong_at, axis=1), strong_before[:, None])
    quiet = np.where(last_strong < 0, NEVER_STRONG, np.arange(start, past.n_steps) - last_strong)
    recipes = (
        (count, 1, np.add),
        (largest, 1, np.add),
        (smallest, 1, np.add),
        (largest, 4, np.maximum),
        (count, 12, np.add),
        (energy, 8, np.add),
        (quiet, 1, np.add),
    )
    features = np.empty((len(recipes), past.n_cells, past.n_steps + 1 - first))
    for feature, (panel, width, combine) in zip(features, recipes, strict=True):
        feature[:] = panel[:, HISTORY_STEPS - 1 :]
        for back in range(1, width):
            combine(feature, panel[:, HISTORY_STEPS - 1 - back : -back], out=feature)
    return features


def _last_event(values: np.ndarray) -> np.ndarray:
    """Each cell's last step with an event, or -1."""
    if not values.size:
        return np.full(len(values), -1)
    last = values.shape[1] - 1 - (values[:, ::-1] > 0).argmax(axis=1)
    return np.where(values[np.arange(len(values)), last] > 0, last, -1)


def _magnitude_panels(past: Counts, typical: float, start: int) -> tuple[np.ndarray, ...]:
    """Extreme magnitudes and energy from step `start` on, and the last strong step before it."""
    magnitude = filled_magnitudes(past, typical)
    assert past.log is not None
    assert past.axis is not None
    cell, step = past.log.cell, past.axis.index(past.log.time)
    strong_before = np.full(past.n_cells, -1)
    early = (step < start) & (magnitude >= STRONG_MAGNITUDE)
    np.maximum.at(strong_before, cell[early], step[early])

    recent = (step >= start) & (step < past.n_steps)
    at, magnitude = (cell[recent], step[recent] - start), magnitude[recent]
    largest, smallest, energy = np.zeros((3, past.n_cells, past.n_steps - start))
    largest[at] = smallest[at] = magnitude
    np.maximum.at(largest, at, magnitude)
    np.minimum.at(smallest, at, magnitude)
    np.add.at(energy, at, 10 ** (1.5 * magnitude))
    return largest, smallest, energy, strong_before


@dataclass(frozen=True, eq=False)
class FeatureScaling:
    """What the features learn from the training window.

    Attributes:
        centre: The mean of each feature in use.
        spread: Its standard deviation, or 1 if it was constant.
        ceiling: The largest z-score that it may have in a forecast.
        typical_magnitude: The median magnitude; `None` if the data had no magnitudes.
    """

    centre: np.ndarray
    spread: np.ndarray
    ceiling: np.ndarray
    typical_magnitude: float | None

    def next_step(self, past: Counts) -> np.ndarray:
        """The z-scores for the step after `past`, `(cells, features)`.

        A measure of activity above its largest training value is held at that value. Energy
        grows 32-fold per unit of magnitude, so a record earthquake would otherwise be hundreds of
        standard deviations out.
        """
        features = seismic_features(past, self.typical_magnitude, past.n_steps)
        z = (features[: len(self.centre), :, 0].T - self.centre) / self.spread
        return np.minimum(z, self.ceiling)

    @property
    def findings(self) -> list[str]:
        """A sentence that says so, if the events had no magnitudes."""
        if self.typical_magnitude is not None:
            return []
        return ["The events have no magnitudes, so the features treat them all as equally strong."]


class Panel(NamedTuple):
    """Training rows, step by step and within a step cell by cell: z-scores `x` and counts `y`."""

    x: np.ndarray
    y: np.ndarray
    scaling: FeatureScaling


def training_panel(name: str, past: Counts, feature_set: str) -> Panel:
    """A row for each observed count after the first 12 steps."""
    seen = common.training_counts(name, past, skip=HISTORY_STEPS)
    check_device_memory(
        f"fitting {name}", 200 * past.values.size, "use larger cells or fewer steps"
    )
    typical = typical_magnitude(past)
    features = seismic_features(past, typical)[: FEATURE_SETS[feature_set]]
    x = features.T[:-1][seen]
    varies = np.ptp(x, axis=0) > 0
    centre, spread = np.where(varies, x.mean(axis=0), x[0]), np.where(varies, x.std(axis=0), 1.0)
    x -= centre
    x /= spread
    ceiling = x.max(axis=0)
    ceiling[FEATURE_NAMES.index("steps_since_strong") :] = np.finfo(np.float32).max
    return Panel(x, past.values.T[seen], FeatureScaling(centre, spread, ceiling, typical))


def check_options(family: str, feature_set: str) -> None:
    """Refuse an unknown family or set of features."""
    if family not in ("poisson", "negbin"):
        raise InputError(f"family must be 'poisson' or 'negbin', not {family!r}")
    if feature_set not in FEATURE_SETS:
        raise InputError(f"features must be 'baseline' or 'enhanced', not {feature_set!r}")
