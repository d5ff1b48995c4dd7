"""`RoadHawkes`: the public face of the model, where inputs are checked."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from scipy.sparse import linalg

from motac_jax.data.counts import Counts, as_counts, check_observed, check_shape
from motac_jax.hawkes import kernels
from motac_jax.hawkes.baseline import Baseline, Design, dated, design_of
from motac_jax.hawkes.drift import Drift
from motac_jax.hawkes.families import Family, Poisson
from motac_jax.hawkes.intensity import kernel_matrix
from motac_jax.hawkes.kernels import Kernel
from motac_jax.hawkes.lags import BUILT_IN_LAGS, FixedLags, GeometricLags, Lags, check_weights
from motac_jax.hawkes.layout import most_neighbours, neighbours_of, reach_of
from motac_jax.hawkes.parts import as_part, check_domains
from motac_jax.hawkes.process import Process, explosion
from motac_jax.probability.sampling import observe
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import (
    Array,
    as_float,
    for_each_cell,
    is_traced,
    parameter,
    whole_number,
    with_fields,
)
from motac_jax.support.errors import InputError
from motac_jax.support.limits import check_limit, check_memory

_DENSE_EIGENVALUES_UP_TO = 300


class Simulation(NamedTuple):
    """The events that happened and the ones that were recorded, each `(cells, steps)`."""

    latent: jax.Array
    observed: jax.Array


class RoadHawkes(eqx.Module):
    """The road-constrained Hawkes model.

        λ[j,t] = μ[j] · exp(x[j,t]·γ) + α · Σ_k W(d[j,k]) · Σ_l g[l] · y[k,t-l]

    The substrate is static, so the leaves of a model are floats and it passes through `jax.jit`,
    `jax.grad` and `jax.vmap` as it is.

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
        drift: A `Drift`, to follow changing levels. μ is then the long-run background, which a
            fit reports and a simulation starts from.
    """

    substrate: Substrate = eqx.field(static=True)
    mu: Array
    alpha: Array
    kernel: Any
    lags: Lags
    family: Family
    baseline: Baseline
    drift: Drift | None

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
    ) -> None:
        if not isinstance(substrate, Substrate):
            raise InputError(
                f"the first argument is a Substrate, not {type(substrate).__name__}; "
                "for a matrix use Substrate.from_travel_times(d)"
            )
        self.substrate = substrate
        mu = parameter("mu", mu, sign="non-negative", scalar=False)
        self.mu = for_each_cell("mu", mu, substrate.n_cells)
        alpha = 0.5 / most_neighbours(substrate) if alpha is None else alpha
        self.alpha = parameter("alpha", alpha, sign="non-negative")
        if not isinstance(family, Family | None):
            raise InputError(f"family is Poisson() or NegativeBinomial(...), not {family!r}")
        lags = GeometricLags() if lags is None else lags
        self.kernel = _checked_kernel(kernel, substrate)
        self.lags = _ready(lags if isinstance(lags, Lags) else FixedLags(lags), substrate)
        self.family = _ready(Poisson() if family is None else family, substrate)
        self.baseline = _ready(Baseline() if baseline is None else baseline, substrate)
        if not isinstance(drift, Drift | None):
            raise InputError(f"drift is Drift() or None, not {drift!r}")
        self.drift = None if drift is None else _ready(drift, substrate)
        _check_shapes(self.lags, self.family)

    def intensity(self, y: Any) -> jax.Array:
        """λ for the counts `y`, both `(cells, steps)`. History before the first step is zero."""
        values = values_of(self, y)
        process, design = process_over(self, y, 0, values.shape[1])
        return process.intensity(
            neighbours_of(self.substrate), design, values, observed_in(y, values)
        )

    def log_likelihood(self, y: Any, *, burn_in: int = 0, observed: Any = None) -> jax.Array:
        """The complete log-likelihood of `y`, `-log y!` included.

        Args:
            y: Counts, `(cells, steps)`.
            burn_in: How many first steps serve as history only.
            observed: `(steps,)`, false for steps to leave out.
        """
        if is_traced(y):
            values = values_of(self, y)
            mask = check_observed(np.ones(y.shape[1]) if observed is None else observed, y.shape[1])
        else:
            y = as_counts(y, self.substrate, observed)
            values, mask = y.values, y.mask
        process, design = process_over(self, y, 0, len(mask))
        scored = scored_steps(mask, burn_in)
        return process.log_likelihood(neighbours_of(self.substrate), design, values, mask, scored)

    def kernel_matrix(self) -> BCOO:
        """`W[j, k]`, the weight of source `k` on receiver `j`."""
        return kernel_matrix(self.kernel, neighbours_of(self.substrate))

    def branching_bound(self) -> jax.Array:
        """`α · Σ g · max_j Σ_k W[j, k]`. Below 1, the process is certainly stable."""
        return process_of(self).branching_bound(neighbours_of(self.substrate))

    def spectral_radius(self) -> float:
        """`α · Σ g · ρ(W)`, at most the bound. The process is stable exactly when it is below 1.

        This runs in SciPy; inside `jit` or `grad`, use `branching_bound`.
        """
        matrix = self.substrate.travel_times()
        matrix.data = np.asarray(kernels.weigh(self.kernel, matrix.data), dtype=np.float64)
        if not matrix.data.any():
            return 0.0
        if len(self.mu) <= _DENSE_EIGENVALUES_UP_TO:
            values = np.linalg.eigvals(matrix.toarray())
        else:
            start = np.ones(len(self.mu))
            values = linalg.eigs(matrix, 1, which="LR", v0=start, tol=1e-7)[0]
        return float(self.alpha * np.sum(self.lags.weights) * np.abs(values).max())

    def simulate(self, steps: int, *, key: jax.Array) -> jax.Array:
        """Counts, `(cells, steps)`, starting from no history.

        Raises:
            ExplosiveError: If the counts run away. Compiled code cannot raise, so under `jit` or
                `vmap` the counts are -1 from that step on.
        """
        steps, n_cells = whole_number("steps", steps), self.substrate.n_cells
        check_limit("steps", steps, "simulate fewer")
        check_memory("the simulation", 32 * n_cells * steps, "simulate fewer steps or cells")
        process, design = process_over(self, None, 0, steps)
        counts = process.simulate(neighbours_of(self.substrate), design, steps, key)
        if not is_traced(counts) and (first := np.asarray(counts)[0])[-1] < 0:
            raise explosion("simulation", int(np.argmax(first < 0)), float(self.branching_bound()))
        return counts

    def simulate_observed(
        self,
        steps: int,
        *,
        key: jax.Array,
        detection_probability: Any = 1.0,
        false_positive_rate: Any = 0.0,
    ) -> Simulation:
        """Simulate, then record imperfectly. Only the latent events excite others.

        Args:
            steps: How many steps.
            key: The latent counts are those of `simulate` with the same key.
            detection_probability: The chance that an event is recorded.
            false_positive_rate: The mean number of spurious records per cell and step.
        """
        noise = check_noise(detection_probability, false_positive_rate)
        latent = self.simulate(steps, key=key)
        return Simulation(latent, observe(key, latent, *noise))


def values_of(model: RoadHawkes, y: Any) -> Array:
    """The counts `y` as an array, checked against the model's cells."""
    if is_traced(y):
        check_shape(jnp.shape(y), model.substrate.n_cells)
        return y
    return as_counts(y, model.substrate).values


