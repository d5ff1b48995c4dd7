"""`Likelihood`: the data prepared once, for a researcher's own loop."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.data.counts import as_counts, check_cells, copied
from motac_jax.data.each_type import by_type
from motac_jax.hawkes.cross import others_of
from motac_jax.hawkes.model import (
    RoadHawkes,
    checked,
    design_over,
    has_state,
    log_likelihood_of,
    process_of,
    recording_counts,
    traced_seconds,
    warn_if_undated,
)
from motac_jax.hawkes.multitype import MultitypeHawkes, among_others, members_of
from motac_jax.hawkes.parts.baseline import Design
from motac_jax.hawkes.parts.families import Poisson
from motac_jax.hawkes.parts.part import Domain
from motac_jax.hawkes.parts.recording import Recording, recording_of
from motac_jax.hawkes.process import Process
from motac_jax.hawkes.reach import reach_of
from motac_jax.hawkes.recorded import Recorded
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.observations import CountTable
from motac_jax.likelihood.partition import Partition
from motac_jax.likelihood.planning import Workload, exact_plan, refuse_if_too_large
from motac_jax.likelihood.prepared.guard import Shortcut
from motac_jax.likelihood.prepared.routing import Paths, Point, log_likelihood
from motac_jax.likelihood.scored import ScoredCounts
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import (
    Array,
    as_float,
    compiled,
    in_float64,
    is_tracing,
    with_fields,
)
from motac_jax.support.errors import InputError

_EVALUATIONS = 500


class _Arranged(eqx.Module):
    """The counts as the fast paths need them.

    Attributes:
        paths: The exact path, and any quicker one.
        cells: The cell in each slot.
        table: How often each count occurs, overall or in each cell.
    """

    paths: Paths
    cells: Array
    table: CountTable

    @compiled
    def log_likelihood(self, process: Process, design: Design, effects: Any) -> jax.Array:
        g, n_cells = as_float(process.lags.weights), len(process.mu)
        factors = design.by_step().factor(effects), design.by_cell(n_cells).factor(effects)
        mu, cell_factor = self._by_slot(process.mu), self._by_slot(factors[1])
        own = process.distribution.rearranged(lambda by_cell: self._by_slot(by_cell, 1))
        point = Point(mu, process.alpha, process.kernel, g, factors[0], cell_factor, own)
        rest = self.paths.scoring(process.distribution).of_counts(self.table)
        return log_likelihood(point, self.paths) + (rest - self.table.log_factorials.sum())

    def _by_slot(self, by_cell: Array, fill: float = 0) -> jax.Array:
        return as_float(by_cell).at[self.cells].get(mode="fill", fill_value=fill)


class _OfType(NamedTuple):
    """One type's own counts, the mask of those that are scored, and any fast arrangement."""

    counts: Recorded
    scored: Array
    arranged: _Arranged | None


