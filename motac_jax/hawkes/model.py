"""`RoadHawkes`: the public face of the model, where inputs are checked."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.experimental.sparse import BCOO

from motac_jax.data.counts import Counts
from motac_jax.data.time_axis import TimeAxis
from motac_jax.hawkes import checks, simulation
from motac_jax.hawkes.cross import alpha_of, drift_of
from motac_jax.hawkes.drift.terms import Drift
from motac_jax.hawkes.layout import most_neighbours, neighbours_of, retimed, with_seconds
from motac_jax.hawkes.matrices import kernel_matrix
from motac_jax.hawkes.momentum.correction import Momentum, acting_momentum
from motac_jax.hawkes.parts import kernels
from motac_jax.hawkes.parts.baseline import Baseline, Design, Factors, dated, design_of, is_dated
from motac_jax.hawkes.parts.families import Family, Poisson, distribution_of
from motac_jax.hawkes.parts.kernels import Kernel
from motac_jax.hawkes.parts.lags import GeometricLags, Lags
from motac_jax.hawkes.parts.recording import Recording, for_counts, ready_recording, recording_of
from motac_jax.hawkes.process import Process
from motac_jax.hawkes.reach import reach_of
from motac_jax.hawkes.recorded import Recorded
from motac_jax.hawkes.simulation import observe
from motac_jax.hawkes.stability import host_matrix, largest_eigenvalue, runaway
from motac_jax.hawkes.what_if import WhatIf, ready_what_if
from motac_jax.probability.shocks import Shocks, acting
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import (
    Array,
    as_float,
    for_each_cell,
    is_traced,
    parameter,
    to_host,
    with_fields,
)
from motac_jax.support.choices import whole_number
from motac_jax.support.errors import DataWarning, InputError
from motac_jax.support.hardware import check_device_memory
from motac_jax.support.limits import check_limit


class Simulation(NamedTuple):
    """The events that happened and the ones that were recorded, each `(cells, steps)`."""

    latent: jax.Array
    observed: jax.Array


class RoadHawkes(eqx.Module):
    """The road-constrained Hawkes model.

        λ[j,t] = μ[j] · exp(x[j,t]·γ) + α · Σ_k W(d[j,k]) · Σ_l g[l] · y[k,t-l]

    The substrate is static, so the leaves of a model are floats and it passes through `jax.jit`,
    `jax.grad` and `jax.vmap` as it is. Values that `equinox.tree_at` puts in are checked on use.

    Args:
        substrate: The cells and the travel times `d`.
        mu: Background events per step: one number, or one per cell.
        alpha: The strength of excitation; by default, one with a branching bound under 0.5.
        kernel: W: a built-in kernel, your own Equinox module, or a function of travel times.
            By default, exponential.
        lags: g: a vector that stays fixed, lag 1 first, or a lag kernel to fit, perhaps your own.
            By default, `GeometricLags()`.
        family: `Poisson()`, the default, or `NegativeBinomial()`.
        baseline: Covariates, calendar terms and exposure.
        drift: A `Drift`, to follow changing levels. μ then shapes the map that it starts from, and
            after a fit it is the long-run background.
        shocks: `Shocks()`, for busy and quiet steps that all cells share. They are in forecasts and
            simulations, and not in the intensity or the likelihood.
        recording: A `Recording`, if events are missed or records are false. λ and the parameters
            are then those of the true events.
        momentum: A `Momentum`: a learned factor on λ, which `HawkesForecaster` trains. `fit` is
            of the model without it.
    """

    substrate: Substrate = eqx.field(static=True)
    mu: Array
    alpha: Array
    kernel: Any
    lags: Lags
    family: Family
    baseline: Baseline
    drift: Drift | None
    shocks: Shocks | None = None
    recording: Recording | None = None
    momentum: Momentum | None = None
    _seconds: Array | None = None
    _what_if: WhatIf | None = eqx.field(default=None, metadata={"saved_as": "what_if"})

    # A bound method hashes its object, and `jax.jit(model.log_likelihood)` hashes the method.
    __hash__ = object.__hash__

    def __init__(
        self,
        substrate: Substrate,
        *,
        mu: Any = 0.1,
        alpha: Any = None,
        kernel: Kernel | None = None,
        lags: Any = None,
        family: Family | None = None,
        baseline: Baseline | None = None,
        drift: Drift | None = None,
        shocks: Shocks | None = None,
        recording: Recording | None = None,
        momentum: Momentum | None = None,
    ) -> None:
        if not isinstance(substrate, Substrate):
            raise InputError(
                f"the first argument is a Substrate, not {type(substrate).__name__}; "
                "for a matrix use Substrate.from_travel_times(d)"
            )
        self.substrate, self.mu, self.drift, self.shocks = substrate, mu, drift, shocks
        self.recording, self.momentum = recording, momentum
        self._seconds = self._what_if = None
        self.alpha = 0.5 / most_neighbours(substrate) if alpha is None else alpha
        near = reach_of(substrate).near
        self.kernel = kernels.ExponentialKernel(1 / near) if kernel is None else kernel
        self.lags = GeometricLags() if lags is None else lags
        self.family = Poisson() if family is None else family
        self.baseline = Baseline() if baseline is None else baseline
        for name, value in _ready_fields(self, is_new=True).items():
            setattr(self, name, value)

    def with_travel_times(self, seconds: Any) -> Self:
        """The same model on slower or quicker roads. It can be differentiated in `seconds`.

        Its forecasts read the past under the old travel times, as those of `what_if` do.

        Args:
            seconds: A time for each entry of `substrate.seconds`, or `inf` to close that route.
        """
        if np.shape(seconds) != self.substrate.seconds.shape:
            raise InputError(
                f"give one travel time for each of the {len(self.substrate.seconds):,} entries of "
                f"substrate.seconds, not shape {np.shape(seconds)}"
            )
        return checked(with_fields(self, _seconds=seconds, _what_if=what_if_of(self)))

    def what_if(
        self, *, travel_times: Any = None, alpha: Any = None, background: Any = None
    ) -> Self:
        """The model with changes that act from a forecast's origin, and leave the past as it was.

        Drift and momentum stay as they would have been with no change. Forecasts can be
        differentiated in each argument.

        Args:
            travel_times: As for `with_travel_times`; `close_road` gives them.
            alpha: Another α.
            background: A factor on the background: one number, or one for each cell.
        """
        model = self if travel_times is None else self.with_travel_times(travel_times)
        changes = {"alpha": alpha, "background": background}
        given = {name: value for name, value in changes.items() if value is not None}
        return checked(with_fields(model, _what_if=with_fields(what_if_of(model), **given)))

    def intensity(self, y: Any, *, observed: Any = None) -> jax.Array:
        """λ for the counts `y`, both `(cells, steps)`. History before the first step is zero.

        `observed` is as for `log_likelihood`.
        """
        return intensity_of(*with_counts(self, y, observed))

    def log_likelihood(self, y: Any, *, burn_in: int = 0, observed: Any = None) -> jax.Array:
        """The complete log-likelihood of `y`, `-log y!` included. `Likelihood` is much faster.

        Args:
            y: Counts, `(cells, steps)`.
            burn_in: How many first steps serve as history only.
            observed: `(steps,)` or `(cells, steps)`, false where nothing was recorded. Such a
                count is not scored, and enters the history as its expected value.
        """
        model, counts = with_counts(self, y, observed)
        return log_likelihood_of(model, counts, counts.scored(burn_in))

    def kernel_matrix(self) -> BCOO:
        """`W[j, k]`, the weight of source `k` on receiver `j`."""
        model = checked(self)
        return kernel_matrix(model.kernel, layout_of(model))

    def branching_bound(self) -> jax.Array:
        """`α · Σ g · max_j Σ_k W[j, k]`. Below 1, the process is certainly stable."""
        model = checked(self)
        return process_of(model).branching_bound(layout_of(model))

    def spectral_radius(self) -> float:
        """`α · Σ g · ρ(W)`, at most the bound. The process is stable exactly when it is below 1.

        This runs in SciPy; inside `jit` or `grad`, use `branching_bound`.
        """
        model = checked(self)
        gain = float(model.alpha) * float(np.asarray(model.lags).sum())
        return gain * largest_eigenvalue(host_matrix(model.kernel, model.substrate))

    def simulate(self, steps: int, *, key: jax.Array) -> jax.Array:
        """Counts, `(cells, steps)`, starting from no history.

        Raises:
            ExplosiveError: If the counts run away. Compiled code cannot raise, so under `jit` or
                `vmap` the counts are -1 from that step on.
        """
        return simulated(self, [checked(self)], steps, key)[0]

    def simulate_observed(
        self,
        steps: int,
        *,
        key: jax.Array,
        detection_probability: Any = None,
        false_positive_rate: Any = None,
    ) -> Simulation:
        """Simulate, then record imperfectly. Only the latent events excite others.

        Args:
            steps: How many steps.
            key: The latent counts are those of `simulate` with the same key.
            detection_probability: The chance that an event is recorded.
            false_positive_rate: The mean number of spurious records per cell and step. With
                neither given, the rates are those of the model's `recording`.
        """
        recording = recording_of(detection_probability, false_positive_rate) or self.recording
        return observed_imperfectly(self, steps, key, recording)


Model = TypeVar("Model", bound=RoadHawkes)


def checked(model: Model) -> Model:
    """`model` as its constructor would have left it, whatever has been put into it since."""
    if not isinstance(model, RoadHawkes):
        raise InputError(
            f"the model must be a RoadHawkes, not {type(model).__name__}; try RoadHawkes(substrate)"
        )
    if is_traced(seconds := traced_seconds(model)):
        model = with_fields(model, _seconds=as_float(seconds))
    elif seconds is not None:
        substrate = with_seconds(model.substrate, np.array(seconds, np.float64))
        model = with_fields(model, substrate=substrate, _seconds=None)
    return with_fields(model, **_ready_fields(model, is_new=False))


def _ready_fields(model: RoadHawkes, *, is_new: bool) -> dict[str, Any]:
    substrate, mu = model.substrate, parameter("mu", model.mu, sign="non-negative", scalar=False)
    return {
        "mu": for_each_cell("mu", mu, substrate.n_cells),
        "alpha": parameter("alpha", model.alpha, sign="non-negative"),
        "kernel": checks.ready_kernel(model.kernel, substrate, is_new=is_new),
        "lags": checks.ready_lags(model.lags, substrate),
        "family": checks.ready_family(model.family, substrate),
        "baseline": checks.ready_baseline(model.baseline, substrate),
        "drift": checks.ready_drift(model.drift, substrate, is_new=is_new),
        "shocks": checks.ready_shocks(model.shocks),
        "recording": ready_recording(model.recording, substrate.n_cells),
        "_what_if": ready_what_if(model._what_if, substrate.n_cells),  # noqa: SLF001
        "momentum": checks.ready_momentum(model.momentum, substrate, is_new=is_new),
    }


def with_counts(model: Model, y: Any, observed: Any = None) -> tuple[Model, Recorded]:
    """The model and a user's counts, both checked."""
    model = checked(model)
    return model, dated_counts(model, y, observed)


