"""Checking a model's parts and preparing them for its substrate.

A part may come from the constructor or from `equinox.tree_at`, so the checks run at every use.
"""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from motac_jax.hawkes.drift.terms import Drift, check_terms
from motac_jax.hawkes.momentum.correction import Momentum
from motac_jax.hawkes.parts import kernels
from motac_jax.hawkes.parts.baseline import Baseline, with_checked_tables
from motac_jax.hawkes.parts.families import Family, is_general, small_masses
from motac_jax.hawkes.parts.kernels import Kernel
from motac_jax.hawkes.parts.lags import BUILT_IN_LAGS, FixedLags, Lags, check_weights
from motac_jax.hawkes.parts.part import as_part, check_domains
from motac_jax.hawkes.parts.snapshots import FunctionKernel
from motac_jax.hawkes.reach import reach_of
from motac_jax.probability.shocks import Shocks
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import (
    Array,
    as_float,
    compiled,
    for_each_cell,
    is_traced,
    is_tracing,
    parameter,
    with_fields,
)
from motac_jax.support.errors import InputError

_CHECKED_COUNTS = 4096


def ready_kernel(kernel: Kernel, substrate: Substrate, *, is_new: bool) -> Kernel:
    """A kernel as a pytree. A new one of the user's is tried thoroughly, and others briefly."""
    kernel = _ready(kernel, substrate)
    if isinstance(kernel, kernels.BUILT_IN):
        return kernel
    probe = np.linspace(0, substrate.seconds.max(), 33)
    is_pytree = not jax.tree_util.all_leaves([kernel])
    # Inside someone's jit or grad there are no values to check.
    if not is_tracing(kernel) and not _closes_over_tracer(kernel, probe):
        if is_new or not is_pytree:
            kernels.validate_kernel_fn(kernel, probe)
        if is_pytree:
            weights = kernels.checked_weights(kernel, as_float(probe))
            _refresh(weights, kernels.weigh, kernel, probe)
    return kernel if is_pytree else FunctionKernel(kernel)


def ready_lags(lags: Any, substrate: Substrate) -> Lags:
    """The lag kernel, checked. A plain vector of weights becomes `FixedLags`."""
    if isinstance(lags, FixedLags) or not isinstance(lags, Lags):
        return FixedLags(lags.values if isinstance(lags, FixedLags) else lags)
    lags = _ready(lags, substrate)
    if not isinstance(lags, BUILT_IN_LAGS):
        weights = check_weights(lags.weights)
        if len(weights) != len(lags):
            raise InputError(
                f"{type(lags).__name__} has {len(weights)} weights but a len() of {len(lags)}; "
                "give one weight for each lag"
            )
        if not is_tracing(weights):
            _refresh(weights, _weights_of, lags)
    return lags


def ready_family(family: Any, substrate: Substrate) -> Family:
    """A family that is a distribution of counts, with a dispersion of the shape it declares."""
    if not isinstance(family, Family):
        raise InputError(
            f"family is Poisson() or NegativeBinomial(...), or your own Family, not {family!r}"
        )
    family, name = _ready(family, substrate), type(family).__name__
    has_sampler = type(family).sample is not Family.sample
    if is_general(family) != has_sampler or not (has_sampler or hasattr(family, "dispersion")):
        raise InputError(
            f"{name} needs both log_prob(y, rate) and sample(key, rate), or in their place a "
            "dispersion"
        )
    if is_general(family):
        _check_distribution(family)
    elif np.ndim(family.dispersion) != (family.cell_log_sd is not None):
        raise InputError(
            f"the dispersion of {name} has shape {np.shape(family.dispersion)}; "
            "it is one number, or with cell_log_sd one per cell"
        )
    return family


def _check_distribution(family: Family) -> None:
    """Refuse probabilities that do not sum to 1, which would make every score wrong."""
    name = type(family).__name__
    if family.cell_log_sd is not None:
        raise InputError(f"{name} has its own log_prob, so its parameters cannot be per cell")
    if is_tracing(family):
        return
    masses = np.asarray(small_masses(family, _CHECKED_COUNTS))
    if masses.shape != (_CHECKED_COUNTS,):
        raise InputError(
            f"{name}.log_prob must give one value for each count, but gave shape {masses.shape} "
            f"for {_CHECKED_COUNTS} of them; work elementwise, and do not sum"
        )
    if not abs(masses.sum() - 1) < 1e-2:
        raise InputError(
            f"the probabilities of {name} sum to {masses.sum():.3g} at a rate of 2, not to 1; "
            "give the whole log-probability, with -log y! and every other constant"
        )
    _refresh(masses, _compiled_masses, family, _CHECKED_COUNTS)


_compiled_masses = compiled(small_masses)


