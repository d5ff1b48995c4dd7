"""The names of roads, and the main street of each cell."""

import ast
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

NAME_KEYS = ("name", "ref")
"""OpenStreetMap's keys for what a road is called, the better first."""

NAME_COLUMNS = (
    *("fullname", "full_name", "full_street_name", "full_stree", "name", "street_name"),
    *("street_nam", "streetname", "street", "st_name", "stname", "str_name", "road_name"),
    *("roadname", "rd_name", "name1", "name_1", "nom", "nombre", "nome", "strasse", "ref"),
)
"""The same among the columns of a GIS file."""

IMPORTANCE = {"motorway": 16, "trunk": 16, "primary": 8, "secondary": 4, "tertiary": 2}
"""What a metre of each class counts for in choosing a main street. Any other counts 1."""

_BLANKS = {"", "nan", "none", "null", "<na>", "<null>"}


class RoadNames(NamedTuple):
    """What the segments of a network are called.

    Attributes:
        names: The distinct names, sorted, starting with the empty one.
        number: Which of them each segment has.
        importance: What a metre of each segment counts for.
    """

    names: list[str]
    number: np.ndarray
    importance: np.ndarray

    @classmethod
    def of(cls, by_line: list[str], importance: np.ndarray, line: np.ndarray) -> "RoadNames":
        """From each line's name and importance, and the `line` of each segment."""
        names = sorted({"", *by_line})
        number = {name: index for index, name in enumerate(names)}
        return cls(names, np.array([number[name] for name in by_line])[line], importance[line])

    def main_streets(
        self, segment: np.ndarray, metres: np.ndarray, cell: np.ndarray, n_cells: int
    ) -> tuple[str, ...]:
        """For each cell, the name with the most weighted length in it; empty if no cell has one.

        Weighing, unlike ranking by class, keeps an avenue that clips a corner from naming the
        cell. Ties go to the first name in sorted order.

        Args:
            segment: The segment that each piece of road is part of.
            metres: Each piece's length.
            cell: The cell that each piece lies in.
            n_cells: The number of cells.
        """
        named = np.flatnonzero(self.number[segment])
        if not len(named):
            return ()
        segment, n_names = segment[named], len(self.names)
        keys = cell[named].astype(np.int64) * n_names + self.number[segment]
        pairs, pair = np.unique(keys, return_inverse=True)
        weight = np.bincount(pair, metres[named] * self.importance[segment]).round(1)
        cells, names = np.divmod(pairs[np.argsort(-weight, kind="stable")], n_names)
        cells, first = np.unique(cells, return_index=True)
        chosen = np.zeros(n_cells, np.int64)
        chosen[cells] = names[first]
        return tuple(self.names[index] for index in chosen.tolist())


def road_name(values: Iterable[Any]) -> str:
    """The first of `values` that is a name, or "". Of a list, or of `A;B`, the first counts."""
    for value in values:
        if isinstance(value, str) and value.startswith(("['", '["')):
            with suppress(ValueError, SyntaxError, TypeError, RecursionError):
                value = ast.literal_eval(value)  # how OSMnx writes the names of a merged edge
        if isinstance(value, list | tuple | np.ndarray):
            value = road_name(value)
        if isinstance(value, str):
            name = " ".join(value.partition(";")[0].split())
            if name.lower() not in _BLANKS:
                return name
    return ""
