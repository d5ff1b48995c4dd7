"""Drift where the factor `exposure · exp(x·γ)` differs by both cell and step.

Maps and levels pool the counts of many cells, so they must be judged against the factor that those
same cells had. If a covariate cuts the rate of a few, their neighbours' maps and the area's level
fall too. Judged by its own factor alone, each cell would follow, and a fit would overstate it.
"""

from collections.abc import Callable

import jax.numpy as jnp

from motac_jax.hawkes.drift.maps import OverCells
from motac_jax.hawkes.drift.prior import Prior
from motac_jax.hawkes.drift.sums import PastFactor
from motac_jax.hawkes.drift.terms import FIRST_LOCAL
from motac_jax.support.arrays import Array

Averages = Callable[[Array], Array]
"""Stacks the averages of `(..., cells)` over each cell's near and its wide neighbourhood."""


def pooled_gains(
    prior: Prior,
    past: PastFactor,
    factor: Array,
    cell: Array,
    averages: Averages,
    total: OverCells,
    n_others: int,
) -> tuple[Array, Array]:
    """The gains, and a correction to each map, by which every term follows the factor exactly.

    That is, if counts are a fixed rate times the factor, a term is on average its map of those
    fixed rates times the factor now. Arrays end in cells, and may have steps before them.

    Args:
        prior: Gives its weight in steps.
        past: The factor's discounted sums.
        factor: Its value now.
        cell: The map of each cell's long-run rate.
        averages: Over the neighbourhoods.
        total: Over all cells.
        n_others: How many other types add their maps.

    Returns:
        The gains, `(WINDOWS, ..., cells)`, and what multiplies each of `Tracker.maps`.
    """
    usual, steps = 1 / past.gains(jnp.ones_like(factor)), past.steps
    known, prior_steps = steps[-1:] > 0, prior.steps
    cell = cell[None] * known
    # The long-run factor against that of all cells, and the long-run rate with that taken out.
    relative = jnp.where(
        known, usual[-1:] * _ratio(total(1.0 * known), total(usual[-1:] * known)), 1
    )
    deflating = (prior_steps + steps[-1:]) / (prior_steps + steps[-1:] * relative)
    of_cell = deflating * relative
    of_flat = jnp.sqrt(deflating) * relative
    root = jnp.sqrt(cell)
    of_flat *= _ratio(total(cell * of_cell) * total(root), total(cell) * total(root * of_flat))

    # What the factor alone would have made of each window's counts.
    due, local = cell * of_cell * usual / usual[-1:], slice(FIRST_LOCAL, -1)
    area = _ratio(total(due), total(cell))
    near, wide = averages(jnp.concatenate([due[local], cell * deflating, cell]))
    of_near = _ratio(near[-2:-1], near[-1:]) * relative
    levels = (
        of_cell * (1 + steps[local] * cell) / (area[local] + steps[local] * due[local]),
        of_near * _ratio(near[-1:], near[:-2]),
        of_cell * _ratio(wide[-1:], wide[:-2]),
    )
    of_local = (jnp.stack(levels, 1) * area[local, None]).reshape(-1, *factor.shape)
    unchanged = jnp.ones((1 + n_others, *factor.shape))
    # The long-run terms have no level, and so no area's level to be divided out.
    gains = past.gains(factor)[-1:] / area.at[-1].set(1)
    return gains, jnp.concatenate([of_cell, of_flat, of_near, unchanged, of_local])


def _ratio(top: Array, bottom: Array) -> Array:
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 1)
