"""The week, or the day, whose pattern may differ from place to place."""

import numpy as np
import scipy

from motac_jax.data.time_axis import TimeAxis
from motac_jax.hawkes.drift.maps import cycle_excess
from motac_jax.hawkes.drift.terms import Drift
from motac_jax.hawkes.stability import host_matrix
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.products import weighted_sums

_LEARNT_FROM = 2 / 3  # of the recorded steps


def period_of(axis: TimeAxis | None) -> int:
    """The steps in a week if they are days, and in a day if they are shorter."""
    terms = axis.default_calendar if axis else ()
    if axis and "hour" in terms:
        return round(1 / axis.step_days)
    return 7 if axis and axis.step_days == 1 else 1


def local_cycle(
    drift: Drift, substrate: Substrate, y: np.ndarray, recorded: np.ndarray
) -> np.ndarray:
    """θ from 0 to 1: how far each place's own pattern over the cycle holds on later data.

    The patterns are measured on the first two thirds of the `recorded` steps, and θ maximises the
    Poisson likelihood of the last third, given its totals by cell and by phase.
    """
    phases = np.arange(len(recorded)) % drift.period == np.arange(drift.period)[:, None]
    early = np.cumsum(recorded) <= _LEARNT_FROM * recorded.sum()
    before, after = (
        weighted_sums(1.0 * (phases & recorded & part), y).T for part in (early, ~early)
    )
    if drift.period == 1 or not before.any() or not after.any():
        return np.zeros(())
    near = host_matrix(drift.near, substrate)
    around = near @ before / near.sum(1)[:, None]
    excess = cycle_excess(around, around.sum(1)[:, None], before.sum(0) / before.sum())
    due = np.outer(after.sum(1), after.sum(0) / after.sum())

    def loss(share: float) -> float:
        return float((due * share * excess - after * np.log1p(share * excess)).sum())

    return np.array(scipy.optimize.minimize_scalar(loss, bounds=(0, 1)).x)
