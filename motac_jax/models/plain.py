"""The plain model for a record with too little to fit: each cell near its own rate."""

import numpy as np
from scipy import special

from motac_jax.data.counts import Counts, seen_in
from motac_jax.hawkes.cross import alpha_of, drift_of, with_alpha, with_drift
from motac_jax.hawkes.drift.sums import MEMORIES
from motac_jax.hawkes.drift.terms import Term, term_table
from motac_jax.hawkes.model import RoadHawkes
from motac_jax.inference.drift.profile import WARM_UP
from motac_jax.support.arrays import with_fields

HELD = ("alpha", "drift", "baseline")
"""What a plain model does not fit."""

_LEAST_STEPS, _LEAST_EVENTS = 15, 20
_SIGNIFICANCE = 0.001
_MEMORIES_IN_RECORD = 6


def too_little(past: Counts) -> tuple[str, ...]:
    """A sentence that says why the record cannot support a fit, if it cannot."""
    totals = _totals(past)
    events = int(totals[int(WARM_UP * len(totals)) :].sum())
    if len(totals) < _LEAST_STEPS:
        lack = f"it has {len(totals)} observed steps, and a fit takes {_LEAST_STEPS}"
    elif events < _LEAST_EVENTS:
        lack = f"its last two thirds have {events} events, and a fit takes {_LEAST_EVENTS}"
    else:
        return ()
    return (
        f"The record has too little to fit: {lack}. So the forecast is a plain one, near the "
        "record's own rate, with no excitation and no fitted calendar or covariate.",
    )


def plain(model: RoadHawkes, past: Counts) -> RoadHawkes:
    """The model with no excitation, and a drift that is one term alone."""
    drift = drift_of(model)
    assert drift is not None
    term = _term(_totals(past))
    weights = np.array([each == term for each in term_table(len(drift.weights)).terms], float)
    return with_drift(with_alpha(model, 0 * alpha_of(model)), with_fields(drift, weights=weights))


def _totals(past: Counts) -> np.ndarray:
    seen = seen_in(past)
    return past.values.sum(0, np.int64, where=seen)[seen.any(0)]


def _term(totals: np.ndarray) -> Term:
    """The cells' long-run rates; at the area's recent level, if the two halves clearly differ."""
    n, early = int(totals.sum()), len(totals) // 2
    first, share = int(totals[:early].sum()), early / max(len(totals), 1)
    tail = min(special.bdtr(first, n, share), special.bdtr(n - first, n, 1 - share))
    if 2 * tail > _SIGNIFICANCE:
        return "cell", None, None
    fitting = [m for m in MEMORIES if m * _MEMORIES_IN_RECORD <= len(totals)]
    return "cell", "area", max(fitting, default=MEMORIES[0])