def dated_counts(model: RoadHawkes, y: Any, observed: Any = None) -> Recorded:
    """A user's counts, checked, with a warning if they lack the dates that the model needs."""
    if isinstance(y, Recorded):
        return y
    counts = recorded_for(model, y, observed)
    warn_if_undated(model, counts)
    return counts


def recorded_for(model: RoadHawkes, y: Any, observed: Any = None) -> Recorded:
    """The counts as this model reads them."""
    counts = Recorded.of(y, model.substrate, observed)
    drifts = model.drift is not None
    return (counts.backcast() if drifts else counts).under(model.recording, drifts=drifts)


def recording_counts(model: Model, recording: Recording | None, counts: Counts) -> Model:
    """`model`, with this `recording` in place of any of its own, dated by these counts."""
    if (recording := recording or model.recording) is None:
        return model
    recording = for_counts(recording, counts.shape, counts.axis)
    return with_fields(model, recording=ready_recording(recording, counts.n_cells))


def warn_if_undated(model: RoadHawkes, counts: Recorded) -> None:
    """A later stretch of bare counts would shift the calendar, and nothing would show it."""
    if counts.axis is None and (axis := model.baseline.axis) and is_dated(model.baseline):
        warnings.warn(
            "these counts have no dates, so they are taken to begin where the model's calendar "
            f"does, at {axis.start}; pass Counts(y, substrate, axis), or under jit a Likelihood",
            DataWarning,
            stacklevel=5,
        )


