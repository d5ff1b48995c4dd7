"""Labels in a table, matched to the names of areas."""

import difflib
import re
from collections.abc import Sequence

import numpy as np

from motac_jax.substrate.values import counted
from motac_jax.support.errors import InputError
from motac_jax.support.labels import listing, matches

_MOST_SHOWN = 8
_CODE_AND_NAME = re.compile(r"([A-Za-z]{0,3}\d[\d.]*)(?: ?[-–:] ?| )(\D.*)")


def cells_named(labels: Sequence[str], names: Sequence[str]) -> np.ndarray:
    """The position among `names` of each of some distinct labels, or -1.

    As a last resort, where most labels or most names are a code and then a name, as in
    "01001 Ashby", whichever of the two parts matches more stands for the whole.

    Raises:
        InputError: If a label fits several names equally well, or two codes fit one name.
    """
    found = matches(labels, names)
    if not all(found):
        by_part = [matches(part, names) for part in _parts(labels)]
        by_part += [matches(labels, part) for part in _parts(names)]
        best = max(by_part, key=lambda each: sum(map(bool, each)), default=found)
        _check_one_code_each(
            [
                (x, cells[0])
                for x, f, cells in zip(labels, found, best, strict=True)
                if cells and not f
            ],
            names,
        )
        found = [whole or part for whole, part in zip(found, best, strict=True)]
    for label, cells in zip(labels, found, strict=True):
        if len(cells) > 1:
            raise InputError(
                f"{label!r} could be any of the areas {listing(names[c] for c in cells)}; "
                "write it exactly as the areas do"
            )
    return np.array([cells[0] if cells else -1 for cells in found], dtype=np.int32)


def _parts(labels: Sequence[str]) -> list[list[str]]:
    """The codes and the names, if most labels have both. Otherwise "9 de Julio" is just a name."""
    split = [_CODE_AND_NAME.fullmatch(label) for label in labels]
    if 2 * sum(map(bool, split)) <= len(labels):
        return []
    return [[each[part] if each else "" for each in split] for part in (1, 2)]


def _check_one_code_each(joined: list[tuple[str, int]], names: Sequence[str]) -> None:
    """Towns of the same name in two provinces must not be added up."""
    first: dict[int, re.Match[str]] = {}
    for label, cell in joined:
        if own := _CODE_AND_NAME.fullmatch(label):
            other = first.setdefault(cell, own)
            if not matches([own[1]], [other[1]])[0]:
                raise InputError(
                    f"{other[0]!r} and {label!r} have different codes, but both fit the area "
                    f"{names[cell]!r}; name the areas by their codes"
                )


def unmatched(labels: Sequence[str], rows: np.ndarray, names: Sequence[str]) -> str:
    """A sentence on the labels with `rows` that match no name, each with its nearest spelling."""
    lost = np.argsort(-rows, kind="stable")[: np.count_nonzero(rows)]
    shown = [_with_guess(labels[i], int(rows[i]), names) for i in lost[:_MOST_SHOWN]]
    more = f" and {len(lost) - len(shown):,} more" * (len(lost) > len(shown))
    return f"names that match no area: {', '.join(shown)}{more}"


def _with_guess(label: str, n_rows: int, names: Sequence[str]) -> str:
    spelling = {name.casefold(): name for name in names}
    is_code = not any(map(str.isalpha, label))  # a code one digit off is no likelier than another
    near = [] if is_code else difflib.get_close_matches(label.casefold(), spelling, 1, 0.7)
    guess = f", perhaps {spelling[near[0]]!r}" if near else ""
    return f"{listing([label])} ({counted(n_rows, 'row')}{guess})"
