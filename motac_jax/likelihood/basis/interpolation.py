"""Interpolating a kernel on a few travel times.

The nodes are Chebyshev points in `log d`. There `exp(-β d)` is analytic and bounded in a strip
whose width does not depend on β, so one set of nodes serves every β, however large. `d = 0` has a
node of its own.
"""

from collections.abc import Sequence

import equinox as eqx
import numpy as np

from motac_jax.hawkes.parts.kernels import Kernel, host_weights
from motac_jax.hawkes.reach import reach_of
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import Array, namespace

TOLERANCE = 1e-10
"""The largest error allowed, relative to the kernel's peak."""

_SIZES = (12, 16, 20, 24, 32, 40, 48, 64, 96)
_PROBES = 4096


class Nodes(eqx.Module):
    """Travel times, the first of them 0, and their barycentric weights."""

    seconds: Array
    barycentric: Array

    @classmethod
    def chebyshev(cls, shortest: float, longest: float, size: int) -> "Nodes":
        """`size` nodes in all, that span `[shortest, longest]`."""
        position = (1 - np.cos(np.linspace(0, np.pi, size - 1))) / 2
        weights = (-1.0) ** np.arange(size - 1)
        weights[[0, -1]] /= 2
        return cls(np.r_[0, shortest * (longest / shortest) ** position], np.r_[0, weights])

    def basis(self, seconds: Array) -> Array:
        """`(..., nodes)` weights with `W(seconds) ≈ basis @ W(nodes)`; zeros at padding."""
        xp = namespace(seconds)
        shape = (1,) * seconds.ndim + (-1,)
        nodes, weights = self.seconds.reshape(shape), self.barycentric.reshape(shape)
        logs = [xp.log(xp.maximum(d, 1e-300)) for d in (seconds[..., None], nodes)]
        gap = logs[0] - logs[1]
        # On a node, that node's term swamps the rest.
        terms = xp.where(xp.abs(gap) < 1e-14, 1e100, weights / xp.where(gap == 0, 1, gap))
        return terms * ((seconds >= 0) / terms.sum(-1))[..., None]


def choose_nodes(
    substrate: Substrate, kernels: Sequence[Kernel], *, more_than: int = 0
) -> Nodes | None:
    """The fewest nodes that interpolate all `kernels` within `TOLERANCE`; `None` if none do."""
    seconds, reach = substrate.seconds, reach_of(substrate)
    few = np.unique(np.r_[0, seconds[:: max(1, len(seconds) // _PROBES)]])
    if len(few) <= _SIZES[3] and np.isin(seconds, few).all():
        return Nodes(few, np.ones(len(few))) if len(few) > more_than else None
    spans = np.geomspace(reach.shortest, reach.far, _PROBES // 4)
    probes = np.r_[spans, np.linspace(reach.shortest, reach.far, _PROBES // 4)]
    options = [Nodes.chebyshev(reach.shortest, reach.far, n) for n in _SIZES if n > more_than]
    everywhere = np.concatenate([probes, *(nodes.seconds for nodes in options)])
    values = np.stack([host_weights(kernel, everywhere) for kernel in kernels], axis=1)
    exact, rest = np.split(values, [len(probes)])
    for nodes in options:
        at_nodes, rest = np.split(rest, [len(nodes.seconds)])
        if np.all(np.abs(nodes.basis(probes) @ at_nodes - exact) <= TOLERANCE * values.max(0)):
            return nodes
    return None
