"""Array sizes that repeat, so that data of a similar shape reuses what JAX has compiled."""

from collections import defaultdict
from collections.abc import Hashable

_given: dict[Hashable, list[int]] = defaultdict(list)


def capacity(kind: Hashable, needed: int, expected: float = 0) -> int:
    """A size of at least `needed`: one already given for this `kind` if it is not much too large.

    Otherwise a little more than `needed`, or than `expected` if the data is going to grow.
    """
    wanted = max(needed, expected)
    for size in _given[kind]:
        if needed <= size <= 1.3 * wanted + 2:
            return size
    _given[kind].append(int(1.06 * wanted) + 1)
    return _given[kind][-1]
