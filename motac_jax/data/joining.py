"""Rows joined to areas by name or code."""

import numpy as np

from motac_jax.substrate.areas import ID_OPTION
from motac_jax.substrate.matching import cells_named, unmatched
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.errors import InputError
from motac_jax.support.labels import factorized, listing, matches


def join_areas(labels: np.ndarray, substrate: Substrate) -> tuple[np.ndarray, str]:
    """Each row's area or -1, and a sentence on the names that match none, if there are any.

    Raises:
        InputError: If a name fits several areas equally well, or no name fits any.
    """
    spellings, spelling = factorized(labels)
    cell = cells_named(spellings, substrate.names)
    if not (lost := cell < 0).any():
        return cell[spelling], ""
    hint = _better_id(spellings, int((~lost).sum()), substrate)
    if lost.all():
        raise InputError(
            f"no row names an area: the table has {listing(spellings, 4)}, and the areas are "
            f"{listing(substrate.names, 4)}; {hint or 'use the same names or codes in both'}"
        )
    problem = unmatched(spellings, np.bincount(spelling) * lost, substrate.names)
    return cell[spelling], f"{problem}; {hint}" if hint else problem


def _better_id(spellings: list[str], n_matched: int, substrate: Substrate) -> str:
    """Which other columns of the areas' source would match more of the names."""
    others = substrate.areas.other_ids if substrate.areas else {}
    found = {c: sum(map(bool, matches(spellings, ids))) for c, ids in others.items()}
    best = [column for column, n in found.items() if n == max(found.values()) > n_matched]
    columns = " or ".join(map(repr, best))
    return columns and f"they fit the areas' column {columns}, so give that as {ID_OPTION}"
