"""Many fits at once, for `fit_many` and `recover`: searches that run in step under `vmap`."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

from motac_jax.data.counts import Counts
from motac_jax.hawkes.model import RoadHawkes
from motac_jax.inference.options import Options
from motac_jax.inference.parameters.probing import Probe
from motac_jax.inference.problem import Problem
from motac_jax.inference.solver.programs import Steps, batch_size, run_together
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.memory import refuse_if_too_large
from motac_jax.support.padding import Room
from motac_jax.support.progress import advance

T = TypeVar("T")


class Batches:
    """A series of like fits, which share their compiled programs.

    Args:
        model: One of the same form as those that will be fitted.
        total: How many fits there will be.
        steps: The most steps that any of them has.
        nonzero: About the most counts above zero that any has.
        options: The options of every fit. The `devices` split the fits, not each one's cells.
        chunk_size: How many a device runs at once; by default, what suits it.

    Attributes:
        size: How many run at once on all the devices.
    """

    def __init__(
        self,
        model: RoadHawkes,
        total: int,
        steps: int,
        nonzero: float,
        options: Options,
        chunk_size: int | None,
    ) -> None:
        self._mesh, self._options = DeviceMesh.of(options.devices), replace(options, devices=None)
        self.size = batch_size(total, model.substrate.n_cells * steps, self._mesh, chunk_size)
        coupled = bool(options.mu_laplacian)
        refuse_if_too_large(model, steps, nonzero, self._mesh, coupled=coupled, at_once=self.size)
        self._total, self._room = total, Room(spare=1.5)
        self._probed: tuple[RoadHawkes, list[Probe]] | None = None

    def problem(self, model: RoadHawkes, counts: Counts) -> Problem:
        """One of the fits, padded to the sizes of those before it where that is possible."""
        probes = self._probed[1] if self._probed and self._probed[0] is model else None
        problem = Problem(model, counts, self._options, self._room, probes=probes)
        self._probed = model, problem.probes
        return problem

    def run(self, searches: Iterable[Steps[T]]) -> Iterator[T]:
        """The result of each search. They are taken `size` at a time, as they are needed."""
        searches = iter(searches)
        for done in range(0, self._total, self.size):
            advance("Fitting", done, self._total)
            yield from run_together([*itertools.islice(searches, self.size)], self.size, self._mesh)
