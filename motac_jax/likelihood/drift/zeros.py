"""The log-likelihood with drift if every count were zero, which takes λ at every cell and step.

For Poisson counts, λ's sum over the cells will do. For any other family a chunk's maps are made
anew while it is in cache, as holding them would take a float for each map, cell and step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.hawkes.drift.maps import rate_of_each, unexcited_events
from motac_jax.likelihood.chunks import in_chunks, joined, sum_over_chunks
from motac_jax.likelihood.drift.maps import Area, Cells
from motac_jax.likelihood.drift.path import DriftPath, Excitation, before
from motac_jax.likelihood.drift.setting import Setting
from motac_jax.likelihood.scoring import Scoring
from motac_jax.support.arrays import Array
from motac_jax.support.products import dot, row_totals


class Question(NamedTuple):
    """What is to be scored.

    Attributes:
        coefficients: Those of the maps, the unexcited one last, `(maps, steps, 1)`. If the gains
            differ by cell, the last axis has those of each window, at a gain of 1.
        alpha_factor: What multiplies the excitation.
        scoring: The family.
        counted: `(steps,)`, 1 for a step that is in the sum and else 0.
    """

    coefficients: Array
    alpha_factor: Array
    scoring: Scoring
    counted: Array


class ByStep(NamedTuple):
    """Sums over the cells that are seen, each `(steps,)`. They carry no gradient.

    Attributes:
        logs: The log-probabilities of zero.
        background: λ less the excitation.
        expected: The expected counts.
        squares: Their squares, which are right only if λ is not summed over the cells.
    """

    logs: Array
    background: Array
    expected: Array
    squares: Array


class Block(NamedTuple):
    """The parts of λ at some slots, `(steps, slots)`, or summed over them all as one.

    Attributes:
        known: The maps that are known from the counts, `(maps, steps, slots)`.
        unexcited: The unexcited map.
        excitation: With any false records, which have no weight either.
        seen: As in `TilePath`; `None` if it is a factor of the rest already.
        slots: Their numbers.
        gains: `(WINDOWS, steps, slots)`, if they differ by cell.
    """

    known: Array
    unexcited: Array
    excitation: Array
    seen: Array | None
    slots: Array
    gains: Array | None = None

    def answer(self, question: Question) -> tuple[jax.Array, ByStep]:
        """The log-likelihood of zeros in the counted steps, and the sums by step."""
        each, scoring = question.coefficients, question.scoring.at_columns(self.slots)
        known = jnp.einsum("mtw,mts->wts", each[:-1], self.known, precision="highest")
        parts = known + each[-1].T[..., None] * self.unexcited[None]
        seen = 1 if self.seen is None else self.seen
        background = seen * (parts[0] if self.gains is None else (parts * self.gains).sum(0))
        rates = background + seen * question.alpha_factor * self.excitation
        logs, means = scoring.of_zeros(rates), scoring.by_column.mean(rates)
        sums = ByStep(logs, *map(row_totals, (background, means, means**2)))
        return dot(logs, question.counted), jax.lax.stop_gradient(sums)


class Excited(NamedTuple):
    """What a chunk's unexcited map and excitation are made of. Arrays are `(steps, cells)`.

    Attributes:
        events: Each cell's events up to and with each step.
        excitation: Its excitation, likewise.
        prior: `(cells,)`, the prior's events.
        each: The arguments of `rate_of_each`.
        live: `(cells,)`, false at padding.
        spurious: As in `TilePath`.
    """

    events: Array
    excitation: Array
    prior: Array
    each: tuple[Array, ...]
    live: Array
    spurious: Array | None

    @classmethod
    def of(
        cls, path: DriftPath, found: Excitation, prior: Array, each: tuple[Array, ...]
    ) -> "Excited":
        """Those of all chunks, stacked."""
        spurious = None if path.tiles.spurious is None else path.tiles.spurious.T
        by_slot = prior, each, path.live, spurious
        chunked = jax.tree.map(lambda x: in_chunks(x, len(path.so_far)), by_slot)
        return cls(path.so_far, found.so_far, *chunked)

    def totals(self, seen: Array | None) -> list[jax.Array]:
        """Of stacked chunks: their `parts` summed over the counts that are seen, `(steps, 1)`."""

        @jax.checkpoint
        def chunk(own: tuple[Excited, Array]) -> list[jax.Array]:
            return [row_totals(x if own[1] is None else x * own[1]) for x in own[0].parts()]

        return [each.sum(0)[:, None] for each in jax.lax.map(chunk, (self, seen))]

    def unexcited_at(self, steps: Array) -> jax.Array:
        """Of stacked chunks: the unexcited events before these steps, `(steps, slots)`."""
        surplus = joined(self.events[:, steps - 1] - self.excitation[:, steps - 1])
        own = unexcited_events(surplus * (steps > 0)[:, None])
        return (joined(self.prior)[None] + own) * joined(self.live)[None]

    def parts(self) -> tuple[jax.Array, jax.Array]:
        """The `unexcited` and `excitation` of a `Block`."""
        excitation = self.excitation - before(self.excitation)
        spurious = 0 if self.spurious is None else self.spurious
        events = self.prior[None] + unexcited_events(before(self.events - self.excitation))
        return events * self.live[None] * rate_of_each(*self.each), excitation + spurious


class Chunks(NamedTuple):
    """A `Block` for each chunk, which is made when it is needed. The last three are stacked."""

    area: Area
    setting: Setting
    cells: Cells
    excited: Excited
    seen: Array | None

    def answer(self, question: Question) -> tuple[jax.Array, ByStep]:
        """That of all the blocks together."""
        slots = np.arange(self.excited.live.size).reshape(self.excited.live.shape)
        value, sums = sum_over_chunks(((question, *self[:2]), (*self[2:], slots)), _of_chunk)
        return value, ByStep(*(each.sum(0) for each in sums))


def _of_chunk(common: tuple[Any, ...], own: tuple[Any, ...]) -> tuple[jax.Array, ByStep]:
    (question, area, setting), (cells, excited, seen, slots) = common, own
    known, (unexcited, excitation) = cells.maps(area, setting)[0], excited.parts()
    return Block(known, unexcited, excitation, seen, slots).answer(question)
