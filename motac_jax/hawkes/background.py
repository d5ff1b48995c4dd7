"""The background rate, as one step of the model sees it."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from motac_jax.hawkes.parts.baseline import Factors
from motac_jax.support.arrays import Array


class StepInputs(NamedTuple):
    """What is given of one step.

    Attributes:
        factor: `exposure · exp(x·γ)`, `(1 or cells,)`.
        recorded: As in `Factors`.
        counts: The events that are known to have happened, `(cells,)`, if any can be.
        gaps: True where more may have happened, if that is so anywhere.
        others: The counts of the other types, `(others, cells)`, if they are known.
    """

    factor: Array
    recorded: Array
    counts: Array | None = None
    gaps: Array | None = None
    others: Array | None = None


class History(NamedTuple):
    """Past steps with no gaps.

    Attributes:
        counts: `(cells, steps)`.
        others: The other types', `(others, cells, steps)`, if there are any.
        factors: Of the same steps.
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
        """`(cells,)`, or `(cells, paths)` if it differs by path."""

    def after(self, state: Any, now: StepInputs, counts: Array, excitation: Array) -> Any:
        """The state once a step's counts are known, given the excitation that it had."""
        return state

    def gain(self, shared: jax.Array, g: jax.Array) -> jax.Array:
        """What multiplies the excitation at each step, given `Factors.shared` and the lags."""
        return jnp.ones_like(shared)

    def initial_state(self, history: History) -> Any:
        """The state before the first step of a history."""
        return None

    def after_history(self, history: History, excited: Array) -> Any:
        """The state after a whole history, in which each cell was `excited` to so many events."""
        return None

    def for_forecast(self, state: Any, paths: tuple[int, ...]) -> "tuple[Background, Any]":
        """The background of a forecast from `state`, and its first state on each of `paths`."""
        return self, state

    def for_simulation(
        self, mu: Array, usual: StepInputs, excitation: Array
    ) -> "tuple[Background, Any]":
        """The same for a simulation, after ages of the `usual` step and its `excitation`."""
        return self, None


class PlainBackground(Background):
    """`μ[j] · exposure · exp(x·γ)`."""

    mu: Array

    def rate(self, state: None, now: StepInputs) -> jax.Array:
        return self.mu * now.factor
