"""The memory that a fit needs. `benchmarks/memory.py` compares the estimates with real peaks."""

import numpy as np

from motac_jax.hawkes.cross import alpha_of
from motac_jax.hawkes.drift.terms import terms_among
from motac_jax.hawkes.layout import most_neighbours, padded_neighbours, spreading_bytes
from motac_jax.hawkes.model import RoadHawkes, factor_varies
from motac_jax.hawkes.parts.families import is_poisson
from motac_jax.hawkes.parts.lags import SHIFT_UP_TO
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.support.hardware import check_device_memory

_OF_A_RECORDING = 12  # floats by cell and step: its rates, and the history while it is refilled
_SMALLER = (
    "use larger cells (--cell-size), a longer step (--step), a shorter cutoff (--cutoff), "
    "a smaller area (--bbox) or more devices"
)


def arranged_bytes(model: RoadHawkes, steps: int) -> float:
    """About how many bytes the host needs to arrange the tiles and the counts."""
    return spreading_bytes(model.substrate) + 8 * model.substrate.n_cells * steps


def exact_path_bytes(model: RoadHawkes, steps: int, nonzero: float, *, coupled: bool) -> float:
    """About how many bytes the tile path needs. A fit on any path is checked on it.

    `nonzero` counts are above zero. Cells are `coupled` if they are solved together, which holds
    all their observations at once.
    """
    tables = sum(min(table.shape) > 1 for table in model.baseline.covariates.values())
    n_others = np.size(alpha_of(model)) - 1
    dense = 5 * coupled + 3 * tables + 3 * bool(tables) + n_others
    dense += padded_neighbours(model.substrate) < most_neighbours(model.substrate)  # for hubs
    dense += _OF_A_RECORDING * (model.recording is not None)
    by_count, by_event = (0, 0) if model.drift is None else _floats_of_drift(model, n_others)
    floats = (dense + by_count) * model.substrate.n_cells * steps + by_event * nonzero
    return arranged_bytes(model, steps) + 8 * floats


def _floats_of_drift(model: RoadHawkes, n_others: int) -> tuple[float, float]:
    """Those that a gradient holds for each cell and step, and for each count above zero."""
    n_maps, history = terms_among(n_others).n_maps, 2 * (len(model.lags) > SHIFT_UP_TO)
    if factor_varies(model):  # each window's gains and each map's correction differ by cell
        return 250 + 4 * n_maps + history, 45 + 5 * n_maps
    given = [*model.baseline.covariates.values(), model.baseline.exposure]
    is_alike = all(table is None or len(table) == 1 for table in given)
    is_summed = is_alike and is_poisson(model.family) and model.recording is None
    return (1.7 if is_summed else 6.5) + history, 18 + 2 * n_maps


def refuse_if_too_large(
    model: RoadHawkes,
    steps: int,
    nonzero: float,
    mesh: DeviceMesh,
    *,
    coupled: bool,
    at_once: int = 1,
) -> None:
    """Stop before any work if even the leanest path cannot fit, for so many fits `at_once`."""
    job = f"a fit of {model.substrate.n_cells:,} cells by {steps:,} steps"
    size = at_once * exact_path_bytes(model, steps, nonzero, coupled=coupled)
    remedy = "drop mu_laplacian, " * coupled + "use --no-drift, " * (model.drift is not None)
    remedy = "lower chunk_size, " * (at_once > 1) + remedy
    on_host = at_once * arranged_bytes(model, steps)
    check_device_memory(job, size, remedy + _SMALLER, devices=mesh.devices, on_host=on_host)
