"""In words: whether the whole area is growing or falling, and what momentum makes of it."""

from collections.abc import Iterator

import numpy as np

from motac_jax.hawkes.parts.families import distribution_of, pooled
from motac_jax.inference.results.record import FitRecord
from motac_jax.probability.shock_fit import StepTotals
from motac_jax.probability.shocks import acting
from motac_jax.support.arrays import to_host

_WINDOW_DAYS = 14  # whole weeks, so that the day of the week cancels
_LEAST_WINDOW = 2  # steps
_LEAST_CHANGE = 0.1
_STANDARD_ERRORS = 2.5


def growth_findings(fit: FitRecord) -> Iterator[str]:
    """The area's recent growth where the model follows it, and the weight of any momentum."""
    if fit.model.drift is not None or fit.learnt is not None:
        yield from _recent_change(fit)
    if fit.learnt is None:
        return
    if weight := float(fit.learnt.momentum.weight):
        yield (
            f"Momentum, a learned correction for counts that speed up and turn, earned a weight of "
            f"{weight:.2f} on held-out steps. It changes an expected count by "
            f"{fit.learnt.change:.0%} on average. The parameters and shares are of the rate "
            "before that correction."
        )
    else:
        yield "Momentum was left out, as it did not clearly improve forecasts of held-out steps."


def _recent_change(fit: FitRecord) -> Iterator[str]:
    """The last steps against those before them, if they differ by more than noise."""
    data, axis = fit.data, fit.data.counts.axis
    window = max(round(_WINDOW_DAYS / axis.step_days) if axis else 0, _LEAST_WINDOW)
    if data.counts.n_steps < 2 * window:
        return
    counts = data.scored_counts[:, -2 * window :].astype(float)
    detected = np.broadcast_to(data.detected[:, -2 * window :], counts.shape)
    level = counts.sum(1) / np.maximum(detected.sum(1), 1e-9)
    steady = level[:, None] * detected
    totals = StepTotals(counts.sum(0), steady.sum(0), (steady**2).sum(0))
    family = to_host(distribution_of(pooled(fit.model.family)))
    noise = totals.variance(family, acting(fit.model.shocks))
    seen, due, noise = (x.reshape(2, window).sum(1) for x in (*totals[:2], noise))
    if not due.all():
        return
    before, after = (seen + 0.5) / due
    change, error = after / before - 1, np.sqrt((noise / due**2).sum())
    if abs(change) >= _LEAST_CHANGE and abs(np.log1p(change)) > _STANDARD_ERRORS * error:
        span = axis.in_words(window) if axis else f"{window} steps"
        trend, side = ("growing", "above") if change > 0 else ("falling", "below")
        yield (
            f"The whole area is {trend}: the last {span} were {abs(change):.0%} {side} the "
            f"{span} before."
        )
