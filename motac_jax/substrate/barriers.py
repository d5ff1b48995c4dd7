"""Bollards, gates and other points of a road that cannot be passed."""

import numpy as np

from motac_jax.substrate import tags
from motac_jax.substrate.lines import Barriers, place_keys


def cut_at_barriers(
    points: np.ndarray, ends: np.ndarray, barriers: Barriers, profile: str
) -> tuple[np.ndarray, np.ndarray, int]:
    """Give each side of a barrier a node of its own: it can be reached, but not passed.

    Returns:
        The nodes' `points` and the segments' `ends` anew, and the number of barriers that cut.
    """
    closed = [place for place, said in barriers.items() if tags.blocks(dict(said), profile)]
    if not closed:
        return points, ends, 0
    at = np.isin(place_keys(points), place_keys(np.array(closed)))[ends]
    sides, side = np.unique(np.c_[ends[at], ends[::-1][at]], axis=0, return_inverse=True)
    ends = ends.copy()
    ends[at] = len(points) + side.ravel()
    n_cuts = int((np.bincount(sides[:, 0]) > 1).sum())
    return np.r_[points, points[sides[:, 0]]], ends, n_cuts
