"""The nearest kept cell to points that are in none."""

import numpy as np
from scipy.spatial import KDTree

from motac_jax.substrate import earth
from motac_jax.substrate.grid import Grid

_MAX_PAIRS = 2**20


def nearest_cells(grid: Grid, lon: np.ndarray, lat: np.ndarray, within_m: float) -> np.ndarray:
    """For each point, the cell whose edge is nearest and at most `within_m` away, or -1."""
    west, south, east, north = grid.boxes
    centres = earth.geocentric(*grid.centres())
    radius = max(
        np.linalg.norm(earth.geocentric(west, side) - centres, axis=1).max()
        for side in (south, north)
    )
    tree, n_cells = KDTree(centres), len(centres)
    cells = np.full(len(lon), -1, dtype=np.int32)

    def settle(at: np.ndarray, k: int) -> np.ndarray:
        """Try the `k` nearest centres; return the points for which a further one might win."""
        x, y = lon[at, None], lat[at, None]
        points = earth.geocentric(x, y)
        chord, near = tree.query(
            points[:, 0], np.arange(1, k + 1), distance_upper_bound=within_m + 1.01 * radius
        )
        near = np.minimum(near, n_cells - 1)
        x = np.clip(earth.wrap(x, (west[near] + east[near]) / 2), west[near], east[near])
        edge = earth.geocentric(x, np.clip(y, south[near], north[near]))
        gap = np.linalg.norm(edge - points, axis=-1)
        best, least = near[np.arange(len(at)), gap.argmin(axis=1)], gap.min(axis=1)
        cells[at] = np.where(least <= earth.chord_m(within_m), best, -1)
        return at[(chord[:, -1] - radius < least) & (k < n_cells)]

    todo, k = np.flatnonzero(earth.on_globe(lon, lat)), 4
    while len(todo):
        chunks = np.array_split(todo, 1 + len(todo) * k // _MAX_PAIRS)
        todo, k = np.concatenate([settle(at, k) for at in chunks]), 4 * k
    return cells
