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
from motac_jax.hawkes.parts.part import as_part
from motac_jax.hawkes.reach import reach_of
from motac_jax.inference.drift.profile import DriftingRates
from motac_jax.inference.options import Options
from motac_jax.inference.parameters.coordinates import Coordinates
from motac_jax.inference.parameters.probing import Probe, probes_of
from motac_jax.inference.parameters.selection import centred, fitted_domains, held_parameters
from motac_jax.inference.parameters.shared import Shared, Values, with_parameters
from motac_jax.inference.profile.background import Background, Inner
from motac_jax.inference.profile.cells import Unknowns
from motac_jax.inference.profile.priors import StabilityBarrier
from motac_jax.inference.profile.rates import CellRates
from motac_jax.inference.solver.objective import Evaluation, Objective, solve_on_device
from motac_jax.inference.solver.programs import Call, Chore, Steps
from motac_jax.inference.solver.schedule import Schedule
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.fast_path import Draft
from motac_jax.likelihood.partition import Partition
from motac_jax.likelihood.planning import PathPlan, Workload
from motac_jax.likelihood.scored import ScoredCounts
from motac_jax.support.arrays import with_fields

_CELL_KAPPA = "family.dispersion"
_MOST_KEPT_BYTES = 2**28


class Problem:
    """The pieces of one fit.

    Args:
        model: What to fit, already checked.
        counts: What to fit it to.
        options: How.
        room: A number of steps to compile for, if more than there are now.
        expected: The counts with their gaps filled in.
        about: The values at which undeclared scales are measured; by default a middling start.
        probes: Those of another problem with this model and these options, to save their work.
        in_step: Whether it is run together with others, so that its calls are stacked.
    """

    def __init__(
        self,
        model: RoadHawkes,
        counts: Counts,
        options: Options,
        room: int = 0,
        expected: np.ndarray | None = None,
        about: Values | None = None,
        probes: list[Probe] | None = None,
        in_step: bool = False,
    ) -> None:
        model = _in_float64(with_fields(model, baseline=dated(model.baseline, counts.axis)[0]))
        held, per_cell = held_parameters(model, options), model.family.cell_log_sd is not None
        if "mu" not in held and model.baseline.covariates:
            model = centred(model, ScoredCounts.of(model, counts, options.burn_in))
        self.model, self.options, self._in_step = model, options, in_step
        self._built: tuple[PathPlan, Any] | None = None
        data = replace(ScoredCounts.of(model, counts, options.burn_in), expected=expected)
        kind = CellRates if model.drift is None else DriftingRates
        mesh = DeviceMesh.of(options.devices)
        partition = Partition(data, mesh, room, kind.grain, scores_tiles=model.drift is None)
        self.data, self.partition = data, partition

        self.unknowns = Unknowns.NONE if "mu" in held else Unknowns.MU
        if per_cell and _CELL_KAPPA not in held:
            self.unknowns |= Unknowns.KAPPA
        self.background: Background = kind(model, partition, options, self.unknowns)
        shared = Shared.of(model, self.background.prior)
        self.domains = fitted_domains(shared, held, data, options)
        self.probes = probes_of(shared, self.domains, model.substrate) if probes is None else probes
        self.about = self.middling if about is None else about
        scales = [probe.scales(self.about) for probe in self.probes]
        self.coordinates = coordinates = Coordinates(shared, self.domains, dict(ChainMap(*scales)))
        self.schedule = Schedule(options, coordinates, data.n_events, model.drift is not None)
        self.workload = Workload(
            partition,
            model,
            coordinates.fits("lags"),
            options.path,
            options.precision,
            from_host=not in_step and self.schedule.first_stage[0] is None,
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
        """The same problem with some arguments changed."""
        given: dict[str, Any] = {"options": self.options, "about": self.about}
        given |= {"expected": self.data.expected, "probes": self.probes, "in_step": self._in_step}
        return Problem(self.model, self.data.counts, room=self.partition.room, **given | changes)

    @property
    def middling(self) -> Values:
        """The middle one of the suggestions."""
        suggestions = self.suggestions(3)
        return suggestions[len(suggestions) // 2]

    def starts_of(self, slot: str, count: int) -> list[Values]:
        """The `starts` that the kernel or the lags declare, under their full names."""
        given = as_part(getattr(self.model, slot)).starts(reach_of(self.model.substrate), count)
        return [{f"{slot}.{k}": np.asarray(v, float) for k, v in each.items()} for each in given]

    def suggestions(self, count: int) -> list[Values]:
        """Values to start from, from the widest kernel to the narrowest; or no change at all."""
        substrate, probes = self.model.substrate, {probe.slot: probe for probe in self.probes}
        kernels = self.starts_of("kernel", count)
        if (probe := probes.pop("kernel", None)) and not kernels:
            kernels = probe.starts(count)
        kernels = [{k: v for k, v in each.items() if k in self.domains} for each in kernels]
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

    @property
    def fills_gaps_jointly(self) -> bool:
        """Whether there are gaps whose expected counts can move with the search."""
        return self.data.gaps is not None and self.model.drift is None and not self.data.n_others

    def build(self, plan: PathPlan) -> Any:
        """Arrange the data on the devices. A small exact path is kept, and not built twice."""
        if self._built and self._built[0] is plan:
            return self._built[1]
        draft = self._draft(plan)
        draft.fill()
        return self._kept(plan, draft.placed())

    def build_for_search(self, plan: PathPlan) -> Steps[Any]:
        """`build`, while the search compiles."""
        draft, x = self._draft(plan), np.zeros(len(self.coordinates.unit))

        def first_call() -> Call:
            return self.evaluation(draft.placed(), x, self.background.first_guess())

        yield Chore(draft.fill, first_call)
        return self._kept(plan, draft.placed())

    def _draft(self, plan: PathPlan) -> Draft:
        self._built = None
        return self.background.prepare(plan.build(self.workload))

    def _kept(self, plan: PathPlan, path: Any) -> Any:
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(path) if eqx.is_array(leaf))
        if plan.is_exact and size <= _MOST_KEPT_BYTES:
            self._built = plan, path
        return path

    @property
    def holds_a_path(self) -> bool:
        """Whether `build` kept the last one."""
        return self._built is not None

    def evaluation(self, path: Any, x: np.ndarray, inner: Inner) -> Call:
        """Asks for the `Solution` of a search that stays at `x`, so compiles nothing more."""
        return Call(solve_on_device, self.objective, path, (x, inner, self.schedule.search()))

    def model_at(self, x: np.ndarray, found: Evaluation) -> RoadHawkes:
        """The model at coordinates `x`, given the objective's evaluation there."""
        model = with_parameters(self.model, self.coordinates.values(x))
        return self.background.applied(with_alpha(model, np.asarray(found.alpha)), found.inner)


def _in_float64(model: RoadHawkes) -> RoadHawkes:
    widen = lambda x: np.array(x, np.float64) if eqx.is_inexact_array(x) else x  # noqa: E731
    return jax.tree.map(widen, model)
