"""The parameters that all cells share, under their full names, such as "kernel.beta"."""

from collections.abc import Collection, Mapping
from typing import Any, TypeVar

import equinox as eqx

from motac_jax.hawkes.cross import Cross, cross_of
from motac_jax.hawkes.model import RoadHawkes
from motac_jax.hawkes.parts.baseline import Baseline
from motac_jax.hawkes.parts.families import Family, pooled
from motac_jax.hawkes.parts.kernels import Kernel
from motac_jax.hawkes.parts.lags import Lags
from motac_jax.hawkes.parts.part import Domain, Part, as_part
from motac_jax.hawkes.reach import Reach
from motac_jax.support.arrays import Array, with_fields
from motac_jax.support.errors import InputError

Values = dict[str, Array]


class Shared(eqx.Module):
    """What the solver fits. The background, and κ per cell, are solved inside the objective.

    Attributes:
        alpha: When it is fitted, this holds the branching ratio `α Σg ΣW`, which is nearly
            independent of the kernel's shape; α itself is strongly tied to it.
        kernel: W.
        lags: g.
        family: With one κ, which for κ per cell is their geometric mean.
        baseline: γ, without the covariates.
        prior: The background's prior, if it has parameters.
        cross: For one type among others. Its strengths are in the units of `alpha`.
    """

    alpha: Array
    kernel: Kernel
    lags: Lags
    family: Family
    baseline: Baseline
    prior: Part | None
    cross: Cross | None

    @classmethod
    def of(cls, model: RoadHawkes, prior: Part | None = None) -> "Shared":
        """The model's values."""
        bare = with_fields(
            model.baseline, covariates={}, exposure=None, calendar=(), axis=None, centres=()
        )
        parts = model.kernel, model.lags, pooled(model.family), bare, prior, cross_of(model)
        return cls(model.alpha, *parts)


Holder = TypeVar("Holder", RoadHawkes, Shared)


def parts_of(holder: Holder) -> dict[str, Part]:
    """The parts by slot, in the order in which they are reported."""
    slots = ("cross", "kernel", "lags", "family", "baseline", "prior")
    found = {slot: getattr(holder, slot, None) for slot in slots}
    return {slot: as_part(part) for slot, part in found.items() if part is not None}


def parameters_of(holder: Holder) -> Values:
    """α, and every part's parameters."""
    by_slot = {slot: part.parameters() for slot, part in parts_of(holder).items()}
    return {"alpha": holder.alpha} | _with_full_names(by_slot)


def domains_of(holder: Holder, reach: Reach) -> dict[str, Domain]:
    """The domains that the parts declare."""
    return _with_full_names({slot: part.domains(reach) for slot, part in parts_of(holder).items()})


def with_parameters(holder: Holder, values: Mapping[str, Array]) -> Holder:
    """A copy with some of `parameters_of` replaced. Values for a part that it lacks are ignored."""
    changes: dict[str, Any] = {"alpha": values.get("alpha", holder.alpha)}
    for slot, part in parts_of(holder).items():
        own = {k.partition(".")[2]: v for k, v in values.items() if k.startswith(f"{slot}.")}
        if own:
            changes[slot] = part.with_parameters(own)
    return with_fields(holder, **changes)


def _with_full_names(by_slot: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    return {f"{slot}.{name}": value for slot, own in by_slot.items() for name, value in own.items()}


def matching(patterns: str | Collection[str], names: Collection[str], option: str) -> set[str]:
    """The names that a pattern picks: "kernel.beta" is picked by itself, "kernel" and "beta".

    A full name comes before a short one, so "mu" is the background and never a kernel's field.
    """
    picked: set[str] = set()
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        found = {name for name in names if f"{name}.".startswith(f"{pattern}.")}
        found = found or {f"family.{pattern}"} & {"family.dispersion"} & set(names)
        found = found or {name for name in names if f".{pattern}." in f".{name}."}
        if len({name.partition(".")[0] for name in found}) > 1:
            raise InputError(
                f"{option} names {pattern!r}, which could be {' or '.join(sorted(found))}; "
                "give the full name"
            )
        if not found and pattern not in ("kernel", "lags", "baseline"):
            raise InputError(
                f"{option} names {pattern!r}, which this model does not have; "
                f"choose from {', '.join(names)}"
            )
        picked |= found
    return picked
