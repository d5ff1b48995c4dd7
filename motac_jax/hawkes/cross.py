"""Excitation of one type of event by the other types.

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
        strength: `(others,)`: the α from each other type, times its entry of `sizes`.
        sizes: `(others,)`: each other type's number of events over this type's, or 1 outside a fit.
            In these units a fit moves every strength on one scale, and their sum bounds the
            branching of all types together.
        borrowed: With drift, the weights of the terms that use the other types' long-run rates.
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
    """α: one number, or among other types a vector with the type's own α first."""
    if (cross := cross_of(holder)) is None:
        return holder.alpha
    return namespace(holder.alpha, cross).hstack([holder.alpha, cross.strength / cross.sizes])


def with_alpha(model: Holder, alpha: Array) -> Holder:
    """The model with this α: one number, or a vector with the type's own α first."""
    if (cross := cross_of(model)) is None:
        return with_fields(model, alpha=alpha)
    cross = with_fields(cross, strength=alpha[1:] * cross.sizes)
    return with_fields(model, alpha=alpha[0, ...], cross=cross)


def drift_of(model: Any) -> Drift | None:
    """The model's drift, whose weights include those of the terms from other types' rates."""
    if (cross := cross_of(model)) is None or model.drift is None:
        return model.drift
    weights = namespace(model.drift, cross).hstack([model.drift.weights, cross.borrowed])
    order = np.argsort(~term_table(len(weights)).is_own, kind="stable")
    return with_fields(model.drift, weights=weights[order.argsort()])


def with_drift(model: Holder, drift: Drift) -> Holder:
    """The model with this drift, whose weights include those from other types' rates."""
    if (cross := cross_of(model)) is None:
        return with_fields(model, drift=drift)
    is_own = term_table(len(drift.weights)).is_own
    cross = with_fields(cross, borrowed=drift.weights[~is_own])
    return with_fields(model, drift=with_fields(drift, weights=drift.weights[is_own]), cross=cross)


def common(alpha: Array) -> Array:
    """The factor outside the sum over sources: α, or 1 if a vector α is applied by `exciting`."""
    return alpha if np.ndim(alpha) == 0 else 1.0


def exciting(alpha: Array, own: Array, others: Any) -> Array:
    """The counts that excite: `own` for a scalar α, and `Σ_n α[n] · y_n` for a vector.

    `own` is `y_0`, and `others` holds the rest on its first axis. In both cases the excitation is
    `common(alpha)` times the result, spread in space and time.
    """
    if np.ndim(alpha) == 0:
        return own
    theirs = () if others is None else others
    return alpha[0] * own + sum(alpha[1 + n] * other for n, other in enumerate(theirs))


def others_of(every: Sequence[Array], own: int) -> Array | None:
    """The arrays of all types but one, stacked; `None` if it is the only one."""
    others = [array for n, array in enumerate(every) if n != own]
    return namespace(others).stack(others) if others else None
