"""How far apart named places are, from pairs of their names."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from motac_jax.substrate.matching import cells_named, unmatched
from motac_jax.substrate.matrices import check_edges, checked_matrix
from motac_jax.substrate.units import BORDERS, SECONDS, UNITS
from motac_jax.substrate.values import counted
from motac_jax.support.errors import DataWarning, InputError
from motac_jax.support.labels import as_labels, factorized, listing

_USUAL_BORDERS = 3
_MOST_HEADER_ROWS = 5
_FORMS = (
    'neighbours are pairs such as [("A", "B")], triples with the seconds from one to the other, '
    "or what read_neighbours gives for a file or a data frame"
)
_NO_GEOGRAPHY = (
    "With no neighbours given, events excite only their own area, and the areas share only the "
    "overall level, the calendar and shocks; neighbours= (--neighbours) links them."
)


@dataclass(frozen=True, eq=False, repr=False)
class Neighbours:
    """Rows that link places by name, for `Substrate.from_names`. `read_neighbours` makes them.

    Attributes:
        labels: `(rows, columns)` of text. Of the columns that turn out to name places, the first
            is a place and the others are its neighbours. A header may be among the rows.
        distances: From each row's place to its neighbour, or `inf` if there is no link. `None` if
            the rows are simply of adjacent places.
        unit: Of the distances: "s", "km" or "borders".
        notes: What was assumed in reading them, in words.
    """

    labels: np.ndarray
    distances: np.ndarray | None = None
    unit: str = BORDERS
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, given: Any) -> "Neighbours":
        """From pairs, from triples with seconds, or from each place's list of neighbours."""
        if isinstance(given, Neighbours):
            return given
        try:
            if isinstance(given, dict):
                given = [(place, other) for place, others in given.items() for other in others]
            rows = np.array([] if hasattr(given, "columns") else list(given), dtype=object)
            seconds = rows[:, 2].astype(float) if rows.shape[1:] == (3,) else None
        except (TypeError, ValueError):
            rows = np.empty(0)
        if rows.shape[1:] not in ((2,), (3,)):
            raise InputError(f"{_FORMS}, not {given!r:.60}")
        labels = as_labels(rows[:, :2].ravel()).reshape(-1, 2)
        return cls(labels, seconds, BORDERS if seconds is None else SECONDS)

    def __repr__(self) -> str:
        what = "adjacent places" if self.distances is None else UNITS[self.unit].quantity
        return f"Neighbours({counted(len(self.labels), 'row')} of {what})"


def linked(
    names: Sequence[str], neighbours: Any, cutoff: float | None
) -> tuple[sparse.csr_array, dict[str, Any]]:
    """The distances between these places, and the fields of their `Substrate`."""
    n = len(names)
    if neighbours is None:
        if cutoff is not None:
            raise InputError(
                f"cutoff_s= (--cutoff) is {cutoff:g}, but places with no neighbours have no "
                "distances to cut; give neighbours= (--neighbours), or leave it out"
            )
        return checked_matrix(sparse.csr_array((n, n)), np.inf), {
            "notes": (_NO_GEOGRAPHY,) * (n > 1)
        }
    given = Neighbours.of(neighbours)
    rows, start, end = _joined(given.labels, names)
    distances = np.ones(len(rows)) if given.distances is None else given.distances[rows]
    matrix = _both_ways(start, end, distances, names)
    pairs, unit = counted(_n_pairs(matrix), "pair"), UNITS[given.unit]
    if given.distances is None:
        cutoff = _USUAL_BORDERS if cutoff is None else cutoff
        matrix, note = (
            _borders_apart(matrix, cutoff),
            f"The neighbours are {pairs} of adjacent areas.",
        )
    else:
        note = f"The neighbours give {unit.quantity} for {pairs} of areas"
        note += f", up to {unit.of(float(f'{matrix.max():.3g}'))}."
    if cutoff is not None:
        note += (
            f" Events reach as far as {unit.of(cutoff)}; cutoff_s= (--cutoff) sets that, in the "
            "same unit."
        )
    fields = {"cutoff_s": cutoff, "unit": given.unit, "notes": (*given.notes, note)}
    return checked_matrix(matrix, np.inf if cutoff is None else cutoff), fields


