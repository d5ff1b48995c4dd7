"""`Likelihood` for a model with drift.

Drift's maps are kept from the model that it was prepared with. They are made anew in any call that
changes, or differentiates, something that they depend on.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from motac_jax.hawkes.drift.background import neighbourhoods_on
from motac_jax.hawkes.drift.sums import BLOCK_STEPS
from motac_jax.hawkes.drift.terms import Drift
from motac_jax.hawkes.model import RoadHawkes, design_over, process_of
from motac_jax.hawkes.parts.baseline import Design
from motac_jax.hawkes.parts.kernels import Kernel
from motac_jax.hawkes.process import Process
from motac_jax.likelihood.chunks import by_slot
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.drift.drifted import Drifted, Surroundings
from motac_jax.likelihood.drift.maps import Kept, KnownMaps, drift_maps, kept_for
from motac_jax.likelihood.drift.path import DriftPath, drift_path
from motac_jax.likelihood.drift.setting import Setting
from motac_jax.likelihood.fast_path import Terms
from motac_jax.likelihood.partition import Partition
from motac_jax.likelihood.planning import Workload, exact_plan
from motac_jax.likelihood.prepared.arranged import EVALUATIONS, Arranged, placed
from motac_jax.likelihood.prepared.routing import Router, Scorer, log_likelihood
from motac_jax.likelihood.scored import ScoredCounts
from motac_jax.likelihood.scoring import scoring_of
from motac_jax.likelihood.tiles.path import TilePath
from motac_jax.probability.distributions import Distribution
from motac_jax.support.arrays import Array, as_float, compiled, with_fields
from motac_jax.support.padding import padded


class _Given(eqx.Module):
    """What a model gives its maps: its drift less the weights, and `Setting`'s two masks."""

    drift: Drift
    exposed: Array
    recorded: Array
    kept: Kept = eqx.field(static=True)


class _Point(NamedTuple):
    """A model's parameters, with cells in the order of slots. `factors` are as in `Drifted`."""

    given: _Given
    weights: Array
    alpha: Array
    kernel: Kernel
    g: Array
    factors: tuple[Array, Array | None]
    distribution: Distribution


class WithDrift(Arranged, Router):
    """The counts as the fast paths need them with drift.

    Attributes:
        path: The counts and travel times.
        around: Where each cell's neighbours are.
        running: `(steps,)`, false before the record began.
        scored: 1 or 0 for each of the path's steps.
        log_factorials: `Σ log y!`.
        given: What the maps were made from.
        maps: Their setting, and the maps themselves.
        has_burn_in: Whether some counts are read and not scored.
    """

    path: DriftPath
    around: Surroundings
    running: Array
    scored: Array
    log_factorials: Array
    has_burn_in: bool = eqx.field(static=True)
    given: _Given | None = None
    maps: tuple[Setting, KnownMaps] | None = None

    def suits(self, model: RoadHawkes) -> bool:
        # Drift passes over a step with no exposure, but the path has summed the counts already.
        may_skip = model.baseline.exposure is not None and model.baseline.exposure.shape[1] > 1
        return model.drift is not None and not (may_skip and self.has_burn_in)

    @compiled
    def log_likelihood(self, process: Process, design: Design, effects: Any) -> jax.Array:
        return log_likelihood(self._point(process, design, effects), self) - self.log_factorials

    @compiled
    def maps_for(self, process: Process, design: Design, effects: Any) -> tuple[Any, ...]:
        """The fields `given` and `maps` for a model."""
        given = self._point(process, design, effects).given
        return given, self._maps(given)

    def route(self, point: _Point, work: Callable[[Scorer], Any], orders: Any) -> Any:
        def with_maps(maps: Callable[[_Given], Any]) -> Any:
            (value, _), more = work(lambda point: (self._score(maps(point.given), point), None))
            return value, more

        (new, form), (old, prepared) = (jax.tree.flatten(x) for x in (point.given, self.given))
        if any(jax.tree.leaves(orders.given)) or form != cast(Any, prepared):
            return with_maps(self._maps)
        is_same = jnp.array(list(map(jnp.array_equal, new, old))).all()
        return lax.cond(
            is_same, lambda: with_maps(lambda _: self.maps), lambda: with_maps(self._maps)
        )

    def _point(self, process: Process, design: Design, effects: Any) -> _Point:
        def lengthened(table: Array, mode: str) -> jax.Array:
            more = len(self.scored) - table.shape[-1]
            return jnp.pad(as_float(table), [(0, 0)] * (table.ndim - 1) + [(0, more)], mode)

        assert process.drift is not None
        drift, cells, n_cells = placed(process.drift), self.around.cells, len(process.mu)
        shared, by_cell = design.by_step(), design.by_cell(n_cells)
        by_step, own = lengthened(shared.factor(effects, len(self.running))[0], "edge"), None
        if not design.cells_alike:
            own = by_slot(by_cell.factor(effects), cells)
            own = (lengthened(own, "edge") if process.factor_varies else own).T
        given = _Given(
            with_fields(drift, weights=None),
            as_float((by_cell.exposure > 0).any(1)),
            lengthened(design.recorded(self.running), "constant"),
            kept_for(process.distribution, factor_varies=process.factor_varies),
        )
        counts = process.distribution.rearranged(lambda each: by_slot(each, cells, 1))
        g = as_float(process.lags.weights)
        return _Point(
            given, drift.weights, process.alpha, process.kernel, g, (by_step, own), counts
        )

    def _maps(self, given: _Given) -> tuple[Setting, KnownMaps]:
        drift, (tiles, slots, cells) = given.drift, self.around
        around = neighbourhoods_on(tiles, (drift.near, drift.wide), len(slots))
        setting = Setting.of(drift, around, given.exposed, given.recorded, cells)
        return setting, drift_maps(DeviceMesh.of(None), self.path, setting, given.kept)

    def _score(self, maps: tuple[Setting, KnownMaps], point: _Point) -> jax.Array:
        (setting, known), mesh = maps, DeviceMesh.of(None)
        terms = Terms(point.alpha, point.kernel, point.g)
        weighted, _ = Drifted(self.path, known).terms(
            terms, setting, point.factors, self.around, mesh
        )
        weights, scoring = jnp.append(point.weights, 1), scoring_of(point.distribution)
        return weighted.log_likelihood(weights, scoring, self.scored)


def drifting(model: RoadHawkes, data: ScoredCounts, precision: str) -> WithDrift:
    """Arrange counts that have no covariates, and find the maps of this model."""
    running = data.recorded.running
    with jax.enable_x64(True):
        partition = Partition(data, DeviceMesh.of(None), grain=BLOCK_STEPS, scores_tiles=False)
        work = Workload(partition, model, False, precision=precision, evaluations=EVALUATIONS)
        plan, recorded = exact_plan(work), padded(1.0 * running, len(partition.scored))
        path = drift_path(partition, cast(TilePath, plan.build(work)), recorded)
    arrays = path, Surroundings.of(partition), running, 1.0 * partition.scored, data.log_factorials
    has_burn_in = bool((data.recorded.seen & ~data.mask).any())
    counts = WithDrift(plan.name, *placed(arrays), has_burn_in)
    design = design_over(model, data.counts.axis, 0, data.counts.n_steps)
    given, maps = counts.maps_for(process_of(model), *design)
    return with_fields(counts, given=given, maps=maps)
