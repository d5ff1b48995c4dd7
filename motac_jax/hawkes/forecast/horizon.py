"""Forecasts: the exact mean by recursion, and the distribution by sampled paths."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.data.counts import check_cells
from motac_jax.hawkes import simulation
from motac_jax.hawkes.cross import cross_of
from motac_jax.hawkes.forecast.origin import remembered_steps, state_after
from motac_jax.hawkes.layout import neighbours_of, spreading_bytes, tiles_of
from motac_jax.hawkes.model import (
    RoadHawkes,
    checked,
    dated_counts,
    factor_varies,
    factors_of,
    layout_of,
    process_of,
    what_if_of,
    with_counts,
    without_what_if,
)
from motac_jax.hawkes.momentum.correction import acting_momentum
from motac_jax.hawkes.parts.families import distribution_of
from motac_jax.hawkes.parts.recording import check_of
from motac_jax.hawkes.recorded import Recorded
from motac_jax.hawkes.stability import refuse_runaway
from motac_jax.hawkes.step import Stretch
from motac_jax.hawkes.what_if import Changed
from motac_jax.probability.distributions import (
    NEARLY_POISSON,
    Distribution,
    NegativeBinomialCounts,
    PoissonCounts,
)
from motac_jax.probability.forecast import Forecast, forecast_of
from motac_jax.probability.general import FamilyByPath, GeneralCounts
from motac_jax.probability.shocks import marginal
from motac_jax.support.arrays import Array, as_float, is_traced, with_fields
from motac_jax.support.choices import whole_number
from motac_jax.support.errors import InputError
from motac_jax.support.hardware import check_device_memory
from motac_jax.support.limits import check_limit

_OF_RECORDS = 2**31 - 2  # folded into a key, and beyond the number of any step


def expected(
    whole: Any,
    types: Sequence[tuple[RoadHawkes, Recorded]],
    horizon: int,
    future: Mapping[str, Any] | None,
    of: str,
) -> list[jax.Array]:
    """Each type's expected counts, `(cells, horizon)`. The arguments are those of `sampled`."""
    _check_size(types[0][0], types[0][1].n_steps, horizon, 1, len(types))
    stretches = [_stretch(model, y, neighbours_of, horizon, future) for model, y in types]
    found = []
    for (model, y), mean in zip(types, simulation.expect(stretches), strict=True):
        refuse_runaway(whole, mean)
        if check_of(of) == "true" or model.recording is None:
            found.append(mean)
        else:
            p, c = model.recording.over(y.axis, y.n_steps, y.n_steps + horizon)
            found.append(p * mean + c)
    return found


def forecast_probabilistic_horizon(
    model: RoadHawkes,
    y: Any,
    horizon: int,
    *,
    key: jax.Array,
    n_paths: int = 200,
    future: Mapping[str, Any] | None = None,
    observed: Any = None,
    of: str = "recorded",
) -> Forecast:
    """The distribution of the counts in the `horizon` steps after `y`.

    Each path has its own shocks and feeds its own counts back, so intervals widen as they should.
    Each count of the first step has a closed form. The mean is exact, but for the later steps of
    a model with momentum, where it is the average of the paths' rates.

    Args:
        model: The model.
        y: The history, `(cells, steps)`.
        horizon: How many steps ahead.
        key: The source of randomness.
        n_paths: How many paths to sample.
        future: The coming values of covariates, and of "exposure", by name. They are needed only
            where the model's own arrays end too soon. Calendar terms continue by themselves.
        observed: `(steps,)` or `(cells, steps)`, false where `y` was not recorded. The history
            takes the expected counts there.
        of: For a model with a `recording`: the "recorded" events, or the "true" ones.

    Raises:
        ExplosiveError: If the counts run away. Under `jit` or `vmap`, the mean is NaN there.
    """
    model, y = with_counts(model, y, observed)
    return sampled(model, [(model, y)], horizon, key, n_paths, future, of)[0]


def sampled(
    whole: Any,
    types: Sequence[tuple[RoadHawkes, Recorded]],
    horizon: int,
    key: jax.Array,
    n_paths: int,
    future: Mapping[str, Any] | None,
    of: str,
) -> list[Forecast]:
    """A forecast for each type of event, from sampled paths on which they excite each other.

    `types` holds each one's model and history. `whole` is the user's model, for error messages.
    """
    n_paths, first = whole_number("n_paths", n_paths), types[0][0]
    _check_size(first, types[0][1].n_steps, horizon, n_paths, len(types))
    stretches = [_stretch(model, y, tiles_of, horizon, future) for model, y in types]
    found, forecasts = simulation.sample_paths(stretches, n_paths, key), []
    is_linear = all(own.dynamics.momentum is None for own in stretches)
    for number, ((model, y), drawn) in enumerate(zip(types, found, strict=True)):
        # On the host a transpose is a view, not a copy.
        rates, samples = (part.T if is_traced(part) else np.asarray(part).T for part in drawn)
        refuse_runaway(whole, rates)
        distribution = marginal(model.shocks, distribution_of(model.family, 2), horizon)
        mean = as_float(distribution.mean(rates[-1] if is_linear else rates[:-1].mean(0)))
        forecast = forecast_of(distribution, mean, rates[:-1], samples)
        if check_of(of) == "true":
            forecast = with_fields(forecast, of=of)
        elif model.recording is not None:
            p, c = model.recording.over(y.axis, y.n_steps, y.n_steps + horizon)
            forecast = as_recorded(forecast, p, c, jax.random.fold_in(key, _OF_RECORDS - number))
        forecasts.append(forecast)
    return forecasts