def _joined(labels: np.ndarray, names: Sequence[str]) -> tuple[np.ndarray, ...]:
    """For each link between two of the places: its row, its place and its neighbour."""
    cells, shares = np.empty(labels.shape, np.int32), np.empty(labels.shape[1])
    refusals = []
    for column, own in enumerate(labels.T):
        spellings, spelling = factorized(own)
        try:
            cells[:, column] = cells_named(spellings, names)[spelling]
        except InputError as error:  # names may be ambiguous, where the codes beside them are not
            cells[:, column] = -1
            refusals.append(error)
        shares[column] = (cells[:, column] >= 0).sum() / max((own != "").sum(), 1)
    naming = np.flatnonzero(shares > (shares.max() / 2 if len(shares) > 2 else 0))
    if len(naming) < 2 and refusals:
        raise refusals[0]
    known = cells[:, naming] >= 0
    rows, others = np.nonzero(known[:, :1] & known[:, 1:])
    if not len(rows):
        raise InputError(
            f"no row of the neighbours names two of the areas: they have "
            f"{listing(filter(None, dict.fromkeys(labels[:9].flat)), 6)}, and the areas are "
            f"{listing(names, 4)}; use the same names or codes in both"
        )
    # A header has any wording, and is known by naming no place.
    first = top if (top := int(known.any(1).argmax())) <= _MOST_HEADER_ROWS else 0
    lost = labels[first:, naming][~known[first:]]
    if len(lost := lost[lost != ""]):
        spellings, spelling = factorized(lost)
        problem = unmatched(spellings, np.bincount(spelling), names)
        warnings.warn(f"left out of the neighbours, {problem}", DataWarning, stacklevel=4)
    return rows, cells[rows, naming[0]], cells[rows, naming[1 + others]]


def _both_ways(
    start: np.ndarray, end: np.ndarray, distances: np.ndarray, names: Sequence[str]
) -> sparse.csr_array:
    """`d[end, start]`, which serves for the way back too where that is not listed."""
    n, apart = len(names), start != end
    start, end, distances = (
        start[apart].astype(np.int64),
        end[apart].astype(np.int64),
        distances[apart],
    )

    def between(link: Any) -> str:
        return f"from {names[start[link]]!r} to {names[end[link]]!r}"

    if (wrong := ~(distances >= 0)).any():
        raise InputError(
            f"the neighbours give {distances[wrong.argmax()]:g} {between(wrong.argmax())}, but "
            "that must be 0 or more; leave out the pairs with no route"
        )
    keys, both = np.r_[end * n + start, start * n + end], np.r_[distances, distances]
    keys, first, pair = np.unique(keys, return_index=True, return_inverse=True)
    kept = both[first]
    if (differs := kept[pair[: len(start)]] != distances).any():
        link = differs.argmax()
        raise InputError(
            f"the neighbours list the way {between(link)} twice, as {kept[pair[link]]:g} and "
            f"{distances[link]:g}; keep one row for each direction"
        )
    route = np.isfinite(kept)
    return sparse.csr_array((kept[route], np.divmod(keys[route], n)), shape=(n, n))


def _n_pairs(matrix: sparse.csr_array) -> int:
    ends = np.sort(np.c_[matrix.tocoo().coords].astype(np.int64))
    return len(np.unique(ends[:, 0] * matrix.shape[0] + ends[:, 1]))


def _borders_apart(adjacent: sparse.csr_array, most: float) -> sparse.csr_array:
    """The fewest borders between each two places, up to `most`, by a breadth-first search."""
    n = adjacent.shape[0]
    reached = ring = sparse.eye_array(n, format="csr")
    borders, crossed = sparse.csr_array((n, n)), 0
    while ring.nnz and (crossed := crossed + 1) <= most:
        check_edges(reached.nnz + np.minimum(ring @ np.diff(adjacent.indptr), n).sum())
        ring = ((ring @ adjacent).sign() > reached).astype(float)
        reached, borders = reached + ring, borders + crossed * ring
    return borders
