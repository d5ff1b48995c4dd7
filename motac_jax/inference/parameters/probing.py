"""Finding the scale and the useful range of parameters that a user's part does not declare.

A starting value says nothing of either: 0.001 may be a rate per second or a logarithm. So each such
number is tried over many orders of magnitude, and judged by the weights that the part then gives.
"""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.hawkes.parts.families import small_masses
from motac_jax.hawkes.parts.kernels import ExponentialKernel, weigh
from motac_jax.hawkes.parts.part import Domain, Part, as_part
from motac_jax.hawkes.reach import reach_of
from motac_jax.inference.parameters.shared import Shared, Values, parts_of
from motac_jax.probability.formulas import log_negbin
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import Array, as_float, compiled, to_host

_MAGNITUDES = np.geomspace(1e-8, 1e8, 193)
_TRIED = np.unique(np.r_[-_MAGNITUDES, _MAGNITUDES, np.linspace(-25, 25, 251)])
_LARGEST_ARRAY = 4
_PROBES = 64
_SWEEPS = 3
_ALIKE = 0.02  # a difference between two sets of weights that is not worth a move
_LARGE_MOVE = 0.25
_ALONG_EACH = 8

Entry = tuple[str, int]
"""A parameter's name within its part, and a flat index into it."""


@compiled
def _respond(part: Part, slot: str, many: Values, seconds: Array) -> tuple[jax.Array, Values]:
    """The part's weights at many values, and the gradient of a sum of them."""

    def one(values: Values) -> tuple[jax.Array, jax.Array]:
        changed: Any = part.with_parameters(values)
        if slot == "kernel":
            weights = weigh(changed, seconds)
        elif slot == "lags":
            weights = as_float(changed.weights)
        else:
            weights = small_masses(changed, _PROBES)
        return weights @ jnp.arange(1.0, len(weights) + 1), weights

    slopes, weights = jax.vmap(jax.grad(one, has_aux=True))(many)
    return weights, slopes


