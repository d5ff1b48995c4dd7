"""Rows joined to areas by name or code."""

import difflib

import numpy as np

from motac_jax.substrate.areas import ID_OPTION
from motac_jax.substrate.substrate import Substrate
from motac_jax.substrate.values import counted
from motac_jax.support.errors import InputError
from motac_jax.support.labels import factorized, listing, matches

_MOST_SHOWN = 8


def join_areas(labels: np.ndarray, substrate: Substrate) -> tuple[np.ndarray, str]:
    """Each row's area or -1, and a sentence on the names that match none, if there are any.

    Raises:
        InputError: If a name fits several areas equally well, or no name fits any.
    """
    spellings, spelling = factorized(labels)
    found = matches(spellings, substrate.names)
    for label, cells in zip(spellings, found, strict=True):
        if len(cells) > 1:
            raise InputError(
                f"{label!r} could be any of the areas "
                f"{listing(substrate.names[c] for c in cells)}; write it exactly as the areas do"
            )
    cell = np.array([cells[0] if cells else -1 for cells in found], dtype=np.int32)
    if not len(lost := np.flatnonzero(cell < 0)):
        return cell[spelling], ""
    hint = _better_id(spellings, len(cell) - len(lost), substrate)
    if len(lost) == len(cell):
        raise InputError(
            f"no row names an area: the table has {listing(spellings, 4)}, and the areas are "
            f"{listing(substrate.names, 4)}; {hint or 'use the same names or codes in both'}"
        )
    rows = np.bincount(spelling)
    lost = lost[np.argsort(-rows[lost], kind="stable")]
    shown = [_with_guess(spellings[i], int(rows[i]), substrate) for i in lost[:_MOST_SHOWN]]
    more = f" and {len(lost) - len(shown):,} more" * (len(lost) > len(shown))
    problem = f"names that match no area: {', '.join(shown)}{more}"
    return cell[spelling], f"{problem}; {hint}" if hint else problem


def _with_guess(label: str, n_rows: int, substrate: Substrate) -> str:
    names = {name.casefold(): name for name in substrate.names}
    is_code = not any(map(str.isalpha, label))  # a code one digit off is no likelier than another
    near = [] if is_code else difflib.get_close_matches(label.casefold(), names, 1, 0.7)
    guess = f", perhaps {names[near[0]]!r}" if near else ""
    return f"{listing([label])} ({counted(n_rows, 'row')}{guess})"


def _better_id(spellings: list[str], n_matched: int, substrate: Substrate) -> str:
    """Which other columns of the areas' source would match more of the names."""
    others = substrate.areas.other_ids if substrate.areas else {}
    found = {c: sum(map(bool, matches(spellings, ids))) for c, ids in others.items()}
    best = [column for column, n in found.items() if n == max(found.values()) > n_matched]
    columns = " or ".join(map(repr, best))
    return columns and f"they fit the areas' column {columns}, so give that as {ID_OPTION}"
