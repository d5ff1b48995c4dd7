"""All that drift's maps depend on besides the counts."""

from typing import Any, Self

import equinox as eqx

from motac_jax.hawkes.drift.prior import Neighbourhoods, Prior
from motac_jax.hawkes.drift.sums import Discounting
from motac_jax.hawkes.drift.terms import Drift
from motac_jax.likelihood.chunks import by_slot
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.support.arrays import Array, namespace, with_fields


class Setting(eqx.Module):
    """A drift without its weights, and where and when there is exposure. Slots are the last axis.

    Attributes:
        prior: What each slot starts from.
        kernels: Those of the near and the wide neighbourhood.
        row_sums: `Σ_k W[j, k]` for each of the two.
        exposed: 1 for a cell that ever has exposure, and 0 for any other and for padding.
        recorded: `(steps,)`, 1 for a step that drift learns from.
        discounting: The weights of the discounted sums over those steps.
    """

    prior: Prior
    kernels: tuple[Any, Any]
    local_cycle: Array
    period: int = eqx.field(static=True)
    row_sums: Array
    exposed: Array
    recorded: Array
    discounting: Discounting

    @classmethod
    def of(
        cls, drift: Drift, around: Neighbourhoods, exposed: Array, recorded: Array, cells: Array
    ) -> Self:
        """From arrays by cell. `cells` has the cell in each slot, and their number for padding."""
        xp, prior = namespace(around.row_sums), Prior.of(drift, around)
        start, row_sums = (
            by_slot(x.T, cells, 1).T for x in (prior.start, xp.stack(around.row_sums))
        )
        return cls(
            prior._replace(start=start, per_exposure=by_slot(prior.per_exposure, cells)),
            (drift.near, drift.wide),
            drift.local_cycle,
            drift.period,
            row_sums,
            by_slot(exposed, cells),
            recorded,
            Discounting.of(recorded),
        )

    def own(self, mesh: DeviceMesh) -> Self:
        """Inside `mesh.run`: that of this device's slots."""
        every = *self.prior[2:], self.row_sums, self.exposed
        start, per_exposure, row_sums, exposed = (mesh.own(x.T).T for x in every)
        prior = self.prior._replace(start=start, per_exposure=per_exposure)
        return with_fields(self, prior=prior, row_sums=row_sums, exposed=exposed)