def observed_in(y: Any, values: Array) -> np.ndarray:
    """Which steps of `y` were observed: in an array, all."""
    return y.mask if isinstance(y, Counts) else np.ones(values.shape[1], dtype=bool)


def process_of(model: RoadHawkes) -> Process:
    """The model's numbers."""
    coefficients, dispersion = model.baseline.coefficients, model.family.dispersion
    return Process(
        model.mu, model.alpha, model.kernel, model.lags, coefficients, dispersion, model.drift
    )


def process_over(
    model: RoadHawkes, y: Any, start: int, stop: int, future: Mapping[str, Any] | None = None
) -> tuple[Process, Design]:
    """The numbers, and the covariates for steps `[start, stop)` counted from `y`'s first."""
    baseline, offset = dated(model.baseline, y.axis if isinstance(y, Counts) else None)
    design = design_of(baseline, offset + start, offset + stop, future)
    return process_of(with_fields(model, baseline=baseline)), design


def scored_steps(observed: np.ndarray, burn_in: int) -> np.ndarray:
    """The steps that enter a likelihood."""
    scored = observed & (np.arange(len(observed)) >= whole_number("burn_in", burn_in, least=0))
    if not scored.any():
        raise InputError(
            f"no step is left to score: there are {len(observed):,}, {observed.sum():,} of them "
            f"observed, and burn_in is {burn_in}; pass more steps or a smaller burn_in"
        )
    return scored


def check_noise(detection_probability: Any, false_positive_rate: Any) -> tuple[Array, Array]:
    """The two parameters of observation noise."""
    detected = parameter("detection_probability", detection_probability, sign="non-negative")
    if not is_traced(detected) and detected > 1:
        raise InputError(f"detection_probability is at most 1, not {detected}; 80% is 0.8")
    return detected, parameter("false_positive_rate", false_positive_rate, sign="non-negative")


def _ready(part: Any, substrate: Substrate) -> Any:
    part = as_part(part).on(substrate)
    check_domains(part, reach_of(substrate))
    return part


def _check_shapes(lags: Lags, family: Family) -> None:
    """What the parts derive from their parameters must be what the model expects."""
    if not isinstance(lags, BUILT_IN_LAGS) and len(check_weights(lags.weights)) != len(lags):
        raise InputError(
            f"{type(lags).__name__} has {len(lags.weights)} weights but a len() of {len(lags)}; "
            "give one weight for each lag"
        )
    if np.ndim(family.dispersion) != (family.cell_log_sd is not None):
        raise InputError(
            f"the dispersion of {type(family).__name__} has shape {np.shape(family.dispersion)}; "
            "it is one number, or with cell_log_sd one per cell"
        )


def _checked_kernel(kernel: Kernel | None, substrate: Substrate) -> Kernel:
    if kernel is None:
        return kernels.ExponentialKernel(1 / reach_of(substrate).near)
    kernel = _ready(kernel, substrate)
    if not isinstance(kernel, kernels.BUILT_IN):
        probe = np.linspace(0, substrate.seconds.max(), 33)
        # Inside someone's jit or grad there are no values to check.
        if not is_traced(kernel, as_float(0) + 0) and not _closes_over_tracer(kernel, probe):
            kernels.validate_kernel_fn(kernel, probe)
    is_pytree = not jax.tree_util.all_leaves([kernel])
    return kernel if is_pytree else kernels.FunctionKernel(kernel)


def _closes_over_tracer(kernel: Kernel, probe: np.ndarray) -> bool:
    try:
        return is_traced(kernel(as_float(probe)))
    except Exception:  # `validate_kernel_fn` meets the same failure and explains it
        return False
