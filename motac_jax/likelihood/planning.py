"""Which path a fit takes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from motac_jax.hawkes.layout import padded_neighbours
from motac_jax.hawkes.model import RoadHawkes
from motac_jax.hawkes.parts.families import is_poisson
from motac_jax.hawkes.parts.kernels import Kernel
from motac_jax.hawkes.parts.part import as_part
from motac_jax.likelihood.basis.building import basis_path, room_for_packs
from motac_jax.likelihood.basis.interpolation import Nodes, choose_nodes
from motac_jax.likelihood.basis.path import EVENT_WIDTH
from motac_jax.likelihood.fast_path import FastPath
from motac_jax.likelihood.partition import Partition
from motac_jax.likelihood.spreading import STEP_WIDTH
from motac_jax.likelihood.tiles.building import tile_path
from motac_jax.support.errors import InputError
from motac_jax.support.hardware import check_device_memory

# Rough costs in nanoseconds on a CPU. Only their ratios matter, and only to a factor of two.
_MULTIPLY_ADD, _SPARSE_MULTIPLY_ADD, _PACKING = 0.04, 0.2, 100.0
_PER_ENTRY, _PER_FEATURE, _PER_GATHER = 15.0, 0.8, 6.0
_PER_KERNEL_PARAMETER = 6.0  # at each travel time
_WORTH_ARRANGING = 5e7  # for each evaluation
# An accelerator has about this much more arithmetic for each byte of memory traffic.
_ACCELERATOR_ARITHMETIC = 5.0


@dataclass(frozen=True, eq=False)
class Workload:
    """What a path is chosen and built for.

    Attributes:
        partition: The data.
        model: The model, whose family and number of lags matter.
        fits_lags: Whether the lag weights will change.
        path: The path that the user named, or "auto".
        precision: The type of the large products.
        evaluations: About how many evaluations will follow, which must repay the set-up.
    """

    partition: Partition
    model: RoadHawkes
    fits_lags: bool
    path: str = "auto"
    precision: str = "float64"
    evaluations: int = 20


@dataclass(frozen=True, eq=False)
class PathPlan:
    """A path by name, the type of its products, and for the basis path its nodes."""

    name: str
    precision: str = "float64"
    nodes: Nodes | None = None

    @property
    def is_exact(self) -> bool:
        """Whether the path takes no shortcut at all."""
        return self.nodes is None and self.precision == "float64"

    def build(self, work: Workload) -> FastPath:
        """Arrange the data on the devices."""
        if self.nodes is None:
            kind = {
                "per_cell_kappa": work.model.family.cell_log_sd is not None,
                "sparse": self.name == "sparse",
            }
            return tile_path(work.partition, self.precision, **kind)
        g, by_lag = np.asarray(work.model.lags), work.fits_lags
        return basis_path(work.partition, self.nodes, g, by_lag, self.precision)


EXACT = PathPlan("tiles")
"""The plan that checks an answer: exact, in float64, and the quickest to set up."""


def choose_plan(work: Workload, kernels: Sequence[Kernel], *, more_nodes_than: int = 0) -> PathPlan:
    """The cheapest path that is accurate for all of `kernels`, or the one that the user named."""
    costs, exact = _exact_costs(work), exact_plan(work)
    if work.path in costs:
        return PathPlan(work.path, work.precision)
    forced = work.path == "basis"
    if forced and not is_poisson(work.model.family):
        raise InputError("the basis path is for Poisson counts; use path='auto'")
    # Drift, a recording, and a mask that differs by cell need the excitation everywhere.
    data = work.partition.data
    everywhere = work.model.drift is not None or data.is_scored_by_cell
    if everywhere or data.n_others or not (forced or _is_worth_arranging(work, costs)):
        return exact
    nodes = None
    if is_poisson(work.model.family):
        nodes = choose_nodes(work.model.substrate, kernels, more_than=more_nodes_than)
    if nodes is None:
        if forced and not more_nodes_than:
            raise InputError("the kernel is too sharp to interpolate; use path='auto'")
        return exact
    if forced:
        size, devices = _basis_cost(work, len(nodes.seconds))[1], work.partition.mesh.devices
        check_device_memory("the basis path", size, "use path='auto'", devices=devices, on_host=0)
    wanted = forced or basis_is_worthwhile(work, nodes)
    return PathPlan("basis", work.precision, nodes) if wanted else exact


def basis_is_worthwhile(work: Workload, nodes: Nodes) -> bool:
    """Whether the basis path is quicker than an exact one, and small enough."""
    cost, size = _basis_cost(work, len(nodes.seconds))
    return cost < min(_exact_costs(work).values()) and size < work.partition.mesh.memory / 4


def exact_plan(work: Workload) -> PathPlan:
    """The cheapest path that takes no shortcut with the kernel."""
    costs = _exact_costs(work)
    name = min(costs, key=costs.__getitem__) if _is_worth_arranging(work, costs) else "tiles"
    return PathPlan(name, work.precision)


def _is_worth_arranging(work: Workload, costs: dict[str, float]) -> bool:
    return costs["tiles"] / work.evaluations >= _WORTH_ARRANGING


def _arithmetic(work: Workload) -> float:
    return _MULTIPLY_ADD / (1 if work.partition.mesh.is_cpu else _ACCELERATOR_ARITHMETIC)


def _exact_costs(work: Workload) -> dict[str, float]:
    """The time of a whole fit on each exact path."""
    partition, arithmetic = work.partition, _arithmetic(work)
    slots, steps = partition.cells.size, len(partition.scored)
    common = slots * steps * (_PER_ENTRY + 4 * arithmetic * len(work.model.lags))
    size = sum(x.size for x in as_part(work.model.kernel).parameters().values())
    common += partition.tiles.seconds.size * _PER_KERNEL_PARAMETER * min(size, 32)
    dense = 2 * slots * steps * partition.tiles.sources.shape[1] * arithmetic
    # Half a pack of each step is padding, and a pack is never empty.
    packed = 2 * partition.busiest_tile + min(
        STEP_WIDTH / 2 * steps, STEP_WIDTH * partition.busiest_tile
    )
    packing = _PACKING * partition.busiest_tile * len(partition.tiles.cells)
    return {
        "tiles": work.evaluations * (common + dense),
        "sparse": work.evaluations * (common + slots * packed * _SPARSE_MULTIPLY_ADD) + packing,
    }


def _basis_cost(work: Workload, n_nodes: int) -> tuple[float, float]:
    """The time of a whole fit on the basis path, and its bytes."""
    partition = work.partition
    channels = len(work.model.lags) if work.fits_lags else 1
    histories = partition.mesh.size * room_for_packs(partition) * EVENT_WIDTH * channels
    features, entries = histories * n_nodes, partition.cells.size * len(partition.scored)
    projecting = _PER_GATHER * histories / np.sqrt(channels) + 4 * _arithmetic(work) * features
    time = (
        padded_neighbours(partition.data.substrate) * projecting
        + work.evaluations * _PER_FEATURE * features
    )
    table = entries * (8 if channels == 1 else 4)
    return time, np.dtype(work.precision).itemsize * features + table
