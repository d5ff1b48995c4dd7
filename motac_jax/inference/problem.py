"""One fit put together: from a model, counts and options to an objective, and back to a model."""

from collections import ChainMap
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from motac_jax.data.counts import Counts
from motac_jax.hawkes.cross import with_alpha
from motac_jax.hawkes.model import RoadHawkes
from motac_jax.hawkes.parts.baseline import dated
from motac_jax.hawkes.parts.kernels import Kernel
from motac_jax.hawkes.parts.part import as_part
from motac_jax.hawkes.reach import reach_of
from motac_jax.inference.drift.profile import DriftingRates
from motac_jax.inference.options import Options
from motac_jax.inference.parameters.coordinates import Coordinates
from motac_jax.inference.parameters.probing import Probe, probes_of
from motac_jax.inference.parameters.selection import centred, fitted_domains, held_parameters
from motac_jax.inference.parameters.shared import Shared, Values, with_parameters
from motac_jax.inference.profile.background import BackgroundFit, Inner
from motac_jax.inference.profile.cells import Unknowns
from motac_jax.inference.profile.priors import StabilityBarrier
from motac_jax.inference.profile.rates import CellRates
from motac_jax.inference.solver.objective import Evaluation, Objective, solve_on_device
from motac_jax.inference.solver.programs import Call
from motac_jax.inference.solver.schedule import Schedule
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.partition import Partition
from motac_jax.likelihood.planning import PathPlan, Workload
from motac_jax.likelihood.scored import ScoredCounts
from motac_jax.support.arrays import with_fields
from motac_jax.support.padding import Room

_CELL_KAPPA = "family.dispersion"


