"""The short names under which a model's scalar parameters are reported and set."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from motac_jax.hawkes.model import RoadHawkes
from motac_jax.hawkes.parts.families import pooled
from motac_jax.hawkes.parts.part import Domain, check_domains
from motac_jax.hawkes.reach import reach_of
from motac_jax.inference.parameters.coordinates import Coordinates
from motac_jax.inference.parameters.shared import Values, domains_of, parameters_of, with_parameters
from motac_jax.inference.results.uncertainty import Curvature, Estimate
from motac_jax.support.arrays import parameter, with_fields
from motac_jax.support.errors import InputError


def _scalars(model: RoadHawkes) -> Values:
    values = parameters_of(with_fields(model, family=pooled(model.family)))
    return {name: value for name, value in values.items() if value.ndim == 0}


def short_names(model: RoadHawkes) -> dict[str, str]:
    """Each scalar's full name by short name: "beta" for "kernel.beta", unless two share one."""
    short = {name: name.partition(".")[2] or name for name in _scalars(model)}
    uses = Counter([*short.values(), "mu"])
    return {
        brief if uses[brief] == 1 or name == "family.dispersion" else name: name
        for name, brief in short.items()
    }


def scalar_values(model: RoadHawkes) -> dict[str, float]:
    """The model's scalars by short name; for κ per cell, their geometric mean."""
    values = _scalars(model)
    return {short: float(values[name]) for short, name in short_names(model).items()}


class Estimator:
    """Names the estimates of any number of fits of one model."""

    def __init__(self, model: RoadHawkes, coordinates: Coordinates) -> None:
        self._coordinates, self._names = coordinates, short_names(model)
        self._held = _scalars(model) | parameters_of(coordinates.start)
        self._domains = domains_of(model, reach_of(model.substrate))
        self._fitted = coordinates.names

    @property
    def fitted(self) -> dict[str, str]:
        """The full name of each scalar that is not held, by short name."""
        return {short: name for short, name in self._names.items() if name in self._fitted}

    def __call__(self, curvature: Curvature, alphas: Sequence[float]) -> dict[str, Estimate]:
        """Every scalar's estimate by short name, given α at the optimum and each nudged point."""
        coordinates, found = self._coordinates, {}
        places = [
            self._held | coordinates.values(x) | {"alpha": alpha}
            for x, alpha in zip(curvature.places, alphas, strict=True)
        ]
        for short, name in self._names.items():
            at = self._fitted.index(name) if name in self._fitted else None
            positive = at is not None and bool(coordinates.positive[at])
            each = curvature.estimate([values[name] for values in places], at, positive)
            valid = self._domains.get(name, Domain())
            low, high = np.clip([each.low, each.high], valid.low, valid.high).tolist()
            found[short] = each._replace(low=low, high=high)
        return found


def with_value(model: RoadHawkes, name: str, value: float) -> RoadHawkes:
    """`model` with the scalar of this short name set to `value`; "mu" sets every cell's."""
    if name == "mu":
        mu = parameter("mu", value, sign="non-negative")
        return with_fields(model, mu=np.full(len(model.mu), mu))
    names = short_names(model)
    if name not in names:
        raise InputError(f"the model has no parameter {name!r}; choose from mu, {', '.join(names)}")
    full = names[name]
    number = parameter(name, value, sign="non-negative" if full == "alpha" else "any")
    model = with_parameters(model, {full: np.full(parameters_of(model)[full].shape, number)})
    if full != "alpha":
        check_domains(getattr(model, full.partition(".")[0]), reach_of(model.substrate))
    return model
