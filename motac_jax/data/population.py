"""The people in each cell, as a model's exposure and as the divisor of rates."""

from typing import Any

import numpy as np

from motac_jax.support.errors import InputError

PER_PEOPLE = 100_000
RATE_WORDS, RATE_SUFFIX = f"per {PER_PEOPLE:,}", "_per_100k"

_FEWEST_PEOPLE = 100  # in the median cell; a smaller exposure is a share, a flag or a duration


def check_population(population: Any, n_cells: int) -> np.ndarray:
    """A copy in floats, with NaN where it is not known."""
    try:
        people = np.ma.filled(np.ma.array(population, np.float64, copy=True), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"population must be numbers, not {population!r:.60}") from None
    if people.shape != (n_cells,):
        raise InputError(
            f"population needs one number for each of the {n_cells:,} cells, but has shape "
            f"{people.shape}; for one that changes, give the latest"
        )
    if (wrong := (people < 0) | np.isinf(people)).any():
        raise InputError(
            f"a population is finite and 0 or more, but that of cell {wrong.argmax()} is "
            f"{people[wrong][0]:g}; give NaN where it is not known"
        )
    if not (people > 0).any():
        raise InputError("no cell has a population above 0; correct it, or leave it out")
    return people


def as_exposure(population: np.ndarray | None) -> np.ndarray | None:
    """A cell with no known people may still have events, so it takes the median."""
    if population is None:
        return None
    return np.where(known := population > 0, population, np.median(population[known]))


def in_exposure(exposure: Any, n_cells: int, n_steps: int) -> np.ndarray | None:
    """Each cell's last exposure above 0 in the first `n_steps`, if those could be people."""
    if exposure is None or len(exposure) != n_cells:
        return None
    backwards = np.asarray(exposure)[:, :n_steps][:, ::-1]
    people = backwards[np.arange(n_cells), (backwards > 0).argmax(1)]
    return people if np.median(np.nan_to_num(people)) >= _FEWEST_PEOPLE else None


def per_people(counts: Any, people: Any) -> np.ndarray:
    """Counts per 100,000; NaN where there are no people, or their number is not known."""
    return PER_PEOPLE * np.asarray(counts, np.float64) / np.where(people > 0, people, np.nan)
