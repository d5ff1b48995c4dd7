"""The basis path, with a test at every call of whether it is still exact."""

from dataclasses import replace
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from motac_jax.hawkes.parts.kernels import Kernel, weigh
from motac_jax.hawkes.parts.part import as_part
from motac_jax.hawkes.reach import reach_of
from motac_jax.likelihood.basis.path import BasisPath
from motac_jax.likelihood.planning import Workload, basis_is_worthwhile, choose_plan
from motac_jax.support.arrays import Array, with_fields
from motac_jax.support.products import dot

_PROBES = 4096
_NUDGE = 1e-3

# By precision, the most error allowed: in W over its peak, in the value, and in one event's rate.
_ALLOWED = {"float64": (1e-9, 1e-9, 1e-6), "float32": (3e-6, 1e-5, 3e-2)}


class Shortcut(eqx.Module):
    """A `BasisPath`, and what bounds its error.

    Attributes:
        path: The histories, projected on the nodes.
        by_lag: If `path` is for fixed lags and memory allows, a copy that keeps each lag apart, for
            gradients in the lag weights.
        g: The lag weights that it was built with.
        probes: Travel times of the substrate: all of them, or a few thousand over their range.
        basis: The probes' interpolation weights, `(probes, nodes)`.
        busiest: The largest history that an event's neighbours have, summed over them.
        total: That history over every cell and scored step.
    """

    path: BasisPath
    by_lag: BasisPath | None
    g: Array
    probes: Array
    basis: Array
    busiest: Array
    total: Array

    @classmethod
    def of(cls, work: Workload) -> "Shortcut | None":
        """The shortcut for this data and model; `None` if the basis path does not suit them."""
        model, reach = work.model, reach_of(work.model.substrate)
        part = as_part(model.kernel)
        others = [{k: np.array(v) for k, v in each.items()} for each in part.starts(reach, 12)]
        kernels: list[Any] = [model.kernel, *map(part.with_parameters, others)]
        plan = choose_plan(work, kernels)
        if plan.nodes is not None and not others:  # leave room for training to sharpen it
            finer = choose_plan(work, kernels, more_nodes_than=len(plan.nodes.seconds))
            plan = plan if finer.nodes is None else finer
        if plan.nodes is None:
            return None
        times = np.unique(model.substrate.seconds)
        if len(times) > _PROBES:
            spans = (
                f(reach.shortest, reach.far, _PROBES // 2) for f in (np.linspace, np.geomspace)
            )
            times = times[np.unique(np.r_[0, np.searchsorted(times[:-1], np.hstack([*spans]))])]
        g, moving, by_lag = np.asarray(model.lags), replace(work, fits_lags=True), None
        if not work.fits_lags and basis_is_worthwhile(moving, plan.nodes):
            by_lag = cast(BasisPath, plan.build(moving))
        path = cast(BasisPath, plan.build(work)) if by_lag is None else by_lag.collapsed(g)
        # The basis sums to 1 at every travel time, so the features sum to the history itself.
        busiest, total = path.features.sum(0).max(), path.totals.sum()
        return cls(path, by_lag, g, times, plan.nodes.basis(times), busiest, total)

    def for_moving_lags(self, at: tuple[Array, Kernel, Array] | None) -> BasisPath | None:
        """A path that can be differentiated in the lag weights, if there is one.

        For a first derivative, pass `at = (α, W, g)`. The value then comes from the smaller path.
        """
        if self.path.by_lag:
            return self.path
        if self.by_lag is None or at is None:
            return self.by_lag
        return with_fields(self.by_lag, known=self.path.excitation(*at))

    def holds(
        self, alpha: Array, kernel: Kernel, g: Array, value: Array, sensitivity: Array
    ) -> jax.Array:
        """Whether the path's `value` can be trusted, and under `vmap`, whether all can.

        `sensitivity` is the sum and the largest of `y / λ`, which scale an error in the rates.
        """
        alpha, g, value, sensitivity = lax.stop_gradient((alpha, g, value, sensitivity))
        in_kernel, in_value, in_rate = _ALLOWED[value.dtype.name]
        arrays, rest = eqx.partition(kernel, eqx.is_inexact_array)
        arrays = lax.stop_gradient(arrays)
        error, peak = self._error(eqx.combine(arrays, rest))
        # If a slightly different kernel is interpolated well too, the gradient is also right.
        nudged = jax.tree.map(lambda x: x + _NUDGE * (jnp.abs(x) + _NUDGE), arrays)
        beside = jnp.maximum(error, self._error(eqx.combine(nudged, rest))[0])
        off = alpha * error * (g.max() if self.path.by_lag else 1)
        holds = beside <= in_kernel * peak
        holds &= off * (self.busiest * sensitivity[0] + self.total) <= in_value * jnp.abs(value)
        holds &= off * self.busiest * sensitivity[1] <= in_rate
        return _everywhere(holds if self.path.by_lag else holds & (g == self.g).all())

    def _error(self, kernel: Kernel) -> tuple[jax.Array, jax.Array]:
        exact = weigh(kernel, self.probes)
        near = dot(self.basis, weigh(kernel, self.path.nodes))
        return jnp.abs(near - exact).max(), exact.max()


@jax.custom_batching.custom_vmap
def _everywhere(holds: jax.Array) -> jax.Array:
    """Under `vmap`, whether all of the batch holds. Otherwise `cond` would run both branches."""
    return holds


_everywhere.def_vmap(lambda _, __, holds: (_everywhere(holds.all()), False))
