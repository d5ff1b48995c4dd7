"""The levels of a column that are sums of its others: a country among its states, or "all ages"."""

import re
from typing import NamedTuple

import numpy as np

from motac_jax.reading import names
from motac_jax.support.choices import option_name
from motac_jax.support.errors import InputError

_SUMS = names.keys(
    "total totals totale totaal totales totaux subtotal summe gesamt insgesamt итого"
)
_ALL = _SUMS | names.keys("all both overall sum alle todos todas tous toutes ambos ensemble всего")
_OF = names.PLACE | names.keys(
    "grand geral general of the age ages group groups sex sexes genders persons types cases "
    "areas districts regions edades idades los las os as les"
)
_MOST_TRIED = 30  # levels, the largest first


class Subtotals(NamedTuple):
    """The level that is the `whole`, if one is, and the `others` that are sums."""

    whole: int | None
    others: list[int]


def is_total(label: str) -> bool:
    """Whether a name is that of a sum, such as "Total", "All ages" or "North subtotal"."""
    return _is_whole(label) or bool(set(names.words(label)) & _SUMS)


def _is_whole(label: str) -> bool:
    words = set(names.words(label))
    return bool((words & _ALL and words <= _ALL | _OF) or re.fullmatch(r"0+ ?\+", label))


def find_subtotals(column: str, labels: list[str], y: np.ndarray) -> Subtotals:
    """The sums among the `labels` of a column, by their names and by their counts.

    Args:
        column: Its name, for an error.
        labels: Its levels.
        y: Their counts, `(levels, periods)`.

    Raises:
        InputError: If a level is nearly the sum of the others, or they add up to far more than it.
    """
    order = np.argsort(-y.sum(1), kind="stable").tolist()
    named = [level for level in order if is_total(labels[level])]
    if len(named) == len(labels):
        named = []
    largest, rest = order[0], [level for level in order[1:] if level not in named]
    wholes = [level for level in named if _is_whole(labels[level])]
    if not wholes and any(_adds_up(y[largest], y[rest], times) for times in (1, 2, 3)):
        wholes = [largest]
    parts = [level for level in order if level not in (*named, *wholes)]
    for level in parts[:_MOST_TRIED]:
        if _is_sum_of_some(y[level], y[[each for each in parts if each != level]]):
            parts.remove(level)
    if not wholes and largest in parts and _nearly_adds_up(y[largest], y[parts[1:]]):
        raise InputError(
            f"{labels[largest]!r} in {column!r} is nearly the sum of the others, so it may be "
            f"their total; leave it out with {option_name('where')} "
            f"'{column}!={labels[largest]}', or add all rows with {option_name('repeats')} sum"
        )
    return Subtotals(wholes[0] if wholes else None, sorted(set(order) - {*parts, *wholes[:1]}))


def _is_telling(whole: np.ndarray, parts: np.ndarray) -> bool:
    """Whether these counts are too varied to add up by chance, or as copies of one series."""
    if len(parts) < 2 or whole.sum() < 30 or whole.sum() <= parts.sum(1).max():
        return False
    return len(parts) >= 10 or (len(set(whole)) >= 4 and np.linalg.matrix_rank(parts) > 1)


def _adds_up(whole: np.ndarray, parts: np.ndarray, times: int = 1) -> bool:
    """Whether the parts cover the whole `times` over, as regions and their districts do twice."""
    exact = (parts.sum(0) == times * whole)[whole > 0]
    return _is_telling(whole, parts) and exact.mean() >= 0.9


def _nearly_adds_up(whole: np.ndarray, parts: np.ndarray) -> bool:
    """A true total may exceed its parts, by what is suppressed or of unknown place."""
    excess = (whole - parts.sum(0))[whole > 0]
    if len(excess) < 8 or not _is_telling(whole, parts):
        return False
    miss = np.abs(excess).sum() / whole.sum()
    close = miss < 0.01 or (miss < 0.2 and np.mean(excess >= 0) >= 0.95)
    return close and (len(parts) >= 4 or np.mean(excess == 0) >= 0.25)


def _is_sum_of_some(whole: np.ndarray, others: np.ndarray) -> bool:
    from scipy.optimize import nnls

    parts = others[(others <= whole).all(1) & others.any(1)]
    if not 2 <= len(parts) < np.count_nonzero(whole) or np.count_nonzero(whole > 2) < 10:
        return False
    parts = parts[nnls(parts.T, whole, maxiter=100 * len(parts))[0] > 0.5]
    return bool((parts.sum(0) == whole).all()) and _is_telling(whole, parts)
