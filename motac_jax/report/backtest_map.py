"""The layers and numbers of a backtest's map, or of its table of places."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib import colors

from motac_jax.data.counts import seen_in
from motac_jax.data.time_axis import duration
from motac_jax.evaluation.result import BacktestResult
from motac_jax.evaluation.tables import CELL_MEAN
from motac_jax.probability.forecast import Forecast
from motac_jax.report.cell_map import Layer, View, cell_map
from motac_jax.report.geometry import SIGNED_COLOURS, risk_scale
from motac_jax.report.place_table import Sheet, amounts, formatted, history_of, place_table
from motac_jax.substrate.substrate import has_only_names


def backtest_map(result: BacktestResult, model: str, forecast: Forecast | None) -> dict[str, Any]:
    """Everything the page needs to draw `model`'s map, or with only names its table."""
    own, base = (result.cells.filter(pl.col("model") == name) for name in (model, CELL_MEAN))
    expected, events = own["expected"].to_numpy(), own["events"].to_numpy()
    late = ~np.isin(np.arange(result.counts.n_cells), result.scored_cells)
    counts, average = result.counts, base["expected"].to_numpy()
    seen = np.broadcast_to(seen_in(counts), counts.shape)[:, result.scored_steps]
    events, expected, average = np.where(seen.any(1), [events, expected, average], np.nan)
    span = forecast and duration(counts.axis, forecast.shape[1])
    ahead = None if forecast is None else np.asarray(forecast.mean).sum(1)
    if has_only_names(counts.substrate):
        columns = {
            "Expected": amounts(expected),
            "Observed": formatted(events, ",.0f"),
            "Off by": formatted(expected / np.where(events > 0, events, np.nan) - 1, "+z.0%", "–"),
            "By the average": amounts(average),
        }
        columns |= {} if seen.all() else {"Steps missing": formatted((~seen).sum(1), ",")}
        columns |= {} if ahead is None else {f"Next {span}": amounts(ahead)}
        sheet = Sheet(expected, columns, np.array([events, events]))
        return place_table(counts.substrate, [sheet], [history_of(counts)])
    numbers = {
        "Events observed": events,
        f"Expected by {model}": expected,
        "Expected by the average": average,
        "Chance of an event per step (%)": 100 * own["p_any"].to_numpy(),
        "Steps with an unusually high count": own["alerts"].to_numpy(),
    }
    if late.any():
        unscored = late * counts.values[:, result.scored_steps].sum(1)
        numbers["Events not scored, in a cell with none before"] = unscored
    if not seen.all():
        numbers["Steps not recorded"] = (~seen).sum(1)
    # One scale for both, so that the two layers can be compared by eye.
    scale = risk_scale(np.r_[expected, events])
    # Anscombe's residual: close to standard normal for Poisson totals, even small ones.
    surprise = 1.5 * (np.cbrt(events) ** 2 - np.cbrt(expected) ** 2) / (expected + 1e-9) ** (1 / 6)
    layers = [
        Layer("Expected", "Events expected in the test period", expected, scale),
        Layer("Observed", "Events observed in the test period", events, scale),
        Layer(
            "Surprise",
            "Fewer (blue) or more (red) events than expected, in standard deviations",
            surprise,
            colors.Normalize(-4, 4),
            SIGNED_COLOURS,
        ),
    ]
    if ahead is not None:
        numbers[f"Expected in the next {span}"] = ahead
        title = f"Events expected in the next {span}"
        layers.append(Layer(f"Next {span}", title, ahead, risk_scale(ahead)))
    return cell_map(counts.substrate, [View(layers, numbers)], expected + events)
