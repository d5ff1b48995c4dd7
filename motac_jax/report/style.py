"""The look that the plots share."""

from itertools import cycle
from typing import Any

from matplotlib import dates, ticker
from matplotlib.axes import Axes

from motac_jax.evaluation.result import BacktestResult
from motac_jax.evaluation.tables import CELL_MEAN

INK, GREY, ACCENT = "#1c2733", "#8a949e", "#0b6bb5"
_LONGEST_NAME = 24
_OTHERS = ("#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#7a52a3", "#8c6d31", "#a6b82b")


def axes(ax: Axes | None) -> Axes:
    """The given Axes or a new one. Only a new one needs pyplot."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: str) -> str:
    """A label that matplotlib will neither typeset as mathematics nor hide from a legend."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def short(name: str) -> str:
    """A model's or a place's name as a literal label that leaves room for the plot."""
    return literal(name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…")


def legend(ax: Axes, **options: Any) -> Axes:
    """Add an unobtrusive legend."""
    ax.legend(frameon=False, fontsize="small", **options)
    return ax


def date_ticks(ax: Axes, dated: bool, label: str) -> None:
    """Mark the x axis with short dates, or else with whole steps under `label`."""
    if dated:
        locator = dates.AutoDateLocator(minticks=3, maxticks=9)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
        ax.set_xlabel(label)


def palette(result: BacktestResult) -> dict[str, str]:
    """A colour for each model, the same in every plot. The judged model comes last, so on top."""
    judged = result.verdict.model
    rest = [name for name in result.scores["model"] if name not in (CELL_MEAN, judged)]
    return {CELL_MEAN: GREY, **dict(zip(rest, cycle(_OTHERS))), judged: ACCENT}
