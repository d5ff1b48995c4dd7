"""Which path a fit takes, and whether it fits in memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from motac_jax.data.counts import Counts
from motac_jax.hawkes.kernels import Kernel
from motac_jax.hawkes.layout import most_neighbours
from motac_jax.hawkes.model import RoadHawkes
from motac_jax.inference.options import Options
from motac_jax.inference.problem import Problem
from motac_jax.likelihood.basis import EVENT_WIDTH
from motac_jax.likelihood.devices import Team
from motac_jax.likelihood.fast_path import Path
from motac_jax.likelihood.interpolation import Nodes, choose_nodes
from motac_jax.likelihood.spreading import STEP_WIDTH
from motac_jax.support.errors import InputError
from motac_jax.support.limits import check_memory

_SMALLER = (
    "use larger cells (--cell-size), a longer step (--step), a shorter cutoff (--cutoff), "
    "a smaller area (--bbox) or more devices"
)

# Rough costs in nanoseconds on a CPU. Only their ratios matter, and only to a factor of two.
_MULTIPLY_ADD, _SPARSE_MULTIPLY_ADD, _PACKING = 0.04, 0.2, 100.0
_PER_ENTRY, _PER_FEATURE, _PER_GATHER = 15.0, 0.8, 6.0
_WORTH_ARRANGING = 1e9
_EVALUATIONS = 20
# An accelerator has about this much more arithmetic for each byte of memory traffic.
_ACCELERATOR_ARITHMETIC = 5.0


@dataclass(frozen=True, eq=False)
class Plan:
    """A path by name, the type of its products, and for the basis path its nodes."""

    name: str
    precision: str = "float64"
    nodes: Nodes | None = None

    @property
    def is_exact(self) -> bool:
        """Whether the path takes no shortcut at all."""
        return self.nodes is None and self.precision == "float64"

    def build(self, problem: Problem) -> Path:
        """Arrange the data on the devices."""
        if self.nodes is None:
            kind = {"per_cell_kappa": problem.per_cell_kappa, "sparse": self.name == "sparse"}
            return problem.shares.tile_path(self.precision, **kind)
        g, by_lag = np.asarray(problem.model.lags), problem.coordinates.fits("lags")
        return problem.shares.basis_path(self.nodes, g, by_lag, self.precision)


EXACT = Plan("tiles")
"""For checking an answer: it takes the least arranging."""


def exact_path_bytes(model: RoadHawkes, shape: tuple[int, int], options: Options) -> float:
    """An estimate of the memory that the tile path needs; every fit ends on it."""
    entries, blocks = shape[0] * shape[1], 3 * shape[0] * most_neighbours(model.substrate)
    tables = sum(min(table.shape) > 1 for table in model.baseline.covariates.values())
    dense = 5 * bool(options.mu_laplacian) + 3 * tables + 3 * bool(tables)
    return 24 * blocks + entries * 8 * (1 + dense)


def refuse_if_too_large(model: RoadHawkes, counts: Counts, options: Options) -> None:
    """Stop before any work if even the leanest path cannot fit."""
    job = f"a fit of {counts.n_cells:,} cells by {counts.n_steps:,} steps"
    remedy = "drop mu_laplacian, " * bool(options.mu_laplacian) + _SMALLER
    size = exact_path_bytes(model, counts.shape, options)
    check_memory(job, size, remedy, capacity=Team.of(options.devices).memory)


def choose_plan(problem: Problem, kernels: Sequence[Kernel], *, more_nodes_than: int = 0) -> Plan:
    """The cheapest path that is accurate for all of `kernels`, or the one that the user named."""
    options, is_poisson = problem.options, problem.model.family.dispersion is None
    costs = _exact_costs(problem)
    exact = Plan(min(costs, key=costs.__getitem__), options.precision)
    if options.path in costs:
        return Plan(options.path, options.precision)
    forced = options.path == "basis"
    if forced and not is_poisson:
        raise InputError("the basis path is for Poisson counts; use path='auto'")
    if not forced and costs["tiles"] < _WORTH_ARRANGING:
        return Plan("tiles", options.precision)
    nodes = None
    if is_poisson:
        nodes = choose_nodes(problem.model.substrate, kernels, more_than=more_nodes_than)
    if nodes is None:
        if forced and not more_nodes_than:
            raise InputError("the kernel is too sharp to interpolate; use path='auto'")
        return exact
    cost, size = _basis_cost(problem, len(nodes.seconds))
    memory = problem.shares.team.memory
    if forced:
        check_memory("the basis path", size, "use path='auto'", capacity=memory)
    worthwhile = cost < costs[exact.name] and size < memory / 4
    return Plan("basis", options.precision, nodes) if forced or worthwhile else exact


def _arithmetic(problem: Problem) -> float:
    return _MULTIPLY_ADD / (1 if problem.shares.team.is_cpu else _ACCELERATOR_ARITHMETIC)


def _exact_costs(problem: Problem) -> dict[str, float]:
    """The time of a whole fit on each exact path."""
    shares, arithmetic = problem.shares, _arithmetic(problem)
    slots, steps = shares.cells.size, len(shares.scored)
    common = slots * steps * (_PER_ENTRY + 4 * arithmetic * len(problem.model.lags))
    dense = 2 * slots * steps * shares.tiles.sources.shape[1] * arithmetic
    # Half a pack of each step is padding, and a pack is never empty.
    packed = 2 * shares.busiest_tile + min(STEP_WIDTH / 2 * steps, STEP_WIDTH * shares.busiest_tile)
    packing = _PACKING * shares.busiest_tile * len(shares.tiles.cells)
    return {
        "tiles": _EVALUATIONS * (common + dense),
        "sparse": _EVALUATIONS * (common + slots * packed * _SPARSE_MULTIPLY_ADD) + packing,
    }


def _basis_cost(problem: Problem, n_nodes: int) -> tuple[float, float]:
    """The time of a whole fit on the basis path, and its bytes."""
    shares = problem.shares
    channels = len(problem.model.lags) if problem.coordinates.fits("lags") else 1
    histories = shares.team.size * shares.event_packs * EVENT_WIDTH * channels
    features, entries = histories * n_nodes, shares.cells.size * len(shares.scored)
    projecting = _PER_GATHER * histories / np.sqrt(channels) + 4 * _arithmetic(problem) * features
    time = most_neighbours(shares.substrate) * projecting + _EVALUATIONS * _PER_FEATURE * features
    table = entries * (8 if channels == 1 else 4)
    return time, np.dtype(problem.options.precision).itemsize * features + table
