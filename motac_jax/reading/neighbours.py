"""Neighbours from a list of pairs or a square matrix."""

import csv
import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from motac_jax.reading import names
from motac_jax.reading.formats.files import lines_of
from motac_jax.reading.formats.sources import naming_files, open_table
from motac_jax.reading.numbers import clean_text, to_numbers
from motac_jax.reading.table import GEOMETRY
from motac_jax.substrate.neighbours import Neighbours
from motac_jax.substrate.units import BORDERS, KILOMETRES, SECONDS
from motac_jax.support.archives import unpack
from motac_jax.support.errors import InputError
from motac_jax.support.labels import as_labels, folded, listing
from motac_jax.support.text import detect_separator

_SEPARATORS = ",;\t|"
_UNEVEN = "the matrix has rows that are shorter than its header; write 0 in its blank cells"
_TOP_ROWS = 20  # among which the header is, under any titles
_NUMBER = re.compile(r"""[=("'+−-]*[.,]?\d[\d.,'’ ]*(e[+-]?\d+)?[)"]*""", re.IGNORECASE)
_WORDS_FOR = {"true": "1", "yes": "1", "x": "1", "false": "0", "no": "0", "inf": "", "infinity": ""}

_TIME = names.keys(
    "time times duration travel drive driving tiempo tempo temps zeit fahrzeit durée"
)
_DISTANCE = names.keys("distance dist distancia distanz entfernung afstand")
# The words of a header that tell its unit, and that unit's size. The first to be found decides.
_UNITS = (
    (names.keys("s sec secs second seconds segundos secondes sekunden"), SECONDS, 1),
    (names.keys("min mins minute minutes minutos minuten minuti"), SECONDS, 60),
    (names.keys("h hr hrs hour hours horas heures stunden"), SECONDS, 3600),
    (names.keys("km kms kilometre kilometres kilometer kilometers kilómetros"), KILOMETRES, 1),
    (names.keys("metre metres meter meters metros"), KILOMETRES, 0.001),
    (names.keys("mi mile miles"), KILOMETRES, 1.609344),
    (names.keys("order borders hops"), BORDERS, 1),
)
# More of these makes places closer, so they tell only who is adjacent.
_STRENGTH = names.keys(
    "weight weights w flow flows commuters trips length shared border boundary perimeter adjacent "
    "adjacency peso gewicht poids"
)
_FROM, _TO = names.keys("from origin source src"), names.keys("to destination target dest dst")
_TOTALS = names.keys("total totals grandtotal sum")
_ROW_NUMBERS = names.keys("unnamed0 column1 index fid objectid") | {""}


def read_neighbours(source: Any) -> Neighbours:
    """Read which places are adjacent, or how far apart they are, for `Substrate.from_names`.

    The table is a list of pairs, with or without a header, or a square matrix with the names
    across the top. A third column, or the matrix, holds 0 and 1 for adjacency, or else travel
    times from the first place or the row's. Those are seconds unless the column's name, or the
    matrix's corner, gives another unit, such as `minutes`, `hours`, `km` or `borders`.

    Args:
        source: A text, CSV, Excel, JSON or Parquet file, or a data frame.
    """
    is_path = isinstance(source, str | os.PathLike)
    with naming_files([Path(source).name] if is_path else []):
        rows = (_rows_of_lines(Path(source)) if is_path else []) or _rows_of_table(source)
        if not (rows := [row for row in rows if len(row) > 1 and any(row[1:])]):
            raise InputError(
                "the neighbours have no row with two names; put one pair of places on each line, "
                "as in Ashby,Barton"
            )
        return _from_matrix(rows) or _from_list(_padded(rows))


def _rows_of_lines(path: Path) -> list[list[str]]:
    """Every row of a text or a workbook. A list may lack the header that a table is found by."""
    with unpack(path) as files:
        lines = [line for file in files for line in lines_of(file) if line.strip()]
    if not lines or lines[0].lstrip().startswith(("[", "{")):
        return []
    # Names hold spaces, so those separate only where nothing else does.
    usual = "".join(mark for mark in _SEPARATORS if 2 * sum(mark in x for x in lines) >= len(lines))
    separator = detect_separator((f"{line}\n" for line in lines), usual) if usual else " "
    try:
        rows = [next(csv.reader([x], delimiter=separator, skipinitialspace=True)) for x in lines]
    except csv.Error as error:
        raise InputError(f"cannot read the neighbours ({error}); save them again as CSV") from None
    cells = iter(as_labels([cell for row in rows for cell in row]).tolist())
    rows = [[next(cells) for _ in row] for row in rows]
    return [row for row in rows if not re.match("# ", f"{row[0]} ")]


