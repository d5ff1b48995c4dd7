"""A forecast's map and lists of places, for each type of event and each period."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colors

from motac_jax.report.cell_map import Layer, View
from motac_jax.report.forecast_context import (
    LEAST_RISE,
    ForecastContext,
    furthest_above,
    highest,
    rise,
)
from motac_jax.report.geometry import SIGNED_COLOURS, risk_scale

_LISTED = 10


@dataclass(frozen=True, eq=False)
class Listing:
    """What the page shows for one type of event in one period.

    Attributes:
        view: Its map.
        title: The type and the period, in words.
        total: The `expected` and `usual` counts in all cells, and the `interval`.
        riskiest: The same for each of the cells that expect most, with the `cell`, and in a
            single step the `chance` of any event.
        rising: The `cell`, `expected` and `usual` of those furthest above usual; `None` if the
            usual level is unknown.
    """

    view: View
    title: str
    total: dict[str, Any]
    riskiest: list[dict[str, Any]]
    rising: list[dict[str, Any]] | None


def listings(
    context: ForecastContext, periods: dict[str, slice], *, chances: bool
) -> Iterator[Listing]:
    """A listing for each of the `periods`. With `chances`, means are chances of an event."""
    words = "Chance of an event (%)" if chances else "Expected events"
    unit = 100 if chances else 1
    # The usual level is a cell's rate times a step's factor, so one array serves every period.
    rates = None if context.usual is None else context.usual.mean.sum(1)
    tops = [highest(context.mean[:, steps].sum(1), _LISTED) for steps in periods.values()]
    intervals = context.intervals(sorted(set().union(*tops)), list(periods.values()))
    for number, ((title, steps), riskiest) in enumerate(zip(periods.items(), tops, strict=True)):
        expected = context.mean[:, steps].sum(1)
        # Single steps share their scales, so that stepping through them shows real change.
        is_single = steps.stop - steps.start == 1
        alike = context.mean if is_single else expected
        layer = Layer("Expected", words, unit * expected, risk_scale(unit * alike), pins=riskiest)
        view, rising = View([layer], {words: layer.values}), None
        if context.usual is not None and rates is not None:
            usual = context.usual.mean[:, steps].sum(1)
            view.numbers["Usual"], view.factors["Usual"] = rates, unit * usual.sum() / rates.sum()
            scale = _rise_scale(alike, context.usual.mean if is_single else usual)
            view.layers.append(layer := _rise_layer(expected, usual, scale))
            rising = [{"cell": c, "expected": expected[c], "usual": usual[c]} for c in layer.pins]
        total, *rows = (_row(context, steps, c, intervals[c][number]) for c in (None, *riskiest))
        yield Listing(view, title, total, rows, rising)


def _rise_layer(expected: np.ndarray, usual: np.ndarray, scale: colors.Normalize) -> Layer:
    title, ticks = "Against the usual level", ("Below usual", "As usual", "Above usual")
    pins = furthest_above(expected, usual, _LISTED)
    return Layer("Against usual", title, rise(expected, usual), scale, SIGNED_COLOURS, ticks, pins)


def _rise_scale(expected: np.ndarray, usual: np.ndarray) -> colors.Normalize:
    """Wide enough that a place within `LEAST_RISE` of usual stays in the palest third."""
    sizes, as_usual = np.abs(rise(expected, usual)), np.abs(expected - usual) < LEAST_RISE * usual
    least = min(rise(1.5 * usual, usual).max(), 1)
    reach = max(sizes.max(), 3 * sizes.max(initial=0, where=as_usual), least)
    return colors.Normalize(-reach, reach)


def _row(
    context: ForecastContext, steps: slice, cell: int | None, interval: list[int] | None
) -> dict[str, Any]:
    at = slice(None) if cell is None else cell, steps
    is_one_count = cell is not None and steps.stop - steps.start == 1
    return {
        "cell": cell,
        "expected": context.mean[at].sum(),
        "usual": None if context.usual is None else context.usual.mean[at].sum(),
        "interval": interval,
        "chance": context.chance[at].item()
        if is_one_count and context.chance is not None
        else None,
    }
