"""The short names under which a model's scalar parameters are reported and set."""

from collections import Counter, OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from motac_jax.hawkes.model import RoadHawkes
from motac_jax.inference.parameters import leaf_name, named_leaves
from motac_jax.inference.problem import Problem
from motac_jax.inference.uncertainty import Curvature, Estimate
from motac_jax.support.arrays import parameter, with_fields
from motac_jax.support.errors import InputError


def _parts(model: RoadHawkes) -> dict[str, Any]:
    """The shared parameters, keyed as in `Shared`. JAX would sort a plain dict."""
    return OrderedDict(
        alpha=model.alpha,
        kernel=model.kernel,
        lags=model.lags,
        dispersion=model.family.dispersion,
        baseline=model.baseline._in_order(),
    )


def _short_names(model: RoadHawkes) -> dict[str, str]:
    """Each scalar's leaf by short name: "beta" for "kernel.beta", unless two would share one."""
    leaves = named_leaves(_parts(model))
    short = {
        name: name.partition(".")[2] or name
        for name, leaf in leaves.items()
        if leaf.ndim == 0 or name == "dispersion"
    }
    uses = Counter(short.values())
    return {brief if uses[brief] == 1 else name: name for name, brief in short.items()}


@dataclass(frozen=True)
class Scalar:
    """A reported parameter: its leaf, its coordinate if fitted, and whether it is positive."""

    leaf: str
    coordinate: int | None
    positive: bool

    def read(self, model: RoadHawkes) -> float:
        """Its value in `model`; for κ per cell, the geometric mean."""
        value = np.asarray(named_leaves(_parts(model))[self.leaf])
        return float(np.exp(np.log(value).mean()) if value.size > 1 else value.item())


def scalar_values(model: RoadHawkes) -> dict[str, float]:
    """The model's scalars by short name."""
    return {
        short: Scalar(leaf, None, False).read(model) for short, leaf in _short_names(model).items()
    }


def scalars(problem: Problem) -> dict[str, Scalar]:
    """The scalars of a fit, by short name."""
    fitted, found = problem.coordinates.names, {}
    for short, leaf in _short_names(problem.model).items():
        at = fitted.index(leaf) if leaf in fitted else None
        found[short] = Scalar(leaf, at, at is not None and bool(problem.coordinates.positive[at]))
    return found


def estimates(
    problem: Problem, curvature: Curvature, alphas: Sequence[float]
) -> dict[str, Estimate]:
    """Every scalar's estimate by short name, given α at each of the curvature's places."""
    leaves = []
    for x, alpha in zip(curvature.places, alphas, strict=True):
        shared = problem.coordinates.decode(x)
        kappa = None if shared.dispersion is None else np.asarray(1 / shared.dispersion)
        leaves.append(named_leaves(with_fields(shared, alpha=np.asarray(alpha), dispersion=kappa)))
    return {
        name: curvature.estimate([at[s.leaf] for at in leaves], s.coordinate, s.positive)
        for name, s in scalars(problem).items()
    }


def with_value(model: RoadHawkes, name: str, value: float) -> RoadHawkes:
    """`model` with the scalar of this short name set to `value`; "mu" sets every cell's."""
    if name == "mu":
        mu = parameter("mu", value, sign="non-negative")
        return with_fields(model, mu=np.full(len(model.mu), mu))
    names = _short_names(model)
    if name not in names:
        raise InputError(f"the model has no parameter {name!r}; choose from mu, {', '.join(names)}")
    leaf = names[name]
    part, _, field = leaf.partition(".")
    number = parameter(
        name, value, sign={"alpha": "non-negative", "dispersion": "positive"}.get(leaf, "any")
    )
    if field and hasattr(owner := getattr(model, part), "_domains"):
        type(owner)(**{field: value})  # a built-in part's constructor knows its own rules
    parts = jax.tree.map_with_path(
        lambda path, old: np.full(old.shape, number) if leaf_name(path) == leaf else old,
        _parts(model),
    )
    family = with_fields(model.family, dispersion=parts.pop("dispersion"))
    baseline = with_fields(model.baseline, coefficients=dict(parts.pop("baseline")))
    return with_fields(model, family=family, baseline=baseline, **parts)