def _rows_of_table(source: Any) -> list[list[str]]:
    table = open_table(source)
    header = [name for name in table.sample.columns if name != GEOMETRY]
    frame = table.load(header, ())
    if nested := [name for name in header if frame[name].dtype.is_nested()]:
        raise InputError(f"the column {nested[0]!r} holds lists; give a row for each pair")
    return [header, *np.column_stack([as_labels(frame[x].to_list()) for x in header]).tolist()]


def _padded(rows: list[list[str]]) -> np.ndarray:
    """The rows as one array, less the columns that are empty."""
    width = max(map(len, rows))
    cells = np.array([row + [""] * (width - len(row)) for row in rows], dtype=object)
    return cells[:, (cells != "").any(0)]


def _from_matrix(rows: list[list[str]]) -> Neighbours | None:
    """The links in a matrix; `None` if the rows are not one."""
    for at, header in enumerate(rows[: min(_TOP_ROWS, len(rows) - 2)]):
        if found := _square(header, rows[at + 1 :]):
            break
    else:
        if len(rows) > 3 and _is_bare_matrix(rows):
            raise InputError("the matrix has no names; put those of the places across the top")
        return None
    corner, starts, ends, cells = found
    down, across = ([names.key(x) not in _TOTALS for x in side] for side in (starts, ends))
    starts, ends, cells = starts[down], ends[across], cells[np.ix_(down, across)]
    numbers = _numbers(cells.ravel(), "the matrix").reshape(cells.shape)
    row, column = np.nonzero((numbers != 0) & ~np.isnan(numbers))
    labels, values = np.c_[starts[row], ends[column]], numbers[row, column]
    if not len(values):
        raise InputError("the matrix holds only zeros; put 1 where two places are adjacent")
    if _unit_of(corner) is None and np.array_equal(starts, ends):
        known = np.nan_to_num(numbers)
        if np.allclose(known.sum(1)[known.any(1)], 1, atol=0.02):  # row-standardised weights
            return Neighbours(labels)
        if _are_orders(known):
            return Neighbours(labels[values == 1])
    return _measured(labels, values, corner)


def _square(header: list[str], body: list[list[str]]) -> tuple[Any, ...] | None:
    """If this is a matrix's header: the corner, the rows' and the columns' names, and the cells."""
    while header and not header[-1]:
        header = header[:-1]
    are_names = all(header[1:]) and len(set(header[1:])) == len(header) - 1
    if not (are_names and 2 <= len(header) <= 2 * len(body) + 2):
        return None
    cells = _padded([header, *body])[1:]
    top, (n, width) = np.array(header, dtype=object), cells.shape
    if not _are_numbers(cells[:, 1:]):
        return None
    if 2 < n >= width and sorted(cells[:, 0]) == sorted(top):
        raise InputError(_UNEVEN)
    if width - len(top) not in (0, 1):
        return None
    if n == width == len(top) and _is_hollow(cells):
        return "", top, top, cells
    starts, ends, values = cells[:, 0], top[1 - width :], cells[:, 1:]
    shared = len(set(map(folded, starts)) & set(map(folded, ends)))
    is_named = len(set(starts)) == n and len(ends) > 2 and 2 * shared > max(n, len(ends))
    if not (is_named or (n == len(ends) and _is_hollow(values) and (shared == n or n > 2))):
        return None
    if len({len(row) for row in body}) > 1 and (values[:, -1] == "").any():
        raise InputError(_UNEVEN)
    # R writes the code 01 as X01 across the top.
    return "".join(top[: 1 - width]), starts, ends if shared else starts, values


def _is_bare_matrix(rows: list[list[str]]) -> bool:
    cells = _padded(rows)
    return cells.shape[0] == cells.shape[1] and _are_numbers(cells) and _is_hollow(cells)


def _is_hollow(cells: np.ndarray) -> bool:
    """Whether each place is at no distance from itself, or the cells are all 0 and 1."""
    return _are_among(cells.diagonal(), "0") or _are_among(cells, "01")


def _are_among(cells: np.ndarray, digits: str) -> bool:
    return all(re.fullmatch(rf"[{digits}]([.,]0*)?", text) for text in _distinct(cells))


def _are_orders(numbers: np.ndarray) -> bool:
    """Whether each number is the fewest borders between two places, going by the ones."""
    from scipy.sparse.csgraph import shortest_path

    if numbers.max() < 2 or (numbers % 1).any():
        return False
    return bool((shortest_path(numbers == 1, unweighted=True) == numbers)[numbers > 0].all())


def _from_list(cells: np.ndarray) -> Neighbours:
    header, first = _header(cells)
    keys = [names.key(name) for name in header]
    if len(keys) > 2 and first and keys[0] in _ROW_NUMBERS and _are_numbers(cells[first:, 0]):
        cells, header = cells[:, 1:], header[1:]
    measure = _measure(header, cells[first:])
    ends = [column for column in range(len(header)) if column != measure]
    starts, stops = ([c for c in ends if _words(header[c]) & side] for side in (_FROM, _TO))
    if starts and stops and (measure is not None or len(ends) > 2):
        ends = starts + stops
    if measure is None:
        return Neighbours(cells[:, ends])
    name = header[measure]
    values = _numbers(
        cells[first:, measure], f"the column {name!r}" if name else "the third column"
    )
    return _measured(cells[first:, ends], values, name)


