"""A forecast's map or table, and its lists of places, for each type of event and each period."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colors

from motac_jax.data.population import RATE_WORDS, per_people
from motac_jax.data.time_axis import duration
from motac_jax.report.cell_map import Layer, View
from motac_jax.report.forecast_context import (
    LEAST_RISE,
    ForecastContext,
    furthest_above,
    highest,
    rise,
)
from motac_jax.report.geometry import SIGNED_COLOURS, risk_scale
from motac_jax.report.place_table import Sheet, amounts, formatted, recorded

_LISTED = 10


@dataclass(frozen=True, eq=False)
class Listing:
    """What the page shows for one type of event in one period.

    Attributes:
        view: Its map.
        title: The type and the period, in words.
        total: The `expected` and `usual` counts in all cells, and the `interval`. With a
            population, the `rate`, and the interval's `rates`.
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
    rates, people = _usual(context, slice(None)), context.past.population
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
            usual, known = context.usual.mean[:, steps].sum(1), context.usual.known
            view.numbers["Usual"] = rates
            view.factors["Usual"] = unit * usual.sum() / context.usual.mean.sum()
            scale = _rise_scale(alike[known], (context.usual.mean if is_single else usual)[known])
            usual = np.where(known, usual, np.nan)
            view.layers.append(layer := _rise_layer(expected, usual, scale))
            rising = [{"cell": c, "expected": expected[c], "usual": usual[c]} for c in layer.pins]
        if people is not None:
            name, scale = RATE_WORDS.capitalize(), risk_scale(per_people(alike.T, people))
            view.numbers[name] = per_people(expected, people)
            view.layers.append(Layer(name, f"{words} {RATE_WORDS}", view.numbers[name], scale))
        total, *rows = (_row(context, steps, c, intervals[c][number]) for c in (None, *riskiest))
        yield Listing(view, title, total, rows, rising)


def sheets(
    context: ForecastContext, spans: list[slice], history: int, *, chances: bool
) -> Iterator[Sheet]:
    """The table of all places for each of the `spans`. With `chances`, means are chances."""
    past, cells = context.past, range(context.past.n_cells)
    intervals = context.intervals(list(cells), spans)
    as_text = partial(formatted, spec=".1%") if chances else amounts
    for number, steps in enumerate(spans):
        expected, ends = context.mean[:, steps].sum(1), [intervals[cell][number] for cell in cells]
        columns = {"Chance" if chances else "Expected": as_text(expected)}
        if all(ends):
            columns["90% interval"] = [
                " to ".join(f"{x:,}" for x in dict.fromkeys(e)) for e in ends
            ]
        if past.population is not None:
            columns[RATE_WORDS.capitalize()] = amounts(per_people(expected, past.population))
        if (usual := _usual(context, steps)) is not None:
            columns["Usual"] = as_text(usual)
        length = min(steps.stop - steps.start, past.n_steps)
        last = duration(past.axis, length).removeprefix("1 ")
        columns[f"Last {last}"] = recorded(past, slice(past.n_steps - length, None))
        yield Sheet(expected, columns, np.transpose(ends) if all(ends) else None, history)


def _usual(context: ForecastContext, steps: slice) -> np.ndarray | None:
    """Each place's usual count in these steps; NaN for one that was never observed."""
    if (usual := context.usual) is None:
        return None
    return np.where(usual.known, usual.mean[:, steps].sum(1), np.nan)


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
    usual, expected, population = context.usual, context.mean[at].sum(), context.past.population
    has_usual = usual is not None and (cell is None or usual.known[cell])
    people = np.nan if population is None else population[at[0]].sum()
    rate, *rates = per_people([expected, *(interval or ())], people)
    return {
        "cell": cell,
        "expected": expected,
        "rate": None if np.isnan(rate) else rate,
        "rates": rates,
        "usual": usual.mean[at].sum() if usual and has_usual else None,
        "interval": interval,
        "chance": context.chance[at].item()
        if is_one_count and context.chance is not None
        else None,
    }
