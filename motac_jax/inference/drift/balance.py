"""The balance of a fit with drift: on a level record, the rate must not exceed that level.

Fitted one step ahead, the weights need not add up. After a rise, long memories that lag behind
get weights of more than 1 in all, and a forecast that is fed its own counts then compounds.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.hawkes.cross import common, exciting
from motac_jax.hawkes.drift.sums import MEMORIES, discounts
from motac_jax.hawkes.drift.terms import term_table, terms_among
from motac_jax.hawkes.parts.families import distribution_of
from motac_jax.inference.parameters.shared import Shared
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.drift.path import DriftPath
from motac_jax.likelihood.fast_path import Terms
from motac_jax.likelihood.scored import ScoredCounts
from motac_jax.support.arrays import Array

_STIFFNESS = 1e4  # times the likelihood's own curvature along the weights' sum
_SHORTFALL_SD = 0.03  # a prior, so that the noise of a small record does not make it die out
_PERIODS = 8  # a level record rises through so many by chance once in 40,000


class Balance(NamedTuple):
    """What holds drift's weights and the branching ratio to a sum of at most 1.

    Attributes:
        stiffness: The penalty's curvature for a smaller and for a larger sum; 0 if it is free.
        last_steps: The last cycle of steps that are fitted, whose maps a forecast goes on with.
    """

    stiffness: Array
    last_steps: Array

    @classmethod
    def of(cls, data: ScoredCounts, fitted: np.ndarray, period: int, *, is_free: bool) -> "Balance":
        """For a fit of the steps where `fitted` is true, with a cycle of `period` steps."""
        stiffness = np.array([_SHORTFALL_SD**-2, _STIFFNESS * (data.n_events + 10)]) * (not is_free)
        return cls(stiffness, np.resize(np.flatnonzero(fitted)[-period:], period))

    def sizes(
        self,
        totals_at: Callable[[Array], Array],
        path: DriftPath,
        terms: Terms,
        shared: Shared,
        mesh: DeviceMesh,
    ) -> jax.Array:
        """Each term's long-run total over the area's, and then the branching ratio of an event.

        `totals_at` gives this device's sums of each map over some steps, at their usual factor.
        """
        table = terms_among(np.size(terms.alpha) - 1)
        events = (path.so_far[:, -1].ravel() + 1e-6) * path.live
        totals, reached, n_events = mesh.total(
            (
                totals_at(self.last_steps),
                path.tiles.row_sums(terms.kernel)[0] @ events,
                events.sum(),
            )
        )
        sizes = None if shared.cross is None else shared.cross.sizes
        strength = common(terms.alpha) * exciting(terms.alpha, 1.0, sizes) * terms.lags.sum()
        at_rest = totals[table.map_of[table.at_rest]] / totals[0]
        # A family of one's own may have a mean that is some other multiple of the rate.
        events_per_rate = distribution_of(shared.family).mean(jnp.ones(1))
        return events_per_rate * jnp.append(at_rest, strength * reached / n_events)


def levels_of(shares: Array) -> tuple[tuple[float, float], ...]:
    """Each memory's discount, and the sum of its terms' `shares` in the balance."""
    memories = np.array([memory for *_, memory in term_table(len(shares)).terms])
    weights = [float(shares[memories == memory].sum()) for memory in MEMORIES]
    return tuple(zip(discounts(MEMORIES).tolist(), weights, strict=True))


def keeps_rising(data: ScoredCounts) -> bool:
    """Whether the record has risen in every eighth of its steps.

    Such a record is not level, so its weights are left free, and its forecast may go on growing.
    """
    steps = np.flatnonzero(data.scored)
    if len(steps) < _PERIODS:
        return False
    totals = data.history.sum(0)[steps]
    changes = np.diff([each.mean() for each in np.array_split(totals, _PERIODS)])
    return bool((changes > 0).all())
