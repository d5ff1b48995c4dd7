"""What a drifting background has learnt by the end of a history, in arrays of a fixed size.

This is taken in NumPy unless something is traced, so a history of a new length compiles nothing.
"""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from motac_jax.hawkes.averages import (
    MEMORIES,
    N_LOCAL,
    WINDOWS,
    PastFactor,
    Sums,
    fading,
    felt_share,
    weighted_sums,
    window_weights,
)
from motac_jax.hawkes.drift import Drift, Tracker
from motac_jax.support.arrays import Array, namespace, with_fields

_AGES = 1e6  # steps of imagined history, beside which the prior is nothing


class Origin(eqx.Module):
    """The state from which a drifting background goes on.

    Attributes:
        sums: `(windows, cells)`: each cell's counts in the windows of both parts of a `Tracker`.
        steps: `(windows,)`: the same sums of the steps.
        lagged: `(cells,)`: each cell's counts, weighted by the excitation that they have caused.
        factor: The past of the factor.
        phase: That of the next step.
    """

    sums: Array
    steps: Array
    lagged: Array
    factor: PastFactor
    phase: Array

    @classmethod
    def after(
        cls, drift: Drift, y: Array, recorded: Array, factor: Array, gain: Array, g: Array
    ) -> "Origin":
        """After the counts `y`, given each step's `factor` and the `gain` of its excitation."""
        phases = np.arange(len(recorded)) % drift.period == np.arange(drift.period)[:, None]
        xp = namespace(recorded)
        weights = xp.vstack([window_weights(recorded, WINDOWS), phases * recorded[None, :]])
        imagined = xp.r_[fading(MEMORIES) ** recorded.sum(), np.zeros(1 + drift.period)]
        felt = felt_share(gain * recorded, g)
        both = weighted_sums(namespace(felt).vstack([weights, felt]), y)
        sums, lagged = both[:-1] + imagined[:, None] * drift.prior_rate, both[-1]
        phase = np.array(len(recorded) % drift.period)
        return cls(sums, weights.sum(1) + imagined, lagged, PastFactor.of(factor, recorded), phase)

    @classmethod
    def at_rest(cls, drift: Drift, rates: Array, factor: Array, g: Array) -> "Origin":
        """After ages in which each cell had these `rates`, at this mean `factor`."""
        by_window = np.r_[1 / (1 - fading(MEMORIES)), _AGES][:, None]
        steps = jnp.asarray(np.r_[by_window[:, 0], np.full(drift.period, _AGES / drift.period)])
        past = PastFactor(by_window * factor[None], by_window * (factor[None] > 0))
        return cls(jnp.outer(steps, rates), steps, _AGES * g.sum() * rates, past, jnp.array(0))

    def of_phase(self, phase: int) -> "Origin":
        """With that phase alone, as phase 0: all that one step needs, and less to average."""
        kept = np.r_[: len(WINDOWS), len(WINDOWS) + phase]
        return with_fields(self, sums=self.sums[kept], steps=self.steps[kept], phase=np.array(0))

    def tracker(self, around: Callable[[Array], Array]) -> Tracker:
        """The same as a `Tracker`, given the averages over neighbourhoods."""
        n, area = len(MEMORIES), self.sums.sum(1)
        local = around(self.sums[n - N_LOCAL :].T).swapaxes(1, 2)
        recent = Sums(local[:, :N_LOCAL], area[:n], self.steps[:n])
        return Tracker(recent, Sums(local[:, N_LOCAL:], area[n:], self.steps[n:]))
