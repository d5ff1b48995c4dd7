"""Places that are known only by name."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from motac_jax.support.errors import InputError
from motac_jax.support.labels import as_labels, folded
from motac_jax.support.limits import check_limit


def distinct_names(names: Any) -> tuple[str, ...]:
    """One name for each place: as given if none repeats, or else in natural order.

    Spellings that differ only in case or spaces are one place, called by the commonest of them.
    """
    is_column = isinstance(names, Iterable) and not isinstance(names, str | bytes)
    values = np.asarray(names if hasattr(names, "__array__") or not is_column else list(names))
    if values.ndim != 1:
        raise InputError(
            f"names must be a list or a column of names, not {names!r:.60}; "
            "for one place, give a list of one"
        )
    uses = Counter(as_labels(values).tolist())
    del uses[""]
    if not uses:
        raise InputError("there is no name to make a place of; give at least one that is not blank")
    spelling: dict[str, str] = {}
    for name in sorted(uses, key=lambda name: (-uses[name], name.isupper(), name)):
        spelling.setdefault(folded(name), name)
    check_limit("cells", len(spelling), "check that the column holds the names of places")
    if len(spelling) == len(values):
        return tuple(uses)
    return tuple(spelling[key] for key in sorted(spelling, key=_natural))


def _natural(name: str) -> tuple[list[Any], str]:
    """Puts "ward 2" before "ward 10"."""
    parts: list[Any] = re.split(r"(\d{1,30})", name)
    parts[1::2] = map(int, parts[1::2])
    return parts, name
