"""How many events fall in the area that a forecast ranks highest.

Cells are flagged in order of risk per unit of area until a share of the area is used up. Cells
that tie at the cut are all flagged by the same fraction, which is the average over every way of
breaking the tie. So the order of the cells never matters, and a flat forecast scores its share.
"""

from typing import Any

import numpy as np

from motac_jax.support.errors import InputError


def rank_by_area(risk: np.ndarray, area: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each cell, the shares of the area that rank above it and that tie with it."""
    _, group = np.unique(-risk / area, return_inverse=True)
    tied = np.bincount(group, area / area.sum())
    return (np.cumsum(tied) - tied)[group], tied[group]


def flagged(above: np.ndarray, tied: np.ndarray, shares: Any) -> np.ndarray:
    """The fraction of each cell that is flagged, `shares.shape + (cells,)`."""
    return np.clip(np.subtract.outer(shares, above) / tied, 0, 1)


def hit_rate(risk: Any, y: Any, *, area_share: Any = 0.05, area: Any = None) -> np.ndarray:
    """The share of events in the flagged cells, which are chosen afresh at each step.

    Args:
        risk: Expected counts or chances, `(cells,)` or `(cells, steps)`.
        y: The counts, in the same shape.
        area_share: The share of the area to flag; an array gives a curve.
        area: Each cell's area in any unit, `(cells,)`. By default all are equal.

    Returns:
        An array of the shape of `area_share`; NaN if there is no event.
    """
    risk, y = np.asarray(risk, dtype=np.float64), np.asarray(y, dtype=np.float64)
    shares = np.asarray(area_share, dtype=np.float64)
    if risk.shape != y.shape or risk.ndim not in (1, 2) or not np.isfinite(risk).all():
        raise InputError(
            f"risk must be finite and match the counts, (cells, steps); got {risk.shape} "
            f"and {y.shape}"
        )
    if not np.all((shares > 0) & (shares <= 1)):
        raise InputError(f"area_share is above 0 and at most 1, not {area_share}; 5% is 0.05")
    area = np.ones(len(y)) if area is None else np.asarray(area, dtype=np.float64)
    if area.shape != (len(y),) or not np.all(area > 0):
        raise InputError(f"area must hold one positive number for each of the {len(y):,} cells")
    hits = np.zeros(shares.shape)
    for ranked, counts in zip(risk.reshape(len(y), -1).T, y.reshape(len(y), -1).T, strict=True):
        above, tied = rank_by_area(ranked, area)
        some = counts > 0
        hits += flagged(above[some], tied[some], shares) @ counts[some]
    return hits / (y.sum() or np.nan)


def predictive_accuracy_index(
    risk: Any, y: Any, *, area_share: Any = 0.05, area: Any = None
) -> np.ndarray:
    """The hit rate over the share of area flagged: 1 is no better than chance."""
    return hit_rate(risk, y, area_share=area_share, area=area) / np.asarray(area_share)
