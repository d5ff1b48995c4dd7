"""What a fit asks of a background, whose many parameters are solved inside the objective."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax

from motac_jax.hawkes.model import RoadHawkes
from motac_jax.hawkes.parts import Part
from motac_jax.inference.parameters import Shared, Values
from motac_jax.likelihood.devices import DeviceMesh
from motac_jax.likelihood.fast_path import FastPath, Terms

Inner = Any
"""A pytree of what is solved inside. Its `unsettled` holds the gains of the last Newton step."""


class Profiled(NamedTuple):
    """The best that a background can do, summed over all devices.

    Attributes:
        log_likelihood: Less the terms in `y` and a global κ alone.
        penalty: Minus the log prior of `inner`.
        inner: Where that is reached.
    """

    log_likelihood: jax.Array
    penalty: jax.Array
    inner: Inner


class Profile(eqx.Module):
    """A background's side of the compiled objective."""

    @abc.abstractmethod
    def __call__(
        self, path: Any, terms: Terms, shared: Shared, inner: Inner, mesh: DeviceMesh
    ) -> Profiled:
        """Maximise over the inner parameters, from `inner`, with the shared ones held."""


class Background(abc.ABC):
    """A background's side of the set-up, on the host.

    Attributes:
        profile: What the objective calls.
        prior: A part whose parameters are fitted with the shared ones.
        n_parameters: How many numbers are solved inside.
        shrinks: Whether the background is pulled towards a prior, and calendar effects with it.
    """

    profile: Profile
    prior: Part | None = None
    n_parameters: int
    shrinks: bool

    def prepare(self, path: FastPath) -> FastPath:
        """`path` with whatever else the profile reads from each device."""
        return path

    @abc.abstractmethod
    def inner_of(self, model: RoadHawkes) -> Inner:
        """The values that `model` holds."""

    @abc.abstractmethod
    def first_guess(self) -> Inner:
        """Values from the data alone."""

    def prior_guess(self, branching: float | None) -> Values:
        """Where the prior starts, at this branching ratio or, with none, for the model's values."""
        return {}

    @abc.abstractmethod
    def applied(self, model: RoadHawkes, inner: Inner) -> RoadHawkes:
        """`model` with the values of `inner`."""
