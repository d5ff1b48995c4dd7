"""A fit's errors in the whole area's total, from which its shared shocks follow."""

import jax
import numpy as np

from motac_jax.hawkes.model import RoadHawkes, factors_of, layout_of, process_of
from motac_jax.hawkes.parts.families import distribution_of, pooled
from motac_jax.inference.profile.background import BackgroundSummary, StepSums
from motac_jax.likelihood.scored import ScoredCounts
from motac_jax.probability.shock_fit import StepTotals, fit_shocks
from motac_jax.probability.shocks import Shocks
from motac_jax.support.arrays import to_host
from motac_jax.support.padding import next_power, padded


def step_totals(
    model: RoadHawkes, data: ScoredCounts, fitted: np.ndarray, sums: StepSums | None
) -> StepTotals:
    """Those of the `fitted` steps: from the `sums` that a fit has found, or else by the scan."""
    if sums is None:
        rates = data.recorded.mean_record(rates_of(model, data))
        means = to_host(distribution_of(model.family, 2)).mean(rates) * data.mask
        sums = StepSums(means.sum(0), (means**2).sum(0))
    every = data.scored_counts.sum(0, dtype=float), *sums
    return StepTotals(*(np.where(fitted, x[: len(fitted)], 0) for x in every))


def rates_of(model: RoadHawkes, data: ScoredCounts) -> np.ndarray:
    """λ, from a scan of padded length, so that a refit to a longer record seldom compiles anew."""
    y = data.recorded
    given = factors_of(model, y.axis, 0, y.running), y.undated
    given = jax.tree.map(lambda x: padded(x, next_power(y.n_steps), -1), given)
    return np.asarray(process_of(model).intensity(layout_of(model), *given))[:, : y.n_steps]


def shocks_of(
    model: RoadHawkes,
    data: ScoredCounts,
    totals: StepTotals,
    background: BackgroundSummary,
    branching: float,
) -> Shocks:
    """The shocks that a fitted model leaves, if each event has `branching` offspring."""
    g = np.asarray(model.lags)
    [factor] = data.design.by_step().factor(model.baseline.coefficients, len(totals.expected))
    return fit_shocks(
        totals,
        to_host(distribution_of(pooled(model.family))),
        levels=background.levels,
        offspring=branching * g / (g.sum() or 1),
        factor=None if model.drift is None else factor,
        paths_feed_back=True,
    )


def shocked_scores(start: RoadHawkes, model: RoadHawkes, totals: StepTotals) -> np.ndarray:
    """By step: the variance that shocks add to the score of the step's expected total.

    The likelihood, in the family of `start`, takes the cells as independent. It gives the total a
    variance of `V₀` where it has `V`, so that score's variance is too small by `(V - V₀) / V₀²`.
    """
    same_kind = type(start.family) is type(model.family)
    own, fitted = (to_host(distribution_of(pooled(x.family))) for x in (model, start))
    assumed = totals.variance(own if same_kind else fitted)
    missed = np.maximum(totals.variance(own, model.shocks) - assumed, 0)
    return missed / np.where(assumed > 0, assumed, 1) ** 2
