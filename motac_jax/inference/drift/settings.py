"""What a fit sets in a drift before it searches: the prior, and each place's weekly pattern."""

import numpy as np
import scipy

from motac_jax.data.time_axis import TimeAxis
from motac_jax.hawkes.drift.maps import cycle_excess
from motac_jax.hawkes.drift.prior import starting_map
from motac_jax.hawkes.drift.terms import Drift, terms_among
from motac_jax.hawkes.model import RoadHawkes, start_of, started
from motac_jax.hawkes.stability import host_matrix
from motac_jax.likelihood.scored import ScoredCounts
from motac_jax.probability.shrinkage import gamma_prior
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import with_fields
from motac_jax.support.products import weighted_sums

_LEARNT_FROM = 2 / 3  # of the recorded steps


def drift_for(
    model: RoadHawkes, data: ScoredCounts, recorded: np.ndarray, known: np.ndarray
) -> Drift:
    """A drift with equal weights, which keeps the μ that the model starts from.

    It learns from the `recorded` steps, of which the `known` ones have some complete count.
    """
    earlier = model.drift.start if model.drift else None
    drift = Drift(period=period_of(data.counts.axis)).on(model.substrate)
    drift = with_fields(drift, start=start_of(model, earlier[0] if earlier else model.mu))
    totals, exposure = (each.sum(1, where=recorded) for each in data.recorded.net())
    shares = starting_map(started(drift, model))[0]
    events, rate = gamma_prior(totals.clip(0), exposure.clip(1), shares)
    if model.recording:  # each recorded event stands for several
        events /= model.recording.detection_probability.max(1).mean()
    n_terms = len(terms_among(data.n_others).terms)
    return with_fields(
        drift,
        weights=np.full(n_terms, 1 / n_terms),
        prior_events=np.array(events),
        prior_rate=np.array(rate),
        local_cycle=local_cycle(drift, data.substrate, data.recorded.values, known),
    )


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
