"""Forecasts: the exact mean by recursion, and the distribution by sampled paths."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.data.counts import check_cells
from motac_jax.hawkes import simulation as paths
from motac_jax.hawkes.forecast.origin import past_of
from motac_jax.hawkes.layout import neighbours_of, tiles_of
from motac_jax.hawkes.model import (
    RoadHawkes,
    checked,
    dated_counts,
    layout_of,
    process_over,
    with_counts,
)
from motac_jax.hawkes.parts.families import dispersion_column
from motac_jax.hawkes.process import Start
from motac_jax.hawkes.recorded import Recorded
from motac_jax.hawkes.stability import refuse_runaway
from motac_jax.probability.forecast import Forecast
from motac_jax.support.arrays import is_traced
from motac_jax.support.choices import whole_number
from motac_jax.support.errors import InputError
from motac_jax.support.hardware import check_device_memory
from motac_jax.support.limits import check_limit


def forecast_mean(
    model: RoadHawkes,
    y: Any,
    horizon: int,
    *,
    future: Mapping[str, Any] | None = None,
    observed: Any = None,
) -> jax.Array:
    """The expected counts of the `horizon` steps after `y`, `(cells, horizon)`, with no sampling.

    The arguments are those of `forecast_probabilistic_horizon`.
    """
    model, y = with_counts(model, y, observed)
    _check_size(model, horizon, 1)
    # Drift multiplies many columns at once, which is quicker by tiles.
    layout = layout_of(model, neighbours_of if model.drift is None else tiles_of)
    [mean] = paths.expect([_start(model, y, horizon, future)], layout, int(horizon))
    refuse_runaway(model, mean)
    return mean


def forecast_probabilistic_horizon(
    model: RoadHawkes,
    y: Any,
    horizon: int,
    *,
    key: jax.Array,
    n_paths: int = 200,
    future: Mapping[str, Any] | None = None,
    observed: Any = None,
) -> Forecast:
    """The distribution of the counts in the `horizon` steps after `y`.

    Each path feeds its own sampled counts back, so intervals widen as they should. The mean is
    exact, and so is the distribution of the first step.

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

    Raises:
        ExplosiveError: If the counts run away. Under `jit` or `vmap`, the mean is NaN there.
    """
    model, y = with_counts(model, y, observed)
    return sampled(model, [(model, y)], horizon, key, n_paths, future)[0]


def sampled(
    whole: Any,
    types: Sequence[tuple[RoadHawkes, Recorded]],
    horizon: int,
    key: jax.Array,
    n_paths: int,
    future: Mapping[str, Any] | None,
) -> list[Forecast]:
    """The forecast of each of the `types` of a `whole` model, on paths that they share."""
    n_paths, first = whole_number("n_paths", n_paths), types[0][0]
    _check_size(first, horizon, n_paths, len(types))
    starts = [_start(model, y, horizon, future) for model, y in types]
    forecasts, tiles = [], functools.partial(layout_of, first, tiles_of)
    found = paths.sample_paths(starts, first.substrate, tiles, horizon, n_paths, key)
    for (model, _), drawn in zip(types, found, strict=True):
        # On the host a transpose is a view, not a copy.
        rates, samples = (part.T if is_traced(part) else np.asarray(part).T for part in drawn)
        refuse_runaway(whole, rates)
        kappa = dispersion_column(model.family)
        forecasts.append(Forecast(jnp.asarray(rates[-1]), rates[:-1], kappa, samples))
    return forecasts


def forecast_mixture(
    models: Iterable[RoadHawkes],
    y: Any,
    horizon: int,
    *,
    key: jax.Array,
    paths_each: int = 1,
    future: Mapping[str, Any] | None = None,
    observed: Any = None,
) -> Forecast:
    """The equal mixture of several models' forecasts, such as a posterior's or a bootstrap's.

    Its intervals allow for uncertain parameters, and its mean is exact. Each of the `models`
    samples `paths_each` paths. The other arguments are those of `forecast_probabilistic_horizon`.
    """
    models = [] if isinstance(models, RoadHawkes) else [checked(model) for model in models]
    if len({model.family.dispersion is None for model in models}) != 1:
        raise InputError("models is a list of one or more RoadHawkes, all Poisson or all not")
    first, paths_each = models[0], whole_number("paths_each", paths_each)
    _check_size(first, horizon, len(models) * paths_each)
    y = dated_counts(first, y, observed)
    options: dict[str, Any] = {"n_paths": paths_each, "future": future}
    parts = []
    for model, own in zip(models, jax.random.split(key, len(models)), strict=True):
        check_cells(first.substrate, model.substrate)
        parts.append(forecast_probabilistic_horizon(model, y, horizon, key=own, **options))
    xp, kappa = jnp if is_traced(parts) else np, None
    if first.family.dispersion is not None:
        each = xp.stack(xp.broadcast_arrays(*(part.dispersion for part in parts)))
        kappa = xp.repeat(each, paths_each, 0)
    mean = xp.stack([part.mean for part in parts]).mean(0)
    rates, samples = (
        xp.concatenate(x) for x in zip(*((p.rates, p.samples) for p in parts), strict=True)
    )
    return Forecast(mean, rates, kappa, samples)


def _start(model: RoadHawkes, y: Recorded, horizon: int, future: Mapping[str, Any] | None) -> Start:
    process, design = process_over(model, y.axis, y.n_steps, y.n_steps + horizon, future)
    return process, design, past_of(model, y, design, horizon)


def _check_size(model: RoadHawkes, horizon: int, n_paths: int, n_types: int = 1) -> None:
    horizon, n_lags = whole_number("horizon", horizon), len(model.lags)
    check_limit("steps", horizon, "forecast fewer")
    per_path = (
        3 * horizon + min(n_lags, horizon) + (8 if model.drift is None else 32)
    ) * jnp.result_type(float).itemsize
    check_device_memory(
        f"a forecast of {n_paths:,} paths",
        per_path * n_paths * n_types * model.substrate.n_cells,
        "lower n_paths (--paths) or the horizon",
    )
