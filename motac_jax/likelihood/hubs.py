"""What the paths add for hubs, whose sources are too many for a tile or a padded row."""

import equinox as eqx
import jax
import jax.numpy as jnp

from motac_jax.likelihood.spreading import SparseCounts
from motac_jax.support.arrays import Array


class HubRows(eqx.Module):
    """The cells with very many neighbours, on one device: a tile whose sources are all cells.

    Attributes:
        seconds: `(cells, hubs)`.
        sources: Every cell's row of the device's counts, or on the sparse path their counts.
        hub: Which hub is in each slot; for none, the number of hubs.
    """

    seconds: Array
    sources: Array | SparseCounts
    hub: Array


def at_slots(by_hub: jax.Array, hub: Array) -> jax.Array:
    """From a first axis of hubs to one of the slots that `hub` describes; 0 where there is none."""
    return jnp.asarray(by_hub).at[hub].get(mode="fill", fill_value=0)
