"""`Likelihood`: the data prepared once, for a researcher's own loop."""

import functools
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
    design_over,
    log_likelihood_of,
    process_of,
    recording_counts,
    traced_seconds,
    warn_if_undated,
)
from motac_jax.hawkes.momentum.correction import acting_momentum
from motac_jax.hawkes.multitype import MultitypeHawkes, among_others, checked_members
from motac_jax.hawkes.parts.baseline import Design
from motac_jax.hawkes.parts.recording import Recording, recording_of
from motac_jax.hawkes.recorded import Recorded
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.memory import refuse_if_too_large
from motac_jax.likelihood.prepared.arranged import Arranged, loses_digits, placed
from motac_jax.likelihood.prepared.drifting import drifting
from motac_jax.likelihood.prepared.plain import plain
from motac_jax.likelihood.scored import ScoredCounts
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import (
    Array,
    is_tracing,
    with_fields,
)
from motac_jax.support.errors import InputError


class _OfType(NamedTuple):
    """One type's own counts, the mask of those that are scored, and any fast arrangement."""

    counts: Recorded
    scored: Array
    arranged: Arranged | None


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
        members = checked_members(model)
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
                _arrange(own, theirs, self._precision) if is_whole else None,
            )
            for own, theirs in zip(members, data, strict=True)
        )

        self._each, self._recording = placed((each, given and recordings[0]))

    def __repr__(self) -> str:
        n_cells, steps = self._each[0].counts.values.shape[-2:]
        types = f"{len(self._types)} types, " * bool(self._types)
        return f"Likelihood({types}{n_cells:,} cells, {steps:,} steps, on the {self.path} path)"

    @property
    def path(self) -> str:
        """How a model like the first is scored: "basis", "sparse", "tiles" or "scan"."""
        arranged = self._each[0].arranged
        return "scan" if arranged is None else arranged.name

    def __call__(self, model: RoadHawkes | MultitypeHawkes) -> jax.Array:
        """The complete log-likelihood under `model`."""
        if (precision := jnp.result_type(float).name) != self._precision:
            raise InputError(
                f"this Likelihood was prepared in {self._precision} but is called in {precision}; "
                "set jax_enable_x64 first, and then prepare it"
            )
        members, counts = checked_members(model), []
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

    def _suits(self, model: RoadHawkes, arranged: Arranged) -> bool:
        """Whether the fast paths can score this model."""
        same_roads = model.substrate == self._substrate and traced_seconds(model) is None
        return same_roads and acting_momentum(model.momentum) is None and arranged.suits(model)


def _arrange(model: RoadHawkes, data: ScoredCounts, precision: str) -> Arranged | None:
    if acting_momentum(model.momentum) is not None:
        return None
    size = data.counts.n_steps, int(data.n_nonzero.sum())
    refuse_if_too_large(model, *size, DeviceMesh.of(None), coupled=False)
    bare = replace(data, design=Design({}, np.ones((1, 1))))  # covariates come with each model
    if model.drift is None:
        return plain(model, bare, precision)
    return None if loses_digits(data, precision) else drifting(model, bare, precision)
