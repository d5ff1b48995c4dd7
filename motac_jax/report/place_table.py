"""The pages' table of places, which stands in for the map where those have only names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from motac_jax.data.counts import Counts, seen_in
from motac_jax.report.periods import period
from motac_jax.substrate.substrate import Substrate, noun_of

_UNKNOWN = "no data"

_FIRST_ROWS = 25  # the rest are a search or a button away
_RECENT_STEPS = 52
_HEIGHT = 30  # of a history, in drawing units


@dataclass(frozen=True, eq=False)
class Sheet:
    """What the table shows at one time.

    Attributes:
        values: One for each place, to rank them by and to draw as bars.
        columns: Each column's text for each place, by heading. The first gives the `values`.
        marks: `(2, places)`, the ends of a line to draw over each bar; `None` for no lines.
        history: Which of the table's histories goes with it.
    """

    values: np.ndarray
    columns: dict[str, list[str]]
    marks: np.ndarray | None = None
    history: int = 0


def place_table(
    substrate: Substrate,
    sheets: Sequence[Sheet],
    histories: Sequence[dict[str, Any]],
    clusters: Mapping[str, Sequence[int]] | None = None,
) -> dict[str, Any]:
    """What `parts.html` and `places.js` need. The `histories` are from `history_of`.

    `clusters` are sets of places to mark, by the letter of each.
    """
    letters = [""] * substrate.n_cells
    for letter, cells in (clusters or {}).items():
        for cell in cells:
            letters[cell] += letter
    data = {
        "letters": letters,
        "names": substrate.names,
        "sheets": list(map(_laid_out, sheets)),
        "histories": histories,
        "firstRows": _FIRST_ROWS,
    }
    return {"is_table": True, "noun": noun_of(substrate), "data": data}


def amounts(values: np.ndarray) -> list[str]:
    """Numbers with the decimals that their size needs. NaN is unknown."""
    return [
        _UNKNOWN if np.isnan(x) else format(x, ",.0f" if x >= 100 else ".1f" if x >= 1 else ".2f")
        for x in values.tolist()
    ]


def formatted(values: np.ndarray, spec: str, unknown: str = _UNKNOWN) -> list[str]:
    """Numbers in one format. NaN is unknown."""
    return [unknown if np.isnan(x) else format(x, spec).replace("-", "−") for x in values.tolist()]


def recorded(counts: Counts, steps: Any) -> list[str]:
    """Each place's total in these steps; "≥" marks one that was only partly recorded."""
    seen = np.broadcast_to(seen_in(counts)[:, steps], (values := counts.values[:, steps]).shape)
    rows = zip(values.sum(1, np.int64).tolist(), *np.array([seen.any(1), seen.all(1)]), strict=True)
    return [f"{'≥' * (not whole)}{n:,}" if n or some else _UNKNOWN for n, some, whole in rows]


def history_of(past: Counts, mean: np.ndarray | None = None) -> dict[str, Any]:
    """Each place's last steps, its gaps among them, and any `mean` ahead, as three SVG paths."""
    first = max(past.n_steps - _RECENT_STEPS, 0)
    seen = np.broadcast_to(seen_in(past), past.shape)[:, first:]
    ahead = np.empty((past.n_cells, 0)) if mean is None else mean[:, :_RECENT_STEPS]
    values, n = np.c_[past.values[:, first:] * seen, ahead], seen.shape[1]
    top = np.maximum(values.max(1, keepdims=True), 1)
    heights = np.rint(_HEIGHT * (1 - values / top)).astype(int).tolist()
    paths = []
    for y, known in zip(heights, seen, strict=True):
        lines = "".join(_line(y, start, stop) for start, stop in _runs(known))
        gaps = "".join(f"M{a - 0.5} 0h{b - a}v{_HEIGHT}h{a - b}z" for a, b in _runs(~known))
        paths.append([gaps, lines, _line(y, n, len(y)) if len(y) > n else ""])
    box = f"-1 -2 {values.shape[1] + 1} {_HEIGHT + 4}"
    return {"box": box, "period": period(past.axis, first, past.n_steps), "paths": paths}


def _runs(mask: np.ndarray) -> list[list[int]]:
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).tolist()


def _line(y: list[int], start: int, stop: int) -> str:
    """The closing move of no length makes a lone step show as a dot."""
    return f"M{' '.join(f'{x} {y[x]}' for x in range(start, stop))}h0"


def _laid_out(sheet: Sheet) -> dict[str, Any]:
    """With the places in order, and each one's bar and the ends of its line in percent."""
    ends = np.nan_to_num([sheet.values, *(() if sheet.marks is None else sheet.marks)])
    return {
        "headings": list(sheet.columns),
        "columns": list(sheet.columns.values()),
        "order": np.argsort(-sheet.values, kind="stable").tolist(),
        "bars": np.rint(100 * ends.T / (ends.max() or 1)).astype(int).tolist(),
        "history": sheet.history,
    }