def _header(cells: np.ndarray) -> tuple[list[str], int]:
    """What the columns may be called, and the first row after that; 0 if they have no names."""
    top = cells[:_TOP_ROWS].tolist()
    filled = [sum(map(bool, row)) for row in top]
    usual = Counter(filled).most_common(1)[0][0]
    for at, row in enumerate(top[:-1]):
        if filled[at] + (not row[0]) >= usual and not any(map(_NUMBER.fullmatch, row)):
            if _distinct(cells[at, 2:]) or cells.shape[1] == 2:
                return row, at + 1
        elif filled[at] >= usual:
            break
    return [""] * cells.shape[1], 0


def _measure(header: list[str], cells: np.ndarray) -> int | None:
    """The column that says how far apart the places are, if there is one."""
    if len(header) < 3:
        return None
    numeric = [c for c in range(len(header)) if _are_numbers(cells[:, c], starting=True)]
    units = {c: found[0] for c in numeric if (found := _unit_of(header[c]))}
    flags = [c for c in numeric if c > 1 and _are_among(cells[:, c], "01")]
    is_end = _words(header[2]) & (_TO | names.keys("neighbour neighbor"))
    third = [2] * (len(header) == 3 and 2 in numeric and not is_end)
    return next(iter([*sorted(units, key=lambda c: units[c] != SECONDS), *flags, *third]), None)


def _measured(labels: np.ndarray, values: np.ndarray, name: str) -> Neighbours:
    """Pairs with these values, which the `name` of their column may explain."""
    found, known = _unit_of(name), values[~np.isnan(values)]
    if found is None and np.isin(known, (0, 1)).all():
        return Neighbours(labels[values == 1])
    if found is None and _words(name) & _STRENGTH:
        note = f"{name!r} is no travel time, so the neighbours with any are taken as adjacent."
        return Neighbours(labels[values > 0], notes=(note,))
    unit, size = found or (SECONDS, 1)
    if unit == BORDERS and known.max(initial=0) <= 1:
        return Neighbours(labels[values == 1])
    blank = len(values) - len(known)
    notes = [f"Pairs of neighbours with no number, and so no route: {blank:,}."] * bool(blank)
    if not any(_words(name) & ({"m"} | words) for words, _, _ in _UNITS):
        taken, others = (
            ("km", "metres or miles") if unit == KILOMETRES else ("seconds", "minutes, hours or km")
        )
        notes.append(
            f"The neighbours' numbers are taken as {taken}; if they are not, call their column, "
            f"or a matrix's corner, {others}."
        )
    return Neighbours(labels, np.where(np.isnan(values), np.inf, size * values), unit, tuple(notes))


def _unit_of(name: str) -> tuple[str, float] | None:
    """The unit that a column's name gives, with the size in it of the column's own."""
    words = _words(name)
    if words & _STRENGTH and not words & (_TIME | _DISTANCE):
        return None
    for known, unit, size in _UNITS:
        if words & known:
            return unit, size
    if words & _DISTANCE:
        return KILOMETRES, 0.001 if "m" in words else 1
    return (SECONDS, 60 if "m" in words else 1) if words & _TIME else None


def _words(name: str) -> set[str]:
    """With those in brackets, where a unit often is."""
    return set(names.words(re.sub(r"[()\[\]]", " ", name)))


def _cleaned(cells: Any) -> pl.Series:
    text = clean_text(pl.Series(list(cells), dtype=pl.String)).replace(_WORDS_FOR)
    return text.replace("", None)


def _distinct(cells: np.ndarray) -> list[str]:
    return _cleaned(set(cells.flat)).drop_nulls().to_list()


def _are_numbers(cells: np.ndarray, *, starting: bool = False) -> bool:
    """Whether most cells that are not blank are numbers or, like "12 min", start with one."""
    found = _cleaned(cells.flat).drop_nulls()
    pattern = f"(?i)^{_NUMBER.pattern}{'' if starting else '$'}"
    return 2 * found.str.contains(pattern).sum() > len(found)


def _numbers(cells: np.ndarray, where: str) -> np.ndarray:
    """NaN where a cell is blank."""
    text = _cleaned(cells).alias(where)
    numbers = to_numbers(text)
    if len(wrong := (numbers.is_null() & text.is_not_null()).arg_true()):
        raise InputError(
            f"{where} must hold plain numbers, but has {listing([cells[wrong[0]]])}; give the unit "
            "in the header, as in from,to,minutes"
        )
    return numbers.to_numpy()
