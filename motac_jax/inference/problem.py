"""One fit put together: from a model, counts and options to an objective, and back to a model."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from motac_jax.data.counts import Counts
from motac_jax.hawkes.baseline import dated, design_of
from motac_jax.hawkes.model import RoadHawkes, scored_steps
from motac_jax.inference.background import Background
from motac_jax.inference.cells import Unknowns
from motac_jax.inference.coordinates import Coordinates
from motac_jax.inference.drifting import DriftingRates
from motac_jax.inference.objective import Evaluation, Objective
from motac_jax.inference.options import Options
from motac_jax.inference.parameters import Shared, with_parameters
from motac_jax.inference.priors import StabilityBarrier
from motac_jax.inference.rates import CellRates
from motac_jax.inference.schedule import Schedule
from motac_jax.inference.selection import fitted_domains, held_parameters
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.partition import Partition
from motac_jax.likelihood.planning import PathPlan, Workload
from motac_jax.likelihood.scored import ScoredCounts
from motac_jax.support.arrays import with_fields

_CELL_KAPPA = "family.dispersion"


class Problem:
    """The pieces of one fit. `room` is a number of steps to compile for, if more than now."""

    def __init__(self, model: RoadHawkes, counts: Counts, options: Options, room: int = 0) -> None:
        baseline, offset = dated(model.baseline, counts.axis)
        self.model = model = _in_float64(with_fields(model, baseline=baseline))
        self.options = options
        scored = scored_steps(counts.mask, options.burn_in)
        design = design_of(baseline, offset, offset + counts.n_steps)
        self.data = data = ScoredCounts(model.substrate, counts, scored, design)
        self.partition = partition = Partition(data, DeviceMesh.of(options.devices), room)

        held, per_cell = held_parameters(model, options), model.family.cell_log_sd is not None
        self.unknowns = Unknowns.NONE if "mu" in held else Unknowns.MU
        if per_cell and _CELL_KAPPA not in held:
            self.unknowns |= Unknowns.KAPPA
        kind = CellRates if model.drift is None else DriftingRates
        self.background: Background = kind(model, partition, options, self.unknowns)
        shared = Shared.of(model, self.background.prior)
        self.domains = fitted_domains(shared, held, data, options)
        self.coordinates = coordinates = Coordinates(shared, self.domains)
        self.schedule = Schedule(options, coordinates, data.n_events)
        self.workload = Workload(
            partition, model, coordinates.fits("lags"), options.path, options.precision
        )

        mode = options.stability_mode
        barred = mode == "penalty" or (mode == "reject" and not coordinates.fits("alpha"))
        calendar = tuple(name for name in design.columns if name not in baseline.covariates)
        self.objective = Objective(
            coordinates=coordinates,
            design=partition.step_design,
            scored=partition.scored.astype(float),
            profile=self.background.profile,
            barrier=StabilityBarrier.of(barred * data.n_events),
            by_bound=np.array(mode in ("penalty", "reject")),
            shrunk_effects=calendar if self.background.shrinks else (),
            mesh=partition.mesh,
        )

    @property
    def n_parameters(self) -> int:
        """How many numbers of the model are fitted."""
        shared = sum(not name.startswith("prior.") for name in self.coordinates.names)
        per_cell = (len(self.model.mu) - 1) * (Unknowns.KAPPA in self.unknowns)
        redundant = sum(domain.redundant for domain in self.domains.values())
        return shared - redundant + self.background.n_parameters + per_cell

    def build(self, plan: PathPlan) -> Any:
        """Arrange the data on the devices."""
        return self.background.prepare(plan.build(self.workload))

    def model_at(self, x: np.ndarray, found: Evaluation) -> RoadHawkes:
        """The model at coordinates `x`, given the objective's evaluation there."""
        values = self.coordinates.values(x) | {"alpha": np.asarray(found.alpha)}
        return self.background.applied(with_parameters(self.model, values), found.inner)


def _in_float64(model: RoadHawkes) -> RoadHawkes:
    widen = lambda x: np.array(x, np.float64) if eqx.is_inexact_array(x) else x  # noqa: E731
    return jax.tree.map(widen, model)