def as_recorded(true: Any, p: Array, c: Array, key: jax.Array | None = None) -> Forecast:
    """The forecast of the records, from that of the `true` events. Its samples need a `key`."""
    samples = true.samples
    if samples is not None and key is not None:
        samples = simulation.observe(key, samples, p, c)
        samples = samples if is_traced(samples) else np.asarray(samples)
    rates = (p[None] * true.rates + c[None]).astype(true.rates.dtype)
    return with_fields(true, mean=p * true.mean + c, rates=rates, samples=samples)


def forecast_mixture(
    models: Iterable[RoadHawkes],
    y: Any,
    horizon: int,
    *,
    key: jax.Array,
    paths_each: int = 1,
    future: Mapping[str, Any] | None = None,
    observed: Any = None,
    of: str = "recorded",
) -> Forecast:
    """The equal mixture of several models' forecasts, such as a posterior's or a bootstrap's.

    Its intervals allow for uncertain parameters, and its mean averages theirs. Each of the `models`
    samples `paths_each` paths. The other arguments are those of `forecast_probabilistic_horizon`.
    """
    models = [] if isinstance(models, RoadHawkes) else [checked(model) for model in models]
    if len({jax.tree.structure(distribution_of(model.family)) for model in models}) != 1:
        raise InputError("models is a list of one or more RoadHawkes, all of one family")
    first, paths_each = models[0], whole_number("paths_each", paths_each)
    y = dated_counts(first, y, observed)
    _check_size(first, y.n_steps, horizon, len(models) * paths_each)
    options: dict[str, Any] = {"n_paths": paths_each, "future": future, "of": of}
    parts = []
    for model, own in zip(models, jax.random.split(key, len(models)), strict=True):
        check_cells(first.substrate, model.substrate)
        parts.append(forecast_probabilistic_horizon(model, y, horizon, key=own, **options))
    xp = jnp if is_traced(parts) else np
    mean = xp.stack([part.mean for part in parts]).mean(0)
    rates, samples = (
        xp.concatenate(x) for x in zip(*((p.rates, p.samples) for p in parts), strict=True)
    )
    return with_fields(forecast_of(_by_path(parts, paths_each), mean, rates, samples), of=of)


def _by_path(parts: Sequence[Forecast], paths_each: int) -> Distribution:
    """The distribution of the `parts`, with each one's parameters on each of its paths."""
    xp = jnp if is_traced(parts) else np

    def stacked(*values: Any) -> Any:
        return xp.repeat(xp.stack(values), paths_each, 0) if eqx.is_array(values[0]) else values[0]

    if parts[0].family is not None:
        return GeneralCounts(FamilyByPath(jax.tree.map(stacked, *(x.family for x in parts))))
    if all(part.dispersion is None for part in parts):
        return PoissonCounts()
    kappas = [NEARLY_POISSON if x.dispersion is None else x.dispersion for x in parts]
    shape = np.broadcast_shapes((parts[0].shape[0], 1), *map(np.shape, kappas))
    return NegativeBinomialCounts(stacked(*(xp.broadcast_to(x, shape) for x in kappas)))


def _stretch(
    model: RoadHawkes, y: Recorded, arrange: Any, horizon: int, future: Mapping[str, Any] | None
) -> Stretch:
    factors = factors_of(model, y.axis, y.n_steps, np.ones(horizon, bool), future)
    past, what_if = without_what_if(model), what_if_of(model)
    dynamics, state = state_after(past, y, layout_of(past, arrange))
    if past is not model:
        if what_if.alpha is not None and cross_of(model) is not None:
            raise InputError("another alpha is for one type; change the travel times instead")
        alpha = dynamics.alpha if what_if.alpha is None else what_if.alpha
        factor = np.ones(len(model.mu)) if what_if.background is None else what_if.background
        matrix = process_of(model).matrix(layout_of(model, arrange))
        dynamics = with_fields(dynamics, changed=Changed(alpha, matrix, factor))
    return Stretch(dynamics, state, factors)


def _check_size(model: RoadHawkes, past: int, horizon: int, n_paths: int, n_types: int = 1) -> None:
    """Refuse a forecast if reading `past` steps, or then sampling its paths, would not fit."""
    horizon, size = whole_number("horizon", horizon), jnp.result_type(float).itemsize
    check_limit("steps", horizon, "forecast fewer")
    n_cells, layout = model.substrate.n_cells, spreading_bytes(model.substrate)
    read = n_cells * remembered_steps(model, past) * (6 + 4 * size * factor_varies(model))
    job = f"a forecast from {n_cells:,} cells by {past:,} steps"
    check_device_memory(job, layout + read, "pass a shorter history, or use larger cells")
    carried = 8 + 17 * (model.drift is not None) + 74 * bool(acting_momentum(model.momentum))
    per_path = (horizon + min(len(model.lags), horizon) + carried) * size + 4 * horizon
    check_device_memory(
        f"a forecast of {n_paths:,} paths",
        layout + per_path * n_paths * n_types * n_cells,
        "lower n_paths (--paths) or the horizon",
    )
