"""What a drifting background believes before any history: a gamma prior on each cell's rate."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx

from motac_jax.hawkes.drift.terms import Drift
from motac_jax.support.arrays import Array, namespace

_LEAST_SHARE = 1e-6  # of the mean, so that a cell whose μ is 0 can still learn a rate


class Neighbourhoods(eqx.Module):
    """Averages over each cell's near and wide neighbourhood.

    Attributes:
        matrices: The weights of the two, receivers by sources.
        row_sums: `(cells,)` for each matrix. Dividing by them makes its product an average.
    """

    matrices: list[Any]
    row_sums: list[Array]

    def __init__(self, matrices: Sequence[Any], ones: Array) -> None:
        self.matrices, self.row_sums = list(matrices), [each @ ones for each in matrices]

    def __call__(self, counts: Array) -> Array:
        """`(3, cells, ...)`: the counts themselves, and the two averages."""
        column = (-1,) + (1,) * (counts.ndim - 1)
        pairs = zip(self.matrices, self.row_sums, strict=True)
        averages = [matrix @ counts / sums.reshape(column) for matrix, sums in pairs]
        return namespace(averages).stack([counts, *averages])

    def averages(self, x: Array) -> Array:
        """The two averages of `x`, which has cells on its last axis: `(2, ..., cells)`."""
        return self(x.reshape(-1, x.shape[-1]).T)[1:].swapaxes(1, 2).reshape(2, *x.shape)


class Prior(NamedTuple):
    """It is as if cell `j` had had `events · start[0, j]` events in `steps` earlier steps.

    Attributes:
        events: `a`, the weight of the prior in an average cell.
        rate: `r`, that cell's events per step.
        start: `(3, cells)`: the starting map, whose mean is 1, and its near and wide averages.
        per_exposure: `(cells,)`: that map over each cell's exposure, relative to the mean one.
    """

    events: Array
    rate: Array
    start: Array
    per_exposure: Array

    @classmethod
    def of(cls, drift: Drift, around: Neighbourhoods) -> Self:
        """That of a drift whose `start` has been set."""
        start, per_exposure = starting_map(drift)
        return cls(drift.prior_events, drift.prior_rate, around(start), per_exposure)

    @property
    def steps(self) -> Array:
        """`a / r`."""
        return self.events / self.rate


def starting_map(drift: Drift) -> tuple[Array, Array]:
    """`μ · exposure` over its mean, and that over the exposure, which is relative to its own."""
    assert drift.start is not None
    mu, exposure = map(_over_its_mean, drift.start)
    per_exposure = mu / (mu * exposure).mean()
    return per_exposure * exposure, per_exposure


def _over_its_mean(x: Array) -> Array:
    xp, mean = namespace(x), x.mean()
    shares = xp.maximum(x / xp.where(mean > 0, mean, 1), _LEAST_SHARE)
    return shares / shares.mean()