class Likelihood(eqx.Module):
    """Counts, prepared once so that their log-likelihood is fast under any model of their cells.

    `likelihood(model)` equals `model.log_likelihood(y)`, and so do its derivatives. It is a
    pytree, and works under `jit`, `grad`, `vmap` and `hessian`. Pass it to a compiled function as
    an argument, since what such a function closes over becomes a constant in it.

    Args:
        model: One like those that will be scored. It settles only what is fast, not what is right.
        y: Counts, `(cells, steps)`: an array, a SciPy sparse array, or `Counts`. For several
            types, `Counts` with those types or an array `(types, cells, steps)`.
        burn_in: How many first steps serve as history only.
        observed: `(steps,)` or `(cells, steps)`, false where nothing was recorded.
        detection_probability: As for `fit`. It takes the place of each model's own `recording`.
        false_positive_rate: Likewise.
    """

    _each: tuple[_OfType, ...]
    _recording: Recording | None
    _types: tuple[str, ...] = eqx.field(static=True)
    _substrate: Substrate = eqx.field(static=True)
    _precision: str = eqx.field(static=True)

    __hash__ = object.__hash__  # for `jax.jit(likelihood)`

    def __init__(
        self,
        model: RoadHawkes | MultitypeHawkes,
        y: Any,
        *,
        burn_in: int = 0,
        observed: Any = None,
        detection_probability: Any = None,
        false_positive_rate: Any = None,
    ) -> None:
        if is_tracing(model, y, observed):
            raise InputError(
                "a Likelihood is prepared outside jit, grad and vmap, and then passed in; for "
                "counts that are traced, use model.log_likelihood"
            )
        members = _members(model)
        self._types = getattr(model, "types", ())
        self._substrate, self._precision = model.substrate, jnp.result_type(float).name
        every = by_type(self._types, y) if self._types else [y]
        counts = [copied(as_counts(own, model.substrate, observed)) for own in every]
        if isinstance(model, MultitypeHawkes):
            counts = list(among_others(model, counts).values())
        given = recording_of(detection_probability, false_positive_rate)
        recordings = [recording_counts(own, given, counts[0]).recording for own in members]
        data = [
            ScoredCounts.of(with_fields(own, recording=None), theirs, burn_in)
            for own, theirs in zip(members, counts, strict=True)
        ]
        warn_if_undated(members[0], data[0].recorded)
        # The events that were not recorded depend on the model at every step.
        is_whole = not any(recordings) and all(own.gaps is None for own in data)
        each = tuple(
            _OfType(
                with_fields(theirs.recorded, others=None),
                theirs.mask,
                _arrange(own, theirs, self._precision) if is_whole and not has_state(own) else None,
            )
            for own, theirs in zip(members, data, strict=True)
        )

        def placed(leaf: Any) -> jax.Array:
            return as_float(leaf) if eqx.is_inexact_array(leaf) else jnp.asarray(leaf)

        self._each, self._recording = jax.tree.map(placed, (each, given and recordings[0]))

    def __repr__(self) -> str:
        n_cells, steps = self._each[0].counts.values.shape[-2:]
        types = f"{len(self._types)} types, " * bool(self._types)
        return f"Likelihood({types}{n_cells:,} cells, {steps:,} steps, on the {self.path} path)"

    @property
    def path(self) -> str:
        """How a model like the first is scored: "basis", "sparse", "tiles" or "scan"."""
        arranged = self._each[0].arranged
        return "scan" if arranged is None else arranged.paths.name

    def __call__(self, model: RoadHawkes | MultitypeHawkes) -> jax.Array:
        """The complete log-likelihood under `model`."""
        if (precision := jnp.result_type(float).name) != self._precision:
            raise InputError(
                f"this Likelihood was prepared in {self._precision} but is called in {precision}; "
                "set jax_enable_x64 first, and then prepare it"
            )
        members, counts = _members(model), []
        if (types := getattr(model, "types", ())) != self._types:
            raise InputError(
                f"this Likelihood was prepared for the types {self._types} but the model has "
                f"{types}; prepare one from this model"
            )
        check_cells(self._substrate, model.substrate)
        recordings = [self._recording or own.recording for own in members]
        for own, part, recording in zip(members, self._each, recordings, strict=True):
            drifts = own.drift is not None
            counts.append(part.counts.under(recording, drifts=drifts) if recording else part.counts)

        @functools.cache
        def as_others_see_them() -> list[Array]:
            return [each.with_running_means() for each in counts]

        def of_type(m: int) -> jax.Array:
            own, (_, scored, arranged) = members[m], self._each[m]
            if arranged is not None and not any(recordings) and self._suits(own, arranged):
                design, effects = design_over(own, counts[m].axis, 0, counts[m].n_steps)
                return arranged.log_likelihood(process_of(own), design, effects)
            others = others_of(as_others_see_them(), m) if types else None
            scored = scored & counts[m].seen if recordings[m] else scored
            return log_likelihood_of(own, with_fields(counts[m], others=others), scored)

        return jnp.stack([of_type(m) for m in range(len(members))]).sum()

    def _suits(self, model: RoadHawkes, arranged: _Arranged) -> bool:
        """Whether the fast paths can score this model."""
        same_roads = model.substrate == self._substrate and traced_seconds(model) is None
        lacks_table = model.family.cell_log_sd is not None and arranged.table.values.ndim == 1
        return same_roads and not has_state(model) and not lacks_table


def _members(model: RoadHawkes | MultitypeHawkes) -> Sequence[RoadHawkes]:
    return members_of(model) if isinstance(model, MultitypeHawkes) else [checked(model)]


@in_float64
def _arrange(model: RoadHawkes, data: ScoredCounts, precision: str) -> _Arranged:
    mesh = DeviceMesh.of(None)
    refuse_if_too_large(model, data.counts.n_steps, mesh, coupled=False)
    # Covariates come with each model.
    partition = Partition(replace(data, design=Design({}, np.ones((1, 1)))), mesh)
    domains = model.lags.domains(reach_of(model.substrate))
    moves = any(domains.get(name, Domain()).role != "data" for name in model.lags.parameters())
    work = Workload(partition, model, moves, precision=precision, evaluations=_EVALUATIONS)

    # With large counts, `y log λ` and `log y!` cancel beyond what float32 can hold.
    events = int(np.count_nonzero(data.scored_counts))
    is_complete = precision == "float32" and data.log_factorials > 2 * events
    plan = exact_plan(work)
    shortcut = None if is_complete else Shortcut.of(work)
    # The terms in κ and the counts alone are added outside, so this path serves every family.
    exact = plan.build(replace(work, model=with_fields(model, family=Poisson())))
    paths = Paths(
        exact=exact,
        shortcut=shortcut,
        scored=data.scored.astype(float),
        is_complete=is_complete,
        name=plan.name if shortcut is None else "basis",
    )
    per_cell = model.family.cell_log_sd is not None
    table = data.table_per_cell() if per_cell else data.table
    return _Arranged(paths, partition.cells[0], table)
