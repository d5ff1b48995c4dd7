"""`fit`: what it takes, and what it warns of."""

import warnings
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from motac_jax.data.counts import Counts, as_counts, copied
from motac_jax.hawkes.model import RoadHawkes, checked, recording_counts
from motac_jax.hawkes.multitype import MultitypeHawkes
from motac_jax.hawkes.parts.recording import recording_of
from motac_jax.inference.options import Options
from motac_jax.inference.problem import Problem
from motac_jax.inference.results.concerns import concerns_of
from motac_jax.inference.results.multitype import fit_types
from motac_jax.inference.results.record import FitRecord
from motac_jax.inference.results.result import result_of
from motac_jax.inference.search import starts
from motac_jax.inference.search.optimum import search
from motac_jax.inference.solver.programs import run
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.memory import refuse_if_too_large
from motac_jax.support.arrays import in_float64, is_traced
from motac_jax.support.errors import InputError
from motac_jax.support.padding import Room
from motac_jax.support.progress import advance

if TYPE_CHECKING:
    import optax


def fit(
    model: RoadHawkes | MultitypeHawkes,
    y: Any,
    *,
    burn_in: int = 0,
    mu_ridge: float = 0.0,
    mu_laplacian: float = 0.0,
    stability_mode: str = "warn",
    shrink_mu: bool = False,
    observed: Any = None,
    detection_probability: Any = None,
    false_positive_rate: Any = None,
    fixed: Collection[str] = (),
    free: Collection[str] = (),
    optimizer: "optax.GradientTransformation | None" = None,
    optimizer_steps: int | None = None,
    max_iterations: int = 500,
    path: str = "auto",
    precision: str = "float64",
    devices: Sequence[Any] | None = None,
    mu_neighbours: str = "sides",
) -> Any:
    """Fit `model` to counts. With no options this is plain maximum likelihood.

    The model's own values are one of several starts that are tried. The answer does not depend
    on whether JAX's float64 is on.

    Args:
        model: What to fit.
        y: Counts, `(cells, steps)`: an array, a SciPy sparse array, or `Counts`.
        burn_in: How many first steps serve as history only.
        mu_ridge: Adds `mu_ridge · Σ μ²` to minus the log-likelihood.
        mu_laplacian: Adds `mu_laplacian · Σ (μ[j] - μ[k])²` over adjacent pairs of cells.
        stability_mode: What to do about a branching bound of 1 or more: "off" nothing, "warn"
            warn, "penalty" add a smooth barrier from about 0.98, "reject" never return one.
        shrink_mu: Shrink μ towards a common value by an empirical Bayes gamma prior, so that no
            cell is forecast at zero.
        observed: `(steps,)` or `(cells, steps)`, false where nothing was recorded. Such a count
            is not scored, and enters the history as its expected value.
        detection_probability: The chance that an event is recorded: one number, `(steps,)`,
            `(cells, 1)` or `(cells, steps)`. The fitted model keeps it as its `Recording`.
        false_positive_rate: The mean number of false records per cell and step, likewise.
        fixed: Parameters to hold at the model's values, such as "mu", "alpha", "beta",
            "dispersion", a covariate's name, or all of "kernel", "lags", "baseline" or "drift".
        free: Settings to fit too: "max_travel_time_s" and "speed_gate_smoothness_s".
        optimizer: An optax optimiser to run before L-BFGS-B; for neural kernels, Adam by default.
        optimizer_steps: How many steps it takes, by default 40.
        max_iterations: The most L-BFGS-B steps; 0 leaves the optax result unpolished.
        path: How to compute the likelihood: "basis" (Poisson, mostly zeros, a smooth kernel),
            "sparse" (mostly zeros), "tiles" (anything), or "auto" for the quickest. With drift,
            several types, a recording or gaps that differ by cell, "basis" is ignored.
        precision: "float32" runs the large products in float32. The result is checked in float64.
        devices: Devices to split the cells over, such as `jax.devices()`.
        mu_neighbours: The pairs of `mu_laplacian`: "sides", for cells that share one, or
            "travel-time", for all neighbours, weighted by how near they are by road.

    Returns:
        A `FitResult`, or for a `MultitypeHawkes` a `MultitypeResult`.

    Warns:
        ConvergenceWarning: If the exact model's gradient is not near zero at the result.
        StabilityWarning: If the branching bound is 1 or more, unless `stability_mode` is "off".
    """
    keywords = {name: value for name, value in locals().items() if name in Options.__annotations__}
    refuse_traced(model, y, observed)
    options = Options(**keywords)
    recording = recording_of(detection_probability, false_positive_rate)
    if isinstance(model, MultitypeHawkes):
        given = {"observed": observed, "recording": recording}
        return fit_types(model, y, lambda own, y, _: fit_counts(own, y, options), **given)
    counts = as_counts(y, (model := checked(model)).substrate, observed)
    return result_of(fit_counts(recording_counts(model, recording, counts), counts, options))


@in_float64
def fit_counts(
    model: RoadHawkes,
    counts: Counts,
    options: Options,
    *,
    warm: FitRecord | None = None,
    room: int = 0,
) -> FitRecord:
    """One type's fit, for checked inputs.

    With `warm`, the earlier fit that gave `model`, the search starts there and tries no other
    start. Arrays are padded to `room` steps, so that refits on longer windows compile nothing.
    """
    mesh = DeviceMesh.of(options.devices)
    size = counts.n_steps, int(np.count_nonzero(counts.values))
    refuse_if_too_large(model, *size, mesh, coupled=bool(options.mu_laplacian))
    advance("Fitting")
    problem = Problem(
        model, copied(counts), options, Room(room, dict(warm.room.sizes if warm else {}))
    )
    start = starts.warm_start(problem, warm.coordinates, warm.solution) if warm else None
    record = FitRecord.of(run(search(problem, start)))
    for category, message in concerns_of(record).items():
        warnings.warn(message, category, stacklevel=4)
    return record


def refuse_traced(*arguments: Any) -> None:
    """A fit runs on the host, so its arguments need values."""
    if is_traced(arguments):
        raise InputError(
            "a fit cannot run under jit, grad or vmap; for many fits at once, use fit_many, and "
            "for a loop of your own, Likelihood"
        )
