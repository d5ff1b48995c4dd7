"""Rows that repeat an incident: one for each casualty, or the same row in two files."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from motac_jax.data.ledger import Ledger
from motac_jax.reading import names
from motac_jax.reading.numbers import is_blank
from motac_jax.reading.time.clocks import DAY_US
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError

_MOST_CANDIDATES = 4
_TRIAL_ROWS = 50_000
_ID_WORDS = names.IDENTIFIER - {"code", "codi", "codigo", "cod"}


def id_candidates(sample: pl.DataFrame, used: Sequence[str]) -> list[str]:
    """The columns that may tell incidents apart: the first, and those named like an identifier."""

    def named(name: str) -> bool:
        joined = names.key(name)
        return bool(
            set(names.words(name)) & _ID_WORDS or joined in names.OCCURRENCE or joined[-2:] == "id"
        )

    found = [
        name
        for position, name in enumerate(sample.columns)
        if name not in used and (named(name) or not position)
        if sample[name].dtype == pl.String or sample[name].dtype.is_numeric()
        if 10 * sample[name].n_unique() > len(sample)
    ]
    return sorted(found, key=named, reverse=True)[:_MOST_CANDIDATES]


def keep_one_row_each(keys: Sequence[pl.Series], time: np.ndarray, ledger: Ledger) -> None:
    """Keep the first of the rows in use that agree in all of `keys`, and those with a blank."""
    for key in keys:
        if key.dtype.is_nested() or key.dtype in (pl.Binary, pl.Object):
            raise InputError(
                f"column {key.name!r} holds {key.dtype}; give {option_name('unique')} a column "
                "of text or numbers"
            )
    blank = np.any([is_blank(key).to_numpy() for key in keys], axis=0)
    ledger.remark(f"rows with no {keys[0].name!r}, each kept", np.flatnonzero(blank))
    rows = np.flatnonzero(ledger.keep & ~blank)
    texts = {f"key {i}": key.cast(pl.String).str.strip_chars() for i, key in enumerate(keys)}
    table = pl.DataFrame(texts)[rows].with_columns(row=rows)
    first = table.select(pl.col("row").first().over(list(texts))).to_series().to_numpy()
    repeats = np.zeros(len(time), dtype=bool)
    repeats[rows] = first != rows
    ledger.drop(repeats, "repeated incident", fault=False)
    ticks = time.view(np.int64)
    if far := np.count_nonzero(np.abs(ticks[rows] - ticks[first]) > 31 * DAY_US):
        ledger.alert(
            f"rows taken for repeats though over a month from the first: {far:,}; if "
            f"{keys[0].name!r} starts again each year, give {option_name('unique')} the year too, "
            "as ID,YEAR"
        )


def note_repeats(ids: Sequence[pl.Series], events: pl.DataFrame, ledger: Ledger) -> None:
    """Suggest `unique` for the first of `ids` whose repeats also repeat the time and the place."""
    rows = np.flatnonzero(ledger.keep) if ids else np.empty(0, np.int64)
    for column in ids:
        if _repeats(column, events, rows[:_TRIAL_ROWS]) and (n := _repeats(column, events, rows)):
            ledger.notes.append(
                f"rows that repeat the {column.name!r}, time and place of another: {n:,}; each "
                f"counts as an event, and {option_name('unique')} {column.name!r} keeps one for "
                "each incident"
            )
            return


def _repeats(column: pl.Series, events: pl.DataFrame, rows: np.ndarray) -> int:
    """How many rows repeat an id, time and place; 0 if the id mostly repeats without them."""
    table = events[rows].with_columns(id=column[rows]).filter(~is_blank(column[rows]))
    if not (same_id := len(table) - table["id"].n_unique()):
        return 0
    same_event = len(table) - table.n_unique()
    return same_event if 2 * same_event > same_id else 0


def alert_overlap(
    file: np.ndarray, file_names: Sequence[str], events: pl.DataFrame, ledger: Ledger
) -> None:
    """Report the rows whose time and place an earlier file has too."""
    table = events.with_columns(file=file).filter(ledger.keep)
    spans = table.group_by("file").agg(first=pl.min("time"), last=pl.max("time")).sort("first")
    if not (spans["first"] <= spans["last"].cum_max().shift()).any():
        return
    place = pl.selectors.float().round(5)  # formats differ in the digits that they keep
    table = table.with_columns(place).with_columns(earlier=pl.min("file").over(events.columns))
    again = table.filter(pl.col("file") != pl.col("earlier"))
    if len(again):
        first, second = (file_names[again[0, column]] for column in ("earlier", "file"))
        ledger.alert(
            f"rows with the time and place of a row in another file, as in {first} and {second}: "
            f"{len(again):,}; if the files overlap, {option_name('unique')} counts each event once"
        )
