"""The background rate, as one step of the model sees it."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from motac_jax.hawkes.parts.baseline import Factors
from motac_jax.support.arrays import Array


class StepInputs(NamedTuple):
    """The data of one step: its covariates' factor, and any counts that are known.

    Attributes:
        factor: `exposure · exp(x·γ)`, `(1 or cells,)`.
        recorded: 1 if the record has begun and some cell has exposure, and else 0.
        counts: The events that were recorded, `(cells,)`; `None` in a forecast.
        missed: `(1 or cells,)`, the chance that an event was not recorded; `None` if none is.
        others: The counts of the other types, `(others, cells)`, if they are known.
        false: `(1 or cells,)`, the rate of false records, if there are any.
        boost: As in `Recorded`.
    """

    factor: Array
    recorded: Array
    counts: Array | None = None
    missed: Array | None = None
    others: Array | None = None
    false: Array | None = None
    boost: Array | None = None


class History(NamedTuple):
    """Past steps with no gaps.

    Attributes:
        counts: `(cells, steps)`.
        others: The counts of the other types of event, `(others, cells, steps)`, if any.
        factors: `exposure · exp(x·γ)` over the same steps.
    """

    counts: Array
    others: Array | None
    factors: Factors


class Background(eqx.Module):
    """The rate that is not excitation. Its `state` is what it has learnt from the counts so far.

    The defaults are those of one that learns nothing, whose state is `None`.
    """

    @abc.abstractmethod
    def rate(self, state: Any, now: StepInputs) -> jax.Array:
        """Events per step: `(cells,)`, or `(cells, paths)` if it differs by sampled path."""

    def after(self, state: Any, now: StepInputs, counts: Array, excitation: Array) -> Any:
        """The state after a step, given its counts and the excitation in its rate."""
        return state

    def gain(self, earlier: jax.Array, factors: Factors, g: jax.Array) -> jax.Array:
        """What multiplies the excitation at each step of `factors`, given the lag weights `g`.

        `earlier` is `Factors.shared` at the steps just before them.
        """
        return jnp.ones_like(factors.shared)

    def initial_state(self, history: History) -> Any:
        """The state before the first step of a history."""
        return None

    def after_history(self, history: History, excited: Array) -> Any:
        """The state after a whole history. `excited` is each cell's excitation, summed over it."""
        return None

    def for_forecast(self, state: Any, paths: tuple[int, ...]) -> "tuple[Background, Any]":
        """The background of a forecast from `state`, and its first state on each of `paths`."""
        return self, state

    def for_simulation(
        self, mu: Array, usual: StepInputs, excitation: Array
    ) -> "tuple[Background, Any]":
        """The background of a simulation, and its first state.

        That is the state after a long run of steps like `usual`, each with this `excitation`.
        """
        return self, None

    def from_prior(self, mu: Array, usual: StepInputs) -> "tuple[Background, Any]":
        """Like `for_simulation`, for one that has seen no history, as a fit assumes."""
        return self, None


class PlainBackground(Background):
    """`μ[j] · exposure · exp(x·γ)`."""

    mu: Array

    def rate(self, state: None, now: StepInputs) -> jax.Array:
        return self.mu * now.factor
