"""Places that gather events by the way they were recorded, and would pass for hotspots."""

import numpy as np
import polars as pl

from motac_jax.data.ledger import Ledger
from motac_jax.reading.table import GEOMETRY
from motac_jax.support.choices import option_name

_SAMPLE = 20_000


def alert_false_hotspots(
    lon: np.ndarray, lat: np.ndarray, column: pl.Series, ledger: Ledger
) -> None:
    """Warn of rows rounded to whole degrees, and of one point that stands in for unknown places.

    `column` holds the latitudes as they were written, for the filter that the warning suggests.
    """
    stride = max(1, len(lon) // _SAMPLE)
    rows = stride * np.flatnonzero(ledger.keep[::stride])
    if not len(rows):
        return
    places, first, n_rows = np.unique(
        lon[rows] + 1j * lat[rows], return_index=True, return_counts=True
    )
    whole_lon, whole_lat = places.real % 1 == 0, places.imag % 1 == 0
    whole = whole_lon & whole_lat
    if whole.all():
        if len(rows) >= 20 and len(places) > 1:
            ledger.notes.append(
                "all coordinates are whole degrees, so smaller cells say nothing; use "
                f"{option_name('cell_degrees')} 1, or export them with their decimals"
            )
    elif _are_rounded(places, n_rows, whole, whole_lon ^ whole_lat):
        at = np.argmax(n_rows * whole)
        ledger.alert(
            f"rows with coordinates rounded to whole degrees, such as {_show(places[at])}: "
            f"{np.count_nonzero((lon % 1 == 0) & (lat % 1 == 0) & ledger.keep):,}; they make a "
            f"false hotspot, so {_remedy(column, rows[first[at]])}"
        )
        n_rows = n_rows * ~whole
    if _has_placeholder(n_rows[n_rows > 0]):
        at = n_rows.argmax()
        ledger.alert(
            f"one point, {_show(places[at])}, holds {n_rows[at] / len(rows):.0%} of the rows; "
            f"if it is a placeholder for unknown places, {_remedy(column, rows[first[at]])}"
        )


def _are_rounded(
    places: np.ndarray, n_rows: np.ndarray, whole: np.ndarray, half_whole: np.ndarray
) -> bool:
    """Whether the `whole` places are more than chance, or a regular lattice, would give."""
    if n_rows[whole].sum() <= n_rows[half_whole].sum():
        return False
    others = np.stack([places[~whole].real, places[~whole].imag])
    low, high = others.min(axis=1, keepdims=True), others.max(axis=1, keepdims=True)
    own = np.stack([places[whole].real, places[whole].imag])
    apart = ((own < 2 * low - high) | (own > 2 * high - low)).any()
    return bool(others.shape[1] >= 3 and (apart or (n_rows[whole].sum() > 1 and len(places) > 20)))


def _has_placeholder(n_rows: np.ndarray) -> bool:
    """Whether one place stands far above the busy ones. In totals by district, none does."""
    if len(n_rows) < 6:
        return False
    total, (fourth, *_, first) = n_rows.sum(), np.sort(n_rows)[-4:]
    return bool(first >= max(5 * fourth, min(total / 10, 50), total / 50))


def _show(place: complex) -> str:
    return f"lon {place.real:.9g}, lat {place.imag:.9g}"


def _remedy(column: pl.Series, row: int | np.integer) -> str:
    value = column[int(row)]
    if column.name == GEOMETRY or not isinstance(value, str | int | float):
        return "remove those rows from the file"
    condition = f"{column.name}!={value}"
    return f"leave that point out with {option_name('where')} {condition!r}"