def ready_baseline(baseline: Any, substrate: Substrate) -> Baseline:
    """A baseline whose tables suit the cells."""
    if not isinstance(baseline, Baseline):
        raise InputError(f"baseline is Baseline(...), not {baseline!r}")
    return _ready(with_checked_tables(baseline), substrate)


def ready_drift(drift: Any, substrate: Substrate, *, is_new: bool) -> Drift | None:
    """The drift, checked. A new one takes its neighbourhoods and its start from its model."""
    if drift is None:
        return None
    if not isinstance(drift, Drift):
        raise InputError(f"drift is Drift() or None, not {drift!r}")
    drift = _with_arrays(drift.on(substrate) if is_new or drift.near is None else drift)
    if drift.start is not None:
        drift = with_fields(drift, start=_ready_start(drift.start, substrate.n_cells))
    check_domains(drift, reach_of(substrate))
    check_terms(drift.weights)
    return drift


def _ready_start(start: Any, n_cells: int) -> tuple[Array, ...]:
    if not (isinstance(start, tuple) and len(start) == 2):
        raise InputError("drift's start is None or a pair of μ and exposure, such as (mu, 1.0)")
    each = (parameter("drift's start", x, sign="non-negative", scalar=False) for x in start)
    return tuple(for_each_cell("drift's start", x, n_cells) for x in each)


def ready_shocks(shocks: Any) -> Shocks | None:
    """The shocks, checked."""
    if shocks is None:
        return None
    if not isinstance(shocks, Shocks):
        raise InputError(f"shocks is Shocks() or None, not {shocks!r}")
    return Shocks(shocks.passing, shocks.lasting, shocks.wander, correlation=shocks.correlation)


def ready_momentum(momentum: Any, substrate: Substrate, *, is_new: bool) -> Momentum | None:
    """The momentum, checked. A new one has its network tried, and its neighbourhoods set."""
    if momentum is None:
        return None
    if not isinstance(momentum, Momentum):
        raise InputError(f"momentum is Momentum() or None, not {momentum!r}")
    if is_new or momentum.near is None:
        check_network(momentum)
        momentum = momentum.on(substrate)
    return with_fields(momentum, weight=Momentum(momentum.network, weight=momentum.weight).weight)


def check_network(momentum: Momentum) -> None:
    """Refuse a network that does not turn momentum's features into one number."""
    n = len(momentum.features)
    try:
        eqx.filter_eval_shape(Momentum.log_factor, momentum, np.zeros((2, n)))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"momentum's network must turn {n} features into one number, as "
            f"equinox.nn.MLP({n}, 'scalar', ...) does, but it failed with: {error}"
        ) from error


def _ready(part: Any, substrate: Substrate) -> Any:
    part = as_part(_with_arrays(part)).on(substrate)
    check_domains(part, reach_of(substrate))
    return part


def _with_arrays(part: Any) -> Any:
    """`part` with floats wherever an array belongs, since `tree_at` puts in whatever it is given.

    Elsewhere in a user's module a Python number is a setting, and stays as it is.
    """
    if not isinstance(part, eqx.Module):
        return part
    is_ours, changes = type(part).__module__.startswith("motac_jax."), {}
    for field in dataclasses.fields(part):
        value = getattr(part, field.name)
        if field.metadata.get("static"):
            continue
        if isinstance(value, eqx.Module):
            new = _with_arrays(value)
        elif is_ours:
            new = _as_floats(value)
        else:
            wants_array = any(word in str(field.type) for word in ("Array", "ndarray"))
            is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
            new = np.array(value, np.float64) if wants_array and is_number else value
        if new is not value:
            changes[field.name] = new
    return with_fields(part, **changes) if changes else part


def _as_floats(value: Any) -> Any:
    if isinstance(value, numbers.Real | list) or eqx.is_array(value):
        if is_traced(value):
            return value if eqx.is_inexact_array(value) else as_float(value)
        is_kept = eqx.is_inexact_array(value) and not isinstance(value, np.generic)
        return value if is_kept else np.array(value, np.float64)
    return value


@compiled
def _weights_of(lags: Lags) -> jax.Array:
    return as_float(lags.weights)


def _refresh(now: Array, function: Callable[..., jax.Array], *arguments: Any) -> None:
    """A part may read a variable that has changed since it was compiled. If so, compile anew."""
    slack = 16 * np.finfo(as_float(0).dtype).eps
    if not np.allclose(function(*arguments), now, 64 * slack, slack * np.max(now)):
        jax.clear_caches()
        function(*arguments)


def _closes_over_tracer(kernel: Kernel, probe: np.ndarray) -> bool:
    try:
        return is_traced(kernel(as_float(probe)))
    except Exception:  # `checked_weights` meets the same failure and explains it
        return False
