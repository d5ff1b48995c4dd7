"""What `Likelihood` asks of counts that are arranged for the fast paths."""

import abc
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from motac_jax.hawkes.model import RoadHawkes
from motac_jax.hawkes.parts.baseline import Design
from motac_jax.hawkes.process import Process
from motac_jax.likelihood.scored import ScoredCounts
from motac_jax.support.arrays import as_float

T = TypeVar("T")

EVALUATIONS = 500
"""About how many calls will follow, which must repay the set-up."""


class Arranged(eqx.Module):
    """One type's counts as some fast paths need them.

    Attributes:
        name: That of the quickest path: "basis", "sparse" or "tiles".
    """

    name: str = eqx.field(static=True)

    @abc.abstractmethod
    def suits(self, model: RoadHawkes) -> bool:
        """Whether it can score this model, given the same roads, and no recording or momentum."""

    @abc.abstractmethod
    def log_likelihood(self, process: Process, design: Design, effects: Any) -> jax.Array:
        """The complete log-likelihood."""


def loses_digits(data: ScoredCounts, precision: str) -> bool:
    """Whether counts are so large that `y log λ` and `log y!` cancel beyond what a float holds."""
    return precision == "float32" and data.log_factorials > 2 * int(data.n_nonzero.sum())


def placed(tree: T) -> T:
    """A pytree on the default device, with its floats in the session's type."""
    return jax.tree.map(lambda x: as_float(x) if eqx.is_inexact_array(x) else jnp.asarray(x), tree)
