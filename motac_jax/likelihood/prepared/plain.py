"""`Likelihood` for a model whose background is fixed: an exact path, and perhaps the basis path."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from motac_jax.hawkes.model import (
    RoadHawkes,
)
from motac_jax.hawkes.parts.baseline import Design
from motac_jax.hawkes.parts.families import Poisson
from motac_jax.hawkes.parts.kernels import Kernel
from motac_jax.hawkes.parts.part import Domain
from motac_jax.hawkes.process import Process
from motac_jax.hawkes.reach import reach_of
from motac_jax.likelihood.chunks import by_slot
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.fast_path import FastPath, Terms
from motac_jax.likelihood.observations import CountTable, Observations
from motac_jax.likelihood.partition import Partition
from motac_jax.likelihood.planning import Workload, exact_plan
from motac_jax.likelihood.prepared.arranged import EVALUATIONS, Arranged, loses_digits
from motac_jax.likelihood.prepared.guard import Shortcut
from motac_jax.likelihood.prepared.routing import Router, Scorer, log_likelihood
from motac_jax.likelihood.scored import ScoredCounts
from motac_jax.likelihood.scoring import Scoring, scoring_of
from motac_jax.probability.distributions import Distribution, PoissonCounts
from motac_jax.support.arrays import (
    Array,
    as_float,
    compiled,
    in_float64,
    with_fields,
)


class Point(eqx.Module):
    """A model's parameters and background factors, with cells in the paths' padded order."""

    mu: Array
    alpha: Array
    kernel: Kernel
    g: Array
    step_factor: Array
    cell_factor: Array
    distribution: Distribution


class _Score(eqx.Module):
    """The log-likelihood at given rates and, at events alone, how much an error in them matters."""

    scoring: Scoring

    def __call__(self, found: Observations, own: tuple[Any, ...]) -> tuple[jax.Array, Any]:
        mu, by_slot = own
        value = eqx.combine(by_slot, self.scoring).of_cells(found, mu)
        if found.cell is None:
            return value, None
        ratio = lax.stop_gradient(found.y / jnp.where(found.y > 0, found.rate(mu), 1))
        return value, jnp.stack([ratio.sum(), ratio.max()])


class Paths(Router):
    """An exact path, and perhaps a quicker one.

    Attributes:
        scored: `(steps,)`, 1 or 0.
        is_complete: Whether each count's whole log-probability is taken at once, `-log y!`
            included, as float32 needs for large counts.
    """

    exact: FastPath
    shortcut: Shortcut | None
    scored: Array
    is_complete: bool = eqx.field(static=True)

    def score(self, path: FastPath, point: Point) -> tuple[jax.Array, Any]:
        """The log-likelihood on one path, and on the basis path the sum and maximum of `y / λ`."""
        factors = point.step_factor, point.cell_factor
        terms = Terms.of(path, point.alpha, point.kernel, point.g, factors, self.scored)
        scoring = self.scoring(point.distribution)
        # What differs by slot goes to each chunk with its μ, and the rest to all of them.
        common = with_fields(scoring, distribution=scoring.distribution.rearranged(lambda _: None))
        by_slot = jax.tree.map(lambda x, shared: x if shared is None else None, scoring, common)
        return path.log_likelihood(terms, _Score(common), (point.mu, by_slot))

    def scoring(self, distribution: Distribution) -> Scoring:
        """How counts of this distribution are scored."""
        return Scoring(distribution) if self.is_complete else scoring_of(distribution)

    def route(self, point: Point, work: Callable[[Scorer], Any], orders: Any) -> Any:
        def exactly() -> Any:
            (value, _), more = work(functools.partial(self.score, self.exact))
            return value, more

        shortcut, at = self.shortcut, (point.alpha, point.kernel, point.g)
        is_poisson = isinstance(point.distribution, PoissonCounts)
        if shortcut is None or not is_poisson or point.g.shape != shortcut.g.shape:
            return exactly()
        path = (
            shortcut.for_moving_lags(at if orders.g == 1 else None) if orders.g else shortcut.path
        )
        if path is None:
            return exactly()
        (value, sensitivity), more = work(functools.partial(self.score, path))
        return lax.cond(shortcut.holds(*at, value, sensitivity), lambda: (value, more), exactly)


class Plain(Arranged):
    """The counts as the fast paths need them without drift.

    Attributes:
        paths: The exact path, and any quicker one.
        cells: The cell in each slot.
        table: How often each count occurs, overall or in each cell.
    """

    paths: Paths
    cells: Array
    table: CountTable

    def suits(self, model: RoadHawkes) -> bool:
        lacks_table = model.family.cell_log_sd is not None and self.table.values.ndim == 1
        return model.drift is None and not lacks_table

    @compiled
    def log_likelihood(self, process: Process, design: Design, effects: Any) -> jax.Array:
        g, n_cells = as_float(process.lags.weights), len(process.mu)
        factors = design.by_step().factor(effects), design.by_cell(n_cells).factor(effects)
        mu, cell_factor = by_slot(process.mu, self.cells), by_slot(factors[1], self.cells)
        own = process.distribution.rearranged(lambda by_cell: by_slot(by_cell, self.cells, 1))
        point = Point(mu, process.alpha, process.kernel, g, factors[0], cell_factor, own)
        rest = self.paths.scoring(process.distribution).of_counts(self.table)
        return log_likelihood(point, self.paths) + (rest - self.table.log_factorials.sum())


@in_float64
def plain(model: RoadHawkes, data: ScoredCounts, precision: str) -> Plain:
    """Arrange counts that have no covariates, for models like this one."""
    partition = Partition(data, DeviceMesh.of(None))
    domains = model.lags.domains(reach_of(model.substrate))
    moves = any(domains.get(name, Domain()).role != "data" for name in model.lags.parameters())
    work = Workload(partition, model, moves, precision=precision, evaluations=EVALUATIONS)

    plan, is_complete = exact_plan(work), loses_digits(data, precision)
    shortcut = None if is_complete else Shortcut.of(work)
    # The terms in κ and the counts alone are added outside, so this path serves every family.
    exact = plan.build(replace(work, model=with_fields(model, family=Poisson())))
    paths = Paths(
        exact=exact,
        shortcut=shortcut,
        scored=data.scored.astype(float),
        is_complete=is_complete,
    )
    per_cell = model.family.cell_log_sd is not None
    table = data.table_per_cell() if per_cell else data.table
    return Plain(plan.name if shortcut is None else "basis", paths, partition.cells[0], table)
