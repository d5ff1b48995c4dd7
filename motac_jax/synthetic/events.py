"""Counts written out as single events."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from motac_jax.data.counts import check_counts
from motac_jax.data.time_axis import TimeAxis
from motac_jax.substrate import earth
from motac_jax.substrate.grid import Grid
from motac_jax.substrate.lines import DECIMALS
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.errors import InputError
from motac_jax.support.files import PathLike, atomic_path
from motac_jax.support.limits import check_memory


def write_events(
    path: PathLike,
    counts: Any,
    substrate: Substrate,
    axis: TimeAxis,
    *,
    seed: int,
    types: Sequence[str] = (),
) -> None:
    """Write counts as a CSV of `time`, `lon` and `lat` that bins back to the same counts.

    Each event falls at a uniform whole second of its step, and at a uniform point of its cell's
    roads or, with no roads, of the cell. In an area it falls anywhere.

    Args:
        path: The file, which is replaced only once it is whole.
        counts: `(cells, steps)`, or with `types`, `(types, cells, steps)`.
        substrate: Any substrate of a grid or of areas.
        axis: The calendar of the steps.
        seed: Fixes the times and places.
        types: The names for a column `type`.
    """
    import polars as pl

    from motac_jax.support.spreadsheets import write_csv

    counts = np.stack([check_counts(y, substrate.n_cells) for y in (counts if types else [counts])])
    n_events = int(counts.sum(dtype=np.int64))
    check_memory(f"writing {n_events:,} events", 150 * n_events, "simulate fewer steps")
    rng = np.random.default_rng(seed)
    kind, cell, step = np.repeat(np.nonzero(counts), counts[counts > 0], axis=1)
    begins, ends = axis.times([step, step + 1]).astype(np.int64)
    seconds = rng.integers(begins, ends)

    points = (_in_areas if substrate.areas else _on_grid)(substrate, cell, rng)

    order = np.argsort(seconds, kind="stable")
    time = pl.Series(seconds[order].astype("datetime64[s]").astype("datetime64[ms]"))
    table = pl.DataFrame({"time": time, "lon": points[order, 0], "lat": points[order, 1]})
    if types:
        table = table.with_columns(type=pl.Series(list(types)).gather(kind[order]))
    with atomic_path(path) as scratch:
        write_csv(table, scratch, float_precision=DECIMALS)


def _on_grid(substrate: Substrate, cell: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    grid = grid_of(substrate)
    if roads := substrate.road_lines():
        points = _on_roads(roads, grid, cell, rng)
    else:
        points = rng.uniform(grid.boxes[:2, cell], grid.boxes[2:, cell]).T
    points[:, 0] = earth.wrap(points[:, 0])
    points = points.round(DECIMALS)
    centres = np.stack(grid.centres(), axis=1)
    # Rounding can carry a point over its cell's edge: step it back by the last digit.
    astray = np.flatnonzero(substrate.locate(*points.T) != cell)
    points[astray] += np.sign(earth.wrap(centres[cell[astray]] - points[astray])) / 10**DECIMALS
    return points


def _in_areas(substrate: Substrate, cell: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each `cell`, a point drawn uniformly from the triangles that make up its area."""
    import shapely

    assert substrate.areas
    meshes = shapely.constrained_delaunay_triangles(substrate.areas.shapes)
    triangles, area = shapely.get_parts(meshes, return_index=True)
    chosen = _draw(shapely.area(triangles), area, cell, rng)
    corners = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[chosen, :3]
    points = np.einsum("ij,ijk->ik", rng.dirichlet(np.ones(3), len(cell)), corners).round(DECIMALS)
    astray = np.flatnonzero(substrate.locate(*points.T) != cell)  # by rounding
    points[astray] = np.c_[substrate.lon, substrate.lat][cell[astray]]
    return points


def _draw(
    sizes: np.ndarray, owner: np.ndarray, wanted: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """One piece of each of the `wanted` owners, drawn by size. Pieces are in order of `owner`."""
    total = np.r_[0, np.cumsum(sizes)]
    first, stop = (np.searchsorted(owner, wanted, side) for side in ("left", "right"))
    piece = np.searchsorted(total, rng.uniform(total[first], total[stop])) - 1
    return np.clip(piece, first, stop - 1)


def _on_roads(
    roads: list[np.ndarray], grid: Grid, cell: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each `cell`, a point drawn uniformly along the roads inside it."""
    start, end = grid.unwrap_segments(
        np.concatenate([road[:-1] for road in roads]), np.concatenate([road[1:] for road in roads])
    )
    segment, fractions, keys = grid.cut(start, end)
    order = np.argsort(keys, kind="stable")
    segment, fractions, keys = segment[order], fractions[order], keys[order]
    start, end = start[segment], end[segment]
    piece = _draw(
        earth.lengths_m(start, end) * np.diff(fractions)[:, 0], keys, grid.keys[cell], rng
    )
    return start[piece] + rng.uniform(*fractions[piece].T)[:, None] * (end - start)[piece]


def grid_of(substrate: Substrate) -> Grid:
    """The grid that gives events their places."""
    if substrate.grid is None:
        raise InputError(
            "events need places, and a substrate made from travel times has no grid; "
            "build it with Substrate.from_roads, from_points or from_areas"
        )
    return substrate.grid
