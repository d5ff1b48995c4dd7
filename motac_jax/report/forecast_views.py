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
_SHARE = "Usual share of the total"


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
        by_share: Whether `rising` is against each place's usual share of the expected total,
            because that total is so low that no place is above its usual level.
    """

    view: View
    title: str
    total: dict[str, Any]
    riskiest: list[dict[str, Any]]
    rising: list[dict[str, Any]] | None
    by_share: bool


def listings(
    context: ForecastContext, periods: dict[str, slice], *, chances: bool
) -> Iterator[Listing]:
    """A listing for each of the `periods`. With `chances`, means are chances of an event."""
    words = "Chance of an event (%)" if chances else "Expected events"
    unit = 100 if chances else 1
    # The usual level is a cell's rate times a step's factor, so one array serves every period.
    rates = None if context.usual is None else context.usual.sum(1)
    for title, steps in periods.items():
        expected = context.mean[:, steps].sum(1)
        # Single steps share their scales, so that stepping through them shows real change.
        is_single = steps.stop - steps.start == 1
        alike = context.mean if is_single else expected
        riskiest = highest(expected, _LISTED)
        layer = Layer("Expected", words, unit * expected, risk_scale(unit * alike), pins=riskiest)
        view, rising, by_share = View([layer], {words: layer.values}), None, False
        if context.usual is not None and rates is not None:
            usual = context.usual[:, steps].sum(1)
            view.numbers["Usual"], view.factors["Usual"] = rates, unit * usual.sum() / rates.sum()
            scale = _rise_scale(alike, context.usual if is_single else usual)
            level = float(expected.sum() / usual.sum())
            if by_share := 0 < level < 1 - LEAST_RISE and not furthest_above(expected, usual, 1):
                usual, scale = level * usual, _rise_scale(expected, level * usual)
                view.numbers[_SHARE], view.factors[_SHARE] = rates, level * view.factors["Usual"]
            view.layers.append(layer := _rise_layer(expected, usual, scale, by_share))
            rising = [{"cell": c, "expected": expected[c], "usual": usual[c]} for c in layer.pins]
        rows = [_row(context, steps, cell) for cell in riskiest]
        yield Listing(view, title, _row(context, steps, None), rows, rising, by_share)


def _rise_layer(
    expected: np.ndarray, usual: np.ndarray, scale: colors.Normalize, by_share: bool
) -> Layer:
    title = f"Against the usual {'share of the total' if by_share else 'level'}"
    ticks = "Below usual", "As usual", "Above usual"
    pins = furthest_above(expected, usual, _LISTED)
    return Layer("Against usual", title, rise(expected, usual), scale, SIGNED_COLOURS, ticks, pins)


def _rise_scale(expected: np.ndarray, usual: np.ndarray) -> colors.Normalize:
    """Wide enough that a forecast much as usual stays pale."""
    least = min(rise(1.5 * usual, usual).max(), 1)
    reach = max(np.abs(rise(expected, usual)).max(), least)
    return colors.Normalize(-reach, reach)


def _row(context: ForecastContext, steps: slice, cell: int | None) -> dict[str, Any]:
    at = slice(None) if cell is None else cell, steps
    is_one_count = cell is not None and steps.stop - steps.start == 1
    return {
        "cell": cell,
        "expected": context.mean[at].sum(),
        "usual": None if context.usual is None else context.usual[at].sum(),
        "interval": context.interval(steps, cell),
        "chance": context.chance[at].item()
        if is_one_count and context.chance is not None
        else None,
    }
