"""The work of a recovery study: simulate, fit and measure the curvature, under vmap."""

import operator
import threading
from collections.abc import Callable, Generator
from functools import partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from motac_jax.hawkes.layout import Tiles
from motac_jax.hawkes.matrices import TiledMatrix
from motac_jax.hawkes.parts.baseline import Design
from motac_jax.hawkes.parts.kernels import ExponentialKernel
from motac_jax.hawkes.parts.lags import history
from motac_jax.hawkes.process import Process
from motac_jax.hawkes.simulation import one_path
from motac_jax.inference.profile.priors import CellParameters
from motac_jax.inference.profile.surroundings import surroundings
from motac_jax.inference.results.uncertainty import nudges
from motac_jax.inference.solver.lbfgsb import Search, Solution
from motac_jax.inference.solver.objective import Objective, solve_on_device, train_on_device
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.observations import CountTable
from motac_jax.likelihood.tiles.path import LaggedTiles, TilePath
from motac_jax.probability.sampling import observe
from motac_jax.support.arrays import (
    Array,
    as_float,
    compiled_for_one_core,
    lowered,
    recast,
    to_host,
    with_fields,
)
from motac_jax.support.progress import advance

T = TypeVar("T")

_TASK = "Simulating and fitting"
_MOST_BYTES_AHEAD = 2**27  # of counts that wait for their fits


class Setting(eqx.Module):
    """One set of true values, and how to fit it. Settings are stacked along a first axis."""

    truth: Process
    detection_probability: Array
    false_positive_rate: Array
    objective: Objective
    start: Array
    cells: CellParameters
    search: Search


class Outcome(NamedTuple):
    """One replicate. `gradients` and `alphas` are at `x`, then at `x` nudged along each axis."""

    x: Array
    gradients: Array
    alphas: Array
    log_likelihood: Array
    error: Array
    unsettled: Array
    events: Array
    exploded: Array


class Study(eqx.Module):
    """What all replicates share.

    Attributes:
        settings: The stacked settings.
        tiles: For simulating.
        design: For simulating.
        path: For fitting, with counts to be filled in.
        read: The cell behind each row of the path's counts.
        cells: The cell in each of its slots.
        exposure: Each cell's, for the prior on μ.
        decays: Those of `surroundings`.
        optimizer: An optax optimiser to run before L-BFGS-B, or `None`.
        optimizer_steps: How many steps it takes.
        largest_count: Counts from this size up are taken as an explosion.
        noisy: Whether any setting has observation noise.
    """

    settings: Setting
    tiles: Tiles
    design: Design
    path: TilePath
    read: Array
    cells: Array
    exposure: Array
    decays: list[float]
    optimizer: Any
    optimizer_steps: Array
    largest_count: int = eqx.field(static=True)
    noisy: bool = eqx.field(static=True)

    def setting(self, index: Array) -> Setting:
        """One of the stacked settings."""
        return jax.tree.map(lambda x: x[index] if eqx.is_array(x) else x, self.settings)

    def simulate(
        self, key: jax.Array, only_small: bool, index: Array, number: Array
    ) -> tuple[jax.Array, jax.Array]:
        """What `RoadHawkes.simulate_observed` would record, and whether that had a large count."""
        setting, key = self.setting(index), jax.random.fold_in(key, number)
        truth, steps = [(setting.truth, self.design)], self.path.y.shape[2]
        [y], is_large = one_path(truth, self.tiles, steps, key, only_small)
        noise = setting.detection_probability, setting.false_positive_rate
        return observe(key, y, *noise) if self.noisy else y, is_large

    def fit(self, index: Array, y: jax.Array) -> Outcome:
        """Fit one data set."""
        setting = self.setting(index)
        exploded = (y.min() < 0) | (y.max() >= self.largest_count)
        y = jnp.where(exploded, 0, y)
        objective, path = self._filled(setting.objective, y)
        x, cells = setting.start, setting.cells
        if self.optimizer is not None:
            x, best = train_on_device(
                objective, path, x, cells, self.optimizer, self.optimizer_steps
            )
            cells = best.inner
        upper, n = objective.coordinates.upper, len(x)

        # The search, then an evaluation beside its end along each axis: all one compiled solver.
        def visit(best: tuple[jax.Array, CellParameters], axis: jax.Array) -> tuple[Any, Solution]:
            is_search = axis < 0
            start = best[0] + nudges(best[0], upper) * (jnp.arange(n) == axis)
            search = setting.search._replace(
                max_iterations=setting.search.max_iterations * is_search
            )
            found = solve_on_device(objective, path, start, best[1], search)
            return jax.tree.map(
                lambda a, b: jnp.where(is_search, a, b), (found.x, found.aux.inner), best
            ), found

        visits = lax.scan(visit, (x, cells), jnp.arange(-1, n))[1]
        found = jax.tree.map(lambda stacked: stacked[0], visits)
        scored = y * objective.scored[None, :]
        log_factorials = jax.scipy.special.gammaln(jnp.arange(self.largest_count) + 1.0)
        return Outcome(
            x=found.x,
            gradients=visits.gradient,
            alphas=visits.aux.alpha,
            log_likelihood=found.aux.log_likelihood - log_factorials[scored.astype(int)].sum(),
            error=found.error,
            unsettled=found.aux.inner.unsettled.max(),
            events=scored.sum(),
            exploded=exploded,
        )

    def _filled(self, objective: Objective, y: jax.Array) -> tuple[Objective, TilePath]:
        counts, own = (y.at[i].get(mode="fill", fill_value=0) for i in (self.read, self.cells))
        own *= objective.scored[None, :].astype(own.dtype)
        chunked = own.reshape(len(self.path.y), -1, own.shape[1])
        path = with_fields(self.path, counts=counts, y=chunked)
        if not objective.coordinates.fits("lags"):
            g = as_float(objective.coordinates.start.lags.weights)
            path = recast(LaggedTiles, path, counts=history(counts, g))
        profile: Any = objective.profile
        if profile.table is not None:
            times = jnp.bincount(own.ravel(), length=self.largest_count)
            table = CountTable(jnp.arange(self.largest_count, dtype=float), times.astype(float))
            profile = with_fields(profile, table=table)
        if profile.surroundings is not None:
            totals = y @ objective.scored

            def matrix(beta: float) -> TiledMatrix:
                return TiledMatrix(ExponentialKernel(beta), self.tiles, len(y))

            found = surroundings(matrix, self.decays, totals, self.exposure)
            by_slot = found.at[self.cells].get(mode="fill", fill_value=0)
            profile = with_fields(profile, surroundings=by_slot)
        if path.table is not None:
            path = with_fields(path, table=CountTable(own.astype(float), jnp.ones(own.shape)))
        return with_fields(objective, profile=profile), path


