"""λ with drift as a function of the weights, and its log-likelihood, at one point of the rest.

Here a vector of weights has one more at its end, which multiplies the excitation.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.hawkes.drift.maps import coefficients
from motac_jax.likelihood.drift.zeros import Block, ByStep, Chunks, Question
from motac_jax.likelihood.scoring import Scoring
from motac_jax.likelihood.spreading import Packs
from motac_jax.support.arrays import Array
from motac_jax.support.products import mix, over_few, scaled_rows, take

_ROUNDING = 1e-12  # of the excitation, which is a difference of sums


class AtEvents(NamedTuple):
    """The parts of λ: the maps `known` from the counts, the unexcited map, and the excitation."""

    known: Array
    unexcited: Array
    excitation: Array


class WeightedTerms(eqx.Module):
    """One device's rates: `λ = Σ_i w[i] · term_i + excitation`.

    Attributes:
        events: The counts above zero, as a matrix of steps by slots.
        distinct_counts: The distinct counts, and each event's place among them.
        at_events: The parts of λ at those counts, times any chance that an event is recorded.
        everywhere: Its parts at every step.
        levels: The whole area's recent rate over its long-run one, `(WINDOWS, steps, 1)`.
        gains: `exposure · exp(x·γ)` over its average in each window,
            `(WINDOWS, steps, 1 or slots)`.
    """

    events: Packs
    distinct_counts: tuple[Array, Array]
    at_events: AtEvents
    everywhere: Block | Chunks
    levels: Array
    gains: Array

    def scaling_at_events(self, scaling: Callable[[Array, Array], Array]) -> Array:
        """`scaling(levels, gains)` at the events; found once a step if the cells are alike."""
        if self.gains.shape[-1] == 1:
            return at_events(scaling(self.levels, self.gains), self.events)
        return scaling(at_events(self.levels, self.events), at_events(self.gains, self.events))

    def background_at_events(self, weights: Array) -> Array:
        """λ less the excitation, at the events."""
        each = self.scaling_at_events(functools.partial(coefficients, weights[:-1]))
        known, unexcited, _ = self.at_events
        return mix(each[:-1], known) + scaled_rows(each[-1], unexcited)

    def of_events(self, weights: Array, scoring: Scoring) -> jax.Array:
        """By step, what the events add to the log-likelihood of zeros, without `-Σ log y!`."""
        background, excited = self.background_at_events(weights), self.at_events.excitation
        rates = background + weights[-1] * excited
        # Rounding can leave a hair of excitation, above or below 0, where there is none.
        rates = jnp.where(excited > _ROUNDING, rates, jnp.where(background > 0, jnp.abs(rates), 0))
        y, there = self.events.value.astype(float), scoring.at_columns(self.events.column)
        logs = there.of_events(y, jnp.where(y > 0, rates, 1), *self.distinct_counts)
        return jax.ops.segment_sum(over_few(logs), self.events.row, self.levels.shape[1])

    def of_zeros(self, weights: Array, scoring: Scoring, counted: Array) -> tuple[Array, ByStep]:
        """The log-likelihood of the `counted` steps if they had no event, and some sums by step."""
        # Window by window, since a coefficient for each map, step and slot would be too much.
        gains = self.gains if self.gains.shape[-1] == 1 else np.eye(len(self.gains))[:, None]
        each = coefficients(weights[:-1], self.levels, gains)
        return self.everywhere.answer(Question(each, weights[-1], scoring, counted))

    def log_likelihood(self, weights: Array, scoring: Scoring, counted: Array) -> jax.Array:
        """That of the `counted` steps, without `-Σ log y!`."""
        events = (self.of_events(weights, scoring) * counted).sum()
        return events + self.of_zeros(weights, scoring, counted)[0]


def at_events(values: Array, events: Packs) -> Array:
    """`(..., 1 or steps, 1 or slots)` at the events: `(..., 1 or width, 1 or packs)`."""
    if values.shape[-2] == 1:
        return values if values.shape[-1] == 1 else take(values[..., 0, :], events.column)
    if values.shape[-1] == 1:
        return take(values[..., 0], events.row)[..., None, :]
    flat = values.reshape(*values.shape[:-2], -1)
    return take(flat, events.row[None].astype(int) * values.shape[-1] + events.column)
