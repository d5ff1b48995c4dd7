"""What one type of event takes from the other types.

Given the past, the types are independent. So each is the usual model, to which the others' counts
are data. Its α is then a vector: for its own counts, and for each other type's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from motac_jax.data.counts import Counts
from motac_jax.hawkes.drift.terms import Drift, term_table
from motac_jax.hawkes.parts.part import Part
from motac_jax.support.arrays import Array, namespace, with_fields

Holder = TypeVar("Holder")


class Cross(Part):
    """One type's parameters for the other types.

    Attributes:
        strength: `(others,)`: each one's α, times its size.
        sizes: Each one's events over this type's. In these units a fit moves every strength on
            one scale, and their sum bounds the branching of all types together.
        borrowed: With drift, the weights of the terms that use their maps.
    """

    strength: Array
    sizes: Array
    borrowed: Array

    def parameters(self) -> dict[str, Array]:
        return {"strength": self.strength}


@dataclass(frozen=True, eq=False, repr=False)
class AmongOthers(Counts):
    """One type's counts, with the others' as `(others, cells, steps)`."""

    others: np.ndarray = field(kw_only=True)


def cross_of(holder: Any) -> Cross | None:
    """The `Cross` of a model, or of its shared parameters, if it is one type among several."""
    return getattr(holder, "cross", None)


def alpha_of(holder: Any) -> Array:
    """α: one number, or among other types a vector."""
    if (cross := cross_of(holder)) is None:
        return holder.alpha
    return namespace(holder.alpha, cross).hstack([holder.alpha, cross.strength / cross.sizes])


def with_alpha(model: Holder, alpha: Array) -> Holder:
    """The inverse of `alpha_of`."""
    if (cross := cross_of(model)) is None:
        return with_fields(model, alpha=alpha)
    cross = with_fields(cross, strength=alpha[1:] * cross.sizes)
    return with_fields(model, alpha=alpha[0, ...], cross=cross)


def drift_of(model: Any) -> Drift | None:
    """The drift, with a weight for every term that it has among the other types."""
    if (cross := cross_of(model)) is None or model.drift is None:
        return model.drift
    weights = namespace(model.drift, cross).hstack([model.drift.weights, cross.borrowed])
    order = np.argsort(~term_table(len(weights)).is_own, kind="stable")
    return with_fields(model.drift, weights=weights[order.argsort()])


def with_drift(model: Holder, drift: Drift) -> Holder:
    """The inverse of `drift_of`."""
    if (cross := cross_of(model)) is None:
        return with_fields(model, drift=drift)
    is_own = term_table(len(drift.weights)).is_own
    cross = with_fields(cross, borrowed=drift.weights[~is_own])
    return with_fields(model, drift=with_fields(drift, weights=drift.weights[is_own]), cross=cross)


def common(alpha: Array) -> Array:
    """What is left of α to multiply the `exciting` counts by."""
    return alpha if np.ndim(alpha) == 0 else 1.0


def exciting(alpha: Array, own: Array, others: Any) -> Array:
    """The counts that excite: a type's `own`, or among types those and any `others`, times α."""
    if np.ndim(alpha) == 0:
        return own
    theirs = () if others is None else others
    return alpha[0] * own + sum(alpha[1 + n] * other for n, other in enumerate(theirs))


def others_of(every: Sequence[Array], own: int) -> Array | None:
    """The arrays of all types but one, stacked; `None` if it is the only one."""
    others = [array for n, array in enumerate(every) if n != own]
    return namespace(others).stack(others) if others else None
