"""How a fit searches, and when it counts as converged."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from motac_jax.inference.options import Options
from motac_jax.inference.parameters.coordinates import Coordinates
from motac_jax.inference.solver.lbfgsb import Search

if TYPE_CHECKING:
    import optax

# Gradients are judged per √events, which makes them roughly a distance in standard errors.
_CONVERGED = 1e-3
_AIM = 1e-5
_DRIFT_AIM = 0.04  # in standard errors, which leaves under a thousandth of a nat
_UNSETTLED_NATS = 1e-4
_MANY_PARAMETERS = 12
_ADAM_STEPS = 40


@functools.cache
def _adam() -> "optax.GradientTransformation":
    import optax  # which few fits need

    return optax.adam(0.05)


def tolerance(n_events: float) -> float:
    """The largest projected gradient of a converged fit."""
    return _CONVERGED * np.sqrt(max(n_events, 1))


def is_settled(error: float, newton_gain: float, n_events: float) -> bool:
    """Whether a projected gradient and the inner solve's last gain are those of an optimum."""
    return bool(error <= tolerance(n_events) and newton_gain <= _UNSETTLED_NATS)


@dataclass(frozen=True, eq=False)
class Schedule:
    """The stages of one fit's search."""

    options: Options
    coordinates: Coordinates
    n_events: int
    drifts: bool

    @property
    def _is_network(self) -> bool:
        return sum(name.startswith("kernel") for name in self.coordinates.names) >= _MANY_PARAMETERS

    @property
    def first_stage(self) -> "tuple[optax.GradientTransformation | None, int]":
        """The optax optimiser to run before L-BFGS-B, if any, and its number of steps."""
        optimizer, steps = self.options.optimizer, self.options.optimizer_steps
        if optimizer is None and (steps or self._is_network):
            optimizer = _adam()
        steps = _ADAM_STEPS if steps is None else steps
        return optimizer if steps and self.coordinates.layout else None, steps

    def aim(self, scale: np.ndarray, *, is_warm: bool = False) -> np.ndarray:
        """The gradient at which a search stops: well inside the tolerance, where that is cheap."""
        most = tolerance(self.n_events)
        if self.drifts and not self._is_network:
            return np.minimum(0.9 * most, _DRIFT_AIM * scale)
        if self._is_network or is_warm:
            return np.full(len(scale), 0.5 * most)
        aim = 1e-4 if self.options.precision == "float32" else _AIM
        return np.full(len(scale), aim * np.sqrt(self.n_events))

    def search(self, scale: np.ndarray | None = None, *, is_warm: bool = False) -> Search:
        """The solver's settings, given the root of each curvature; with none, to only evaluate."""
        if scale is None:
            return Search.of(len(self.coordinates.unit), np.inf, 0)
        noise = 1e-7 if self.options.precision == "float32" else 1e-13
        aim, most = self.aim(scale, is_warm=is_warm), self.options.max_iterations
        return Search.of(len(scale), aim, most, scale=scale, noise=noise)
