"""Ranked bars, which stand in for a map where places have only names."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from motac_jax.report.style import ACCENT, INK, legend, literal, short

_MOST_BARS = 25
_FEWEST_ROWS = 6  # so that one place is a bar and not a block


def ranked_bars(
    ax: Axes, names: Sequence[str], values: np.ndarray, intervals: np.ndarray | None, label: str
) -> Axes:
    """The places whose values are furthest from 0, with any `(2, places)` 90% `intervals`."""
    shown = np.argsort(-np.abs(values), kind="stable")[:_MOST_BARS]
    shown, rows = shown[np.argsort(-values[shown], kind="stable")], np.arange(len(shown))
    ax.barh(rows, values[shown], 0.7, color=ACCENT, alpha=0.6)
    ax.set_yticks(rows, [short(names[cell]) for cell in shown])
    some = f" (the top {len(shown)} of {len(names):,} areas)" * (len(shown) < len(names))
    spare = max(_FEWEST_ROWS - len(shown), 0) / 2 + 0.6
    ax.set(xlabel=literal(label) + some, ylim=(len(shown) - 1 + spare, -spare))
    if intervals is None:
        return ax
    low, high = intervals[:, shown]
    ax.hlines(rows, low, high, color=INK, linewidth=1.2, label="90% interval")
    return legend(ax, loc="lower right")
