"""Some of the cells of a grid, as a substrate of their own."""

from dataclasses import replace

import numpy as np

from motac_jax.substrate.substrate import Substrate
from motac_jax.support.errors import InputError


def only_cells(substrate: Substrate, cells: np.ndarray) -> Substrate:
    """The ascending `cells` of a grid with no roads, on the same lattice and at the same times."""
    grid, lon, lat = substrate.grid, substrate.lon, substrate.lat
    if grid is None or lon is None or lat is None or len(substrate.road_starts):
        raise InputError("only a grid with no roads can be cut down; build a smaller one instead")
    number = np.full(substrate.n_cells, -1, np.int32)
    number[cells] = np.arange(len(cells))
    receivers, sources = number[substrate.receivers], number[substrate.sources]
    pairs = (receivers >= 0) & (sources >= 0)
    return replace(
        substrate,
        indptr=np.r_[0, np.bincount(receivers[pairs], minlength=len(cells)).cumsum()],
        sources=sources[pairs],
        seconds=substrate.seconds[pairs],
        lon=lon[cells],
        lat=lat[cells],
        grid=grid.keeping(grid.keys[cells]),
    )
