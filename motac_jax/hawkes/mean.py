"""`forecast_mean`: the expected counts ahead, for one type of event or several."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from motac_jax.hawkes.forecast.horizon import expected
from motac_jax.hawkes.model import RoadHawkes, checked
from motac_jax.hawkes.multitype import MultitypeHawkes, with_types


def forecast_mean(
    model: RoadHawkes | MultitypeHawkes,
    y: Any,
    horizon: int,
    *,
    future: Mapping[str, Any] | None = None,
    observed: Any = None,
    of: str = "recorded",
) -> jax.Array:
    """The expected counts of the `horizon` steps after `y`, with no sampling.

    They are `(cells, horizon)`, or for several types `(types, cells, horizon)`. They are exact, but
    for the later steps of a model with momentum, where each step's mean stands in for its counts.
    The arguments are those of `forecast_probabilistic_horizon`.
    """
    model = model if isinstance(model, MultitypeHawkes) else checked(model)
    means = expected(model, with_types(model, y, observed), horizon, future, of)
    return jnp.stack(means) if isinstance(model, MultitypeHawkes) else means[0]