def traced_seconds(model: RoadHawkes) -> Array | None:
    """The travel times that stand in for the substrate's own while they are being traced."""
    return model._seconds  # noqa: SLF001


def what_if_of(model: RoadHawkes) -> WhatIf:
    """The model's changes, which may be none."""
    return model._what_if or WhatIf(model.substrate)  # noqa: SLF001


def without_what_if(model: Model) -> Model:
    """The model as it reads the past; itself, if it has no changes."""
    if model._what_if is None:  # noqa: SLF001
        return model
    before = what_if_of(model).before
    return checked(with_fields(model, substrate=before, _seconds=None, _what_if=None))


def layout_of(model: RoadHawkes, arrange: Any = neighbours_of) -> Any:
    """The model's travel times, arranged as `Neighbours` or by `arrange`."""
    return retimed(arrange, model.substrate, traced_seconds(model))


def intensity_of(model: RoadHawkes, y: Recorded) -> jax.Array:
    """λ, by the scan, for a model and counts that have been checked."""
    factors = factors_of(model, y.axis, 0, y.running)
    return process_of(model).intensity(layout_of(model), factors, y.undated)


def log_likelihood_of(model: RoadHawkes, y: Recorded, scored: Array) -> jax.Array:
    """The complete log-likelihood where the mask `scored` is true, for checked inputs."""
    factors = factors_of(model, y.axis, 0, y.running)
    return process_of(model).log_likelihood(layout_of(model), factors, y.undated, scored)


