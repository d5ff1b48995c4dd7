"""The flat softplus coordinates that the solver moves."""

import math
from collections.abc import Mapping

import equinox as eqx
import numpy as np

from motac_jax.hawkes.parts.part import Domain
from motac_jax.inference.parameters.shared import Shared, Values, parameters_of, with_parameters
from motac_jax.support.arrays import Array, namespace

_KNEE = 1e-6
"""Parameters are `softplus(u + log _KNEE)`, shifted to be 0 at `u = 0` and scaled by their domain.

The shift lets a parameter reach its boundary with a gradient that does not vanish. The small knee
keeps softplus in its exponential range, where a step in `u` is a relative change.
"""


class Coordinates(eqx.Module):
    """The map between the shared parameters and a flat vector in which 1 is a large move.

    Attributes:
        start: The values that the fit was given.
        layout: The name and shape of each fitted parameter, in order.
        given: The fitted parameters of `start`, flat.
        unit: The scale of each entry.
        positive: Which entries pass through softplus.
        reciprocal: Which entries stand for one over their parameter.
        lower: The least coordinates.
        upper: The greatest coordinates.
    """

    start: Shared
    layout: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    given: Array
    unit: Array
    positive: Array
    reciprocal: Array
    lower: Array
    upper: Array

    def __init__(self, start: Shared, fitted: Mapping[str, Domain], scales: Values) -> None:
        """A domain with no scale takes its entry of `scales`, or else 1."""
        values = parameters_of(start)
        self.start = start
        self.layout = tuple((name, values[name].shape) for name in fitted)
        self.given = np.concatenate([np.zeros(0), *(np.ravel(values[name]) for name in fitted)])
        domains = [fitted[name] for name in self.names]
        ends = np.array([d.search or (d.low, d.high) for d in domains], float).reshape(-1, 2).T
        units = [np.full(n, fitted[k].scale or scales.get(k, 1.0), float) for k, n in self.layout]
        self.unit = np.concatenate([np.zeros(0), *map(np.ravel, units)])
        self.positive = ends[0] >= 0
        self.reciprocal = np.array([domain.reciprocal for domain in domains], bool)
        self.lower, self.upper = np.sort([self._inverse(end) for end in ends], axis=0)

    @property
    def names(self) -> list[str]:
        """The parameter that each entry belongs to."""
        return [name for name, shape in self.layout for _ in range(math.prod(shape))]

    def fits(self, name: str) -> bool:
        """Whether the parameter `name`, or any under it, is fitted."""
        return any(f"{fitted}.".startswith(f"{name}.") for fitted, _ in self.layout)

    def encode(self, changes: Mapping[str, Array]) -> np.ndarray:
        """The coordinates nearest to `start` with these changes, of which held ones are ignored."""
        flat, names = self.given.copy(), np.array(self.names, str)
        for name, value in changes.items():
            if (own := names == name).any():
                flat[own] = np.ravel(value)
        return np.clip(self._inverse(flat), self.lower, self.upper)

    def values(self, x: Array) -> Values:
        """The fitted parameters at `x`, in NumPy or in JAX as `x` is."""
        xp = namespace(x)
        grown = xp.log1p(_KNEE * xp.expm1(xp.where(self.positive, x, 0))) / _KNEE
        flat = self._flipped(self.unit * xp.where(self.positive, grown, x))
        values, start = {}, 0
        for name, shape in self.layout:
            size = math.prod(shape)
            values[name], start = flat[start : start + size].reshape(shape), start + size
        return values

    def decode(self, x: Array) -> Shared:
        """All the parameters at `x`."""
        return with_parameters(self.start, self.values(x))

    def _flipped(self, flat: Array) -> Array:
        xp = namespace(flat)
        return xp.where(self.reciprocal, 1 / xp.where(self.reciprocal, flat, 1), flat)

    def _inverse(self, flat: np.ndarray) -> np.ndarray:
        ratio = self._flipped(flat) / self.unit
        grown = np.clip(_KNEE * np.where(self.positive, ratio, 0), 0, 500)
        return np.where(self.positive, np.log1p(np.expm1(grown) / _KNEE), ratio)
