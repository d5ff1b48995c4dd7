"""The pages' map: SVG shapes for the cells and roads, their colours, and the numbers on hover."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import shapely
from matplotlib import colormaps, colors

from motac_jax.report.geometry import RISK_COLOURS, Layout, layout_of
from motac_jax.substrate import earth
from motac_jax.substrate.names import place_names
from motac_jax.substrate.substrate import Substrate, noun_of

# Beyond these a page is too heavy to open or to send.
MOST_CELLS = 20_000
_MOST_POINTS = 250_000  # of the roads, and again of the cells

_SIZES = 8000, 400_000  # the fewest and most drawing units along the longer side
_CELL_UNITS = 40  # across a typical cell, so that whole units still serve when zoomed in
_SHADES = 13
_UNKNOWN_COLOUR = "#aab2ba"


@dataclass(frozen=True, eq=False)
class Layer:
    """One way to colour the cells.

    Attributes:
        name: The text of its button.
        title: The title of its legend.
        values: One for each cell; NaN where it is unknown.
        scale: From values to the colour ramp.
        ramp: The name of a matplotlib colour map.
        ticks: Words to put along the legend in place of numbers.
        pins: The cells to number on the map, in order.
    """

    name: str
    title: str
    values: np.ndarray
    scale: colors.Normalize
    ramp: str = RISK_COLOURS
    ticks: Sequence[str] = ()
    pins: Sequence[int] = ()


@dataclass(frozen=True, eq=False)
class View:
    """What the map shows at one time.

    Attributes:
        layers: The layers to choose from.
        numbers: The lines of a cell's tooltip, with a value for each cell.
        factors: What to multiply some of the `numbers` by, so that views can share an array.
    """

    layers: list[Layer]
    numbers: dict[str, np.ndarray]
    factors: dict[str, float] = field(default_factory=dict)


def cell_map(
    substrate: Substrate,
    views: list[View],
    interest: np.ndarray,
    clusters: Mapping[str, Sequence[int]] | None = None,
) -> dict[str, Any]:
    """What `parts.html` and `map.js` need. Of too many cells, those of most `interest` stay.

    `clusters` are sets of cells to outline, by the letter that marks each.
    """
    clusters = clusters or {}
    pinned = {cell for view in views for layer in view.layers for cell in layer.pins}
    pinned = pinned.union(*clusters.values())
    interest = np.where(np.isin(np.arange(substrate.n_cells), list(pinned)), np.inf, interest)
    shown = np.sort(np.argsort(-interest, kind="stable")[:MOST_CELLS])
    layout, names = layout_of(substrate), place_names(substrate)
    canvas = _Canvas.of(layout, shown)
    arrays = {id(values): values for view in views for values in view.numbers.values()}
    arrays = {key: values[shown] for key, values in arrays.items() if np.isfinite(values).any()}
    column = {key: number for number, key in enumerate(arrays)}
    data: dict[str, Any] = {
        "names": [names[cell] for cell in shown],
        "areNumbered": not substrate.areas,
        "labels": None,
        "places": None,
        "centres": canvas.project(layout.centres[shown]).tolist(),
        "metresPerUnit": None,
        "unknownColour": _UNKNOWN_COLOUR,
        "columns": [list(map(_rounded, values.tolist())) for values in arrays.values()],
        "views": [
            {
                "layers": [_painted(layer, shown) for layer in view.layers],
                "numbers": [
                    [name, column[id(values)], view.factors.get(name, 1)]
                    for name, values in view.numbers.items()
                    if id(values) in column
                ],
            }
            for view in views
        ],
    }
    if substrate.lon is not None and substrate.lat is not None:
        data["places"] = np.c_[substrate.lat, substrate.lon][shown].round(5).tolist()
        metres = earth.metres_per_degree(np.mean(layout.bounds[1::2]))[0]
        data["metresPerUnit"] = float(metres / canvas.per_degree)
    if labels := substrate.areas.names if substrate.areas else substrate.streets:
        data["labels"] = [labels[cell] for cell in shown]
    first = data["views"][0]["layers"][0]
    palette = [*first["colours"], _UNKNOWN_COLOUR]
    fills = [palette[ord(shade) - ord("a")] for shade in first["shades"]]
    width, height = canvas.project(np.array([[layout.bounds[2], layout.bounds[1]]]))[0]
    return {
        "is_table": False,
        "has_unknown": any(np.isnan(layer.values).any() for layer in views[0].layers),
        "width": max(int(width), 1),
        "height": max(int(height), 1),
        "cells": list(zip(shown.tolist(), canvas.cells(shown), fills, strict=True)),
        "roads": canvas.roads(),
        "clusters": {letter: canvas.outline(cells) for letter, cells in clusters.items()},
        "noun": noun_of(substrate),
        "is_geographic": layout.is_geographic,
        "left_out": substrate.n_cells - len(shown),
        "data": data,
    }


def _rounded(value: float) -> float | None:
    """With no more digits than the tooltip needs."""
    if not math.isfinite(value):
        return None
    return round(value) if value % 1 == 0 or abs(value) >= 1000 else float(f"{value:.4g}")


def _painted(layer: Layer, shown: np.ndarray) -> dict[str, Any]:
    """A layer's legend and pins, and each cell's shade as one letter."""
    position = np.clip(np.nan_to_num(np.asarray(layer.scale(layer.values[shown]))), 0, 1)
    shades = np.where(np.isnan(layer.values[shown]), _SHADES, np.rint(position * (_SHADES - 1)))
    ticks = np.asarray(layer.scale.inverse(np.linspace(0, 1, 5)))
    return {
        "name": layer.name,
        "title": layer.title,
        "colours": [colors.to_hex(c) for c in colormaps[layer.ramp](np.linspace(0, 1, _SHADES))],
        "ticks": layer.ticks or [f"{t:,.0f}" if t >= 10 else f"{t:.2g}" for t in ticks],
        "shades": (shades.astype(np.uint8) + ord("a")).tobytes().decode(),
        "pins": layer.pins,
    }


@dataclass(frozen=True)
class _Canvas:
    """A layout in whole drawing units from its north-west corner."""

    layout: Layout
    per_degree: float

    @classmethod
    def of(cls, layout: Layout, shown: np.ndarray) -> "_Canvas":
        west, south, east, north = layout.bounds
        extent = max(east - west, (north - south) * layout.aspect)
        some = shown[:: len(shown) // 200 + 1]
        typical = np.median([np.ptp(np.concatenate(layout.rings[cell])[:, 0]) for cell in some])
        return cls(layout, np.clip(_CELL_UNITS * extent / typical, *_SIZES) / extent)

    def project(self, points: np.ndarray) -> np.ndarray:
        """`(n, 2)` degrees as units."""
        west, _, _, north = self.layout.bounds
        offsets = (points - (west, north)) * (1, -self.layout.aspect)
        return np.rint(self.per_degree * offsets).astype(np.int64)

    def cells(self, shown: np.ndarray) -> list[str]:
        """An SVG path for each of the cells `shown`."""
        shapes = [self.layout.rings[cell] for cell in shown]
        rings = iter(self._simplified([ring for shape in shapes for ring in shape]))
        return ["".join(f"{_path(next(rings)[:-1])}z" for _ in shape) for shape in shapes]

    def outline(self, cells: Sequence[int]) -> str:
        """One SVG path around some cells, with no line between those that touch."""
        rings = [[shapely.Polygon(x).buffer(0) for x in self.layout.rings[cell]] for cell in cells]
        whole = shapely.union_all([reduce(shapely.symmetric_difference, own) for own in rings])
        closed = whole.buffer(1 / self.per_degree, join_style="mitre")  # over hairline gaps
        lines = [shapely.get_coordinates(ring) for ring in shapely.get_parts(closed.boundary)]
        return "".join(f"{_path(line[:-1])}z" for line in self._simplified(lines))

    def roads(self) -> str:
        """One SVG path for all the roads or, of too many, the longest."""
        if not self.layout.roads:
            return ""
        lines = self._simplified(self.layout.roads)
        spans = np.array([np.abs(line - line[0]).max() for line in lines])
        order = np.argsort(-spans, kind="stable")
        within = np.cumsum([len(lines[line]) for line in order]) <= _MOST_POINTS
        return "".join(_path(lines[line]) for line in order[within & (spans[order] > 0)])

    def _simplified(self, lines: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The lines in units, with no more detail than can be seen or than a page can carry."""
        index = np.repeat(np.arange(len(lines)), [len(line) for line in lines])
        shapes = shapely.linestrings(self.project(np.concatenate(lines)), indices=index)
        for tolerance in (0.7, 1.5, 3, 6, 12):
            simple = shapely.simplify(shapes, tolerance)
            if (sizes := shapely.get_num_points(simple)).sum() <= _MOST_POINTS:
                break
        return np.split(shapely.get_coordinates(simple).astype(np.int64), sizes.cumsum()[:-1])


def _path(points: np.ndarray) -> str:
    """A line in SVG's relative moves, which are short."""
    moves = [*points[0].tolist(), *(points[1:] - points[:-1]).ravel().tolist()]
    text = f"M{moves[0]} {moves[1]}{'l' * (len(points) > 1)}{' '.join(map(str, moves[2:]))}"
    return text.replace(" -", "-")
