"""Saving a user's own parts without their code.

The file holds a built-in stand-in with the same values, which is all that a forecast needs, and
the part's arrays, which can be put back into an instance that the user supplies. Nothing can stand
in for a family with its own `log_prob` or for momentum's network, so those must be supplied.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from motac_jax.hawkes.model import RoadHawkes, checked
from motac_jax.hawkes.momentum.correction import Momentum
from motac_jax.hawkes.multitype import MultitypeHawkes, with_models
from motac_jax.hawkes.parts.baseline import Baseline
from motac_jax.hawkes.parts.families import (
    NegativeBinomial,
    Poisson,
    distribution_of,
    is_general,
    small_masses,
)
from motac_jax.hawkes.parts.kernels import TABLE_SIZE, TabulatedKernel, weigh
from motac_jax.hawkes.parts.lags import FixedLags
from motac_jax.hawkes.parts.part import as_part, leaf_name, with_leaves
from motac_jax.probability.distributions import NegativeBinomialCounts
from motac_jax.storage.codec import is_saveable
from motac_jax.support.arrays import in_float64, with_fields
from motac_jax.support.errors import InputError
from motac_jax.support.files import PathLike

Arrays = dict[str, np.ndarray]

_MASSES = 32


def _table(model: RoadHawkes) -> TabulatedKernel:
    times, cutoff = model.substrate.seconds, model.substrate.cutoff_s or 0
    longest = max(times.max(), min(cutoff, 2 * times.max())) + 1
    return _table_at(model, np.union1d(times, np.linspace(0, longest, TABLE_SIZE)))


def _table_at(model: RoadHawkes, seconds: np.ndarray) -> TabulatedKernel:
    return TabulatedKernel(seconds, np.asarray(weigh(model.kernel, seconds)))


def _family(model: RoadHawkes) -> Any:
    """For a family with its own `log_prob`, only its name and some probabilities to know it by."""
    family = model.family
    if is_general(family):
        return {"name": type(family).__name__, "masses": np.asarray(small_masses(family, _MASSES))}
    if isinstance(counts := distribution_of(family), NegativeBinomialCounts):
        return NegativeBinomial(counts.kappa, log_sd=family.cell_log_sd or 0.5)
    return Poisson()


def _momentum(model: RoadHawkes) -> Any:
    """Only the name of its network, and some of its values to know it by."""
    momentum: Any = model.momentum
    features = np.sin(np.arange(8 * len(momentum.features))).reshape(8, -1)
    name = type(momentum.network).__name__
    return {"name": name, "values": np.asarray(momentum.log_factor(features))}


def check_supplied(model: RoadHawkes, path: PathLike) -> None:
    """Refuse a loaded model that lacks a part for which nothing can stand in."""
    for slot, call in {"family": "{}(...)", "momentum": "Momentum({}(...))"}.items():
        if isinstance(part := getattr(model, slot), dict):
            raise InputError(
                f"{path} was saved with the {slot} {part['name']}, and a model file holds no code; "
                f"pass any instance of it, as load_model(path, {slot}={call.format(part['name'])})"
            )


def _baseline(model: RoadHawkes) -> Baseline:
    return with_fields(Baseline(), **_baseline_fields(model.baseline))


def _baseline_fields(baseline: Baseline) -> dict[str, Any]:
    return {field.name: getattr(baseline, field.name) for field in dataclasses.fields(Baseline)}


_STAND_INS: dict[str, Callable[[RoadHawkes], Any]] = {
    "kernel": _table,
    "lags": lambda model: FixedLags(model.lags.weights),
    "family": _family,
    "baseline": _baseline,
    "momentum": _momentum,
}


def _is_own(part: Any) -> bool:
    if type(part) is Momentum:
        return _is_own(part.network)
    return part is not None and not is_saveable(part)


def _arrays(part: Any) -> Arrays:
    """A part's arrays, less those that the stand-in for a baseline holds anyway."""
    if isinstance(part, Baseline):
        part = with_fields(part, **_baseline_fields(Baseline()))
    leaves = jax.tree.leaves_with_path(part)
    return {leaf_name(path): np.asarray(leaf) for path, leaf in leaves if _is_numeric(leaf)}


def _is_numeric(leaf: Any) -> bool:
    return eqx.is_array(leaf) and not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


@in_float64
def with_stand_ins(model: Any) -> tuple[Any, dict[str, Any]]:
    """`model` with built-in parts alone, and the arrays of each part that was replaced, by slot.

    For a model of several types, a slot's arrays are by type.
    """
    if isinstance(model, MultitypeHawkes):
        models, each = zip(*map(with_stand_ins, model.models.values()), strict=True)
        by_slot: dict[str, Any] = defaultdict(dict)
        for name, arrays in zip(model.types, each, strict=True):
            for slot in arrays:
                by_slot[slot][name] = arrays[slot]
        return with_models(model, models), by_slot
    model = checked(model)
    own = [slot for slot in _STAND_INS if _is_own(getattr(model, slot))]
    plain = with_fields(model, **{slot: _STAND_INS[slot](model) for slot in own})
    return plain, {slot: _arrays(getattr(model, slot)) for slot in own}


@in_float64
def restored(model: Any, slot: str, arrays: Mapping[str, Any], template: Any) -> Any:
    """`model` with the user's part back in `slot`: `template`, filled with the saved `arrays`."""
    if isinstance(model, MultitypeHawkes):
        every = model.models.items()
        models = (restored(x, slot, arrays[k], template) if k in arrays else x for k, x in every)
        return with_models(model, models)
    template = as_part(template).on(model.substrate)
    saved, given = ({k: v.shape for k, v in named.items()} for named in (arrays, _arrays(template)))
    if saved != given:
        raise InputError(
            f"the saved {slot} has the arrays {saved} but {slot}= has {given}; "
            f"pass one of the same class and size, or leave {slot}= out"
        )
    part = with_leaves(template, arrays)
    if isinstance(part, Baseline):
        part = with_fields(part, **_baseline_fields(model.baseline))
    ready = getattr(RoadHawkes(model.substrate, **{slot: part}), slot)
    rebuilt, old = with_fields(model, **{slot: ready}), getattr(model, slot)
    new = _table_at(rebuilt, old.seconds) if slot == "kernel" else _STAND_INS[slot](rebuilt)
    now, before = (list(filter(eqx.is_array, jax.tree.leaves(each))) for each in (new, old))
    if len(now) != len(before) or not all(map(_agree, now, before)):
        raise InputError(
            f"with the saved arrays, {slot}= does not give the saved weights, so its code or "
            f"settings differ from those fitted; leave {slot}= out to use the saved weights"
        )
    return rebuilt


def _agree(now: np.ndarray, before: np.ndarray) -> bool:
    slack = 1e-6 * np.abs(np.nan_to_num(before)).max()
    return now.shape == before.shape and np.allclose(now, before, 1e-4, slack, equal_nan=True)