def process_of(model: RoadHawkes) -> Process:
    """The model's parameters without its substrate and covariates, for compiled code."""
    drift = drift_of(model)
    parts = model.kernel, model.lags, distribution_of(model.family), drift and started(drift, model)
    acts = acting(model.shocks), acting_momentum(model.momentum)
    return Process(model.mu, alpha_of(model), *parts, *acts, factor_varies(model))


def start_of(model: RoadHawkes, mu: Any) -> tuple[Array, Array]:
    """A drift's `start`: this μ, and the model's exposure if that is constant in time."""
    exposure, ones = model.baseline.exposure, np.ones(len(model.mu))
    return mu * ones, ones if exposure is None or exposure.shape[1] > 1 else exposure[:, 0] * ones


def started(drift: Drift, model: RoadHawkes) -> Drift:
    """The drift with the μ and the exposure that it starts from in this model, each by cell."""
    (mu, exposure), ones = drift.start or start_of(model, model.mu), np.ones(len(model.mu))
    # Where the factor differs by cell and step, the gains tell the cells' exposures apart.
    return with_fields(drift, start=(mu * ones, ones if factor_varies(model) else exposure * ones))


def has_state(model: RoadHawkes) -> bool:
    """Whether λ depends on more of the past than the lags reach, by drift or by momentum."""
    return model.drift is not None or acting_momentum(model.momentum) is not None


def factor_varies(model: RoadHawkes) -> bool:
    """Whether a covariate or the exposure differs by both cell and step."""
    tables = jax.tree.leaves((model.baseline.covariates, model.baseline.exposure))
    return any(min(table.shape) > 1 for table in tables)


def design_over(
    model: RoadHawkes,
    axis: TimeAxis | None,
    start: int,
    stop: int,
    future: Mapping[str, Any] | None = None,
) -> tuple[Design, dict[str, Array]]:
    """The covariates of steps `[start, stop)` of counts on `axis`, and their coefficients."""
    baseline, offset = dated(model.baseline, axis)
    design = design_of(baseline, offset + start, offset + stop, future)
    design.check_range(baseline.coefficients, model.mu)
    return design, baseline.coefficients


def factors_of(
    model: RoadHawkes,
    axis: TimeAxis | None,
    start: int,
    running: Array,
    future: Mapping[str, Any] | None = None,
) -> Factors:
    """`exposure · exp(x·γ)` for `len(running)` steps from `start`, of counts on `axis`.

    `running` is false for a step before the record began.
    """
    given = design_over(model, axis, start, start + len(running), future)
    design, coefficients = given if is_traced(given) else to_host(given)
    return design.factors(coefficients, running)


def simulated(whole: Any, types: Sequence[RoadHawkes], steps: int, key: jax.Array) -> list[Array]:
    """Each type's counts, `(cells, steps)`, from no history. `whole` is for error messages."""
    steps, n_cells = whole_number("steps", steps), len(types) * types[0].substrate.n_cells
    check_limit("steps", steps, "simulate fewer")
    check_device_memory("the simulation", 32 * n_cells * steps, "simulate fewer steps or cells")
    processes = [(process_of(own), factors_of(own, None, 0, np.ones(steps, bool))) for own in types]
    counts = simulation.simulate(processes, layout_of(types[0]), key)
    if not is_traced(counts) and (first := np.asarray(counts[0])[0])[-1] < 0:
        raise runaway(whole, "simulation", int(np.argmax(first < 0)))
    return counts


def observed_imperfectly(
    model: Any, steps: int, key: jax.Array, recording: Recording | None
) -> Simulation:
    """`simulate_observed`, for a model of one type or of several."""
    recording = ready_recording(recording, model.substrate.n_cells)
    latent = model.simulate(steps, key=key)
    if recording is None:
        return Simulation(latent, latent)
    return Simulation(latent, observe(key, latent, *recording.over(None, 0, steps)))
