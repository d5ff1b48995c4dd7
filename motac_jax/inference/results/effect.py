"""What a change would do to the expected events, with the uncertainty of the fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from motac_jax.hawkes.mean import forecast_mean
from motac_jax.inference.results.record import FitRecord
from motac_jax.inference.results.uncertainty import Estimate, interval
from motac_jax.support.arrays import in_float64, with_fields


@dataclass(frozen=True, eq=False, repr=False)
class Effect:
    """A forecast with a change and without. Printing it gives one sentence.

    Attributes:
        before: The expected counts with no change, `(cells, horizon)`.
        after: Those with it.
        change: The difference of their totals. Its 95% interval is from the uncertainty of the
            fitted parameters, and not from the chance in the counts.
    """

    before: np.ndarray
    after: np.ndarray
    change: Estimate

    def __repr__(self) -> str:
        (value, _, low, high), before = self.change, self.before.sum()
        return (
            f"Expected events go from {before:,.1f} to {self.after.sum():,.1f}: {value:+,.1f} "
            f"(95% interval {low:+,.1f} to {high:+,.1f}), or {value / (before or 1):+.1%}."
        )


@in_float64
def effect_of(fit: FitRecord, horizon: int, future: Any, **changes: Any) -> Effect:
    """Of the `changes` that `RoadHawkes.what_if` takes, in the steps after the fitted counts."""
    curvature, models = fit.uncertainty
    models = [with_fields(model, momentum=fit.model.momentum) for model in models]
    before, after = (
        np.array([forecast_mean(model, fit.data.counts, horizon, future=future) for model in each])
        for each in (models, [model.what_if(**changes) for model in models])
    )
    totals = (after - before).sum((1, 2))
    value, se = float(totals[0]), float(curvature.standard_error(totals))
    low, high = map(float, interval(value, se, positive=False))
    return Effect(before[0], after[0], Estimate(value, se, low, high))
