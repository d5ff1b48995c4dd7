"""A fit's own record, run through again a block of steps at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.hawkes.background import History
from motac_jax.hawkes.layout import tiles_of
from motac_jax.hawkes.model import RoadHawkes, factors_of, layout_of, process_of
from motac_jax.hawkes.momentum.correction import Momentum
from motac_jax.hawkes.parts.baseline import Factors
from motac_jax.hawkes.process import Process
from motac_jax.hawkes.step import Dynamics, State, Stretch, before_history, follow
from motac_jax.likelihood.scored import ScoredCounts
from motac_jax.support.arrays import compiled, with_fields
from motac_jax.support.padding import next_power, padded

_BLOCKS = 64
_LONGEST_BLOCK = 32  # steps


class Block(NamedTuple):
    """Some steps of the record. The arrays are `(cells, steps)`.

    Attributes:
        start: The first step.
        before: The state before it.
        rates: λ.
        features: What momentum read, on one more axis.
    """

    start: int
    before: State
    rates: np.ndarray
    features: np.ndarray


class Replay:
    """Replays a record under a fitted model and a momentum with no weight, to see what that reads.

    Attributes:
        mask: `(1 or cells, steps)`, true for the counts that are learnt from.
        starts: The first step of each block.
    """

    def __init__(
        self, model: RoadHawkes, momentum: Momentum, data: ScoredCounts, fitted: np.ndarray
    ) -> None:
        y = self._recorded = data.recorded.undated
        self.mask = data.mask & fitted[None]
        self._factors = factors_of(model, data.recorded.axis, 0, y.running)
        self._length = min(next_power(-(-y.n_steps // _BLOCKS)), _LONGEST_BLOCK)
        self.starts = range(0, y.n_steps, self._length)
        process = with_fields(process_of(model), momentum=momentum, shocks=None)
        first = _cut(History(y.values, y.others, self._factors), 0, 1)
        self._dynamics, self._state = _begun(process, layout_of(model, tiles_of), first)

    def blocks(self) -> Iterator[Block]:
        """Each block in turn."""
        state, n_steps = self._state, self._recorded.n_steps
        for start in self.starts:
            given = _cut((self._factors, self._recorded), start, self._length)
            rates, after, features = follow(self._dynamics, state, *given)
            own = slice(n_steps - start)
            found = np.asarray(rates)[:, own], np.asarray(features)[own].swapaxes(0, 1)
            yield Block(start, state, *found)
            state = after

    def stretch(self, block: Block, momentum: Momentum, steps: int) -> Stretch:
        """A forecast's inputs under this momentum, for so many steps from the start of a block."""
        factors: Factors = _cut(self._factors, block.start, steps)
        return Stretch(with_fields(self._dynamics, momentum=momentum), block.before, factors)

    def scored(self, start: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The records of so many steps from `start` on, and their `mask`."""
        return _cut((self._recorded.values, self.mask), start, steps)

    def mean_records(self, rates: np.ndarray, start: int) -> np.ndarray:
        """The expected records at these rates, `(cells, steps)`, from step `start` on."""
        return _cut(self._recorded, start, rates.shape[1]).mean_record(rates)


@compiled
def _begun(process: Process, layout: Any, first: History) -> tuple[Dynamics, State]:
    """The state has room for all the lags from the start, so that every block has one shape."""
    dynamics = process.on(layout)
    state, room = before_history(dynamics, first), (0, len(dynamics.g))
    recent, shared = jnp.pad(state.recent, ((0, 0), room)), jnp.pad(state.shared, room)
    return dynamics, state._replace(recent=recent, shared=shared)


def _cut(arrays: Any, start: int, steps: int) -> Any:
    """So many steps of each from `start` on, with zeros beyond the record's end."""
    return jax.tree.map(
        lambda x: padded(np.asarray(x)[..., start : start + steps], steps, -1), arrays
    )