def _shapes(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(-1, keepdims=True)


def _apart(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`Σ |a - b| / Σ (a + b)`: 0 for equal weights, and 1 for those with nothing in common."""
    return np.abs(a - b).sum(-1) / (a + b).sum(-1)


@dataclass(frozen=True, eq=False)
class Probe:
    """Tries out one part's parameters whose range is not declared.

    `slot` is "kernel", "lags" or "family". Values go in and out under their full names, such as
    "kernel.beta".
    """

    slot: str
    part: Part
    domains: Mapping[str, Domain]
    substrate: Substrate
    _starts: dict[int, list[Values]] = field(default_factory=dict, init=False)

    @functools.cached_property
    def _seconds(self) -> np.ndarray:
        times = self.substrate.seconds
        return np.quantile(np.r_[0, times[:: 1 + len(times) // 10**5]], np.linspace(0, 1, _PROBES))

    @property
    def size(self) -> int:
        """How many numbers are probed."""
        return len(self._entries)

    @property
    def _entries(self) -> list[Entry]:
        values = self.part.parameters()
        return [(name, i) for name in self.domains for i in range(values[name].size)]

    def _own(self, values: Values) -> Values:
        given = self.part.parameters().items()
        return {k: np.array(values.get(f"{self.slot}.{k}", v), float) for k, v in given}

    def _full(self, own: Values) -> Values:
        return {f"{self.slot}.{name}": own[name] for name in self.domains}

    def _along(self, own: Values, entry: Entry, tried: np.ndarray) -> tuple[Any, Values]:
        many = {k: np.repeat(v[None], len(tried), 0) for k, v in own.items()}
        many[entry[0]].reshape(len(tried), -1)[:, entry[1]] = tried
        return to_host(_respond(self.part, self.slot, many, self._seconds))

    def trainable(self) -> "Probe":
        """Without the parameters that no gradient reaches, such as those under `stop_gradient`."""
        reached = {
            name
            for own in (self._own({}), self._moderate())
            for name, i in self._entries
            if (np.abs(self._along(own, (name, i), np.r_[1, _TRIED])[1][name]) > 0).any()
        }
        return replace(self, domains={k: v for k, v in self.domains.items() if k in reached})

    def _line(self, own: Values, entry: Entry, tried: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the `tried` values of one entry that give valid weights, and the weights."""
        weights = self._along(own, entry, tried)[0]
        low, high = (domain := self.domains[entry[0]]).search or (domain.low, domain.high)
        valid = ((weights >= 0) & (weights < 1e100)).all(1) & (weights.max(1) > 1e-100)
        valid &= (tried >= low) & (tried <= high)
        return tried[valid], weights[valid]

    @staticmethod
    def _moved(own: Values, entry: Entry, value: float) -> Values:
        array = own[entry[0]].copy()
        array.flat[entry[1]] = value
        return own | {entry[0]: array}

    def _nearest(self, target: np.ndarray) -> Values:
        """Values whose weights have about the shape of `target`; moderate ones if those do."""
        (miss, found), other = (
            self._approach(target, x) for x in (self._moderate(), self._own({}))
        )
        return self._full(found if miss <= other[0] + _LARGE_MOVE / 2 else other[1])

    def _moderate(self) -> Values:
        """1 with the sign that was given, or the nearest to that in the domain."""
        own = self._own({})
        for name, domain in self.domains.items():
            ends = domain.search or (domain.low, domain.high)
            own[name] = np.array(np.clip(np.where(own[name] < 0, -1.0, 1.0), *ends))
        return own

    def _approach(self, target: np.ndarray, own: Values) -> tuple[float, Values]:
        """Coordinate descent towards the shape `target`: the distance left, and the values."""
        miss = np.inf
        for entry in self._entries * min(_SWEEPS, len(self._entries)):
            now = own[entry[0]].flat[entry[1]]
            tried, weights = self._line(own, entry, np.r_[now, _TRIED])
            if len(tried):
                misses = _apart(_shapes(weights), _shapes(target))
                moves = np.abs(np.arcsinh(tried) - np.arcsinh(now)) + 40 * (tried * now < 0)
                best = np.where(misses <= misses.min() + _ALIKE, moves, np.inf).argmin()
                own, miss = self._moved(own, entry, tried[best]), misses[best]
        return miss, own

    def starts(self, count: int) -> list[Values]:
        """For a kernel, values like the exponential kernel's own starts; else one middling set."""
        if count not in self._starts:
            self._starts[count] = list(map(self._nearest, self._targets(count)))
        return self._starts[count]

    def _targets(self, count: int) -> list[np.ndarray]:
        if self.slot == "kernel":
            starts = ExponentialKernel().starts(reach_of(self.substrate), count)
            return [np.exp(-each["beta"] * self._seconds) for each in starts]
        if self.slot == "family":
            return [np.exp(log_negbin(np.arange(_PROBES, dtype=float), 2.0, 2.0))]
        lags: Any = self.part
        return [0.7 ** np.arange(len(lags))]

    def scales(self, values: Values) -> Values:
        """The change in each entry that makes a large difference to the weights at `values`."""
        own = self._own(values)
        scales = {name: np.ones(own[name].shape) for name in self.domains}
        for name, index in self._entries:
            now = own[name].flat[index]
            steps = np.r_[0, np.resize(np.r_[-_MAGNITUDES, _MAGNITUDES], len(_TRIED))]
            tried, weights = self._line(own, (name, index), now + steps)
            if not len(tried) or tried[0] != now:
                continue
            change = _apart(weights, weights[0])
            if change.max() > 1e-6:
                size = np.abs(tried - now)[change >= min(_LARGE_MOVE, change.max() / 2)].min()
                is_flipped = self.domains[name].reciprocal
                scales[name].flat[index] = size / now**2 if is_flipped else size
        return self._full(scales)

    def alternatives(self, values: Values) -> Iterator[Values]:
        """For each entry, values spread evenly over all that it alone can do to the weights."""
        own = self._own(values)
        for entry in self._entries:
            now = own[entry[0]].flat[entry[1]]
            tried, weights = self._line(own, entry, np.sort(np.r_[now, _TRIED]))
            if len(tried) < 2:
                continue
            travelled = np.r_[0, np.cumsum(_apart(_shapes(weights[1:]), _shapes(weights[:-1])))]
            if travelled[-1] > _ALIKE:
                marks = (np.arange(_ALONG_EACH) + 0.5) / _ALONG_EACH * travelled[-1]
                for value in np.unique(tried[np.searchsorted(travelled, marks)]):
                    yield self._full(self._moved(own, entry, value))


def probes_of(shared: Shared, fitted: Mapping[str, Domain], substrate: Substrate) -> list[Probe]:
    """A probe for each part with a parameter of undeclared scale, or a kernel with no starts."""
    lacks_starts = not as_part(shared.kernel).starts(reach_of(substrate), 3)
    probes = []
    for slot in "kernel", "lags", "family":
        part, domains = parts_of(shared)[slot], {}
        for name, value in part.parameters().items():
            domain = fitted.get(f"{slot}.{name}")
            if domain is None or value.size > _LARGEST_ARRAY:
                continue
            if domain.scale is None or (slot == "kernel" and lacks_starts and not value.ndim):
                domains[name] = domain
        probes.append(Probe(slot, part, domains, substrate).trainable())
    return [probe for probe in probes if probe.domains]
