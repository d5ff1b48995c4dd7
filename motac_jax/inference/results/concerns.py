"""What a finished fit warns of."""

from typing import Any

import numpy as np

from motac_jax.inference.results.record import FitRecord
from motac_jax.inference.solver.schedule import tolerance
from motac_jax.support.errors import ConvergenceWarning, InputError, StabilityWarning

Concerns = dict[type[Warning], str]


def concerns_of(record: FitRecord) -> Concerns:
    """What to warn of. The stability of one type among others is judged with theirs."""
    unstable = {} if record.data.n_others else instability(record, record.options.stability_mode)
    if record.converged:
        return unstable
    end, most = record.solution, tolerance(record.data.n_events)
    state = f"its gradient is {end.error:.3g}, against a tolerance of {most:.3g}"
    stalled: Concerns = {
        ConvergenceWarning: f"the fit did not converge: after {end.evaluations} evaluations "
        f"{'its estimates still move' if end.error <= most else state}; raise "
        "max_iterations, or hold a weakly identified parameter with fixed="
    }
    return stalled | unstable


def instability(fit: Any, mode: str) -> Concerns:
    """For a fit whose branching bound is 1 or more, what the stability mode calls for."""
    if (bound := fit.branching_bound) < 1 or mode == "off":
        return {}
    if mode == "reject":
        raise InputError(
            f"with alpha held at {np.max(fit.model.alpha):.4g} the branching bound is {bound:.3g}, "
            "which stability_mode='reject' forbids; fit alpha too, or lower it"
        )
    radius = fit.spectral_radius
    return {
        StabilityWarning: f"the branching bound is {bound:.3g} and the spectral radius "
        f"{radius:.3g}, so the model is {'explosive' if radius >= 1 else 'stable all the same'}; "
        "stability_mode='penalty' or 'reject' (--stability-mode) keeps the bound below 1"
    }