def _for_each(work: Callable[..., T], *stacked: Array) -> T:
    if len(stacked[0]) > 1:
        return jax.vmap(work)(*stacked)
    # A batch of one would take longer to trace and to compile.
    return jax.tree.map(lambda x: x[None], work(*(x[0] for x in stacked)))


@compiled_for_one_core
def simulate_chunk(
    study: Study, mesh: DeviceMesh, settings: Array, numbers: Array, key: Array, only_small: bool
) -> tuple[jax.Array, jax.Array]:
    """Replicate `numbers[i]`, of setting `settings[i]`, for every `i`, split over the mesh.

    Each device also learns which of them all had a large count.
    """

    def work(own: tuple[Array, ...], whole: tuple[Study, jax.Array]) -> tuple[jax.Array, jax.Array]:
        y, is_large = _for_each(partial(whole[0].simulate, whole[1], only_small), *own)
        return y, mesh.gather(is_large)

    return mesh.run(work, (settings, numbers), (study, key), joined=True)


@compiled_for_one_core
def fit_chunk(study: Study, mesh: DeviceMesh, settings: Array, y: Array) -> Outcome:
    """The fit of `y[i]`, for setting `settings[i]`, for every `i`, split over the mesh."""
    return mesh.run(lambda own, it: mesh.gather(_for_each(it.fit, *own)), (settings, y), study)


class Sweep:
    """All `replicates` of each setting in turn, in chunks of `size`.

    With `only_small`, the samplers of large counts are not compiled until a count needs them.
    """

    def __init__(
        self,
        study: Study,
        mesh: DeviceMesh,
        key: jax.Array,
        replicates: int,
        size: int,
        *,
        only_small: bool,
    ) -> None:
        self._study, self._mesh, self._key, self._only_small = study, mesh, key, only_small
        self._total = replicates * len(study.settings.start)
        numbers = np.arange(-(-self._total // size) * size).reshape(-1, size)
        self._numbers = np.minimum(numbers, self._total - 1)
        self._settings = self._numbers // replicates
        self._ready: dict[int, jax.Array] = {}

    def outcomes(self, n_bytes: float) -> Generator[Outcome, None, None]:
        """That of each replicate. A chunk takes about `n_bytes`."""
        advance(_TASK, done := 0, self._total)
        if self._mesh.is_one_cpu:
            self._simulate_while_the_fit_compiles(n_bytes)
        for found in self._mesh.map(self._fitted, range(len(self._numbers)), n_bytes):
            own = list(map(Outcome, *found))[: self._total - done]
            advance(_TASK, done := done + len(own), self._total)
            yield from own

    def _to_simulate(self, chunk: int) -> tuple[Study, DeviceMesh, Array, Array, Array]:
        return self._study, self._mesh, self._settings[chunk], self._numbers[chunk], self._key

    def _simulated(self, chunk: int) -> jax.Array:
        only_small = self._only_small  # which another thread may change
        y, is_large = simulate_chunk(*self._to_simulate(chunk), only_small)
        if only_small and np.asarray(is_large.addressable_data(0)).any():
            self._only_small = False
            return self._simulated(chunk)
        return y

    def _fitted(self, chunk: int) -> Outcome:
        y = self._ready.pop(chunk) if chunk in self._ready else self._simulated(chunk)
        return to_host(fit_chunk(self._study, self._mesh, self._settings[chunk], y))

    def _simulate_while_the_fit_compiles(self, n_bytes: float) -> None:
        study, settings, is_over = self._study, self._settings[0], threading.Event()
        y = np.zeros((len(settings), len(study.exposure), study.path.y.shape[2]), np.int32)

        def compile_fit() -> None:
            try:
                lowered(fit_chunk, study, self._mesh, settings, y).compile()
            finally:
                is_over.set()

        def simulate() -> None:
            for chunk in range(min(len(self._numbers), _MOST_BYTES_AHEAD // y.nbytes)):
                if is_over.is_set():
                    return
                self._ready[chunk] = self._simulated(chunk).block_until_ready()

        # Two threads that trace at once take longer than one after the other.
        lowered(simulate_chunk, *self._to_simulate(0), self._only_small)
        list(self._mesh.map(operator.call, [compile_fit, simulate], n_bytes, first=0))
