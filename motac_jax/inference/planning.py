"""Which path a fit takes, and whether it fits in memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from motac_jax.data.counts import Counts
from motac_jax.errors import InputError
from motac_jax.hawkes.kernels import Kernel
from motac_jax.hawkes.layout import most_neighbours
from motac_jax.hawkes.model import RoadHawkes
from motac_jax.inference.basis import ROW_WIDTH
from motac_jax.inference.devices import Team
from motac_jax.inference.interpolation import Nodes, choose_nodes
from motac_jax.inference.options import Options
from motac_jax.inference.path import Path
from motac_jax.inference.problem import Problem
from motac_jax.limits import check_memory

_SMALLER = (
    "use larger cells (--cell-size), a longer step (--step), a shorter cutoff (--cutoff), "
    "a smaller area (--bbox) or more devices"
)

# Rough costs in nanoseconds on a CPU. Only their ratios matter, and only to a factor of two.
_MULTIPLY_ADD, _PER_ENTRY, _PER_FEATURE, _PER_GATHER = 0.05, 10.0, 0.8, 6.0
_WORTH_A_SECOND_COMPILE = 5e8
_EVALUATIONS = 25
# An accelerator has about this much more arithmetic for each byte of memory traffic.
_ACCELERATOR_ARITHMETIC = 5.0


@dataclass(frozen=True, eq=False)
class Plan:
    """The basis path on `nodes`, or with no nodes the tile path."""

    nodes: Nodes | None
    precision: str

    @property
    def name(self) -> str:
        """The name of the path."""
        return "tiles" if self.nodes is None else "basis"

    @property
    def is_exact(self) -> bool:
        """Whether the path takes no shortcut at all."""
        return self.nodes is None and self.precision == "float64"

    def build(self, problem: Problem) -> Path:
        """Arrange the data on the devices."""
        if self.nodes is None:
            return problem.shares.tile_path(self.precision, problem.per_cell_kappa)
        g, by_lag = np.asarray(problem.model.lags), problem.coordinates.fits("lags")
        return problem.shares.basis_path(self.nodes, g, by_lag, self.precision)


EXACT = Plan(None, "float64")


def exact_path_bytes(model: RoadHawkes, shape: tuple[int, int], options: Options) -> float:
    """An estimate of the memory that the tile path needs; every fit ends on it."""
    entries, blocks = shape[0] * shape[1], 2.4 * shape[0] * most_neighbours(model.substrate)
    tables = sum(min(table.shape) > 1 for table in model.baseline.covariates.values())
    dense = 5 * bool(options.mu_laplacian) + 3 * tables + 3 * bool(tables)
    return 56 * blocks + entries * 8 * (1 + dense)


def refuse_if_too_large(model: RoadHawkes, counts: Counts, options: Options) -> None:
    """Stop before any work if even the leanest path cannot fit."""
    job = f"a fit of {counts.n_cells:,} cells by {counts.n_steps:,} steps"
    remedy = "drop mu_laplacian, " * bool(options.mu_laplacian) + _SMALLER
    size = exact_path_bytes(model, counts.shape, options)
    check_memory(job, size, remedy, capacity=Team.of(options.devices).memory)


def choose_plan(problem: Problem, kernels: Sequence[Kernel], *, more_nodes_than: int = 0) -> Plan:
    """The cheapest path that is accurate for all of `kernels`, or the one that the user named."""
    options, shares = problem.options, problem.shares
    tiles, forced = Plan(None, options.precision), options.path == "basis"
    if problem.model.family.dispersion is not None and forced:
        raise InputError("the basis path is for Poisson counts; use path='tiles' or 'auto'")
    if problem.model.family.dispersion is not None or options.path == "tiles":
        return tiles
    arithmetic = _MULTIPLY_ADD / (1 if shares.team.is_cpu else _ACCELERATOR_ARITHMETIC)
    entries, n_lags = shares.cells.size * len(shares.scored), len(problem.model.lags)
    per_entry = _PER_ENTRY + arithmetic * (2 * shares.tiles.sources.shape[1] + 4 * n_lags)
    tile_cost = _EVALUATIONS * entries * per_entry
    if tile_cost < _WORTH_A_SECOND_COMPILE and not forced:
        return tiles
    nodes = choose_nodes(problem.model.substrate, kernels, more_than=more_nodes_than)
    if nodes is None:
        if forced and not more_nodes_than:
            raise InputError("the kernel is too sharp to interpolate; use path='tiles' or 'auto'")
        return tiles
    channels = n_lags if problem.coordinates.fits("lags") else 1
    histories = shares.team.size * shares.event_rows * ROW_WIDTH * channels
    features = histories * len(nodes.seconds)
    size = np.dtype(options.precision).itemsize * features + entries * (8 if channels == 1 else 4)
    if forced:
        check_memory("the basis path", size, "use path='tiles'", capacity=shares.team.memory)
        return Plan(nodes, options.precision)
    gathering = _PER_GATHER * histories / np.sqrt(channels) + 2 * arithmetic * features
    basis_cost = (
        most_neighbours(shares.substrate) * gathering + _EVALUATIONS * _PER_FEATURE * features
    )
    worthwhile = basis_cost < tile_cost and size < shares.team.memory / 4
    return Plan(nodes, options.precision) if worthwhile else tiles
