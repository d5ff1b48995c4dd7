"""The report's map: SVG shapes for the cells and roads, and the numbers shown on hover."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib import colormaps, colors

from motac_jax.evaluation.result import BacktestResult
from motac_jax.evaluation.tables import CELL_MEAN
from motac_jax.probability.forecast import Forecast
from motac_jax.report.geometry import RISK_COLOURS, Layout, layout_of, risk_scale
from motac_jax.substrate import earth

# Beyond these a page is too heavy to open or to send.
MOST_CELLS = 20_000
_MOST_ROAD_POINTS = 250_000

_SIZE = 2000  # drawing units along the longer side
_SHADES = 13


def cell_map(result: BacktestResult, model: str, forecast: Forecast | None) -> dict[str, Any]:
    """Everything the page needs to draw `model`'s map."""
    substrate = result.counts.substrate
    own, base = (result.cells.filter(pl.col("model") == name) for name in (model, CELL_MEAN))
    expected, events = own["expected"].to_numpy(), own["events"].to_numpy()
    shown = np.sort(np.argsort(-(expected + events), kind="stable")[:MOST_CELLS])
    numbers = {
        "Events observed": events,
        f"Expected by {model}": expected,
        "Expected by the average": base["expected"].to_numpy(),
        "Chance of an event per step (%)": 100 * own["p_any"].to_numpy(),
        "Steps with an unusually high count": own["alerts"].to_numpy(),
    }
    # One scale for both, so that the two layers can be compared by eye.
    scale = risk_scale(np.r_[expected, events])
    # Anscombe's residual: close to standard normal for Poisson totals, even small ones.
    surprise = 1.5 * (np.cbrt(events) ** 2 - np.cbrt(expected) ** 2) / (expected + 1e-9) ** (1 / 6)
    layers = [
        _layer("Expected", "Events expected in the test period", expected[shown], scale),
        _layer("Observed", "Events observed in the test period", events[shown], scale),
        _layer(
            "Surprise",
            "Fewer (blue) or more (red) events than expected, in standard deviations",
            surprise[shown],
            colors.Normalize(-4, 4),
            "RdBu_r",
        ),
    ]
    if forecast is not None:
        ahead, axis = np.asarray(forecast.mean).sum(1), result.counts.axis
        span = axis.in_words(forecast.shape[1]) if axis else f"{forecast.shape[1]} step(s)"
        numbers[f"Expected in the next {span}"] = ahead
        title = f"Events expected in the next {span}"
        layers.append(_layer(f"Next {span}", title, ahead[shown], risk_scale(ahead)))

    layout = layout_of(substrate)
    left, top = _project(layout, layout.boxes[[0, 3]].T[shown]).T
    right, bottom = _project(layout, layout.boxes[[2, 1]].T[shown]).T
    boxes = np.c_[left, top, right - left, bottom - top].round(2).tolist()
    width, height = _project(layout, np.array([[layout.bounds[2], layout.bounds[1]]]))[0]
    places = None
    if substrate.lon is not None and substrate.lat is not None:
        places = np.c_[substrate.lat, substrate.lon][shown].round(5).tolist()
    return {
        "width": round(width),
        "height": round(height),
        "cells": list(zip(shown.tolist(), boxes, layers[0]["shades"], strict=True)),
        "roads": _road_path(layout),
        "scale_bar": _scale_bar(layout),
        "is_geographic": layout.is_geographic,
        "left_out": substrate.n_cells - len(shown),
        "layers": layers,
        "data": {
            "layers": [{key: layer[key] for key in ("colours", "shades")} for layer in layers],
            "places": places,
            "numbers": [
                [name, [float(f"{value:.6g}") for value in values[shown]]]
                for name, values in numbers.items()
                if np.isfinite(values).all()
            ],
        },
    }


def _layer(
    name: str, title: str, values: np.ndarray, scale: colors.Normalize, ramp: str = RISK_COLOURS
) -> dict[str, Any]:
    position = np.clip(np.nan_to_num(np.asarray(scale(values))), 0, 1)
    ticks = np.asarray(scale.inverse(np.linspace(0, 1, 5)))
    return {
        "name": name,
        "title": title,
        "colours": [colors.to_hex(rgba) for rgba in colormaps[ramp](np.linspace(0, 1, _SHADES))],
        "shades": np.rint(position * (_SHADES - 1)).astype(int).tolist(),
        "ticks": [f"{tick:,.0f}" if tick >= 10 else f"{tick:.2g}" for tick in ticks],
    }


def _project(layout: Layout, points: np.ndarray) -> np.ndarray:
    """`(n, 2)` degrees as drawing units from the north-west corner."""
    west, south, east, north = layout.bounds
    per_degree = _SIZE / max(east - west, (north - south) * layout.aspect)
    return per_degree * np.c_[points[:, 0] - west, (north - points[:, 1]) * layout.aspect]


def _road_path(layout: Layout) -> str:
    """All roads as one SVG path, in whole units and relative moves to keep it short."""
    lines, budget = [], _MOST_ROAD_POINTS
    rounded = (np.rint(_project(layout, road)).astype(int) for road in layout.roads)
    for points in sorted(rounded, key=lambda points: -np.ptp(points, axis=0).max()):
        moves = np.diff(points, axis=0)
        moves = moves[moves.any(1)]
        if (budget := budget - len(moves) - 1) < 0:
            break
        if len(moves):
            lines.append(f"M{points[0, 0]} {points[0, 1]}l{' '.join(map(str, moves.ravel()))}")
    return "".join(lines)


def _scale_bar(layout: Layout) -> dict[str, Any] | None:
    """A round distance of up to a fifth of the map's width, and its share of that width."""
    if not layout.is_geographic:
        return None
    west, south, east, north = layout.bounds
    metres = (east - west) * earth.metres_per_degree((south + north) / 2)[0]
    decade = 10 ** np.floor(np.log10(metres / 5))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= metres / 5 * 1.001)
    label = f"{length / 1000:,g} km" if length >= 1000 else f"{length:g} m"
    return {"label": label, "percent": round(100 * length / metres, 2)}
