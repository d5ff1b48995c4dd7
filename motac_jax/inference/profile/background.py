"""What a fit asks of a background, whose many parameters are solved inside the objective."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax

from motac_jax.hawkes.model import RoadHawkes
from motac_jax.hawkes.parts.part import Part
from motac_jax.inference.parameters.shared import Shared, Values
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.fast_path import Terms
from motac_jax.support.arrays import Array

Inner = Any
"""The parameters that are profiled out, such as each μ, as a pytree. Its `newton_gain` is the nats
that the last Newton step promised, which is near 0 once they are solved."""


class Profiled(NamedTuple):
    """The maximum over a background's own parameters, summed over all devices.

    Attributes:
        log_likelihood: Without `-Σ log y!`.
        penalty: Minus the log prior of `inner`.
        inner: The parameters at that maximum.
    """

    log_likelihood: jax.Array
    penalty: jax.Array
    inner: Inner


class StepSums(NamedTuple):
    """Over the scored cells of each step: the sum of the expected counts, and of their squares."""

    expected: Array
    squares: Array


class DriftSummary(NamedTuple):
    """How far a background drifted.

    Attributes:
        share: The part of the expected events by which the background stood off from its
            long-run rates, over all cells and steps. It is within the background's own share.
        level: The whole background at the end, over its long-run value.
        growth: The part of a lasting change in the counts that drift and excitation together
            pass on to the rate. Above 1, a forecast compounds.
    """

    share: float
    level: float
    growth: float


class BackgroundSummary(NamedTuple):
    """A fitted background, for the summary.

    Attributes:
        mu: Each cell's long-run background.
        events: The expected background events of the scored steps.
        fitted: `(steps,)`, true for those whose likelihood was maximised.
        gain: What multiplies the excitation, by step.
        drift: How far it drifted, if it can.
        levels: How it follows the area's total: pairs of a memory's discount and its weight.
    """

    mu: Array
    events: float
    fitted: Array
    gain: Array = 1.0
    drift: DriftSummary | None = None
    levels: tuple[tuple[float, float], ...] = ()


class Profile(eqx.Module):
    """The part of the compiled objective that profiles out a background's parameters."""

    @abc.abstractmethod
    def __call__(
        self, path: Any, terms: Terms, shared: Shared, inner: Inner, mesh: DeviceMesh
    ) -> Profiled:
        """Maximise over the inner parameters, from `inner`, with the shared ones held."""


class BackgroundFit(abc.ABC):
    """Sets up a background for a fit, on the host: its prior, its starts and its summary.

    Attributes:
        profile: What the objective calls.
        prior: A part whose parameters are fitted with the shared ones.
        n_parameters: How many numbers are solved inside.
        shrinks: Whether the background is pulled towards a prior, and calendar effects with it.
        grain: The steps of its data are padded to a multiple of this.
    """

    profile: Profile
    prior: Part | None = None
    n_parameters: int
    shrinks: bool
    grain = 1

    def prepare(self, path: Any) -> Any:
        """`path` with whatever else the profile reads from each device."""
        return path

    @abc.abstractmethod
    def inner_of(self, model: RoadHawkes) -> Inner:
        """The profiled parameters, at the values that `model` holds."""

    @abc.abstractmethod
    def first_guess(self) -> Inner:
        """A start for the profiled parameters, from the data alone."""

    def shared_guess(self, branching: float | None) -> Values:
        """Starts for shared parameters, at this branching ratio or else at the model's values."""
        return {}

    def step_sums(self, inner: Inner) -> StepSums | None:
        """The expected counts by step, if the profile finds them on its way."""
        return None

    @abc.abstractmethod
    def applied(self, model: RoadHawkes, inner: Inner) -> RoadHawkes:
        """`model` with the values of `inner`."""

    @abc.abstractmethod
    def summary(self, model: RoadHawkes, inner: Inner) -> BackgroundSummary:
        """The fitted background's long-run rates, its expected events and any drift."""
