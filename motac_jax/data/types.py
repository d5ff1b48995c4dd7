"""Types of event: their spellings, their order, and the pooling of the rare ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from motac_jax.support.errors import InputError
from motac_jax.support.labels import factorized, folded, listing, matches

MOST_TYPES = 6
OTHER, UNKNOWN = "other", "unknown"

_ONE, _POOLED = "all the events are of one type", f"at most {MOST_TYPES} types are kept apart"


class Types(NamedTuple):
    """The types of some rows.

    Attributes:
        names: Commonest first.
        number: Each row's type, as an index into `names`.
        events: The number of events of each type.
    """

    names: list[str]
    number: np.ndarray
    events: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray, count: np.ndarray | None) -> "Types":
        """Labels that differ in case or spaces are one type, in its commonest spelling."""
        spellings, spelling = factorized(labels)
        spellings = [label or UNKNOWN for label in spellings]
        rows = np.bincount(spelling)
        usual: dict[str, str] = {}
        for _, label in sorted(zip(-rows, spellings, strict=True)):
            usual.setdefault(folded(label), label)
        return cls.ranked([usual[folded(label)] for label in spellings], spelling, count)

    @classmethod
    def ranked(cls, labels: list[str], label: np.ndarray, count: np.ndarray | None) -> "Types":
        """From each row's `label` among `labels`, which may repeat. Ties go by name."""
        names, number = np.unique(np.array(labels, dtype=object), return_inverse=True)
        events = np.bincount(number[label], count, len(names)).astype(np.int64)
        order = np.argsort(-events, kind="stable")
        return cls(names[order].tolist(), order.argsort()[number][label], events[order])

    @property
    def labels(self) -> np.ndarray:
        """Each row's type by name."""
        return np.array(self.names, dtype=object)[self.number]


def choose_types(
    labels: np.ndarray, count: np.ndarray | None, ranking: np.ndarray | None
) -> tuple[Types, str]:
    """At most `MOST_TYPES` types, all with events, and a note if there is one or some are pooled.

    Args:
        labels: Each row's type as it was read.
        count: The events in each row, none of them zero, or `None` for one each.
        ranking: The rows whose events decide the order and what is pooled, or `None` for all.
    """
    types = Types.of(labels, count)
    if ranking is not None:
        count = ranking * (1 if count is None else count)
        types = Types.ranked(types.names, types.number, count)
    if len(types.names) == 1:
        return types, f"{_ONE}, {types.names[0]!r}, so types play no part"
    if len(types.names) <= MOST_TYPES:
        return types, ""
    kept = [name for name in types.names if folded(name) != OTHER][: MOST_TYPES - 1]
    pooled = [name for name in types.names if name not in kept]
    note = (
        f"{_POOLED}, so {len(pooled):,} of the {len(types.names):,} were pooled as {OTHER!r}: "
        + listing(pooled, 20)
    )
    renamed = [name if name in kept else OTHER for name in types.names]
    return Types.ranked(renamed, types.number, count), note


def is_about_types(note: str) -> bool:
    """Whether a note is from `choose_types`, and so untrue of events put in a history's types."""
    return note.startswith((_ONE, _POOLED))


def among(labels: Sequence[str], names: Sequence[str], notes: list[str]) -> np.ndarray:
    """Which of a history's types, `names`, each of the distinct `labels` goes to."""
    found = matches(labels, names)
    unseen = [label for label, fits in zip(labels, found, strict=True) if len(fits) != 1]
    other = [number for number, name in enumerate(names) if folded(name) == OTHER]
    if unseen and not other:
        raise InputError(
            f"the newer events have types that the history lacks, {listing(unseen)}, where it has "
            f"{listing(names)}; leave them out with where= (--where), or fit again on all events"
        )
    if unseen:
        notes.append(f"types counted as {names[other[0]]!r}: {listing(unseen, 20)}")
    return np.array([(fits if len(fits) == 1 else other)[0] for fits in found], dtype=np.int64)
