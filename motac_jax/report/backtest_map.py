"""The layers and numbers of a backtest's map."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib import colors

from motac_jax.data.time_axis import duration
from motac_jax.evaluation.result import BacktestResult
from motac_jax.evaluation.tables import CELL_MEAN
from motac_jax.probability.forecast import Forecast
from motac_jax.report.cell_map import Layer, View, cell_map
from motac_jax.report.geometry import SIGNED_COLOURS, risk_scale


def backtest_map(result: BacktestResult, model: str, forecast: Forecast | None) -> dict[str, Any]:
    """Everything the page needs to draw `model`'s map."""
    own, base = (result.cells.filter(pl.col("model") == name) for name in (model, CELL_MEAN))
    expected, events = own["expected"].to_numpy(), own["events"].to_numpy()
    late = ~np.isin(np.arange(result.counts.n_cells), result.scored_cells)
    numbers = {
        "Events observed": events,
        f"Expected by {model}": expected,
        "Expected by the average": base["expected"].to_numpy(),
        "Chance of an event per step (%)": np.where(late, 0, 100 * own["p_any"].to_numpy()),
        "Steps with an unusually high count": own["alerts"].to_numpy(),
    }
    if late.any():
        unscored = late * result.counts.values[:, result.scored_steps].sum(1)
        numbers["Events not scored, in a cell with none before"] = unscored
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
    if forecast is not None:
        ahead = np.asarray(forecast.mean).sum(1)
        span = duration(result.counts.axis, forecast.shape[1])
        numbers[f"Expected in the next {span}"] = ahead
        title = f"Events expected in the next {span}"
        layers.append(Layer(f"Next {span}", title, ahead, risk_scale(ahead)))
    return cell_map(result.counts.substrate, [View(layers, numbers)], expected + events)