class Problem:
    """The pieces of one fit.

    Args:
        model: What to fit, already checked. Any momentum or what-if is left out.
        counts: What to fit it to.
        options: The keywords of `fit`.
        room: The sizes that its arrays are padded to.
        expected: The counts with their gaps filled in.
        about: The values at which undeclared scales are measured; by default a middling start.
        probes: Those of another problem with this model and these options, to save their work.
    """

    def __init__(
        self,
        model: RoadHawkes,
        counts: Counts,
        options: Options,
        room: Room | None = None,
        expected: np.ndarray | None = None,
        about: Values | None = None,
        probes: list[Probe] | None = None,
    ) -> None:
        baseline = dated(model.baseline, counts.axis)[0]
        model = _in_float64(with_fields(model, baseline=baseline, momentum=None, _what_if=None))
        held, per_cell = held_parameters(model, options), model.family.cell_log_sd is not None
        if "mu" not in held and model.baseline.covariates:
            model = centred(model, ScoredCounts.of(model, counts, options.burn_in))
        self.model, self.options = model, options
        self._built: tuple[PathPlan, Any] | None = None
        data = replace(ScoredCounts.of(model, counts, options.burn_in), expected=expected)
        kind = CellRates if model.drift is None else DriftingRates
        mesh = DeviceMesh.of(options.devices)
        partition = Partition(
            data, mesh, room or Room(), kind.grain, scores_tiles=model.drift is None
        )
        self.data, self.partition = data, partition

        self.unknowns = Unknowns.NONE if held & {"mu", "drift"} else Unknowns.MU
        if per_cell and _CELL_KAPPA not in held:
            self.unknowns |= Unknowns.KAPPA
        self.background: BackgroundFit = kind(model, partition, options, self.unknowns)
        shared = Shared.of(model, self.background.prior)
        self.domains = fitted_domains(shared, held, data, options)
        self.probes = probes_of(shared, self.domains, model.substrate) if probes is None else probes
        self.about = self.middling if about is None else about
        scales = [probe.scales(self.about) for probe in self.probes]
        self.coordinates = coordinates = Coordinates(shared, self.domains, dict(ChainMap(*scales)))
        self.schedule = Schedule(options, coordinates, data.n_events, model.drift is not None)
        self.workload = Workload(
            partition, model, coordinates.fits("lags"), options.path, options.precision
        )

        mode = options.stability_mode
        is_boxed = coordinates.fits("alpha") and not data.n_others
        barred = mode == "penalty" or (mode == "reject" and not is_boxed)
        calendar = tuple(
            name for name in data.design.columns if name not in model.baseline.covariates
        )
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

    def again(self, **changes: Any) -> "Problem":
        """A new problem for the same model and counts, with some other arguments changed."""
        given: dict[str, Any] = {"options": self.options, "about": self.about}
        given |= {"expected": self.data.expected, "probes": self.probes}
        return Problem(self.model, self.data.counts, room=self.partition.room, **given | changes)

    @property
    def middling(self) -> Values:
        """The middle one of three suggested starts, whose kernel is of middling width."""
        suggestions = self.suggestions(3)
        return suggestions[len(suggestions) // 2]

    def starts_of(self, slot: str, count: int) -> list[Values]:
        """The `starts` that the kernel or the lags declare, under their full names."""
        given = as_part(getattr(self.model, slot)).starts(reach_of(self.model.substrate), count)
        return [_in_slot(slot, each) for each in given]

    def alternatives_to(self, kernel: Kernel) -> list[Values]:
        """The `alternatives` that a kernel declares, less the parameters that are held."""
        given = as_part(kernel).alternatives(reach_of(self.model.substrate))
        return list(filter(None, (self._fitted(_in_slot("kernel", each)) for each in given)))

    def _fitted(self, values: Values) -> Values:
        return {name: value for name, value in values.items() if name in self.domains}

    def suggestions(self, count: int) -> list[Values]:
        """Values to start from, from the widest kernel to the narrowest; or no change at all."""
        substrate, probes = self.model.substrate, {probe.slot: probe for probe in self.probes}
        kernels = self.starts_of("kernel", count)
        if (probe := probes.pop("kernel", None)) and not kernels:
            kernels = probe.starts(count)
        kernels = [self._fitted(each) for each in kernels]
        others = dict(ChainMap(*(probe.starts(1)[0] for probe in probes.values())))
        if not any(kernels) or not substrate.seconds.any():
            return [others]
        return [each | others for each in kernels]

    @property
    def n_parameters(self) -> int:
        """How many numbers of the model are fitted."""
        shared = sum(not name.startswith("prior.") for name in self.coordinates.names)
        per_cell = (len(self.model.mu) - 1) * (Unknowns.KAPPA in self.unknowns)
        redundant = sum(domain.redundant for domain in self.domains.values())
        return shared - redundant + self.background.n_parameters + per_cell

    def build(self, plan: PathPlan) -> Any:
        """Arrange the data on the devices, unless that was done last for this very plan."""
        if not (self._built and self._built[0] is plan):
            self.free_path()  # so that two are never held at once
            self._built = plan, self.background.prepare(plan.build(self.workload))
        return self._built[1]

    def free_path(self) -> None:
        """Let go of the arranged data, which is most of a fit's memory."""
        self._built = None

    def evaluation(self, path: Any, x: np.ndarray, inner: Inner) -> Call:
        """A request for the objective and its gradient at `x`, as a `Solution`.

        It is a search of no steps, so it reuses the solver's compiled program.
        """
        return Call(solve_on_device, self.objective, path, (x, inner, self.schedule.search()))

    def model_at(self, x: np.ndarray, found: Evaluation) -> RoadHawkes:
        """The model at coordinates `x`, given the objective's evaluation there."""
        model = with_parameters(self.model, self.coordinates.values(x))
        return self.background.applied(with_alpha(model, np.asarray(found.alpha)), found.inner)


def _in_slot(slot: str, values: Values) -> Values:
    return {f"{slot}.{name}": np.asarray(value, float) for name, value in values.items()}


def _in_float64(model: RoadHawkes) -> RoadHawkes:
    widen = lambda x: np.array(x, np.float64) if eqx.is_inexact_array(x) else x  # noqa: E731
    return jax.tree.map(widen, model)
