"""The short names under which a model's scalar parameters are reported."""

from collections import Counter, OrderedDict
from dataclasses import dataclass

import numpy as np

from motac_jax.hawkes.model import RoadHawkes
from motac_jax.inference.parameters import named_leaves
from motac_jax.inference.problem import Problem


def model_leaves(model: RoadHawkes) -> dict[str, np.ndarray]:
    """A model's shared parameters, under the names that they have in `Shared`."""
    parts = {"alpha": model.alpha, "kernel": model.kernel, "lags": model.lags}
    parts |= {"dispersion": model.family.dispersion, "baseline": model.baseline.coefficients}
    return named_leaves(OrderedDict(parts))  # JAX would sort a plain dict


@dataclass(frozen=True)
class Scalar:
    """A reported parameter: its leaf, its coordinate if it is fitted, and whether it is positive."""

    leaf: str
    coordinate: int | None
    positive: bool

    def read(self, model: RoadHawkes) -> float:
        """Its value in `model`; for κ per cell, the geometric mean."""
        value = np.asarray(model_leaves(model)[self.leaf])
        return float(np.exp(np.log(value).mean()) if value.size > 1 else value.item())


def scalars(problem: Problem) -> dict[str, Scalar]:
    """By short name: "beta" for "kernel.beta", unless two parameters would share one."""
    leaves = [
        name
        for name, leaf in model_leaves(problem.model).items()
        if leaf.ndim == 0 or name == "dispersion"
    ]
    short = {name: name.partition(".")[2] or name for name in leaves}
    uses, fitted = Counter(short.values()), problem.coordinates.names
    found = {}
    for name in leaves:
        at = fitted.index(name) if name in fitted else None
        positive = at is not None and bool(problem.coordinates.positive[at])
        found[short[name] if uses[short[name]] == 1 else name] = Scalar(name, at, positive)
    return found
