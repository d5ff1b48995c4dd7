"""What a drifting background has learnt by the end of a history, in arrays of a fixed size.

This is taken in NumPy unless something is traced, so a history of a new length compiles nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from motac_jax.hawkes.cross import exciting
from motac_jax.hawkes.drift.sums import (
    MEMORIES,
    N_LOCAL,
    WINDOWS,
    PastFactor,
    Sums,
    fading,
    weighted_sums,
    window_weights,
)
from motac_jax.hawkes.drift.terms import Drift, Tracker
from motac_jax.hawkes.recorded import Recorded
from motac_jax.support.arrays import Array, namespace

_AGES = 1e6  # steps of imagined history, beside which the prior is nothing


class Origin(NamedTuple):
    """The state from which a drifting background goes on.

    Attributes:
        sums: `(windows, cells)`: each cell's counts in the windows of both parts of a `Tracker`.
        steps: `(windows,)`: the same sums of the steps.
        lagged: `(cells,)`: the exciting counts, weighted by the excitation that they have caused.
        factor: The past of the factor.
        phase: That of the next step.
        others: As in `Tracker`.
    """

    sums: Array
    steps: Array
    lagged: Array
    factor: PastFactor
    phase: Array
    others: Array | None

    @classmethod
    def after(
        cls, drift: Drift, y: Recorded, recorded: Array, factor: Array, felt: Array, alpha: Array
    ) -> "Origin":
        """After the counts `y`, given each step's `factor` and how much its events were `felt`."""
        phases = np.arange(len(recorded)) % drift.period == np.arange(drift.period)[:, None]
        xp = namespace(recorded)
        weights = xp.vstack([window_weights(recorded, WINDOWS), phases * recorded[None, :]])
        imagined = xp.r_[fading(MEMORIES) ** recorded.sum(), np.zeros(1 + drift.period)]
        both = weighted_sums(namespace(felt).vstack([weights, felt]), y.values)
        sums, lagged = both[:-1] + imagined[:, None] * drift.prior_rate, both[-1]
        phase = np.array(len(recorded) % drift.period)
        others = None
        if y.others is not None:
            pair = namespace(felt, recorded).vstack([recorded, felt])
            found = weighted_sums(pair, y.others.reshape(-1, y.n_steps))
            others, theirs = found.reshape(2, len(y.others), -1)
            lagged = exciting(alpha, lagged, theirs)
        past = PastFactor.of(factor, recorded)
        return cls(sums, weights.sum(1) + imagined, lagged, past, phase, others)

    @classmethod
    def at_rest(
        cls, drift: Drift, rates: Array, others: Array | None, felt: Array, factor: Array
    ) -> "Origin":
        """After ages at these `rates` and this mean `factor`, with `felt` events in each step."""
        by_window = np.r_[1 / (1 - fading(MEMORIES)), _AGES][:, None]
        steps = jnp.asarray(np.r_[by_window[:, 0], np.full(drift.period, _AGES / drift.period)])
        past = PastFactor(by_window * factor[None], by_window * (factor[None] > 0))
        others = None if others is None else _AGES * others
        return cls(jnp.outer(steps, rates), steps, _AGES * felt, past, jnp.array(0), others)

    def tracker(self, around: Callable[[Array], Array]) -> Tracker:
        """The same as a `Tracker`, given the averages over neighbourhoods."""
        n, area = len(MEMORIES), self.sums.sum(1)
        local = around(self.sums[n - N_LOCAL :].T).swapaxes(1, 2)
        recent = Sums(local[:, :N_LOCAL], area[:n], self.steps[:n])
        return Tracker(recent, Sums(local[:, N_LOCAL:], area[n:], self.steps[n:]), self.others)
