"""Changes to a model that act from a forecast's origin, and leave the past as it was read.

Drift and momentum follow the counts, but they are not contagion: the level of a city does not fall
because a road was closed. So a forecast runs the unchanged world beside the changed one, and
drift and momentum follow that.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import Array, for_each_cell, parameter
from motac_jax.support.errors import InputError


class WhatIf(eqx.Module):
    """What a model keeps of its changes. The new travel times are the model's own.

    Attributes:
        before: The cells with the travel times under which the past is read.
        alpha: α from the origin on, or `None` for the model's.
        background: A factor on the background from the origin on, `(cells,)`, or `None`.
    """

    before: Substrate = eqx.field(static=True)
    alpha: Array | None = None
    background: Array | None = None


def ready_what_if(what_if: WhatIf | None, n_cells: int) -> WhatIf | None:
    """The changes, checked."""
    if what_if is None:
        return None
    if what_if.before.n_cells != n_cells:
        raise InputError("the what-if is of other cells; make it anew from the model")
    alpha, background = what_if.alpha, what_if.background
    if alpha is not None:
        alpha = parameter("alpha", alpha, sign="non-negative")
    if background is not None:
        background = parameter("background", background, sign="non-negative", scalar=False)
        background = for_each_cell("background", background, n_cells)
    return WhatIf(what_if.before, alpha, background)


class Changed(NamedTuple):
    """The changed world in a scan: its α, its `W[j, k]` and the factor on its background."""

    alpha: Array
    matrix: Any
    background: Array


def unchanged(events: Array, rate: Array, unchanged_rate: Array) -> jax.Array:
    """The unchanged world's events, given those of the changed one. They have the right mean."""
    is_possible = rate > 0
    return unchanged_rate * jnp.where(is_possible, events / jnp.where(is_possible, rate, 1), 1)
