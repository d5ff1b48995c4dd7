"""The true shape of each cell, for grids and areas alike."""

from itertools import pairwise

import numpy as np

from motac_jax.substrate.substrate import Substrate

Polygon = list[np.ndarray]
"""Closed `(n, 2)` lon/lat rings: the shell, counter-clockwise, and then any holes, clockwise."""


def outlines(substrate: Substrate) -> list[list[Polygon]]:
    """Each cell's polygons. One that lies across the 180th meridian is cut there, as in RFC 7946.

    Raises:
        InputError: If the substrate was made from travel times, and so has no shapes.
    """
    if areas := substrate.areas:
        areas = areas.rounded
        rings = np.split(areas.points, areas.rings[1:-1])
        polygons = [rings[first:stop] for first, stop in pairwise(areas.polygons)]
        return [polygons[first:stop] for first, stop in pairwise(areas.parts)]
    boxes = substrate.polygons()[:, [0, 1, 2, 3, 0]]
    cells = [[[ring]] for ring in boxes]
    for cell in np.flatnonzero(np.abs(boxes[:, :, 0]).max(1) > 180 + 1e-9):
        turns = (0, -360) if boxes[cell, 0, 0] >= -180 else (360, 0)
        pieces = (boxes[cell] + (turn, 0) for turn in turns)
        cells[cell] = [[piece.clip((-180, -90), (180, 90))] for piece in pieces]
    return cells
